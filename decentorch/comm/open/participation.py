"""This process's participation in a run's successive views, for the wrapper and collectives."""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Literal

from torch import Tensor

from decentorch.comm.base import Reduction, Stats
from decentorch.comm.open.member_links import MemberLinks, Purpose, ViewChangedError
from decentorch.comm.open.membership import Membership
from decentorch.comm.open.state_sharing import Model, StateSharing
from decentorch.comm.open.status import NOWHERE, STEP, Handover, Position, View
from decentorch.comm.open.view_group import reduced
from decentorch.errors import MismatchError, PeerError, UsageError

_log = logging.getLogger("decentorch")
# A rank gives up after this many of each without a training step in between. Higher limits survive
# more churn, but report a lasting fault later.
_MOST_TIMES_TOO_SLOW, _MOST_TIMEOUTS, _MOST_DOWNLOADS, _MOST_FAILURES = 3, 2, 8, 30


class Participation:
    """The tracker of the program's position, which enters a new view whenever the last one ends.

    Attributes:
        live: The ranks present, as this process last learned.
        age: The steps that this process's buffers have seen since it last took a peer's state.
    """

    def __init__(
        self, membership: Membership, model: Model, share_start: bool, timeouts: tuple[float, float]
    ) -> None:
        self._membership, self._share_start, self._is_large = (
            membership,
            share_start,
            model.is_large,
        )
        self._peer_timeout, self._timeout = timeouts
        self._rank, self.states = membership.status.member.rank, StateSharing(membership, model)
        self.live: list[int] = []
        self.age = self._times_too_slow = self._timeouts = self._downloads = self._failures = 0
        self._view: View | None = None
        # Whether this is an initial rank that has not trained yet.
        self._is_starting = False
        self._loaded_step: int | None = None
        self._next: Position = (0, 0)
        self._last_busy = 0.0

    @property
    def run_id(self) -> str:
        return self._membership.status.run_id

    def enter(self, step: int) -> None:
        """Enter the first view, at the step count `step`.

        A run that is under way keeps its state. A new run takes the furthest member's.
        """
        with self._waiting(NOWHERE):
            self.current_view((step, 0))

    @contextmanager
    def stepping(self, step: int) -> Iterator[tuple[View, MemberLinks]]:
        with self._waiting((step, STEP)):
            yield self._begin((step, STEP))

    def draining(self) -> AbstractContextManager[float]:
        """Mark this process as waiting, so that peers do not take a long transfer for a stall."""
        return self._membership.waiting()

    def move_to(self, step: int) -> None:
        """Record that the wrapper's step count is now `step`."""
        self._next = step, 0
        self._membership.move_to(self._next)

    def count_step(self) -> None:
        """Record a completed training step, and reset the failure counters."""
        self.age, self._is_starting = self.age + 1, False
        self._times_too_slow = self._timeouts = self._downloads = self._failures = 0
        self._membership.note_step(self._is_large)
        self.states.free_memory()

    def count_failure(self, links: MemberLinks) -> None:
        """Record that `links` were cut during an operation. Raise if that keeps happening."""
        self._failures, self._timeouts = self._failures + 1, self._timeouts + links.has_timed_out
        if links.has_timed_out:
            text = (
                f"Rank {self._rank} waited for a message, and no data moved for the timeout of "
                f"{self._timeout:g} s, although the others still sent heartbeats."
            )
            if self._timeouts >= _MOST_TIMEOUTS:
                raise PeerError(
                    f"{text} That has happened twice in a row. Check that all ranks run the same "
                    "code, and that large packets pass between the hosts."
                )
            _log.warning("%s It tries once more.", text)
        if self._failures >= _MOST_FAILURES:
            raise PeerError(
                f"Rank {self._rank} could not finish a round: the network has changed "
                f"{self._failures} times in a row. Look for a rank that keeps failing or "
                "restarting, or raise peer_timeout."
            )

    def load(self, step: int, before: int) -> None:
        """Record that the wrapper has loaded a state, which ends the view.

        `step` is the loaded step count, and `before` is the step count that it replaces.
        """
        self._check_open()
        self.move_to(step)
        leads = step > before or self._is_starting
        self.age = step if leads else self.age
        self._membership.note_load(
            step if leads else None, step if step < before and not leads else None
        )
        self.states.forget()
        self._loaded_step = step if step != before else None

    def end_view(self) -> None:
        self._membership.end_view()

    def current_view(self, position: Position) -> tuple[View, MemberLinks]:
        """Return the current view and its links. If the view has ended, wait for the next one."""
        membership = self._membership
        while membership.links is None or membership.links.is_cut:
            if self.states.received_step is not None:
                position = self.states.received_step, STEP
            offer = membership.request_view(position, self._share_start)
            if isinstance(offer, Handover):
                links = membership.links_for(offer, membership.status.member)
            else:
                assert membership.links is not None
                links = membership.links
            try:
                if isinstance(offer, Handover):
                    self._prepare(offer, links)
                else:
                    self._enter(offer, links)
            except ViewChangedError:
                self.count_failure(links)
        assert membership.view is not None
        return membership.view, membership.links

    def reduce(
        self, values: Tensor, reduction: Reduction | Literal["mean"], stats: Stats | None
    ) -> Tensor:
        """All-reduce over the view's members, or alone if they are already past this call."""
        position, self._next = self._next, (self._next[0], self._next[1] + 1)
        with self._waiting(position):
            while True:
                view, links = self._begin(position)
                members = view.in_collective(position) if self.states.received_step is None else []
                takes_part = links.own in members
                members = members if takes_part else [links.own]
                try:
                    result = reduced(
                        links, Purpose.COLLECTIVES, members, values, reduction, position, stats
                    )
                except ViewChangedError:
                    self.count_failure(links)
                    continue
                except MismatchError:
                    if view.is_initial or view.start <= (position[0], 0):
                        raise
                    # A fault in an earlier collective of this step gave the ranks different
                    # results, so they took different branches. Reduce over this rank alone.
                    self._membership.move_to(self._next)
                    alone = links, Purpose.COLLECTIVES, [links.own]
                    return reduced(*alone, values, reduction, position)
                if takes_part:
                    self._membership.move_to(self._next, done=position)
                return result

    def _begin(self, position: Position) -> tuple[View, MemberLinks]:
        self._membership.begin(position)
        while self._membership.links is None or self._membership.links.is_cut:
            self.current_view(position)
            self._membership.begin(position)
        return self.current_view(position)

    @contextmanager
    def _waiting(self, position: Position) -> Iterator[None]:
        self._check_open()
        with self._membership.waiting(position) as self._last_busy:
            yield

    def _check_open(self) -> None:
        if self._membership.is_closed:
            raise UsageError("This OpenNetwork has been closed. Do that after the last step.")

    def _prepare(self, offer: Handover, links: MemberLinks) -> None:
        self._downloads += 1
        if self._downloads > _MOST_DOWNLOADS:
            links.cut()
            raise PeerError(
                f"Rank {self._rank} has begun to take the run's state {_MOST_DOWNLOADS} times, and "
                "each time the rank that sent it left or loaded another. Start it again later."
            )
        self.states.download(links, offer)

    def _enter(self, view: View, links: MemberLinks) -> None:
        self._is_starting |= view.is_initial
        if links.own.token in view.receivers:
            self._check_pace(links)
            self.states.receive(view, links)
            self.age = 0
        self._membership.take_on(view)
        self._report(view, links)
        self.states.give(view, links)

    def _check_pace(self, links: MemberLinks) -> None:
        """Warn if this rank was dropped for being slow, and raise if that keeps happening.

        A rank that is too slow in every step would otherwise delay the others forever.
        """
        busy, self._last_busy = self._last_busy, 0
        if busy <= self._peer_timeout or self._view is None or self._loaded_step is not None:
            return
        self._times_too_slow += 1
        text = (
            f"Rank {self._rank} was left out because it spent {busy:.1f} s between two steps, and "
            f"peer_timeout is {self._peer_timeout:g} s."
        )
        advice = "Raise peer_timeout (--peer-timeout for the trainer) on all ranks."
        if self._times_too_slow >= _MOST_TIMES_TOO_SLOW:
            links.cut()
            raise PeerError(
                f"{text} That has happened {self._times_too_slow} times in a row, so none of its "
                f"work counts. {advice}"
            )
        _log.warning("%s If that is usual: %s", text, advice)

    def _report(self, view: View, links: MemberLinks) -> None:
        news, notes, live = [], "", [member.rank for member in view.members]
        if links.own.token in view.receivers:
            news.append("has taken a peer's state")
            if self._loaded_step not in (None, view.start[0]):
                notes = f" That replaces the state of step {self._loaded_step} that it had loaded."
        else:
            came = [each.rank for each in view.members if each.token in view.receivers]
            lost = [m for m in self._view.members if m.rank not in live] if self._view else []
            joiners = [each.rank for each in view.joiners]
            news += [f"has lost ranks {[each.rank for each in lost]}"] * bool(lost)
            news += [f"is joined by {came}"] * bool(came)
            news += [f"trains on while ranks {joiners} get the state"] * bool(joiners)
            if overdue := [each.rank for each in lost if self._membership.is_overdue(each)]:
                notes = (
                    f" Ranks {overdue} were silent or busy for more than peer_timeout, which is "
                    f"{self._peer_timeout:g} s."
                )
        if not view.is_initial:
            told = " and ".join(news) or "has opened its links again"
            _log.warning(
                "Rank %d %s in step %d. Live: %s.%s", self._rank, told, view.start[0], live, notes
            )
        self.live, self._view, self._loaded_step = live, view, None
