"""The server behind `decentorch serve`. It assigns the nodes' ranks, and forwards their frames."""

import itertools
import secrets
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import zmq

from decentorch.sockets import context, frames
from decentorch.sockets.addresses import Address, is_loopback
from decentorch.sockets.connections import GOODBYE, GRACE_SECONDS, SILENCE_BEFORE_AN_END
from decentorch.sockets.directory import Directory, Entry, Registration, Scalar, parse_scalars
from decentorch.sockets.frames import CONTROL, DATA, MAX_NODES, SERVER, Frame, Kind
from decentorch.sockets.invitation import Invitation
from decentorch.sockets.keys import ServerKeys, member_id
from decentorch.sockets.memory import MOST_QUEUED_BYTES, resident_bytes
from decentorch.sockets.overview import Machine, Overview
from decentorch.sockets.totals import Totals

_TICK_SECONDS, _REDIALLING_SECONDS = 0.05, 10.0
_MOST_VISITORS = MAX_NODES
_PING = frames.pack(Kind.PING, SERVER)


@dataclass
class _Record:
    """A registered process. Its connections are named by a lane and its `ticket`."""

    entry: Entry
    ticket: bytes
    registration: Registration
    heard_at: float
    connected_at: float
    grace: float = GRACE_SECONDS


class Server:
    """The rendezvous and relay server.

    It holds no model and decides nothing about the training, so it can be restarted in mid-run.

    Args:
        size: The number of nodes with which a run starts.
        returning_seconds: How long new nodes wait for a rank, so that those of a run that is
            under way can claim theirs first.
        on_scalars: Called with the overview, a machine, and the metrics that it has logged.
        own_data: Whether each machine holds different data.

    Attributes:
        nodes: The registered nodes and visitors, by token.
        bytes_forwarded: The bytes relayed between nodes.
        overflows: How often it has dropped all connections to bound its memory.
    """

    def __init__(
        self,
        address: Address,
        secret: bytes,
        size: int,
        returning_seconds: float = 0.0,
        on_scalars: Callable[[Overview, Machine, list[Scalar]], None] = lambda *_: None,
        own_data: bool = False,
    ) -> None:
        self._keys, self._on_scalars = ServerKeys(secret), on_scalars
        self._shared_key = Invitation.shared(address, secret).key_pair().public
        self.overview, self._totals = Overview(size, own_data), Totals(size)
        self.nodes: dict[str, _Record] = {}
        self._left: deque[str] = deque(maxlen=MAX_NODES)
        # Start at a random version, so that no node mistakes its old directory for a restarted
        # server's.
        self._version, self._has_changed = secrets.randbits(60), False
        self._returning_seconds, self.bytes_forwarded, self.overflows = returning_seconds, 0, 0
        self._is_running, self._state = False, self.overview.state
        self._listen(address)
        self.admit({})
        self._most_memory = resident_bytes() + MOST_QUEUED_BYTES

    def admit(self, personal: Mapping[str, str]) -> None:
        """Accept the shared invitation and these public keys, and remove all other members."""
        members = {**personal, self._shared_key: ""}
        if members == self._keys.members:
            return
        self._keys.members, self._has_changed = members, True
        valid = set(map(member_id, members))
        for token, node in list(self.nodes.items()):
            if node.entry.member not in valid:
                self._forget(token, "removed")
                self._left.append(token)
                farewell = self._directory()._replace(nodes={}, visitors={})
                self._reply(CONTROL + node.ticket, Kind.DIRECTORY, farewell)

    def serve_for(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while (now := time.monotonic()) < end:
            if self._secure.poll(_TICK_SECONDS):
                for name, data in context.received(self._socket):
                    self._take(name, data)
            if now - self._maintained_at >= _TICK_SECONDS:
                self._maintain()
            if self._has_changed:
                self._version, self._has_changed = self._version + 1, False
                frame = frames.pack(Kind.DIRECTORY, SERVER, 0, frames.to_json(self._directory()))
                for node in self.nodes.values():
                    context.send(self._socket, CONTROL + node.ticket, frame)

    def close(self) -> None:
        self._secure.close()

    def _listen(self, address: Address) -> None:
        self._secure = context.SecureContext(self._keys)
        try:
            self._socket, self.port = self._secure.listen(address, SERVER.encode())
        except OSError:
            self._secure.close()
            raise
        self._host, self._resumed_at = address.host, -1e9
        self._started_at = self._maintained_at = self._pinged_at = time.monotonic()

    def _take(self, name: bytes, data: zmq.Frame) -> None:
        if not self._keys.admits(key := context.key_of_sender(data)):  # Its invitation was revoked.
            return
        try:
            token = frames.token_for(name[1:])
            frame = frames.unpack(data.buffer)._replace(source=token)
            if frame.kind == Kind.FORWARD and token in self.nodes:
                self._forward(name[:1], frame)
            elif frame.kind == Kind.REGISTER:
                seen_from = str(data.get("Peer-Address")).partition("%")[0]
                self._register(frame, name[1:], key, seen_from)
            elif frame.kind == Kind.PING and frame.number == GOODBYE:
                self.nodes[token].grace = 0
            elif frame.kind == Kind.PING and (token not in self.nodes or not data.buffer):
                context.send(self._socket, name, _PING)
            else:
                self._answer(name, frame)
        except frames.OtherProtocolError:
            context.send(self._socket, name, _PING)  # The reply shows our protocol version.
        except (*frames.MALFORMED, zmq.ZMQError):
            pass

    def _answer(self, name: bytes, frame: Frame) -> None:
        if frame.kind == Kind.SCALARS:
            scalars = parse_scalars(frames.from_json(frame.body))
            self.overview.note_scalars(frame.source, scalars)
            self._on_scalars(self.overview, self.overview.machines[frame.source], scalars)
        elif frame.kind == Kind.TOTAL and frame.source in self.nodes:
            if answer := self._totals.answer(frame.source, frames.from_json(frame.body)):
                self._reply(name, Kind.TOTAL, answer)
        elif frame.kind == Kind.OVERVIEW:
            self._reply(name, Kind.OVERVIEW, self.overview.summary())
        elif frame.kind == Kind.ECHO:
            padding = bytes(min(frame.number, frames.MAX_PIECE_BYTES))
            context.send(self._socket, name, frames.pack(Kind.ECHO, SERVER, 0, padding))

    def _reply(self, name: bytes, kind: Kind, content: object) -> None:
        context.send(self._socket, name, frames.pack(kind, SERVER, 0, frames.to_json(content)))

    def _forward(self, lane: bytes, frame: Frame) -> None:
        kind, targets, body = frames.unpack_forward(frame)
        for token, number in targets.items():
            if token in self.nodes:
                forwarded = frames.pack(kind, frame.source, number, body)
                context.send(self._socket, lane + self.nodes[token].ticket, forwarded)
                self.bytes_forwarded += len(forwarded)

    def _register(self, frame: Frame, ticket: bytes, key: str, seen_from: str) -> None:
        token, now = frame.source, time.monotonic()
        report, known = Registration.parse(frames.from_json(frame.body)), self.nodes.get(token)
        addresses = _addresses_of(report, seen_from)
        rank = known.entry.rank if known else self._rank_for(report, now)
        visitors = sum(each.entry.rank is None for each in self.nodes.values())
        may_visit = report.is_visitor and visitors < _MOST_VISITORS
        if known or may_visit or rank is not None:
            dialled_at = [] if report.activity == "visiting" else addresses
            entry = Entry(rank, dialled_at, report.key, member_id(key))
            self.nodes[token] = _Record(entry, ticket, report, now, now)
            if known is None or known.entry != entry:
                self._has_changed = True
                with suppress(ValueError):
                    self._left.remove(token)
            if known is None and rank is not None:
                name, is_personal = self._name_of(report, key), bool(self._keys.members[key])
                self.overview.add(token, Machine(name, is_personal, rank, "", report))
            if machine := self.overview.machines.get(token):
                machine.seen_from = addresses[0].host
                self.overview.note_registration(token, report)
        if report.directory != self._version and not self._has_changed:
            self._reply(CONTROL + ticket, Kind.DIRECTORY, self._directory())
        context.send(self._socket, CONTROL + ticket, _PING)

    def _name_of(self, report: Registration, key: str) -> str:
        """Return a machine's display name: its personal invitation's, or else its host name.

        A host name that equals a personal invitation's name is marked, to prevent impersonation.
        """
        is_taken = report.host in self._keys.members.values()
        return self._keys.members[key] or report.host + " (host)" * is_taken

    def _rank_for(self, report: Registration, now: float) -> int | None:
        """Return the rank that a node had before the server restarted, or the lowest free one.

        No new rank is given while a node's connection may still reopen, so that a node which is
        restarted at once gets its old rank.
        """
        taken = [node.entry.rank for node in self.nodes.values() if node.entry.rank is not None]
        if report.is_visitor or len(taken) >= MAX_NODES:
            return None
        gaps = (self._maintained_at - node.connected_at for node in self.nodes.values())
        is_settled = not any(0 < gap <= GRACE_SECONDS for gap in gaps)
        if report.rank is None and is_settled and now - self._started_at >= self._returning_seconds:
            return next(each for each in itertools.count() if each not in taken)
        return report.rank

    def _directory(self) -> Directory:
        entries, run = {token: node.entry for token, node in self.nodes.items()}, self.overview
        return Directory(
            self._version,
            run.size,
            {token: each for token, each in entries.items() if each.rank is not None},
            {token: each for token, each in entries.items() if each.rank is None},
            list(self._left),
            [*map(member_id, self._keys.members)],
            self._is_running,
            run.run,
            run.state,
            run.step,
            run.own_data,
        )

    def _maintain(self) -> None:
        now = time.monotonic()
        # The server was suspended, and the nodes have disconnected meanwhile.
        if now - self._maintained_at > SILENCE_BEFORE_AN_END:
            self._resumed_at = now
        self._maintained_at, pings_data = now, now - self._pinged_at > 1
        self._pinged_at = now if pings_data else self._pinged_at
        for token, node in list(self.nodes.items()):
            silence = now - node.heard_at
            # Only a failed send reveals a closed connection.
            if context.send(self._socket, CONTROL + node.ticket, b""):
                node.connected_at = now
            # After a silence, the node may have disconnected only to dial again.
            was_in_touch = silence - node.grace < SILENCE_BEFORE_AN_END < now - self._resumed_at
            if now - node.connected_at > (node.grace if was_in_touch else _REDIALLING_SECONDS):
                self._left.append(token)
                self._forget(token, "lost")
            elif silence >= node.registration.patience:
                self._forget(token, "lost")
            elif pings_data and silence < SILENCE_BEFORE_AN_END:
                context.send(self._socket, DATA + node.ticket, _PING)
        is_running = any(
            node.registration.is_training and now - node.heard_at < SILENCE_BEFORE_AN_END
            for node in self.nodes.values()
        )
        self._has_changed |= (is_running, self.overview.state) != (self._is_running, self._state)
        self._is_running, self._state = is_running, self.overview.state
        self._bound_memory()

    def _forget(self, token: str, how: str) -> None:
        del self.nodes[token]
        self.overview.note_end(token, how)
        self._totals.keep_only(self.nodes, has_begun=self.overview.state == "training")
        self._has_changed = True

    def _bound_memory(self) -> None:
        """Drop all connections if the process has grown too much. The nodes dial again."""
        if resident_bytes() > self._most_memory:
            self._secure.close()
            for token in list(self.nodes):
                self._forget(token, "lost")
            self._returning_seconds, self.overflows = SILENCE_BEFORE_AN_END, self.overflows + 1
            self._listen(Address(self._host, self.port))
            self._most_memory = max(self._most_memory, resident_bytes() + MOST_QUEUED_BYTES // 8)


def _addresses_of(report: Registration, seen_from: str) -> list[Address]:
    """Return a node's public address, and its local one for peers behind the same router."""
    own = Address.numeric(report.address)
    public = Address.numeric(str(Address(seen_from, own.port)))
    is_tunnelled = is_loopback(public.host) and not is_loopback(own.host)
    return [own] if is_tunnelled or public == own else [public, own]
