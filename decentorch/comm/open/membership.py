"""Ending a view when its members change, and agreeing on the next one."""

import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from decentorch.comm.open import views
from decentorch.comm.open.admission import Admission
from decentorch.comm.open.heartbeats import Heartbeats
from decentorch.comm.open.member_links import MemberLinks, ViewChangedError
from decentorch.comm.open.rendezvous import Rendezvous
from decentorch.comm.open.status import NOWHERE, STEP, Handover, Member, Position, Status, View
from decentorch.errors import PeerError
from decentorch.sockets.frames import MAX_NODES, Frame, Kind
from decentorch.sockets.stream_groups import Streams

# A newcomer is admitted just before a step, or after this many collectives without a step.
_COLLECTIVES_WITHOUT_A_STEP = 32
_SECONDS_BETWEEN_ADMISSIONS = 2.0


class Membership:
    """The membership protocol of one process.

    It owns the process's `Status`, which the endpoint's thread sends as a heartbeat even while the
    training thread is blocked.

    A fault ends a view at once, and a newcomer ends it between two steps. Each member then asks for
    a new view when its program next needs the network, and one of them decides it.

    Attributes:
        links: The links of the latest `view`, if there has been one. They are cut once it ends.
    """

    def __init__(
        self, rendezvous: Rendezvous, setup: dict[str, str], peer_timeout: float, timeout: float
    ) -> None:
        self._rendezvous, self._endpoint = rendezvous, rendezvous.enter()
        self._peer_timeout, self._timeout = peer_timeout, timeout
        self._heartbeats = Heartbeats(self._endpoint, setup, peer_timeout)
        self._streams, self._changed = Streams(self._endpoint), threading.Condition()
        own = Member(rendezvous.rank, self._endpoint.token, 0)
        self._own = Status(own, address=rendezvous.address)
        self.links: MemberLinks | None = None
        self.view: View | None = None
        self._left_out: dict[str, float] = {}
        self._has_news = self._was_broken = self._has_heard = False
        self._was_cut_off = self.is_closed = False
        self._waiting_since: float | None = None
        self._waiting_in, self._busy_since, self._checked_at = NOWHERE, time.monotonic(), 0.0
        self._endpoint.attach(self, Kind.STATUS, Kind.REFUSAL)

    @property
    def status(self) -> Status:
        return self._own

    @contextmanager
    def waiting(self, position: Position = NOWHERE) -> Iterator[float]:
        """Mark this process as waiting for the network, and yield the seconds since its last wait.

        `position` is the step or collective that it waits in, or NOWHERE for a wait between them.
        """
        self.move_to(self._own.position if position == NOWHERE else position)
        self._waiting_in, self._waiting_since = position, time.monotonic()
        try:
            yield self._waiting_since - self._busy_since
        finally:
            self._busy_since, self._waiting_since = time.monotonic(), None

    def move_to(self, position: Position, done: Position | None = None) -> None:
        self._update(position=position, done=done or self._own.done)

    def note_step(self, is_large: bool) -> None:
        if is_large != self._own.hands_over_slowly:
            self._update(hands_over_slowly=is_large)

    def note_load(self, loaded: int | None, rewinds_to: int | None) -> None:
        """Record that this process has loaded a state that the others lack, and end the view."""
        self._update(
            state_id=secrets.token_hex(8),
            loaded=self._own.loaded if loaded is None else loaded,
            rewinds_to=self._own.rewinds_to if rewinds_to is None else rewinds_to,
            hands_over_slowly=False,
        )
        self.end_view()

    def end_view(self) -> None:
        """Cut the view's links, and cancel any handover, whose snapshot is now out of date."""
        self._update(handover=None)
        if self.links is not None:
            self.links.cut()

    def begin(self, position: Position) -> None:
        """Record the start of a step or collective. Call it before each one.

        If a newcomer is waiting, the view ends here, provided that all other members stop too.
        """

        def may_go_on(links: MemberLinks) -> bool:
            with self._changed:
                members = self._in_view()
                if any(status.begun >= position for status in members):
                    return True
                begun = max(status.begun for status in [self._own, *members])
                if sum(status.stops_at > begun for status in members) == len(links.members) - 1:
                    links.cut()
                else:
                    self._changed.wait(0.1)
                return False

        if (links := self.links) is None or links.is_cut:
            return
        if self._own.is_stopping and position[1] >= _COLLECTIVES_WITHOUT_A_STEP:
            self._announce(stops_at=position)
            with suppress(ViewChangedError):
                links.wait_until(lambda: may_go_on(links))
        if not links.is_cut:
            self._update(begun=position, stops_at=NOWHERE)

    def request_view(self, position: Position, share_start: bool) -> View | Handover:
        """Block until there is a new view, or a handover to download before joining one."""
        member = self._own.member._replace(attempt=self._own.member.attempt + 1)
        self._announce(member=member, position=position, wants_view=True, is_downloading=False)
        timeouts = self._peer_timeout, self._timeout
        admission = Admission(
            self._rendezvous, self._heartbeats, self.view, *timeouts, self._was_cut_off
        )
        try:
            while True:
                self._endpoint.raise_any_error()
                with self._changed:
                    own, alive = self._status(), self._heartbeats.alive()
                    responsive = [each for each in alive if not self._is_stalled(each)]
                    offer = admission.offer(own, responsive, share_start)
                    if offer is not None:
                        self._accept(offer)
                        self._was_cut_off = admission.was_cut_off and isinstance(offer, Handover)
                        return offer
                    self._changed.wait(self._heartbeats.interval)
                    admission.observe(own)
                admission.check()  # It may wait for the network, so it must not hold the lock.
        finally:
            self._announce(wants_view=False)

    def take_on(self, view: View) -> None:
        """Announce that this process now has the view's state."""
        rewinds_to = -1 if self._own.rewinds_to == view.start[0] else self._own.rewinds_to
        self._announce(
            state_id=view.name,
            run_id=view.run_id,
            loaded=view.loaded,
            rewinds_to=rewinds_to,
            prepared="",
        )

    def note_download(self, handover: Handover, is_slow: bool) -> None:
        self._update(prepared=handover.name, is_slow=is_slow)

    def links_for(self, handover: Handover, joiner: Member) -> MemberLinks:
        """Open links between a joiner and its source, which last while both want the handover."""
        own, source = self._own.member, Member(-1, handover.source, 0)

        def is_wanted() -> bool:
            with self._changed:
                statuses = [self._own, *self._heartbeats.alive()]
            is_offered = any(status.gives == handover for status in statuses)
            return is_offered and any(status.member == joiner for status in statuses)

        # Only the joiner enforces the timeout, because its connections carry no other traffic.
        progress = (lambda: self._streams.moved) if own == joiner else time.monotonic
        name = f"{handover.name} {joiner.token}"
        return MemberLinks(
            self._streams, name, own, [source, joiner], self._timeout, progress, is_wanted
        )

    def is_overdue(self, member: Member) -> bool:
        """Return whether `member` has been silent or busy too long, and is not known to be gone."""
        with self._changed:
            busy = [
                s.member.token for s in self._heartbeats.alive() if s.busy >= self._peer_timeout
            ]
            return member.token in busy or member.token in self._heartbeats.silent()

    def close(self) -> None:
        """Wait until the others have received what this process sent them, and then leave."""

        def have_caught_up() -> bool:
            with self._changed:
                self._changed.wait(0.02)
                is_giving = self._is_giving_state()
            members = self._in_view()
            if self._streams.moved != moved[0]:
                moved[:] = self._streams.moved, time.monotonic()
            is_late = time.monotonic() - moved[1] > self._peer_timeout
            is_ahead = any(status.position < self._own.position for status in members)
            return is_late or not (is_ahead or is_giving)

        moved: list[float] = [-1, 0]
        self.is_closed = True
        self._announce(handover=None)
        if self.links is not None:
            with suppress(PeerError):
                self.links.wait_until(have_caught_up)
            self.links.cut()

    # The endpoint's thread calls `handle` and `send_due`.

    def handle(self, frame: Frame) -> None:
        with self._changed:
            self._has_news |= self._heartbeats.take(
                frame, self.view is not None, self._rendezvous.rank
            )
            self._has_heard = True

    def send_due(self) -> None:
        links, now = self.links, time.monotonic()
        is_broken = links is None or links.is_cut
        is_urgent = self._has_heard or self._has_news or is_broken != self._was_broken
        if not is_urgent and now - self._checked_at < 0.02:
            return
        with self._changed:
            self._has_heard, self._checked_at, is_due = False, now, self._heartbeats.is_due()
            self._check_view()
            is_broken = self.links is None or self.links.is_cut
            if is_due or self._has_news or is_broken != self._was_broken:
                self._has_news, self._was_broken = False, is_broken
                self._heartbeats.send(own := self._status())
                if client := self._rendezvous.client:
                    activity = "training" if own.state_id else "waiting"
                    client.report(activity="joining" if own.is_downloading else activity)
            self._changed.notify_all()

    def _check_view(self) -> None:
        alive = {status.member.token: status for status in self._heartbeats.alive()}
        if self._own.handover and all(m.token not in alive for m in self._own.handover.joiners):
            self._own = replace(self._own, handover=None)
        if self.links is None or self.view is None or self.links.is_cut:
            return
        members = []
        for member in self.view.members:
            if member != self._own.member:
                status = alive.pop(member.token, None)
                if status is None or self._has_left(status, member, self.view):
                    self.links.cut()
                    return
                members.append(status)
        if not self._own.is_stopping and (
            any(status.is_stopping and status.view_name == self.view.name for status in members)
            or (alive and self._may_admit([self._status(), *members], [*alive.values()]))
        ):
            self._own, self._has_news = replace(self._own, is_stopping=True), True

    def _may_admit(self, members: list[Status], outsiders: list[Status]) -> bool:
        is_settled = len(members) < MAX_NODES and not any(s.wants_view for s in members)
        if not is_settled or views.handing_over(members + outsiders):
            return False
        ranks, pause = {s.member.rank for s in members}, _SECONDS_BETWEEN_ADMISSIONS
        return any(
            (status.wants_view or not status.broken)
            and status.member.rank not in ranks
            and views.hear_each_other(status, members)
            and not self._is_stalled(status)
            and time.monotonic() - self._left_out.get(status.member.token, -1e9) > pause
            for status in outsiders
        )

    def _has_left(self, status: Status, member: Member, view: View) -> bool:
        if status.member.attempt != member.attempt:
            return status.member.attempt > member.attempt
        if status.wants_view:  # It has not heard of this view yet.
            return False
        if status.broken or status.view_name != view.name or self._is_stalled(status):
            return True
        # The member has also left if it skipped the collective that this process is waiting in. A
        # call advances `position` just before it returns, so compare that with `_waiting_in`.
        position = self._own.position
        is_waiting = self._waited() and position == self._waiting_in
        in_collective = is_waiting and position[1] < STEP and self._own.done < position
        participants = view.in_collective(position) if in_collective else []
        return (
            self._own.member in participants
            and member in participants
            and status.done < position < status.position
        )

    def _accept(self, offer: View | Handover) -> None:
        if isinstance(offer, Handover):
            self._update(wants_view=False, is_downloading=True, prepared="", handover=None)
            return
        own, handover = self._own.member, self._own.handover
        if offer.joiners or offer.receivers:
            handover = Handover(offer.name, offer.source, offer.joiners) if offer.joiners else None
        included = {each.token for each in offer.members + offer.joiners}
        asking = {s.member.token for s in self._heartbeats.alive() if s.wants_view}
        self._left_out = dict.fromkeys(asking - included, time.monotonic())
        self.view = offer
        self.links = MemberLinks(
            self._streams, offer.name, own, offer.members, self._timeout, self._moved
        )
        self._update(
            wants_view=False,
            view_name=offer.name,
            begun=NOWHERE,
            stops_at=NOWHERE,
            is_stopping=False,
            handover=handover,
        )

    def _moved(self) -> object:
        """Return a value that changes while the view makes progress.

        Progress is a member's message moving, or a member being busy for up to `peer_timeout`.
        """
        theirs = [(each.moved, min(each.busy, self._peer_timeout)) for each in self._in_view()]
        return self._streams.moved, theirs

    def _in_view(self) -> list[Status]:
        with self._changed:
            return [s for s in self._heartbeats.alive() if s.view_name == self._own.view_name]

    def _is_giving_state(self) -> bool:
        """Return whether this process has the view's state, and some receiver still lacks it."""
        if (view := self.view) is None or self._own.state_id != view.name:
            return False
        alive = self._heartbeats.alive()
        return any(s.member.token in view.receivers and s.state_id != view.name for s in alive)

    def _status(self) -> Status:
        return replace(
            self._own,
            broken=self.links is None or self.links.is_cut,
            busy=0 if self._waiting_since else round(time.monotonic() - self._busy_since, 3),
            moved=self._streams.moved,
            hears={status.member.token: status.address for status in self._heartbeats.alive()},
            view=self.view,
        )

    def _update(self, **fields: Any) -> None:
        with self._changed:
            self._own = replace(self._own, **fields)

    def _announce(self, **fields: Any) -> None:
        """Update the status and send it now, rather than with the next heartbeat."""
        with self._changed:
            self._own, self._has_news = replace(self._own, **fields), True
        self._endpoint.wake()

    def _waited(self) -> float:
        since = self._waiting_since
        return 0 if since is None else time.monotonic() - since

    def _is_stalled(self, status: Status) -> bool:
        """Return whether a peer has been busy for more than `peer_timeout`.

        All members may be busy for long at the same time, so a member is stalled only if this
        process has also waited that long.
        """
        is_member = self.view is not None and self.view.find(status.member.token)
        return status.busy > self._peer_timeout and (
            not is_member or self._waited() > self._peer_timeout
        )
