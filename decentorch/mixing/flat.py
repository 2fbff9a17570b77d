"""`Flat`: a model's state in several dtypes, handled as one vector."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from decentorch._state import Stateful, keys
from decentorch.errors import UsageError

# The limit on the elements in one process's copies of other nodes' models: 8 GiB in float32.
MAX_NUMBERS = 2**31
# A scalar, or a tensor of shape (local nodes, 1) on the CPU or on the model's GPU.
Scale = float | Tensor


class Flat(Stateful):
    """Tensors of shape (local nodes, d), one for each dtype and device. Arithmetic is in place."""

    saved = keys(parts="parts")

    def __init__(self, parts: Iterable[Tensor]) -> None:
        self.parts = list(parts)

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self.parts)

    def zeros_like(self) -> Flat:
        return Flat(torch.zeros_like(part) for part in self)

    def clone(self) -> Flat:
        return Flat(part.clone() for part in self)

    def on_host(self) -> Flat:
        """Return self if all parts are on the CPU, and otherwise a copy on the CPU."""
        return self if all(part.is_cpu for part in self) else Flat(part.cpu() for part in self)

    def precise_zeros(self) -> Flat:
        """Return zeros in at least float32, for running sums that would drift in half precision."""
        return Flat(torch.zeros_like(part, dtype=at_least_single(part.dtype)) for part in self)

    def narrowed(self, dtype: torch.dtype | None) -> Flat:
        """Return a copy in which floating-point parts wider than `dtype` are cast to it."""

        def own(part: Tensor) -> torch.dtype:
            is_wider = dtype and part.is_floating_point() and part.itemsize > dtype.itemsize
            return dtype if dtype and is_wider else part.dtype

        return Flat(part.to(own(part), copy=True) for part in self)

    def copy_(self, other: Flat, scale: Scale = 1.0) -> Flat:
        """Set self <- scale * other."""
        is_plain = is_one(scale)
        for mine, theirs in zip(self.parts, other.parts, strict=True):
            if is_plain:
                mine.copy_(theirs)
            else:
                torch.mul(theirs, _factor(scale, theirs), out=mine)
        return self

    def copy_rows_(self, other: Flat, rows: Tensor) -> None:
        """Copy the rows selected by `rows`, a CPU mask of the local nodes, from `other`."""
        for mine, theirs in zip(self.parts, other.parts, strict=True):
            chosen = rows.nonzero()[:, 0]
            mine[beside(mine, chosen)] = theirs[beside(theirs, chosen)].to(mine)

    def fill_rows_(self, rows: Tensor | None, value: float) -> Flat:
        if rows is not None:
            for part in self:
                part.masked_fill_(beside(part, rows[:, None]), value)
        return self

    def zero_(self) -> Flat:
        for part in self:
            part.zero_()
        return self

    def mul_(self, scale: Scale) -> Flat:
        if not is_one(scale):
            for part in self:
                part.mul_(_factor(scale, part))
        return self

    def add_(self, other: Flat, scale: Scale = 1.0) -> Flat:
        for mine, theirs in zip(self.parts, other.parts, strict=True):
            factor = _factor(scale, mine)
            if isinstance(factor, Tensor):
                mine.addcmul_(theirs, factor)
            else:
                mine.add_(theirs, alpha=factor)
        return self

    def stretch_from_(self, origin: Flat, scale: Scale) -> None:
        """Set self <- origin + scale * (self - origin)."""
        for mine, theirs in zip(self, origin, strict=True):
            weight = _factor(1 - scale, mine)
            mine.lerp_(theirs, weight.to(mine.dtype) if isinstance(weight, Tensor) else weight)


def beside(like: Tensor, tensor: Tensor) -> Tensor:
    """Move a CPU tensor to the device of `like`, so that indexing with it does not synchronize."""
    return tensor if like.is_cpu else tensor.to(like.device, non_blocking=True)


def at_least_single(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


def check_room(copies: int, model: Flat, what: str, advice: str) -> None:
    width = sum(part.shape[1] for part in model)
    if copies * width > MAX_NUMBERS:
        raise UsageError(
            f"{what} would take {copies:,} x {width:,} numbers in this process, above the limit "
            f"of {MAX_NUMBERS:,}. {advice}"
        )


def as_scale(column: Tensor) -> Scale:
    """Return a float if all nodes have the same value, which is faster, and else the column."""
    return float(column[0]) if (column == column[0]).all() else column


def is_one(scale: Scale) -> bool:
    if isinstance(scale, Tensor):
        if not scale.is_cpu:  # Reading the value would synchronize with the GPU.
            return False
        return scale.item() == 1 if scale.numel() == 1 else bool((scale.numpy() == 1).all())
    return scale == 1


def _factor(scale: Scale, like: Tensor) -> Scale:
    if not isinstance(scale, Tensor) or (scale.is_cpu and scale.numel() == 1):
        return float(scale)
    return beside(like, scale.to(at_least_single(like.dtype)))
