"""Dual averaging for open networks as a torch optimizer, and its constraint sets."""

import math
import zlib
from collections.abc import Callable
from typing import TypeAlias, Unpack

import torch
from torch import Tensor
from torch.optim import Optimizer

from decentorch._checks import check_number
from decentorch.algorithms import daeron
from decentorch.algorithms.base import Algorithm
from decentorch.algorithms.daeron import StepRule
from decentorch.errors import UsageError
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Options
from decentorch.optim.base import DecentralizedOptimizer
from decentorch.optim.options import AnyPaceOptions
from decentorch.topology.names import TopologyLike

# A projection maps a (nodes, d) tensor to another, row by row.
Projection: TypeAlias = Callable[[Tensor], Tensor]


class DAERON(DecentralizedOptimizer):
    """Dual averaging: each node sums all updates that it has received, so nodes may come and go.

    A node keeps a table with each agent's running sum, and sends a neighbor only the rows that it
    lacks. That takes the memory of one model for each agent. It needs no mixing weights, and
    tolerates any delays and churn. The paper's effective rate γ = mη is `lr`.

    Hsieh, Iutzeler, Malick and Mertikopoulos, "Optimization in Open Networks via Dual Averaging",
    CDC 2021, Algorithm 1 and Section III-B.

    Args:
        overlap: Let the rows travel during the next forward and backward pass, so that an update
            leaves one round later. The paper's experiments do this.
        projection: Π, which is a `Box`, a `Ball`, or a function from (local nodes, d) to the same.
        step_rule: η after t rounds, with m_s nodes present in round s. Under "constant", each
            update counts 1 / m_s. The others are Remark 3's: "present" is 1 / sqrt(sum(m_s²)),
            "clock" 1 / (m sqrt(t)), and "count" 1 / sqrt(m |S|), which needs no clock.
        agents: m, by default the number of nodes. Under "constant", it stands in for every m_s.

    The other arguments are as for `DecentralizedOptimizer`.

    Examples:
        >>> import torch, decentorch as dt
        >>> x, targets = torch.zeros(5, requires_grad=True), torch.arange(5.0)
        >>> shrinking = dt.topology.ring(5).with_churn({100: [0, 1, 2]})
        >>> opt = dt.DAERON(torch.optim.SGD([x], lr=0.05), shrinking, communicator=dt.Simulator(5))
        >>> for _ in range(400):
        ...     x.grad = (x - targets).detach()
        ...     opt.step()
        >>> bool((x[:3] - targets[:3].mean()).abs().max() < 0.05)
        True
    """

    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike = "one-peer-exp",
        *,
        projection: Projection | None = None,
        step_rule: StepRule = "constant",
        agents: float | None = None,
        **options: Unpack[AnyPaceOptions],
    ) -> None:
        self._projection = projection
        # A function's repr holds its address, which differs from rank to rank.
        name = str(projection if isinstance(projection, Box | Ball | None) else "a function")
        algorithm = daeron.DAERON(name, step_rule, agents, projection and self._project)
        super().__init__(optimizer, topology, algorithm=algorithm, **options)

    def _checked(self, algorithm: Algorithm, options: Options) -> Algorithm:
        if self._projection is not None and not callable(self._projection):
            raise UsageError(
                f"projection must be a dt.Box, a dt.Ball or a function, not {self._projection!r}."
            )
        if self._projection is not None and self.communicator.shards is not None:
            raise UsageError("A projection needs the whole model, so it cannot take a sharded one.")
        return algorithm

    def _project(self, point: Flat) -> None:
        assert self._projection is not None
        flat, everyone = self._layout.flat, self._layout.everyone
        joined = flat.joined(point, everyone)
        result = self._projection(joined)
        if not isinstance(result, Tensor) or result.shape != joined.shape:
            got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else repr(result)
            raise UsageError(
                "The projection must return a tensor of the shape it is given, "
                f"{tuple(joined.shape)}, with a row for each local node. It returned {got}."
            )
        flat.split_into(point, result, everyone)


class Box:
    """The constraint `low` <= x <= `high`. Each bound is a number, or has one value per entry.

    Examples:
        >>> Box(0, 1)(torch.tensor([[-2.0, 0.5, 3.0]]))
        tensor([[0.0000, 0.5000, 1.0000]])
    """

    def __init__(self, low: float | Tensor = -math.inf, high: float | Tensor = math.inf) -> None:
        self.low, self.high = _vector(low), _vector(high)
        comparable = len({len(self.low), len(self.high)} - {1}) <= 1
        if not (comparable and (self.high - self.low >= 0).all()):
            raise UsageError(f"{self} is empty. Each entry needs low <= high.")

    def __repr__(self) -> str:
        return f"Box({_brief(self.low)}, {_brief(self.high)})"

    def __call__(self, points: Tensor) -> Tensor:
        return points.clamp(_against(self.low, points), _against(self.high, points))


class Ball:
    """The constraint ‖x - `center`‖₂ <= `radius`, where x is all parameters as one vector.

    Examples:
        >>> Ball(1)(torch.tensor([[3.0, 4.0], [0.1, 0.0]]))
        tensor([[0.6000, 0.8000],
                [0.1000, 0.0000]])
    """

    def __init__(self, radius: float, center: float | Tensor = 0.0) -> None:
        check_number("The radius", radius, zero_allowed=False)
        self.radius, self.center = radius, _vector(center)
        if not self.center.isfinite().all():
            raise UsageError("The center of a ball must be finite.")

    def __repr__(self) -> str:
        return f"Ball({self.radius:g}, {_brief(self.center)})"

    def __call__(self, points: Tensor) -> Tensor:
        center = _against(self.center, points)
        offset = points - center
        distance = torch.linalg.vector_norm(offset, dim=1, keepdim=True)
        return torch.where(distance > self.radius, center + offset * self.radius / distance, points)


def _vector(values: float | Tensor) -> Tensor:
    try:
        return torch.as_tensor(values, dtype=torch.float64).detach().flatten().cpu()
    except (TypeError, ValueError) as error:
        raise UsageError(f"A constraint takes numbers or tensors, not {values!r}.") from error


def _against(vector: Tensor, points: Tensor) -> Tensor:
    if len(vector) not in (1, points.shape[1]):
        raise UsageError(
            f"The constraint has {len(vector):,} numbers, but the parameters have "
            f"{points.shape[1]:,}. Give one number, or one for each."
        )
    return vector.to(points.dtype).to(points.device, non_blocking=True)


def _brief(vector: Tensor) -> str:
    if len(vector) == 1:
        return f"{vector[0]:g}"
    return f"{len(vector)} numbers, checksum {zlib.crc32(vector.numpy().tobytes()):08x}"
