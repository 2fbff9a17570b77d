"""Heartbeats, ending a view when its members change, and agreeing on the next view."""

import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

from decentorch.comm.open import views
from decentorch.comm.open.connections import Connections
from decentorch.comm.open.datagrams import DatagramSocket
from decentorch.comm.open.listener import Listener
from decentorch.comm.open.rendezvous import Launch, bind
from decentorch.comm.open.signing import VARIABLE, Signer
from decentorch.comm.open.views import Address, Member, Position, Status, View
from decentorch.errors import MismatchError, PeerError

_LONGEST_INTERVAL = 0.1
# How long a joining process waits for a matching run before a refusal counts as an error.
_MISMATCH_GRACE_SECONDS = 1.5


class _Heartbeat(NamedTuple):
    status: Status
    serial: int
    at: float


class Membership:
    """A thread sends heartbeats even while the process waits, so the others do not drop it.

    Any member may end a view. Each then asks for a new one when its program next needs the
    network, and the first of them by rank decides it once all that are alive have asked.

    Attributes:
        datagrams: Where it sends and hears heartbeats.
        connections: Those of the latest view, if there has been one. They are cut once it ends.
        last_busy: The seconds between the latest wait for the network and the one before.
    """

    def __init__(
        self,
        launch: Launch,
        host: str,
        setup: dict[str, str],
        signer: Signer,
        peer_timeout: float,
        timeout: float,
    ) -> None:
        udp, tcp = bind(host)
        self._size, self._listener = launch.size, Listener(tcp, signer, peer_timeout)
        self.datagrams = datagrams = DatagramSocket(udp, setup, signer)
        self._peer_timeout, self._timeout = peer_timeout, timeout
        self._interval = min(peer_timeout / 10, _LONGEST_INTERVAL)
        self._own = Member(launch.rank, secrets.token_hex(8), 0, datagrams.address)
        self.connections: Connections | None = None
        self.state_id = self.run_id = ""
        self.loaded, self.rewinds_to, self.last_busy = 0, -1, 0.0
        self.position: Position = (0, 0)
        self.done: Position = (-1, 0)
        self._heard: dict[str, _Heartbeat] = {}
        self._left_out: dict[str, float] = {}
        self._wants_view = self._closed = False
        self._waiting_since: float | None = None
        self._waiting_in = self.position
        self._busy_since, self._view_since, self._serial = time.monotonic(), 0.0, 0
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name="decentorch-heartbeat", daemon=True)
        self._thread.start()

    @contextmanager
    def waiting(self, position: Position) -> Iterator[None]:
        self.position = self._waiting_in = position
        self._waiting_since = time.monotonic()
        self.last_busy = self._waiting_since - self._busy_since
        try:
            yield
        finally:
            self._busy_since, self._waiting_since = time.monotonic(), None

    def request_view(self, position: Position, share_start: bool) -> Connections:
        """Block until there is a new view, and return its connections."""
        if self.connections is not None:
            self.connections.cut()
        with self._changed:
            self._own = self._own._replace(attempt=self._own.attempt + 1)
            self.position, self._wants_view, started = position, True, time.monotonic()
            self._send_status()
            try:
                while (view := self._offered_view() or self._decide(started, share_start)) is None:
                    self._check_can_join(time.monotonic() - started)
                    self._changed.wait(self._interval)
            finally:
                self._wants_view = False
            self._view_since, self.datagrams.is_training = time.monotonic(), True
            self._left_out = {
                s.member.token: self._view_since for s in self._alive() if s.wants_view
            }
            self.connections = Connections(view, self._own, self._listener, self._timeout)
            for member in view.members:
                self.datagrams.add_contact(member.address)
            self._send_status()
            return self.connections

    def take_on(self, view: View) -> None:
        """This process has the view's state now."""
        with self._changed:
            self.state_id, self.run_id, self.loaded = view.name, view.run_id, view.loaded
            if self.rewinds_to == view.start[0]:
                self.rewinds_to = -1

    def is_overdue(self, member: Member) -> bool:
        """Whether it has been silent or busy for too long, and is not known to have ended."""
        with self._changed:
            if (heard := self._heard.get(member.token)) is None:
                return False
            return max(time.monotonic() - heard.at, heard.status.busy) >= self._peer_timeout

    def close(self) -> None:
        """Stay until the others have had what this process sent them, and then leave."""

        def caught_up() -> bool:
            in_view = [
                s
                for s in self._alive()
                if self.connections and s.view_name == self.connections.view.name
            ]
            return (
                not self.connections
                or self.connections.is_cut
                or all(s.position >= self.position for s in in_view)
            )

        with self._changed:
            self._send_status()
            self._changed.wait_for(caught_up, self._peer_timeout)
            self._closed = True
        self._thread.join()
        self.datagrams.close()
        if self.connections is not None:
            self.connections.cut()
            self.connections.wait_for_threads()
        self._listener.close()

    def _run(self) -> None:
        last = time.monotonic()
        while not self._closed:
            self.datagrams.wait(last + self._interval - time.monotonic())
            with self._changed:
                now = time.monotonic()
                if now - last > self._peer_timeout / 2:
                    # This process was suspended, so the missing heartbeats do not count.
                    self._heard = {
                        token: each._replace(at=now) for token, each in self._heard.items()
                    }
                for message in self.datagrams.received():
                    with suppress(LookupError, TypeError, ValueError, OverflowError):
                        self._take(*message)
                if now - last >= self._interval:
                    last = now
                    peers = {status.member.address for status in self._alive()}
                    gone = self.datagrams.closed_ports(1.5 * self._interval, peers)
                    for token in [
                        t for t, h in self._heard.items() if h.status.member.address in gone
                    ]:
                        del self._heard[token]
                    self._send_status()
                connections = self.connections
                if (
                    connections is not None
                    and not connections.is_cut
                    and self._must_end(connections)
                ):
                    connections.cut()
                    self._send_status()
                self._changed.notify_all()

    def _take(self, sender: Address, body: Any) -> None:
        serial, status = int(body[0]), views.parse_status(body[1])
        known = self._heard.get(status.member.token)
        if status.member.address == sender and (known is None or serial > known.serial):
            self._heard[status.member.token] = _Heartbeat(status, serial, time.monotonic())
            for member in status.view.members if status.view and self._wants_view else []:
                if not status.broken:
                    self.datagrams.add_contact(member.address)

    def _status(self) -> Status:
        connections, waiting = self.connections, self._waiting_since is not None
        return Status(
            self._own,
            self._wants_view,
            connections is None or connections.is_cut,
            connections.view.name if connections else "",
            self.state_id,
            self.position,
            self.done,
            0 if waiting else time.monotonic() - self._busy_since,
            tuple(status.member.token for status in self._alive()),
            connections.view if connections else None,
            self.run_id,
            self.loaded,
            self.rewinds_to,
        )

    def _send_status(self) -> None:
        full, self._serial = self._status(), self._serial + 1
        brief = replace(full, hears=(), view=None)
        in_sync = {
            each.member.address
            for each in self._alive()
            if each.view_name == full.view_name and not (each.broken or full.broken)
        }
        for address in list(self.datagrams.contacts):
            self.datagrams.send(
                address, "status", [self._serial, vars(brief if address in in_sync else full)]
            )

    def _alive(self) -> list[Status]:
        now = time.monotonic()
        return [each.status for each in self._heard.values() if now - each.at < self._peer_timeout]

    def _waited(self) -> float:
        since = self._waiting_since
        return 0 if since is None else time.monotonic() - since

    def _is_stalled(self, status: Status) -> bool:
        """All members may be busy for long together, so a member's time counts only in a wait."""
        is_member = self.connections is not None and self.connections.view.find(status.member.token)
        return status.busy > self._peer_timeout and (
            not is_member or self._waited() > self._peer_timeout
        )

    def _must_end(self, connections: Connections) -> bool:
        view, alive = connections.view, {status.member.token: status for status in self._alive()}
        for member in view.members:
            status = alive.pop(member.token, None)
            if member != self._own and (status is None or self._has_left(status, member, view)):
                return True
        ranks, tokens = {m.rank for m in view.members}, {m.token for m in view.members}
        return len(tokens) < views.MAX_PEERS and any(
            (status.wants_view or not status.broken)
            and status.member.rank not in ranks
            and tokens <= set(status.hears)
            and not self._is_stalled(status)
            and time.monotonic() - self._left_out.get(token, -1e9) > self._peer_timeout
            for token, status in alive.items()
        )

    def _has_left(self, status: Status, member: Member, view: View) -> bool:
        if status.member.attempt != member.attempt:
            return status.member.attempt > member.attempt
        if status.wants_view:  # It has not heard of this view yet.
            return False
        if status.broken or status.view_name != view.name or self._is_stalled(status):
            return True
        # Its program has passed by a collective that this one is waiting in. A call moves the
        # position on just before it returns, and that is no wait at the new one.
        position = self.position
        is_waiting = self._waited() and position == self._waiting_in
        in_collective = is_waiting and position[1] < views.STEP and self.done < position
        participants = view.in_collective(position) if in_collective else []
        return (
            self._own in participants
            and member in participants
            and status.done < position < status.position
        )

    def _offered_view(self) -> View | None:
        offers = (each.view for each in self._alive() if each.view and not each.broken)
        return next((view for view in offers if self._own in view.members), None)

    def _decide(self, started: float, share_start: bool) -> View | None:
        """The next view, if the time has come and it is for this process to decide."""
        waited, old = (
            time.monotonic() - started,
            self.connections.view if self.connections else None,
        )
        own = self._status()
        alive = views.one_for_each_rank(
            [own, *(s for s in self._alive() if not self._is_stalled(s))]
        )
        if own not in alive:  # Another process has its rank, and nobody waits for this one.
            return None
        alive.remove(own)
        asking = [s for s in alive if s.wants_view and not (old and s.member in old.members)]
        # Peers that never ask for a view, or never include this process, get a limited wait.
        if waited < 2 * self._peer_timeout or not self.state_id:
            if len(asking) < len(alive) or any(each.member < self._own for each in asking):
                return None
        elif waited < 3 * self._peer_timeout and any(each.member < self._own for each in asking):
            return None
        later = sorted((s for s in asking if s.member > self._own), key=lambda s: s.member)
        ready = views.hearing_each_other([own, *later])
        if len(ready) <= len(later) and waited < self._peer_timeout:
            return None
        has_initial_ranks = {status.member.rank for status in ready} >= set(range(self._size))
        if not has_initial_ranks and not any(status.state_id for status in ready):
            return None
        return views.next_view(ready, share_start)

    def _check_can_join(self, waited: float) -> None:
        if waited < _MISMATCH_GRACE_SECONDS:
            return
        rank, alive = self._own.rank, self._alive()
        now = time.monotonic()
        for each in self._heard.values():
            is_present = now - each.at < 5 * self._interval and not each.status.broken
            if each.status.member.rank == rank and is_present and waited > 2 * self._peer_timeout:
                raise PeerError(f"Another process is rank {rank} now. Give each its own RANK.")
        has_found_the_run = self.connections is not None or any(status.state_id for status in alive)
        if has_found_the_run and waited < self._timeout + 3 * self._peer_timeout:
            return
        for setup, is_training in list(self.datagrams.refusals.values()):
            if is_training or waited > min(3 * self._peer_timeout, self._timeout):
                own = self.datagrams.setup
                name = next((k for k in own | setup if own.get(k) != setup.get(k)), "settings")
                raise MismatchError(
                    f"Rank {rank} was turned away: its {name} is {own.get(name)}, but the "
                    f"others' is {setup.get(name)}. Run the same code with the same settings, "
                    "or give another run its own MASTER_PORT."
                )
        if waited > self._timeout:
            heard = sorted({rank, *(status.member.rank for status in alive)})
            raise PeerError(
                f"Rank {rank} found neither a run to join nor all {self._size} initial ranks "
                f"within {self._timeout:g} s; it has heard of ranks {heard}. Start the others, and "
                f"let UDP and TCP pass between the hosts. All need the same {VARIABLE}, if any."
            )
