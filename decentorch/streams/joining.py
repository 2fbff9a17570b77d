"""Fetching the run's model in chunks from one node, while all of them train on.

Each chunk of the shared model comes with the donor's position in every stream. The joiner first
adds the packets up to there, and then writes the chunk, so all that it has is at one position.
"""

import json
import secrets
import struct
import zlib
from collections import deque
from collections.abc import Callable, Generator
from typing import Any

from decentorch.sockets import frames
from decentorch.sockets.frames import MAX_PIECE_BYTES, Frame, Kind, as_count, as_token
from decentorch.sockets.streams import Window
from decentorch.streams.log import Position
from decentorch.streams.model import Item, Model
from decentorch.streams.node import Node

# A coroutine that yields whenever it has to wait for the network.
Waiting = Generator[None, None, Any]
# The description of the items is fetched like one of them.
_DESCRIPTION = -1
_CHUNK_BYTES, _MOST_CHUNKS_ASKED = 2**16, 64
_MOST_DESCRIPTION_BYTES = 2**26
_LENGTH = struct.Struct("!I")


class DonorLostError(Exception):
    """The donor has gone, or no longer answers for this run."""


def answer(node: Node, model: Model, request: Frame, facts: Callable[[], dict[str, Any]]) -> None:
    """Send the chunk that a joiner has asked for. The model must not change meanwhile."""
    run, item, start, stop = frames.from_json(request.body)
    with node.lock:
        if node.delivery is None or (run, "training") != (node.status.run, node.status.phase):
            return
        position = node.delivery.log.position()
    if item == _DESCRIPTION:
        description = facts() | {"model": model.describe(with_digests=not position)}
        data = zlib.compress(frames.to_json(description))
    elif 0 <= as_count(stop) - as_count(start) <= _CHUNK_BYTES:
        data = model.read(as_count(item), start, stop)
    else:
        raise ValueError("too large a chunk")
    header = frames.to_json(position if item < model.parameters else None)
    if len(header) + len(data) > MAX_PIECE_BYTES:
        raise OverflowError("more than a frame holds")
    node.post(Kind.CHUNK, request.source, request.number, _LENGTH.pack(len(header)) + header + data)


class Download:
    """One attempt with one donor. Its coroutines raise `DonorLostError` if that fails."""

    def __init__(self, node: Node, donor: str, run: str, patience: float) -> None:
        self._node, self._donor, self._run, self._patience = node, donor, run, patience
        self._window, self._serial = Window(), secrets.randbits(40)
        # By the request's number: the item, its entries from and to, its bytes, and when it left.
        self._asked: dict[int, tuple[int, int, int, int, float]] = {}
        self._wanted: deque[tuple[int, int, int, int]] = deque()
        self._moved_at, self._retries = node.network.now(), 0

    def description(self) -> Waiting:
        """Returns the donor's position, and what it has said about the run and the model."""
        self._wanted.append((_DESCRIPTION, 0, 0, 0))
        _, position, data = yield from self._next_chunk()
        text = zlib.decompressobj().decompress(data, _MOST_DESCRIPTION_BYTES)
        return position, json.loads(text)

    def fetch(
        self, items: dict[int, Item], model: Model, add_packets: Callable[[Position | None], object]
    ) -> Waiting:
        """`add_packets` adds all that has come to the model, or else that up to a position."""
        for item, (count, itemsize) in items.items():
            step = _CHUNK_BYTES // itemsize
            spans = ((start, min(start + step, count)) for start in range(0, count, step))
            self._wanted += (
                (item, start, stop, (stop - start) * itemsize) for start, stop in spans
            )
        assert self._node.delivery is not None
        log, to_align = self._node.delivery.log, sum(c[0] < model.parameters for c in self._wanted)
        while self._wanted or self._asked:
            chunk, position, data = yield from self._next_chunk()
            if position is not None:
                with self._node.lock:
                    is_outdated = any(n > position.get(k, 0) for k, n in log.position().items())
                if is_outdated:  # It was overtaken by a later one.
                    self._wanted.appendleft(chunk)
                    continue
                while not log.has(position):
                    self._check_donor()
                    yield
                add_packets(position)
                to_align -= 1
            model.write(chunk[0], chunk[1], chunk[2], data)
            if not to_align:
                add_packets(None)

    def _next_chunk(self) -> Waiting:
        node = self._node
        while True:
            self._ask()
            while node.chunks:
                frame, now = node.chunks.popleft(), node.network.now()
                if frame.source == self._donor and frame.number in self._asked:
                    in_flight = self._bytes_asked()
                    *chunk, asked_at = self._asked.pop(frame.number)
                    self._window.adapt(len(frame.body), in_flight, now - asked_at)
                    self._moved_at, self._retries = now, 0
                    return tuple(chunk), *_parse(frame.body)
            self._check_donor()
            yield

    def _ask(self) -> None:
        node, now = self._node, self._node.network.now()
        patience = 2.0**self._retries + 3 * self._window.delay
        late = [
            n for n, (*_, at) in self._asked.items() if now - max(at, self._moved_at) > patience
        ]
        if late:
            self._retries = min(self._retries + 1, 6)
            self._wanted.extendleft(self._asked.pop(number)[:4] for number in reversed(late))
            self._window.restart()
        while self._wanted and len(self._asked) < _MOST_CHUNKS_ASKED:
            if self._bytes_asked() >= self._window.size:
                break
            self._serial += 1
            self._asked[self._serial] = *(chunk := self._wanted.popleft()), now
            request = frames.to_json([self._run, *chunk[:3]])
            node.post(Kind.CHUNK_REQUEST, self._donor, self._serial, request)

    def _bytes_asked(self) -> int:
        return sum(each[3] for each in self._asked.values())

    def _check_donor(self) -> None:
        node, now = self._node, self._node.network.now()
        with node.lock:
            donor = node.roster.present().get(self._donor)
            is_gone = donor is None or self._donor in node.roster.silent(now)
            peers = node.peers(responsive=True)
            is_behind = node.delivery is not None and node.delivery.has_fallen_behind(peers)
        if is_gone or donor is None or (donor.run, donor.phase) != (self._run, "training"):
            raise DonorLostError
        if is_behind or now - self._moved_at > self._patience:
            raise DonorLostError


def _parse(body: memoryview) -> tuple[Position | None, bytes]:
    end = _LENGTH.size + _LENGTH.unpack_from(body)[0]
    listed = frames.from_json(body[_LENGTH.size : end])
    if listed is None:
        return None, bytes(body[end:])
    return {as_token(k): as_count(count) for k, count in dict(listed).items()}, bytes(body[end:])
