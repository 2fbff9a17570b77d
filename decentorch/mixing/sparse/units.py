"""Per-entry scale factors, so that entries of different typical size compete fairly for packets."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from decentorch._state import Stateful, keys
from decentorch.mixing.flat import Flat, at_least_single
from decentorch.mixing.slots import Slot, norm

# A line or a column gets its own unit only if it has this many entries to estimate it from.
_FEWEST_ENTRIES = 16
_MEMORY = 0.92
# Floors on a line's mean square relative to its parameter's, and on a parameter's relative to the
# largest in the model.
_LINE_FLOOR, _SLOT_FLOOR = 1e-3, 1e-8
# If a parameter is still all zeros after _PATIENCE measurements, each `renew` multiplies its
# squared unit by _SHRINKING.
_PATIENCE, _SHRINKING = 4, 1 / 16


class Units(Stateful):
    """Each entry's unit: the running root mean square of the values passed to `measure`.

    A unit is the product of a factor for the line and one for the column, and is the same on all
    nodes.
    """

    saved = keys(squares="_squares", factors="_factors", count="_count")

    def __init__(self, like: Flat, slots: list[Slot]) -> None:
        self._slots, self._count = slots, 0
        self._squares: list[Flat] = []
        for slot in slots:
            part = like.parts[slot.part]
            lines = slot.lines if slot.columns >= _FEWEST_ENTRIES else 1
            columns = slot.columns if slot.lines >= _FEWEST_ENTRIES else 1
            shapes = [shape for shape in ((lines, 1), (1, columns)) if shape != (1, 1)] or [(1, 1)]
            wide = at_least_single(part.dtype)
            self._squares.append(Flat(part.new_zeros(len(part), *s, dtype=wide) for s in shapes))
        self._factors = [Flat(torch.ones_like(part) for part in each) for each in self._squares]

    def divide(self, values: Flat, weight: Tensor, *others: Flat) -> Iterator[tuple[Tensor, ...]]:
        """Set values <- weight * values / units, with a weight for each local node.

        Yield each chunk while it is still in cache, with the matching chunks of `others`.
        """
        for slot, (first, *rest) in zip(self._slots, self._factors, strict=True):
            factors = weight.to(first.device)[:, None] / first, *map(torch.reciprocal, rest)
            for piece, *more in slot.bands(*map(slot.of, (values, *others)), *factors):
                for factor in more[len(others) :]:
                    piece.mul_(factor)
                if piece.dtype == torch.float16:
                    piece.nan_to_num_()
                yield piece, *more[: len(others)]

    def multiply_(self, values: Flat) -> Flat:
        for slot, factors in zip(self._slots, self._factors, strict=True):
            for piece, *own in slot.bands(slot.of(values), *factors):
                for factor in own:
                    piece.mul_(factor)
        return values

    def measure(self, values: Flat) -> None:
        self._count += 1
        weight = max(1 - _MEMORY, 1 / self._count)
        for slot, squares in zip(self._slots, self._squares, strict=True):
            matrix, first = slot.of(values), squares.parts[0]
            if matrix.numel() and first.shape[1:] == (1, 1):  # One unit: norm avoids a copy.
                matrix = norm(matrix) / math.sqrt(matrix[0].numel())
            matrix = matrix.to(first.dtype).square()
            for mean in squares if matrix.numel() else []:
                axes = [axis for axis in (1, 2) if mean.shape[axis] == 1]
                mean.lerp_(matrix.mean(axes, keepdim=True).nan_to_num_(), weight)

    def renew(self, *held: Flat) -> None:
        """Update the units from the measurements, and rescale the `held` buffers to them."""
        means = [each.parts[0].mean((1, 2), keepdim=True) for each in self._squares]
        largest = torch.stack([each.to(means[0]) for each in means]).amax(0)
        rows = zip(self._slots, self._squares, self._factors, means, strict=True)
        for slot, squares, factors, mean in rows:
            tiny = torch.finfo(mean.dtype).tiny ** 0.5
            # A parameter with no nonzero measurement gets the largest unit, which is the safest.
            # Its unit then shrinks, or its entries might never be selected for a packet.
            top = largest.to(mean)
            last = factors.parts[0].square().mean((1, 2), keepdim=True).minimum(top)
            guess = top if self._count <= _PATIENCE else last * _SHRINKING
            size = mean.where(mean > 0, guess).maximum(_SLOT_FLOOR * top).clamp_(min=tiny)
            for axis, (square, factor) in enumerate(zip(squares, factors, strict=True)):
                shares = torch.where(mean > 0, square / mean, 1).clamp_(min=_LINE_FLOOR)
                new = (shares if axis else shares * size).sqrt_()
                new = torch.where(top > 0, new, factor)
                for values in held:
                    slot.of(values).mul_(factor / new)
                factor.copy_(new)
