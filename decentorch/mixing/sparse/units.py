"""The usual size of each entry, so that large and small ones compete for a packet alike."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from decentorch._state import Stateful, keys
from decentorch.mixing.flat import Flat, at_least_single
from decentorch.mixing.slots import Slot, norm

# A line or a column has a unit of its own if it has this many entries to measure that by.
_FEWEST_ENTRIES = 16
_MEMORY = 0.92
# The least mean square of a line beside its parameter's, and of that beside the whole model's.
_LINE_FLOOR, _SLOT_FLOOR = 1e-3, 1e-8
# After this many measurements without an entry, each renewal shrinks a parameter's mean square.
_PATIENCE, _SHRINKING = 4, 1 / 16


class Units(Stateful):
    """The root mean square of what `measure` has seen, which is the same on all nodes.

    An entry's unit is the product of one for its line and one for its column.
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
        """values <- weight values / units, with a weight for each local node.

        It yields each piece while that is in the cache, with the same entries of `others`.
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
            if matrix.numel() and first.shape[1:] == (1, 1):  # This needs no copy.
                matrix = norm(matrix) / math.sqrt(matrix[0].numel())
            matrix = matrix.to(first.dtype).square()
            for mean in squares if matrix.numel() else []:
                axes = [axis for axis in (1, 2) if mean.shape[axis] == 1]
                mean.lerp_(matrix.mean(axes, keepdim=True).nan_to_num_(), weight)

    def renew(self, *held: Flat) -> None:
        """Take the measured sizes as the units, and convert what is `held` in the old ones."""
        means = [each.parts[0].mean((1, 2), keepdim=True) for each in self._squares]
        largest = torch.stack([each.to(means[0]) for each in means]).amax(0)
        rows = zip(self._slots, self._squares, self._factors, means, strict=True)
        for slot, squares, factors, mean in rows:
            tiny = torch.finfo(mean.dtype).tiny ** 0.5
            # A parameter for which nothing has come takes the largest unit, the safest one. Then
            # it takes smaller and smaller ones, or its entries might never win a place.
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
