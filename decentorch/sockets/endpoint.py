"""A node's end of the network: one thread that owns its sockets, and picks each frame's route."""

import socket
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Protocol

import zmq

from decentorch.errors import PeerError
from decentorch.sockets import frames
from decentorch.sockets.addresses import Address
from decentorch.sockets.connections import Connections
from decentorch.sockets.context import SecureContext
from decentorch.sockets.directory import Directory
from decentorch.sockets.frames import CONTROL, DATA, SERVER, Frame, Kind
from decentorch.sockets.keys import Keys, MemberKeys

_TICK_SECONDS = 0.05
_FEW_CONTACTS, _PAUSE_PER_CONTACT = 16, 0.0004
# When two nodes discover each other, the one with the larger token waits this long before it dials,
# so that one connection is usually enough.
_SECONDS_BEFORE_DIALLING_BACK = 0.3


class Handler(Protocol):
    """A receiver of frames. Both methods run on the endpoint's thread; only they may send."""

    def handle(self, frame: Frame) -> None:
        """Process a frame. Raising one of `frames.MALFORMED` drops it."""

    def send_due(self) -> None:
        """Send what is due. Called after each batch of frames, after `wake`, and every 50 ms."""


class Endpoint:
    """Sends and receives a process's frames, directly or through the server.

    Frames may be lost or reordered when a connection breaks or a route changes.

    Attributes:
        token: This process's name.
        port: Where it listens.
        directory: The server's latest `Directory`, which is empty without a server.
        server_since: When the present connection to the server opened, or None.
        bytes_sent: The total size of the frames handed to ZeroMQ.
        handlers: The kinds of frames that each handler gets, in the order of attachment.
        error: Why the endpoint has stopped (removal from the run, or a failed thread), or "".
    """

    def __init__(self, keys: Keys, host: str) -> None:
        self._secure = SecureContext(keys)
        try:
            self._connections = Connections(self._secure, host)
        except OSError:
            self._secure.close()
            raise
        self.token, self.port = self._connections.token, self._connections.port
        self.directory, self.bytes_sent = Directory.empty(), 0
        self.server_since: float | None = None
        self.error = ""
        self.handlers: dict[Handler, tuple[Kind, ...]] = {}
        self._new_contacts: deque[tuple[str, list[Address]]] = deque(maxlen=8 * frames.MAX_NODES)
        self._removed: list[str] = []
        self._wakeups, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        self._is_woken = self._is_closed = False
        self._thread = threading.Thread(target=self._run, name="decentorch-network", daemon=True)
        self._thread.start()

    def attach(self, handler: Handler, *kinds: Kind) -> None:
        self.handlers = self.handlers | {handler: kinds}
        self.wake()

    def detach(self, handler: Handler) -> None:
        self.handlers = {each: kinds for each, kinds in self.handlers.items() if each != handler}

    def add_contact(self, token: str, addresses: list[Address]) -> None:
        """Try to reach this process directly, at each of the numeric addresses in turn."""
        self._new_contacts.append((token, addresses))
        self.wake()

    def wake(self) -> None:
        if not self._is_woken and threading.current_thread() is not self._thread:
            self._is_woken = True
            with suppress(OSError):
                self._waker.send(b"!")

    def close(self) -> None:
        self._is_closed = True
        self.wake()
        if self.runs_apart():
            self._thread.join()

    def runs_apart(self) -> bool:
        """Return whether the caller can wait for the endpoint's thread.

        It cannot if the garbage collector has called it on that very thread, or after a fork.
        """
        return self._thread.is_alive() and threading.current_thread() is not self._thread

    def raise_any_error(self) -> None:
        if self.error:
            raise PeerError(self.error)

    @property
    def direct(self) -> frozenset[str]:
        """The nodes that it reaches without the server."""
        return self._connections.direct.difference([SERVER], self.directory.visitors)

    @property
    def reachable(self) -> frozenset[str]:
        listed = self.directory.nodes if self.server_since is not None else {}
        return self.direct.union(listed) - {self.token}

    @property
    def other_release(self) -> str:
        return self._connections.other_release

    def has_had_server_for(self, seconds: float) -> bool:
        """Return whether the server has been connected this long, and heard in the latter half."""
        since, silence = self.server_since, self._connections.silence_of(SERVER)
        return since is not None and time.monotonic() - since >= seconds > 2 * silence

    def is_direct(self, token: str) -> bool:
        return token in self._connections.direct

    def has_route(self, token: str) -> bool:
        has_server = self.server_since is not None
        return self.is_direct(token) or (has_server and token in self.directory)

    def has_ended(self, token: str) -> bool:
        """Return whether that process is known to have ended. Silence alone is not enough."""
        has_closed = token in self._connections.closed or token in self.directory.left
        return has_closed and not self.has_route(token)

    def send(self, kind: Kind, targets: dict[str, int], body: bytes) -> None:
        """Send a frame to each token in `targets`, with the frame number given there.

        If a data frame must go through the server for one target, the server forwards it to all
        that it lists, so that it is uploaded only once.
        """
        lane = DATA if kind in (Kind.PIECE, Kind.STREAM_PIECE, Kind.CHUNK) else CONTROL
        listed = self.directory if self.server_since is not None else ()
        forwarded = {token: number for token, number in targets.items() if token in listed}
        if lane == CONTROL or all(map(self.is_direct, forwarded)):
            forwarded = {
                token: each for token, each in forwarded.items() if not self.is_direct(token)
            }
        if forwarded:
            self._send(SERVER, lane, frames.pack_forward(kind, self.token, forwarded, body))
        for token in targets.keys() - forwarded.keys():
            self._send(token, lane, frames.pack(kind, self.token, targets[token], body))

    def _send(self, token: str, lane: bytes, frame: bytes) -> None:
        self.bytes_sent += len(frame)
        self._connections.send(token, lane, frame)

    def _run(self) -> None:
        maintained_at = 0.0
        self._secure.watch(self._wakeups.fileno())
        try:
            while not self._is_closed:
                # With many nodes, waking for each frame would cost more than handling it.
                if (contacts := len(self._connections.direct)) > _FEW_CONTACTS:
                    time.sleep(min(contacts * _PAUSE_PER_CONTACT, _TICK_SECONDS / 2))
                for ready in self._secure.poll(_TICK_SECONDS):
                    self._read(ready)
                while self._removed:
                    self._connections.cut(self._removed.pop())
                while self._new_contacts:
                    self._connections.add_contact(*self._new_contacts.popleft())
                    maintained_at = 0
                if (now := time.monotonic()) - maintained_at >= _TICK_SECONDS:
                    maintained_at = now
                    self._connections.maintain()
                has_server = SERVER in self._connections.direct
                self.server_since = (self.server_since or now) if has_server else None
                for handler in self.handlers:
                    handler.send_due()
        except BaseException as error:
            self.error = f"The network's thread has failed: {error!r}"
            raise
        finally:
            self._connections.close()
            self._secure.close(linger_ms=200)
            self._wakeups.close()
            self._waker.close()

    def _read(self, ready: zmq.Socket | int) -> None:
        if isinstance(ready, int):
            self._wakeups.recv(64)
            self._is_woken = False
        else:
            for frame in self._connections.receive(ready):
                with suppress(*frames.MALFORMED):
                    self._dispatch(frame)

    def _dispatch(self, frame: Frame) -> None:
        if frame.kind == Kind.DIRECTORY:
            self._take_directory(frame)
        for handler, kinds in self.handlers.items():
            if frame.kind in kinds:
                handler.handle(frame)

    def _take_directory(self, frame: Frame) -> None:
        if frame.source != SERVER or not isinstance(keys := self._secure.keys, MemberKeys):
            return
        before, directory = self.directory, Directory.parse(frames.from_json(frame.body))
        if keys.member not in directory.members:
            self.error = "This machine has been removed from the run by `decentorch remove`."
        self.directory = directory
        for token, entry in (directory.nodes | directory.visitors).items():
            keys.learn(token, entry.key, entry.member)
            if before.nodes.get(token) != entry:
                is_second = token < self.token and self.token in directory.nodes
                delay = _SECONDS_BEFORE_DIALLING_BACK * is_second
                self._connections.add_contact(token, entry.addresses, delay)
        self._removed += keys.keep_only(frozenset(directory.members))
