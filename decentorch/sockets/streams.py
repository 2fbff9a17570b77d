"""Messages of any size, in order and without loss, on top of frames that may be lost.

A message travels in numbered pieces under a sliding window. That bounds what is buffered
in the server and in the receiver, and it shows progress, which is what a timeout should watch.
"""

import hashlib
import struct
import time
from collections import deque
from dataclasses import dataclass, field

from decentorch.sockets.frames import MAX_PIECE_BYTES

# The group, the purpose, and then the message's length or the count of pieces that were read.
HEADER = struct.Struct("!8sBQ")
PURPOSES = 4
# The most pieces that a receiver buffers before `receive` is called for them.
_UNREAD_PIECES = 32
_LEAST_PIECE, _MOST_WINDOW = 2**14, 16 * MAX_PIECE_BYTES
# The window shrinks once pieces queue for longer than this. A longer queue would not add speed, and
# the pieces that a closed group leaves in it would delay the next group.
_QUEUE_SECONDS = 0.3


def group_id(name: str) -> bytes:
    return hashlib.sha256(name.encode()).digest()[:8]


@dataclass(eq=False)
class Message:
    """A message to send or receive. `data` is the caller's buffer, and None once it is done."""

    data: memoryview | None
    offset: int = 0
    # If it is to be sent: the streams in which it waits.
    streams: list["Outgoing"] = field(default_factory=list)


@dataclass
class Window:
    """The congestion window: the bytes that may be in flight to one node.

    It grows until the delay shows that they are queueing.
    """

    size: float = 8 * _LEAST_PIECE
    delay: float = 0.0
    least_delay: float = float("inf")

    @property
    def piece_bytes(self) -> int:
        return min(max(int(self.size) // 8, _LEAST_PIECE), MAX_PIECE_BYTES)

    def adapt(self, acknowledged: int, in_flight: int, delay: float) -> None:
        self.delay, self.least_delay = delay, min(self.least_delay, delay)
        if delay > self.least_delay + _QUEUE_SECONDS:
            self.size = max(self.size - acknowledged / 2, 2 * _LEAST_PIECE)
        elif 2 * in_flight >= self.size:
            self.size = min(self.size + acknowledged, _MOST_WINDOW)

    def restart(self) -> None:
        """Reset the window and the minimum delay after a loss, since the route may have changed."""
        self.size, self.least_delay = 2 * _LEAST_PIECE, float("inf")


class Outgoing:
    """The sending end of a stream. It keeps a copy of each piece until that is acknowledged."""

    def __init__(self, token: str, prefix: tuple[bytes, int], window: Window) -> None:
        self.token, self.prefix, self.window = token, prefix, window
        self.queue: deque[Message] = deque()
        # Each unacknowledged piece with its send time, or None if it has been resent.
        self._kept: deque[tuple[bytes, float | None]] = deque()
        self._acknowledged = self._sent = self._read = self._in_flight = self._retries = 0
        self._heard_at = 0.0

    @property
    def is_idle(self) -> bool:
        return not (self.queue or self._kept)

    @property
    def has_room(self) -> bool:
        is_resending = self._sent < self._acknowledged + len(self._kept)
        is_read = self._sent < self._read + _UNREAD_PIECES
        return is_read and not is_resending and self._in_flight < self.window.size

    def add(self, piece: bytes) -> int:
        """Record a piece as sent, and return its number."""
        self._kept.append((piece, time.monotonic()))
        return self._count(piece)

    def to_resend(self) -> list[tuple[int, bytes]]:
        """Return the unacknowledged pieces to resend after a timeout, as the window allows."""
        patience = min(2**self._retries, 4) + 3 * self.window.delay
        if self._kept and time.monotonic() - self._heard_at > patience:
            self._sent, self._in_flight = self._acknowledged, 0
            self._retries = min(self._retries + 1, 2)
            self.window.restart()
        pieces = []
        while (place := self._sent - self._acknowledged) < len(self._kept):
            if self._in_flight >= self.window.size:
                break
            self._kept[place] = (piece := self._kept[place][0]), None
            pieces.append((self._count(piece), piece))
        return pieces

    def acknowledge(self, received: int, read: int) -> bool:
        """Process an acknowledgement, and return whether it covers any new piece."""
        if not read <= received <= self._acknowledged + len(self._kept):
            raise ValueError("acknowledges what was never sent")
        self._read, now = max(self._read, read), time.monotonic()
        if received <= self._acknowledged:
            return False
        in_flight, pieces = self._in_flight, range(self._acknowledged, received)
        for number in pieces:
            piece, left_at = self._kept.popleft()
            self._in_flight -= len(piece) * (number < self._sent)
            if left_at is not None:
                self.window.adapt(len(piece), in_flight, now - left_at)
        self._acknowledged, self._sent = received, max(self._sent, received)
        self._heard_at, self._retries = now, 0
        return True

    def _count(self, piece: bytes) -> int:
        if not self._in_flight:
            self._heard_at = time.monotonic()
        self._in_flight += len(piece)
        self._sent += 1
        return self._sent - 1


class Incoming:
    """The receiving end of a stream.

    `received` counts the pieces that have arrived without a gap, and `read` those delivered.
    """

    def __init__(self, token: str, prefix: tuple[bytes, int]) -> None:
        self.token, self.prefix = token, prefix
        self.queue: deque[Message] = deque()
        self.received = self.read = 0
        self._unread: dict[int, tuple[int, memoryview]] = {}

    def add(self, number: int, length: int, piece: memoryview) -> bool:
        """Store a piece, and return whether it is new and within the window."""
        if not self.received <= number < self.read + _UNREAD_PIECES or number in self._unread:
            return False
        self._unread[number] = length, piece
        while self.received in self._unread:
            self.received += 1
        return True

    def deliver(self) -> str:
        """Copy received pieces into the waiting messages.

        Returns an error text if a length does not match, or else "".
        """
        while self.queue and self.read in self._unread:
            message, (length, piece) = self.queue[0], self._unread.pop(self.read)
            assert message.data is not None
            end, due = message.offset + len(piece), len(message.data)
            if length != due or end > due:
                return f"{max(length, end):,} bytes where {due:,} were due"
            message.data[message.offset : end] = piece
            message.offset, self.read = end, self.read + 1
            if end == due:
                self.queue.popleft().data = None
        return ""
