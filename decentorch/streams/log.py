"""A node's buffer of all streams. A stream is one node's records, cut into numbered pieces.

A record is a packet, a message of a meeting, or a part of the model's buffers.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

# For each stream, a number of pieces from its beginning.
Position = Mapping[str, int]
Accepts = Callable[[str, bytes], bool]
PIECE_BYTES = 2**15
# Out-of-order pieces are kept up to this many past a gap. A sender's window is never larger.
MOST_PIECES_AHEAD = 256
# The memory that a piece takes beside its data, roughly.
_OVERHEAD = 200


class Piece(NamedTuple):
    """A part of a record. `is_last` marks the record's end; `age` is its order of arrival."""

    data: bytes
    is_last: bool
    age: int


class Stream:
    """One stream's stored pieces, from `first` up to `count`. Those before `read` are consumed."""

    def __init__(self, start: int = 0) -> None:
        self.first = self.count = self.read = start
        self.pieces: deque[Piece] = deque()
        self.beyond_gap: dict[int, Piece] = {}
        # For each whole record that has not been read: the number after its last piece.
        self.ends: deque[int] = deque()
        self.partial_bytes = 0

    def piece(self, number: int) -> Piece:
        return self.pieces[number - self.first]


class Log:
    """Returns each received record exactly once, and keeps recent ones for peers that lack them.

    Args:
        start: The position up to which the node's model already includes the streams.
        room: The limit in bytes on consumed pieces to keep, and on unread records to accept.
        most_record_bytes: The size limit of a record. A longer one is malformed.
    """

    def __init__(self, start: Position, room: int, most_record_bytes: int) -> None:
        self.streams = {name: Stream(count) for name, count in start.items()}
        self.room, self._most_record_bytes = room, most_record_bytes
        self.nbytes = self._unread_bytes = 0
        self._ages = itertools.count()

    @property
    def is_full(self) -> bool:
        return self._unread_bytes > self.room

    def count(self, name: str) -> int:
        return self.streams[name].count if name in self.streams else 0

    def position(self) -> dict[str, int]:
        """Return how many pieces of each stream have been read."""
        return {name: each.read for name, each in self.streams.items() if each.read}

    def extents(self) -> dict[str, tuple[int, int]]:
        """Return, for each stream, the numbers of the first stored and the first missing piece."""
        return {name: (each.first, each.count) for name, each in self.streams.items() if each.count}

    def has(self, position: Position) -> bool:
        return all(self.count(name) >= count for name, count in position.items())

    def publish(self, name: str, record: bytes) -> None:
        """Add a record to the node's own stream, where it counts as read."""
        stream = self.streams.setdefault(name, Stream())
        for start in range(0, len(record), PIECE_BYTES):
            is_last = start + PIECE_BYTES >= len(record)
            self._append(
                stream, Piece(record[start : start + PIECE_BYTES], is_last, next(self._ages))
            )
        self._unread_bytes -= len(record)
        stream.read = stream.ends.pop()

    def add(self, name: str, number: int, data: bytes, is_last: bool) -> None:
        """Store a received piece, unless it is a duplicate or there is no room for it."""
        stream = self.streams.setdefault(name, Stream())
        if len(data) > PIECE_BYTES or stream.partial_bytes > self._most_record_bytes:
            raise ValueError("longer than any record")
        if stream.count <= number < stream.count + MOST_PIECES_AHEAD and not self.is_full:
            stream.beyond_gap.setdefault(number, Piece(data, is_last, next(self._ages)))
        while stream.count in stream.beyond_gap:
            self._append(stream, stream.beyond_gap.pop(stream.count))

    def read(
        self, until: Position | None = None, accepts: Accepts | None = None
    ) -> Iterator[tuple[str, bytes]]:
        """Yield each complete, unread record as (stream name, record).

        A stream stops at `until`, and before a record whose first piece `accepts` refuses.
        """
        for name, stream in self.streams.items():
            while stream.ends and (until is None or stream.ends[0] <= until.get(name, 0)):
                if accepts is not None and not accepts(name, stream.piece(stream.read).data):
                    break
                numbers, stream.read = range(stream.read, stream.ends[0]), stream.ends.popleft()
                record = b"".join(stream.piece(number).data for number in numbers)
                self._unread_bytes -= len(record)
                yield name, record

    def trim(self, needed_from: Callable[[str], float]) -> None:
        """Drop the oldest consumed pieces until the log fits into `room`.

        Pieces that a peer still lacks are dropped last, and only beyond twice the room.
        """
        if self.nbytes <= self.room:
            return
        needed = {name: needed_from(name) for name in self.streams}
        while self.nbytes > self.room:
            used = {name: each for name, each in self.streams.items() if each.first < each.read}
            droppable = [each for name, each in used.items() if each.first < needed[name]]
            if not droppable and self.nbytes - self._unread_bytes > 2 * self.room:
                droppable = list(used.values())
            if not droppable:
                return
            stream = min(droppable, key=lambda each: each.pieces[0].age)
            self.nbytes -= len(stream.pieces.popleft().data) + _OVERHEAD
            stream.first += 1

    def _append(self, stream: Stream, piece: Piece) -> None:
        stream.pieces.append(piece)
        stream.count += 1
        stream.partial_bytes += len(piece.data)
        self.nbytes += len(piece.data) + _OVERHEAD
        if piece.is_last:
            stream.ends.append(stream.count)
            self._unread_bytes += stream.partial_bytes
            stream.partial_bytes = 0
