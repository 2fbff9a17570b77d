"""The collectives and membership queries of an open network whose nodes run as streams."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from decentorch.comm.base import Reduction, Stats
from decentorch.errors import MismatchError
from decentorch.streams.engine import Engine
from decentorch.streams.joining import Waiting

# A reduction is split into pieces of this many entries. More would need fewer exchanges, but more
# memory.
_PIECE = 2**17
# A node's BatchNorm statistics are stale once the run has gone this many steps without it.
_STALE_STEPS = 256


class Collectives:
    """All-reduces over the members of the current meeting, all of which must make the call.

    Outside a meeting, a reduction returns this node's own values.
    """

    def __init__(self, engine: Engine, run: Callable[[Waiting], tuple[Any, float]]) -> None:
        self._engine, self._node, self._run = engine, engine.node, run

    @property
    def live(self) -> list[int]:
        with self._node.lock:
            peers = self._node.peers(training=True).values()
        return sorted({self._node.status.rank, *(each.rank for each in peers)})

    @property
    def age(self) -> int:
        """How many of the run's steps this node has trained for, or 0 if it stopped long ago."""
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
                    "Average tensors of the same sizes and dtypes, in the same order, on every "
                    "machine."
                )
            rows = torch.frombuffer(bytearray().join(heard), dtype=dtype).view(len(heard), -1)
            total = rows[0] / len(rows) if reduction == "mean" else rows[0]
            for row in rows[1:]:  # In a fixed order, so that all nodes get identical bits.
                row = row / len(rows) if reduction == "mean" else row
                total = total.maximum(row) if reduction == "max" else total + row
            piece.copy_(total)
        return result
