"""A process's connections: dialling, keeping them alive, and noticing their end."""

import hashlib
import secrets
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import zmq

from decentorch.sockets import context, forks, frames
from decentorch.sockets.addresses import Address
from decentorch.sockets.frames import CONTROL, DATA, MAX_NODES, SERVER, Frame, Kind
from decentorch.sockets.memory import UnreadBytes

# A connection that has been silent for this long is dialled again, as after a change of address.
_SILENCE = {CONTROL: 3.0, DATA: 10.0}
# A connection that closes after a shorter silence was not closed by that timeout, so its process
# has ended.
SILENCE_BEFORE_AN_END = 2.5
# The process counts as ended only if it does not reconnect within this time. After a reset,
# reconnecting takes 0.1 s and some five round trips.
GRACE_SECONDS = 0.8
# The frame number of a process's last ping. It cancels the grace period, so that nobody waits for a
# process that is leaving.
GOODBYE = 1
_DIALLING_SECONDS, _MOST_ATTEMPTS = 3.0, 4
_MAX_CONTACTS = 4 * MAX_NODES


@dataclass
class _Connection:
    socket: zmq.Socket
    name: bytes
    heard_at: float
    sent_at: float = 0.0
    grace: float = GRACE_SECONDS


@dataclass
class _Contact:
    """A process to dial. `until` is when the current attempt ends, or else the next one begins."""

    addresses: list[Address]
    until: float
    dialled: Address | None = None
    sockets: dict[bytes, zmq.Socket] = field(default_factory=dict)
    failures: int = 0
    has_answered: bool = False


class Connections:
    """One process's connections to all others.

    Whichever of two processes can reach the other dials it, and both then use that connection.

    Only the endpoint's thread calls the methods.

    Attributes:
        token: This process's name.
        direct: The processes to which both lanes, control and data, are open.
        closed: The processes that seem to have ended: their connection closed and did not reopen.
        other_release: The error text if the server uses another protocol version, or else "".
    """

    def __init__(self, secure: context.SecureContext, host: str) -> None:
        self._secure, self._ticket = secure, secrets.token_hex(16).encode()
        self.token = frames.token_for(self._ticket)
        self._ping = frames.pack(Kind.PING, self.token)
        self._listener, self.port = secure.listen(Address(host, 0), self.token.encode())
        # For each socket that dials: its lane, and the public key that it expects.
        self._diallers: dict[zmq.Socket, tuple[bytes, str]] = {}
        # By token, and then by lane and whether this process has dialled.
        self._open: dict[str, dict[tuple[bytes, bool], _Connection]] = {}
        self._contacts: dict[str, _Contact] = {}
        self.direct: frozenset[str] = frozenset()
        self.closed: dict[str, None] = {}
        self._grace_ends: dict[str, float] = {}
        self.other_release = ""
        self._maintained_at, self._resumed_at = time.monotonic(), -1e9
        bound = self._listener.getsockopt_string(zmq.LAST_ENDPOINT).removeprefix("tcp://")
        self._address = Address(bound.rpartition(":")[0].strip("[]"), self.port)
        forks.endpoints[self._address] = self._dialled_addresses
        self._unread = UnreadBytes(
            lambda: forks.own_sockets([self._address], self._dialled_addresses())
        )

    def add_contact(self, token: str, addresses: list[Address], delay: float = 0.0) -> None:
        if token in self._contacts and addresses:
            self._contacts[token].addresses = addresses
        elif addresses and token != self.token and len(self._contacts) < _MAX_CONTACTS:
            self._contacts[token] = _Contact(addresses, time.monotonic() + delay)
            if len(self._contacts) == 32:
                context.allow_many_connections()

    def close(self) -> None:
        """Send a goodbye on every connection. Call it before the sockets are closed."""
        forks.endpoints.pop(self._address, None)
        goodbye = frames.pack(Kind.PING, self.token, GOODBYE)
        for both in self._open.values():
            for connection in both.values():
                context.send(connection.socket, connection.name, goodbye)

    def silence_of(self, token: str) -> float:
        """Return the seconds since that process's last frame. Any thread may call this."""
        heard = (each.heard_at for each in list(self._open.get(token, {}).values()))
        return time.monotonic() - max(heard, default=-1e9)

    def send(self, token: str, lane: bytes, frame: bytes) -> None:
        both = self._open.get(token, {})
        if connection := both.get((lane, True)) or both.get((lane, False)):
            self._send_on(connection, token, frame)

    def receive(self, socket: zmq.Socket) -> Iterator[Frame]:
        is_dialled, now = socket is not self._listener, time.monotonic()
        for name, data in context.received(socket):
            self._unread.note_read(len(data))
            lane, token = (
                (self._diallers[socket][0], name) if is_dialled else (name[:1], name[1:17])
            )
            is_server = is_dialled and token == SERVER.encode()
            try:
                sender = SERVER if is_server else frames.as_token(token.decode())
                known = self._open.get(sender, {}).get((lane, is_dialled))
                if known is None or known.socket is not socket or known.name != name:
                    key = self._diallers[socket][1] if is_dialled else context.key_of_sender(data)
                    known = self._accept(sender, key, lane, _Connection(socket, name, now))
                # The peer has reconnected, and awaits an answer.
                elif not (is_dialled or data.buffer):
                    self._send_on(known, sender, self._ping)
                frame = frames.unpack(data.buffer)
            except frames.MALFORMED as error:
                if is_server and isinstance(error, frames.OtherProtocolError):
                    self.other_release = str(error)
                continue
            known.heard_at = now
            if frame.kind != Kind.PING:
                yield frame if is_server else frame._replace(source=sender)
            elif frame.number == GOODBYE:
                known.grace = 0

    def cut(self, token: str) -> None:
        """Disconnect from a process whose invitation has been revoked."""
        if contact := self._contacts.pop(token, None):
            self._hang_up(contact)
        self._open.pop(token, None)
        self._update(token)
        self._grace_ends[token] = 0

    def maintain(self) -> None:
        now = self._notice_suspension()
        self._unread.enforce_bound()
        # Ping regularly, because only a failed send reveals a closed connection.
        usual = min(max(0.1, 0.02 * len(self._open)), 1)
        intervals = {CONTROL: usual, DATA: max(2 * usual, 1)}
        for token, both in list(self._open.items()):
            for key, connection in list(both.items()):
                if now - connection.heard_at > _SILENCE[key[0]]:
                    self._forget(token, connection)
                    if key[1] and token in self._contacts:
                        self._contacts[token].until = 0
                elif now - connection.sent_at > intervals[key[0]]:
                    self._send_on(connection, token, self._ping)
        for token in [token for token, end in self._grace_ends.items() if end <= now]:
            del self._grace_ends[token]
            self.closed[token] = None
            if len(self.closed) > _MAX_CONTACTS:
                del self.closed[next(iter(self.closed))]
        for token, contact in list(self._contacts.items()):
            self._keep_dialling(token, contact, now)

    def _notice_suspension(self) -> float:
        """Return the time, and restart all silence timers if this process was suspended.

        Peers will have disconnected from it meanwhile, which does not mean that they have ended.
        """
        now = time.monotonic()
        if now - self._maintained_at > SILENCE_BEFORE_AN_END:
            self._resumed_at = now
            for both in self._open.values():
                for connection in both.values():
                    connection.heard_at = now
        self._maintained_at = now
        return now

    def _keep_dialling(self, token: str, contact: _Contact, now: float) -> None:
        both = self._open.get(token, {})
        contact.has_answered |= token in self.direct
        if contact.dialled and (CONTROL, True) in both and (DATA, True) in both:
            contact.until, contact.failures = now + _DIALLING_SECONDS, 0
        elif now < contact.until:
            return
        elif contact.dialled:
            self._hang_up(contact)
            may_return = token == SERVER or (contact.has_answered and token not in self.closed)
            if not may_return and (contact.failures >= _MOST_ATTEMPTS or token in self.closed):
                del self._contacts[token]
        elif token not in self.direct:
            address = contact.addresses[contact.failures % len(contact.addresses)]
            if all(each.dialled != address for each in self._contacts.values()):
                contact.until = now + _DIALLING_SECONDS + min(contact.failures, 5)
                self._dial(token, contact, address)

    def _dial(self, token: str, contact: _Contact, address: Address) -> None:
        """Open both lanes to a process.

        The routing id has a part that only the two ends know, so no third process can take it over.
        """
        key = found[1] if (found := self._secure.keys.to_dial(token)) else ""
        private_part = hashlib.sha256(self._ticket + key.encode()).digest()[:16]
        name = self._ticket if token == SERVER else self.token.encode() + private_part
        contact.dialled = address
        for lane in CONTROL, DATA:
            contact.sockets[lane] = socket = self._secure.dial(lane + name, address, token)
            self._diallers[socket] = lane, key

    def _hang_up(self, contact: _Contact) -> None:
        sockets = set(contact.sockets.values())
        for token, both in list(self._open.items()):
            for connection in [each for each in both.values() if each.socket in sockets]:
                self._forget(token, connection)
        for socket in sockets:
            self._secure.hang_up(socket)
            del self._diallers[socket]
        contact.dialled, contact.sockets, contact.failures = None, {}, contact.failures + 1

    def _accept(self, token: str, key: str, lane: bytes, new: _Connection) -> _Connection:
        """Register a new connection. Raises ValueError if it impersonates another process."""
        is_full = token not in self._open and len(self._open) >= _MAX_CONTACTS
        if is_full or lane not in _SILENCE or not self._secure.keys.is_key_of(token, key):
            raise ValueError("not a connection of that process")
        self._open.setdefault(token, {})[lane, new.socket is not self._listener] = new
        self.closed.pop(token, None)
        self._grace_ends.pop(token, None)
        self._update(token)
        self._send_on(new, token, self._ping)
        return new

    def _dialled_addresses(self) -> list[Address]:
        return [each.dialled for each in self._contacts.values() if each.dialled]

    def _send_on(self, connection: _Connection, token: str, frame: bytes) -> None:
        connection.sent_at = time.monotonic()
        if context.send(connection.socket, connection.name, frame):
            return
        now = self._notice_suspension()
        self._forget(token, connection)
        was_alive = now - connection.heard_at < SILENCE_BEFORE_AN_END
        if was_alive and now - self._resumed_at > 1 and token not in self.direct:
            self._grace_ends.setdefault(token, now + connection.grace)

    def _forget(self, token: str, connection: _Connection) -> None:
        both = self._open.get(token, {})
        for key in [key for key, each in both.items() if each is connection]:
            del both[key]
        if not both:
            self._open.pop(token, None)
        self._update(token)

    def _update(self, token: str) -> None:
        lanes = {lane for lane, _ in self._open.get(token, {})}
        self.direct = self.direct | {token} if len(lanes) == 2 else self.direct - {token}
