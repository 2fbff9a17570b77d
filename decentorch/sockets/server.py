"""The server behind `decentorch serve`. It numbers the nodes, and forwards their frames."""

import itertools
import mmap
import secrets
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import zmq

from decentorch.sockets import context, frames
from decentorch.sockets.addresses import Address
from decentorch.sockets.connections import GOODBYE, GRACE_SECONDS, SILENCE_BEFORE_AN_END
from decentorch.sockets.directory import Directory, Registration, Scalar, parse_scalars
from decentorch.sockets.frames import CONTROL, DATA, MAX_NODES, SERVER, Frame, Kind

MOST_QUEUED_BYTES = 2**28
_TICK_SECONDS, _REDIALLING_SECONDS = 0.05, 10.0
_MOST_EXAMPLES = 2**48
_PING = frames.pack(Kind.PING, SERVER)


@dataclass
class NodeRecord:
    rank: int
    addresses: list[Address]
    registration: Registration
    heard_at: float
    connected_at: float
    grace: float = GRACE_SECONDS


class Server:
    """It holds no model and decides nothing about the training, so it can restart at any time.

    Args:
        size: The number of nodes with which a run starts.
        returning_seconds: How long new nodes wait for a rank, so that those of a run that is
            under way can claim theirs first.
        on_scalars: Gets a node's rank, and the points that it has logged.

    Attributes:
        bytes_forwarded: What it has sent on for the nodes.
        overflows: How often it has dropped all connections to bound its memory.
    """

    def __init__(
        self,
        address: Address,
        secret: bytes,
        size: int,
        returning_seconds: float = 0.0,
        on_scalars: Callable[[int, list[Scalar]], None] = lambda *_: None,
    ) -> None:
        self._secret, self._size, self._on_scalars = secret, size, on_scalars
        self.nodes: dict[str, NodeRecord] = {}
        self._left: deque[str] = deque(maxlen=MAX_NODES)
        # Random, so that no node takes its last directory for that of a restarted server.
        self._version, self._has_changed = secrets.randbits(60), False
        self._returning_seconds, self.bytes_forwarded, self.overflows = returning_seconds, 0, 0
        self._is_running, self._examples = False, 0
        self._listen(address)
        self._most_memory = _memory_bytes() + MOST_QUEUED_BYTES

    def serve_for(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while (now := time.monotonic()) < end:
            for ready, _ in self._poller.poll(int(1000 * _TICK_SECONDS)):
                if ready is self._socket:
                    for name, data in context.received(self._socket):
                        self._take(name, data)
                else:
                    self._secure.authenticate()
            if now - self._maintained_at >= _TICK_SECONDS:
                self._maintain()
            if self._has_changed:
                self._version, self._has_changed = self._version + 1, False
                self._send_directory(*self.nodes)

    def close(self) -> None:
        self._secure.close()

    def _listen(self, address: Address) -> None:
        self._secure = context.SecureContext(self._secret)
        try:
            self._socket, self.port = self._secure.listen(address, SERVER.encode())
        except OSError:
            self._secure.close()
            raise
        self._host, self._poller = address.host, zmq.Poller()
        for each in self._socket, self._secure.authenticator:
            self._poller.register(each, zmq.POLLIN)
        self._started_at = self._maintained_at = self._pinged_at = time.monotonic()
        self._resumed_at = -1e9

    def _take(self, name: bytes, data: zmq.Frame) -> None:
        try:
            lane, token = name[:1], frames.as_token(name[1:].decode())
            frame = frames.unpack(data.buffer)._replace(source=token)
            if frame.kind == Kind.FORWARD and token in self.nodes:
                self._forward(lane, frame)
            elif frame.kind == Kind.REGISTER:
                self._register(frame, str(data.get("Peer-Address")).partition("%")[0])
            elif frame.kind == Kind.SCALARS:
                self._on_scalars(
                    self.nodes[token].rank, parse_scalars(frames.from_json(frame.body))
                )
            elif frame.kind == Kind.ECHO:
                padding = bytes(min(frame.number, frames.MAX_PIECE_BYTES))
                context.send(self._socket, name, frames.pack(Kind.ECHO, SERVER, 0, padding))
            elif frame.kind == Kind.DIRECTORY:  # From `decentorch check`.
                self._send_directory(token)
            elif frame.kind == Kind.PING and frame.number == GOODBYE:
                self.nodes[token].grace = 0
            elif frame.kind == Kind.PING and (token not in self.nodes or not data.buffer):
                context.send(self._socket, name, _PING)
        except frames.OtherProtocolError:
            context.send(self._socket, name, _PING)  # Its first byte tells the sender why.
        except (*frames.MALFORMED, zmq.ZMQError):
            pass

    def _forward(self, lane: bytes, frame: Frame) -> None:
        kind, targets, body = frames.unpack_forward(frame)
        for token, number in targets.items():
            if token in self.nodes:
                forwarded = frames.pack(kind, frame.source, number, body)
                context.send(self._socket, lane + token.encode(), forwarded)
                self.bytes_forwarded += len(forwarded)

    def _register(self, frame: Frame, seen_from: str) -> None:
        token, now = frame.source, time.monotonic()
        registration, known = (
            Registration.parse(frames.from_json(frame.body)),
            self.nodes.get(token),
        )
        own = Address.numeric(registration.address)
        # Others see it at the first. Behind the same router, they reach it at the second.
        addresses = [*dict.fromkeys([Address.numeric(str(Address(seen_from, own.port))), own])]
        rank = known.rank if known else registration.rank
        if rank is None and self._may_give_ranks(now):
            taken = {node.rank for node in self.nodes.values()}
            rank = next(each for each in itertools.count() if each not in taken)
        if rank is not None and (known or len(self.nodes) < MAX_NODES):
            self.nodes[token] = NodeRecord(rank, addresses, registration, now, now)
            if known is None or known.addresses != addresses:
                self._has_changed = True
                with suppress(ValueError):
                    self._left.remove(token)
        if registration.directory != self._version and not self._has_changed:
            self._send_directory(token)
        context.send(self._socket, CONTROL + token.encode(), _PING)

    def _may_give_ranks(self, now: float) -> bool:
        """Not during a node's grace, so that one that is restarted at once gets its old rank."""
        gaps = (self._maintained_at - node.connected_at for node in self.nodes.values())
        is_settled = not any(0 < gap <= GRACE_SECONDS for gap in gaps)
        return is_settled and now - self._started_at >= self._returning_seconds

    def _send_directory(self, *tokens: str) -> None:
        nodes = {token: (node.rank, node.addresses) for token, node in self.nodes.items()}
        directory = Directory(
            self._version, self._size, nodes, list(self._left), self._is_running, self._examples
        )
        frame = frames.pack(Kind.DIRECTORY, SERVER, 0, frames.to_json(directory.fields()))
        for token in tokens:
            context.send(self._socket, CONTROL + token.encode(), frame)

    def _maintain(self) -> None:
        now = time.monotonic()
        if now - self._maintained_at > SILENCE_BEFORE_AN_END:  # The nodes have hung up meanwhile.
            self._resumed_at = now
        self._maintained_at, pings_data = now, now - self._pinged_at > 1
        self._pinged_at = now if pings_data else self._pinged_at
        for token, node in list(self.nodes.items()):
            silence, name = now - node.heard_at, token.encode()
            # Sending is what tells that a connection has closed.
            if context.send(self._socket, CONTROL + name, b""):
                node.connected_at = now
            # After a silence, it may only have hung up to dial again.
            was_in_touch = silence - node.grace < SILENCE_BEFORE_AN_END < now - self._resumed_at
            if now - node.connected_at > (node.grace if was_in_touch else _REDIALLING_SECONDS):
                self._left.append(token)
            elif silence < node.registration.patience:
                if pings_data and silence < SILENCE_BEFORE_AN_END:
                    context.send(self._socket, DATA + name, _PING)
                continue
            del self.nodes[token]
            self._has_changed = True
        is_running = any(
            node.registration.is_training and now - node.heard_at < SILENCE_BEFORE_AN_END
            for node in self.nodes.values()
        )
        examples = self._examples_of_the_run()
        self._has_changed |= (is_running, examples) != (self._is_running, self._examples)
        self._is_running, self._examples = is_running, examples
        self._bound_memory()

    def _examples_of_the_run(self) -> int:
        """It stays as it is for as long as any node remains, and they tell a restarted server."""
        told = [node.registration for node in self.nodes.values() if node.registration.examples]
        known = max((each.run_examples or self._examples for each in told), default=0)
        total = sum(each.examples for each in told) if len(told) >= self._size else 0
        return known or min(total, _MOST_EXAMPLES)

    def _bound_memory(self) -> None:
        """ZeroMQ bounds each queue, but neither their sum nor the frames of a single message."""
        if _memory_bytes() > self._most_memory:
            self._secure.close()
            self.nodes.clear()
            self._returning_seconds, self.overflows = SILENCE_BEFORE_AN_END, self.overflows + 1
            self._listen(Address(self._host, self.port))
            self._most_memory = max(self._most_memory, _memory_bytes() + MOST_QUEUED_BYTES // 8)


def _memory_bytes() -> int:
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
    with suppress(ImportError):
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # On macOS, the peak in bytes.
    return 0
