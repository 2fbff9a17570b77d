"""Groups of reliable streams that open and close together, and the handler that runs them."""

import threading
import time
from collections import deque
from collections.abc import Collection, Sequence
from contextlib import suppress

from decentorch.sockets import frames
from decentorch.sockets.endpoint import Endpoint
from decentorch.sockets.frames import Frame, Kind
from decentorch.sockets.streams import (
    HEADER,
    PURPOSES,
    Incoming,
    Message,
    Outgoing,
    Window,
    group_id,
)

# Acknowledgements may be lost too, so they are repeated this often.
_SECONDS_BETWEEN_REPEATS = 1.0


class StreamGroup:
    """A stream to and from each of some nodes, for each purpose. Only `Streams` changes it.

    Attributes:
        misfit: The error text if a message arrived with an unexpected length, or else "".
    """

    def __init__(self, name: str, tokens: Collection[str]) -> None:
        self.id, self.tokens, self.is_closed, self.misfit = group_id(name), set(tokens), False, ""
        self.outgoing: dict[tuple[str, int], Outgoing] = {}
        self.incoming: dict[tuple[str, int], Incoming] = {}

    def stream_from(self, token: str, purpose: int) -> Incoming:
        if (token, purpose) not in self.incoming:
            self.incoming[token, purpose] = Incoming(token, (self.id, purpose))
        return self.incoming[token, purpose]


class Streams:
    """Manages all stream groups of a process. It is thread-safe, and only `wait` blocks.

    Attributes:
        moved: A progress counter, which rises whenever pieces are received or acknowledged.
    """

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint, self._changed, self.moved = endpoint, threading.Condition(), 0
        self._groups: dict[bytes, StreamGroup] = {}
        self._windows: dict[str, Window] = {}
        self._sending: dict[Outgoing, None] = {}
        self._to_acknowledge: set[Incoming] = set()
        self._repeated_at = 0.0
        # Another node may open a group a little sooner, or close it a little later.
        self._early: deque[Frame] = deque(maxlen=frames.MAX_NODES)
        self._closed: deque[bytes] = deque(maxlen=64)
        endpoint.attach(self, Kind.PIECE, Kind.ACKNOWLEDGEMENT)

    def open(self, name: str, tokens: Collection[str]) -> StreamGroup:
        """Open a group with these nodes. No two groups may have the same name."""
        group = StreamGroup(name, tokens)
        with self._changed:
            self._groups[group.id] = group
            in_use = set().union(*(each.tokens for each in self._groups.values()))
            self._windows = {token: self._windows.get(token) or Window() for token in in_use}
            early, self._early = self._early, deque(maxlen=self._early.maxlen)
            for frame in early:
                with suppress(*frames.MALFORMED):
                    self.handle(frame)
        self._endpoint.wake()
        return group

    def close(self, group: StreamGroup) -> None:
        """Close a group at once, even in mid-message. No caller's buffer is touched afterwards."""
        with self._changed:
            if self._groups.pop(group.id, None):
                self._closed.append(group.id)
                self._endpoint.wake()
            for stream in group.outgoing.values():
                self._sending.pop(stream, None)
                stream.queue.clear()
            for incoming in group.incoming.values():
                incoming.queue.clear()
            group.is_closed, group.outgoing, group.incoming = True, {}, {}
            self._changed.notify_all()

    def send(
        self, group: StreamGroup, purpose: int, tokens: Sequence[str], data: memoryview
    ) -> Message:
        message = Message(data)
        with self._changed:
            for token in [] if group.is_closed else tokens:
                if (stream := group.outgoing.get((token, purpose))) is None:
                    stream = Outgoing(token, (group.id, purpose), self._windows[token])
                group.outgoing[token, purpose], self._sending[stream] = stream, None
                stream.queue.append(message)
                message.streams.append(stream)
        self._endpoint.wake()
        return message

    def receive(self, group: StreamGroup, purpose: int, token: str, data: memoryview) -> Message:
        message = Message(data)
        with self._changed:
            if not group.is_closed:
                stream = group.stream_from(token, purpose)
                stream.queue.append(message)
                if stream.received > stream.read:
                    self._deliver(group, stream)
                    self._endpoint.wake()
        return message

    def wait(self, group: StreamGroup, message: Message, seconds: float) -> bool:
        """Wait up to `seconds`, and return whether the message has been sent or received."""
        with self._changed:
            self._changed.wait_for(lambda: group.is_closed or message.data is None, seconds)
        return message.data is None

    def unclaimed_sender(self, group: StreamGroup, purpose: int) -> str | None:
        """Return a node whose message has begun to arrive, but has not been asked for."""
        with self._changed:
            streams = (each for (_, its), each in group.incoming.items() if its == purpose)
            return next((s.token for s in streams if s.received > s.read and not s.queue), None)

    def is_idle(self) -> bool:
        """Return whether all that has been sent has arrived."""
        with self._changed:
            return all(each.is_idle for each in self._sending)

    def take_misfit(self, group: StreamGroup) -> str:
        misfit, group.misfit = group.misfit, ""
        return misfit

    def is_forwarded(self, tokens: Sequence[str]) -> bool:
        """Return whether sending to these nodes goes through the server, so one copy serves all."""
        return not all(map(self._endpoint.is_direct, tokens))

    # On the endpoint's thread.

    def handle(self, frame: Frame) -> None:
        name, purpose, count = HEADER.unpack_from(frame.body)
        with self._changed:
            if (group := self._groups.get(name)) is None:
                if frame.kind == Kind.PIECE and name not in self._closed:
                    self._early.append(frame)
            elif frame.source not in group.tokens or purpose >= PURPOSES:
                raise ValueError("not a stream of this group")
            elif frame.kind == Kind.PIECE:
                stream = group.stream_from(frame.source, purpose)
                self.moved += stream.add(frame.number, count, frame.body[HEADER.size :])
                self._deliver(group, stream)
            else:
                self.moved += group.outgoing[frame.source, purpose].acknowledge(frame.number, count)

    def send_due(self) -> None:
        with self._changed:
            if time.monotonic() - self._repeated_at > _SECONDS_BETWEEN_REPEATS:
                self._repeated_at = time.monotonic()
                for group in self._groups.values():
                    self._to_acknowledge.update(group.incoming.values())
            while self._to_acknowledge:
                each = self._to_acknowledge.pop()
                body = HEADER.pack(*each.prefix, each.read)
                self._endpoint.send(Kind.ACKNOWLEDGEMENT, {each.token: each.received}, body)
            for stream in list(self._sending):
                if stream.is_idle:
                    del self._sending[stream]
                elif self._endpoint.has_route(stream.token):
                    for number, piece in stream.to_resend():
                        self._endpoint.send(Kind.PIECE, {stream.token: number}, piece)
            # Send round-robin, one piece per stream, until none can send. A piece may unblock
            # another stream.
            while [stream for stream in self._sending if self._send_piece(stream)]:
                pass
            # Close these only now, so that the other node gets a piece and sees the misfit too.
            for group in [each for each in self._groups.values() if each.misfit]:
                self.close(group)

    def _send_piece(self, stream: Outgoing) -> bool:
        if not stream.queue:
            return False
        message = stream.queue[0]
        for each in message.streams:
            is_ready = each.queue[0] is message and each.has_room
            if not (is_ready and self._endpoint.has_route(each.token)):
                return False
        assert message.data is not None
        length, start = len(message.data), message.offset
        message.offset += min(each.window.piece_bytes for each in message.streams)
        piece = HEADER.pack(*stream.prefix, length) + message.data[start : message.offset]
        self._endpoint.send(Kind.PIECE, {e.token: e.add(piece) for e in message.streams}, piece)
        if message.offset >= length:
            message.data = None
            for each in message.streams:
                each.queue.popleft()
            self._changed.notify_all()
        return True

    def _deliver(self, group: StreamGroup, stream: Incoming) -> None:
        waiting = len(stream.queue)
        self._to_acknowledge.add(stream)
        if misfit := stream.deliver():
            group.misfit = misfit
        elif len(stream.queue) < waiting:
            self._changed.notify_all()
