"""Constraint sets for `DAERON`. A projection maps (nodes, d) to (nodes, d), row by row."""

import math
import zlib
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from decentorch._checks import check_number
from decentorch.errors import UsageError

Projection: TypeAlias = Callable[[Tensor], Tensor]


class Box:
    """Every entry between `low` and `high`, which are numbers or have one for each entry.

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
    """All parameters together within the Euclidean distance `radius` of `center`.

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


def project(projection: Projection, joined: Tensor) -> Tensor:
    result = projection(joined)
    if not isinstance(result, Tensor) or result.shape != joined.shape:
        got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else repr(result)
        raise UsageError(
            f"The projection must return a tensor of the shape it is given, {tuple(joined.shape)}, "
            f"with a row for each local node. It returned {got}."
        )
    return result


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
