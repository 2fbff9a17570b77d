"""Requesting chunks of tensors from one node, over frames that may be lost or reordered."""

import secrets
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from decentorch.sockets.frames import Frame
from decentorch.sockets.streams import Window

# The description, which lists the tensors, is fetched like a tensor with this item number.
DESCRIPTION, MOST_DESCRIPTION_BYTES = -1, 2**26
CHUNK_BYTES, _MOST_CHUNKS_ASKED = 2**16, 64


class Chunk(NamedTuple):
    """The entries from `start` to `stop` of the tensor with the number `item`."""

    item: int
    start: int
    stop: int
    nbytes: int


class ChunkRequests:
    """Keeps a window of requests in flight, and retries those that get no answer.

    Args:
        source: The token of the node that answers.
        post: Sends a request under a number, which the answer's frame repeats.
        arrived: The queue into which the network thread puts the answers.

    Attributes:
        wanted: The chunks that have not been asked for yet.
    """

    def __init__(
        self,
        source: str,
        post: Callable[[int, Chunk], None],
        arrived: deque[Frame],
        now: Callable[[], float],
    ) -> None:
        self._source, self._post, self._arrived, self._now = source, post, arrived, now
        self.wanted: deque[Chunk] = deque()
        # By the request's number: the chunk, and when it was asked for.
        self._asked: dict[int, tuple[Chunk, float]] = {}
        self._window, self._serial = Window(), secrets.randbits(40)
        self._answered_at, self._retries = now(), 0

    @property
    def is_done(self) -> bool:
        return not (self.wanted or self._asked)

    @property
    def silence(self) -> float:
        """The seconds since the last answer."""
        return self._now() - self._answered_at

    def want(self, item: int, entries: int, itemsize: int) -> None:
        """Queue all chunks of one tensor for requesting."""
        step = CHUNK_BYTES // itemsize
        for start in range(0, entries, step):
            stop = min(start + step, entries)
            self.wanted.append(Chunk(item, start, stop, (stop - start) * itemsize))

    def poll(self) -> tuple[Chunk, memoryview] | None:
        """Send the requests that are due, and return one chunk with its answer if any has come."""
        self._ask()
        while self._arrived:
            frame, now = self._arrived.popleft(), self._now()
            if frame.source == self._source and frame.number in self._asked:
                in_flight = self._bytes_asked()
                chunk, asked_at = self._asked.pop(frame.number)
                self._window.adapt(len(frame.body), in_flight, now - asked_at)
                self._answered_at, self._retries = now, 0
                return chunk, frame.body
        return None

    def _ask(self) -> None:
        now, patience = self._now(), 2.0**self._retries + 3 * self._window.delay
        waits = ((n, now - max(at, self._answered_at)) for n, (_, at) in self._asked.items())
        if late := [number for number, seconds in waits if seconds > patience]:
            self._retries = min(self._retries + 1, 6)
            self.wanted.extendleft(self._asked.pop(number)[0] for number in reversed(late))
            self._window.restart()
        while self.wanted and len(self._asked) < _MOST_CHUNKS_ASKED:
            if self._bytes_asked() >= self._window.size:
                break
            self._serial += 1
            self._asked[self._serial] = (chunk := self.wanted.popleft()), now
            self._post(self._serial, chunk)

    def _bytes_asked(self) -> int:
        return sum(chunk.nbytes for chunk, _ in self._asked.values())
