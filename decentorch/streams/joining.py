"""Joining a run: fetching its model in chunks from one node, the donor, while training goes on.

Each chunk of the shared model comes with the donor's position in every stream. The joiner first
adds the packets up to that position and then writes the chunk, so all its chunks always include the
same packets.
"""

import json
import struct
import zlib
from collections.abc import Callable, Generator
from typing import Any

from decentorch.sockets import frames
from decentorch.sockets.frames import MAX_PIECE_BYTES, Frame, Kind, as_count, as_token
from decentorch.streams.chunks import (
    CHUNK_BYTES,
    DESCRIPTION,
    MOST_DESCRIPTION_BYTES,
    Chunk,
    ChunkRequests,
)
from decentorch.streams.log import Position
from decentorch.streams.model import Item, Model
from decentorch.streams.node import Node

# A coroutine that yields whenever it has to wait for the network.
Waiting = Generator[None, None, Any]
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
    if item == DESCRIPTION:
        description = facts() | {"model": model.describe(with_digests=not position)}
        data = zlib.compress(frames.to_json(description))
    elif 0 <= as_count(stop) - as_count(start) <= CHUNK_BYTES:
        data = model.read(as_count(item), start, stop)
    else:
        raise ValueError("too large a chunk")
    header = frames.to_json(position if item < model.parameters else None)
    if len(header) + len(data) > MAX_PIECE_BYTES:
        raise OverflowError("more than a frame holds")
    node.post(Kind.CHUNK, request.source, request.number, _LENGTH.pack(len(header)) + header + data)


class Download:
    """One attempt to fetch the model from one donor.

    Its coroutines raise `DonorLostError` if the attempt fails.
    """

    def __init__(self, node: Node, donor: str, run: str, patience: float) -> None:
        self._node, self._donor, self._run, self._patience = node, donor, run, patience
        self._requests = ChunkRequests(donor, self._post, node.chunks, node.network.now)

    def description(self) -> Waiting:
        """Return the donor's position, and its description of the run and the model."""
        self._requests.wanted.append(Chunk(DESCRIPTION, 0, 0, 0))
        _, position, data = yield from self._next_chunk()
        text = zlib.decompressobj().decompress(data, MOST_DESCRIPTION_BYTES)
        return position, json.loads(text)

    def fetch(
        self, items: dict[int, Item], model: Model, add_packets: Callable[[Position | None], object]
    ) -> Waiting:
        """Download the items into the model.

        `add_packets(position)` must add the received packets up to that position, or all with None.
        """
        requests = self._requests
        for item, (entries, itemsize) in items.items():
            requests.want(item, entries, itemsize)
        assert self._node.delivery is not None
        log = self._node.delivery.log
        to_align = sum(each.item < model.parameters for each in requests.wanted)
        while not requests.is_done:
            chunk, position, data = yield from self._next_chunk()
            if position is not None:
                with self._node.lock:
                    is_outdated = any(n > position.get(k, 0) for k, n in log.position().items())
                if is_outdated:  # A later chunk arrived first, so request this one again.
                    requests.wanted.appendleft(chunk)
                    continue
                while not log.has(position):
                    self._check_donor()
                    yield
                add_packets(position)
                to_align -= 1
            model.write(chunk.item, chunk.start, chunk.stop, data)
            if not to_align:
                add_packets(None)

    def _next_chunk(self) -> Waiting:
        while (answer := self._requests.poll()) is None:
            self._check_donor()
            yield
        return answer[0], *_parse(answer[1])

    def _post(self, number: int, chunk: Chunk) -> None:
        request = frames.to_json([self._run, *chunk[:3]])
        self._node.post(Kind.CHUNK_REQUEST, self._donor, number, request)

    def _check_donor(self) -> None:
        node, now = self._node, self._node.network.now()
        with node.lock:
            donor = node.roster.present().get(self._donor)
            is_gone = donor is None or self._donor in node.roster.silent(now)
            peers = node.peers(responsive=True)
            is_behind = node.delivery is not None and node.delivery.has_fallen_behind(peers)
        if is_gone or donor is None or (donor.run, donor.phase) != (self._run, "training"):
            raise DonorLostError
        if is_behind or self._requests.silence > self._patience:
            raise DonorLostError


def _parse(body: memoryview) -> tuple[Position | None, bytes]:
    end = _LENGTH.size + _LENGTH.unpack_from(body)[0]
    listed = frames.from_json(body[_LENGTH.size : end])
    if listed is None:
        return None, bytes(body[end:])
    return {as_token(k): as_count(count) for k, count in dict(listed).items()}, bytes(body[end:])
