"""Answering `decentorch pull`, from a copy of the model in host memory."""

import zlib

from decentorch.sockets import frames
from decentorch.sockets.frames import Frame, Kind, as_count
from decentorch.streams.chunks import CHUNK_BYTES, DESCRIPTION
from decentorch.streams.model import Export, Model
from decentorch.streams.node import Node

_IDLE_SECONDS = 120.0


class Pulls:
    """Serves pulls. Concurrent ones share a copy of the model, which is freed after the last."""

    def __init__(self, node: Node, model: Model) -> None:
        self._node, self._model = node, model
        self._export: Export | None = None
        self._description = b""
        # The time of each pulling process's last request, by token.
        self._readers: dict[str, float] = {}

    def answer(self, request: Frame, step: int) -> None:
        """Send what the request asks for. The model must not change meanwhile."""
        item, start, stop = frames.from_json(request.body)
        self.free_if_unused()
        if item == DESCRIPTION and self._node.status.phase == "training":
            if self._export is None:
                self._export = self._model.export()
                description = self._export.description | {"step": step}
                self._description = zlib.compress(frames.to_json(description))
            data = self._description
        elif self._export and request.source in self._readers and stop - start <= CHUNK_BYTES:
            data = self._export.read(*map(as_count, (item, start, stop)))
        else:
            return
        self._readers[request.source] = self._node.network.now()
        if len(data) <= frames.MAX_PIECE_BYTES:
            self._node.post(Kind.CHUNK, request.source, request.number, data)

    def free_if_unused(self) -> None:
        network = self._node.network
        for token, asked_at in list(self._readers.items()):
            if network.has_ended(token) or network.now() - asked_at > _IDLE_SECONDS:
                del self._readers[token]
        if not self._readers:
            self._export = None
