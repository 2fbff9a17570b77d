"""What an open network offers its users when its nodes run as streams."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from decentorch.comm.base import Reduction, Stats
from decentorch.errors import MismatchError
from decentorch.streams.engine import Engine
from decentorch.streams.joining import Waiting

# A reduction goes in pieces of this many numbers, which bounds its memory.
_PIECE = 2**17
# After this many of the run's steps, BatchNorm's statistics belong to another model.
_STALE_STEPS = 256


class Collectives:
    """A reduction covers the members of the present meeting, and outside of one this node alone."""

    def __init__(self, engine: Engine, run: Callable[[Waiting], tuple[Any, float]]) -> None:
        self._engine, self._node, self._run = engine, engine.node, run

    @property
    def live(self) -> list[int]:
        with self._node.lock:
            peers = self._node.peers(training=True).values()
        return sorted({self._node.status.rank, *(each.rank for each in peers)})

    @property
    def age(self) -> int:
        """The run's steps for which this node has trained, or 0 if it has stopped long ago."""
        member, last = self._engine.member, self._engine.last_step
        return int(max(last - member.joined_at, 0)) * (member.step - last < _STALE_STEPS)

    @property
    def run_id(self) -> str:
        return self._node.status.run

    def reduce(
        self, values: Tensor, reduction: Reduction | Literal["mean"], stats: Stats | None
    ) -> Tensor:
        dtype = values.dtype
        if reduction == "mean":
            dtype = torch.promote_types(dtype, torch.float32)
        result = values.to(dtype, copy=True, memory_format=torch.contiguous_format)
        if self._node.status.meeting != "inside" or not result.numel():
            return result
        for piece in result.view(-1).split(_PIECE):
            own = piece.cpu().view(torch.uint8).numpy().tobytes()
            heard = self._run(self._engine.meetings.gather(own))[0].values()
            if any(len(each) != len(own) for each in heard):
                raise MismatchError(
                    f"Another machine averages other tensors than rank {self._node.status.rank}. "
                    "Run the same code on every machine."
                )
            rows = torch.frombuffer(bytearray().join(heard), dtype=dtype).view(len(heard), -1)
            total = rows[0] / len(rows) if reduction == "mean" else rows[0]
            for row in rows[1:]:  # In one order, so that all nodes get the same bits.
                row = row / len(rows) if reduction == "mean" else row
                total = total.maximum(row) if reduction == "max" else total + row
            piece.copy_(total)
        return result
