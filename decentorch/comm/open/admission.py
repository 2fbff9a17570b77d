"""One process's wait for its next view: when it decides one itself, and when it gives up."""

import time

from decentorch.comm.open import views
from decentorch.comm.open.heartbeats import Heartbeats
from decentorch.comm.open.rendezvous import Rendezvous
from decentorch.comm.open.status import Handover, Status, View
from decentorch.errors import PeerError

# How long a joining process waits for a matching run before a refusal counts as an error.
_MISMATCH_GRACE_SECONDS = 1.5


class Admission:
    """The state of one wait for a view.

    Call `offer` and `observe` with the membership's lock held, and `check` without it.
    """

    def __init__(
        self,
        rendezvous: Rendezvous,
        heartbeats: Heartbeats,
        old: View | None,
        peer_timeout: float,
        timeout: float,
        was_cut_off: bool,
    ) -> None:
        self._rendezvous, self._heartbeats, self._old = rendezvous, heartbeats, old
        self._peer_timeout, self._timeout = peer_timeout, timeout
        self._started = self._progress_at = self._held_back_at = time.monotonic()
        # Members whose heartbeats have stopped, and those of them that the next view may omit.
        self._silent: dict[str, Status] = {}
        self._dropped: set[str] = set()
        self.was_cut_off, self._moved = was_cut_off, 0

    def offer(self, own: Status, heard: list[Status], share_start: bool) -> View | Handover | None:
        # Accept even a view that has already ended, or its members would wait for this process.
        for status in sorted(heard, key=lambda status: status.broken):
            if status.view and own.member in status.view.members:
                return status.view
            if status.gives and own.member in status.gives.joiners:
                return status.gives
        others = views.candidates(own, heard)
        if others is None or _is_awaited(heard):
            self._held_back_at = time.monotonic()
            return None
        self._note_silent()
        ready = None if self._silent.keys() - self._dropped else self._ready(own, others)
        # A process that was cut off must not form a view alone. It would train on only its share of
        # the data, perhaps long after the run has ended.
        if ready is None or (self.was_cut_off and len(ready) == 1):
            return None
        view = views.next_view(ready, share_start)
        return view if own.member in view.members else None

    def observe(self, own: Status) -> None:
        """Record the statuses that `check` reads without the lock."""
        heartbeats = self._heartbeats
        self._own, self._alive = own, heartbeats.alive()
        self._recent = heartbeats.heard_within(5 * heartbeats.interval)
        self._note_silent()
        moved = sum(status.moved for status in self._alive)
        # Restart the timeout while the others make progress on their step or an earlier handover.
        has_cause = views.handing_over([own, *self._alive]) or _is_awaited(self._alive)
        if has_cause and moved != self._moved:
            self._moved, self._progress_at = moved, time.monotonic()

    def check(self) -> None:
        """Drop the silent members if that is safe, and raise if this process cannot be admitted."""
        own, rank, now = self._own, self._own.member.rank, time.monotonic()
        if self._silent.keys() - self._dropped:
            is_alone = not self._alive
            addresses = [status.address for status in self._silent.values()]
            if (is_alone and self.was_cut_off) or self._rendezvous.is_cut_off(addresses, is_alone):
                self.was_cut_off = True
            else:
                self._dropped |= self._silent.keys()
        waited, idle = now - self._started, now - self._progress_at
        if waited < min(_MISMATCH_GRACE_SECONDS, self._timeout):
            return
        has_twin = any(s.member.rank == rank and not s.broken for s in self._recent)
        if has_twin and waited > min(2 * self._peer_timeout, self._timeout):
            raise PeerError(f"Another process is rank {rank} now. Give each its own RANK.")
        if self.was_cut_off and idle > self._timeout:
            raise PeerError(
                f"Rank {rank} was cut off from the others in step {own.position[0]}, and has not "
                f"found them again within the timeout of {self._timeout:g} s. "
                + self._rendezvous.advice()
            )
        if self._old is not None or any(status.state_id for status in self._alive):
            if idle > self._timeout + 3 * self._peer_timeout:
                raise self._not_admitted()
            return
        refusals, is_invited = self._heartbeats.refusals, bool(self._rendezvous.client)
        ranks = {rank, *(status.member.rank for status in self._alive)}
        patience = self._timeout if is_invited else min(3 * self._peer_timeout, self._timeout)
        refusals.check(now, rank, ranks, self._rendezvous.size, is_invited, waited > patience)
        if waited > self._timeout:
            raise PeerError(
                f"Rank {rank} found neither a run to join nor all {self._rendezvous.size} initial "
                f"ranks within {self._timeout:g} s; it has heard of ranks {sorted(ranks)}. "
                + self._rendezvous.advice()
            )

    def _ready(self, own: Status, others: list[Status]) -> list[Status] | None:
        """Return the next view's candidates if this process should decide it now, else None."""
        old, waited = self._old, time.monotonic() - self._held_back_at
        asking = [s for s in others if s.wants_view and not (old and s.member in old.members)]
        everyone = [own, *asking]
        winners = {status.member for status in views.winners_among(everyone)}
        # A process whose state is kept decides, because the others may be only joiners in the view.
        in_order = sorted(everyone, key=lambda s: (s.member not in winners, s.member))
        place = in_order.index(own)
        # Wait only a limited time for peers that never ask for a view, or never include this one.
        if waited < 2 * self._peer_timeout or not own.state_id:
            if len(asking) < len(others) or place:
                return None
        elif waited < 3 * self._peer_timeout and place:
            return None
        ready = views.hearing_each_other(in_order[place:])
        if len(ready) < len(in_order[place:]) and waited < self._peer_timeout:
            return None
        has_state = any(status.state_id for status in ready)
        may_start = has_state or self._rendezvous.may_start({s.member.rank for s in ready})
        return ready if may_start else None

    def _note_silent(self) -> None:
        silent, members = self._heartbeats.silent(), self._old.members if self._old else ()
        self._silent = {each.token: silent[each.token] for each in members if each.token in silent}

    def _not_admitted(self) -> PeerError:
        heard = {status.member.token for status in self._alive} | {self._own.member.token}
        members = [m for s in self._alive if s.view and not s.broken for m in s.view.members]
        unheard = sorted({member.rank for member in members if member.token not in heard})
        cause = (
            f"it cannot reach ranks {unheard}" if unheard else "the others formed no view with it"
        )
        return PeerError(
            f"Rank {self._own.member.rank} was not admitted within the timeout of "
            f"{self._timeout:g} s: {cause}. {self._rendezvous.advice()}"
        )


def _is_awaited(statuses: list[Status]) -> bool:
    return any(status.is_stopping and not status.broken for status in statuses)
