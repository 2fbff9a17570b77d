"""The position of each parameter in a `Flat`, and iteration over it in cache-sized chunks."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from decentorch.mixing.flat import Flat, at_least_single

# The chunk size on a CPU. A chunk stays in cache, so several operations on it cost little more than
# one. Smaller chunks would need more calls.
CACHED_ENTRIES = 2**18


class Slot(NamedTuple):
    """A parameter's position in a `Flat`, as a matrix. `lines` is its outermost axis in memory."""

    part: int
    start: int
    lines: int
    columns: int

    def of(self, flat: Flat) -> Tensor:
        """Return the parameter's view into `flat`, of shape (local nodes, lines, columns)."""
        part = flat.parts[self.part]
        shape, strides = (len(part), self.lines, self.columns), (part.stride(0), self.columns, 1)
        return part.as_strided(shape, strides, int(part.storage_offset()) + self.start)

    def pieces(self, *flats: Flat) -> Iterator[tuple[Tensor, ...]]:
        """Yield matching chunks of this parameter in `flats`, of shape (local nodes, length)."""
        return _split([self.of(each).flatten(1) for each in flats])

    def bands(self, *matrices: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """Yield matching chunks of `matrices`, in whole lines unless there is only one line.

        The first has the shape that `of` returns, and the others must broadcast to it.
        """
        if not matrices[0].is_cpu or matrices[0].numel() <= CACHED_ENTRIES:
            return iter([matrices])
        return _split([each.expand_as(matrices[0]) for each in matrices], 1 + (self.lines == 1))


def pieces(*flats: Flat) -> Iterator[tuple[Tensor, ...]]:
    """Yield matching chunks of all parts of `flats`, of shape (local nodes, length)."""
    for parts in zip(*flats, strict=True):
        yield from _split(list(parts))


def norms(values: Iterable[Tensor], dtype: torch.dtype = torch.float32) -> Tensor:
    """Return each local node's L2 norm over all `values`, as a column on the first one's device."""
    each = [norm(part).to(dtype) for part in values]
    if len(each) == 1:
        return each[0]
    joined = torch.cat([part.to(each[0].device) for part in each], 1)
    return torch.linalg.vector_norm(joined, dim=1, keepdim=True)


def norm(rows: Tensor) -> Tensor:
    """Return the L2 norm over all axes but the first, with `keepdim=True`."""
    wide, axes = at_least_single(rows.dtype), tuple(range(1, rows.dim()))
    if not rows.is_cpu or rows.numel() <= CACHED_ENTRIES // (1 if len(rows) > 1 else 4):
        return torch.linalg.vector_norm(rows, dim=axes, keepdim=True, dtype=wide)
    # On a CPU, vector_norm would upcast a copy of the whole tensor, and torch.dot is faster.
    squares = torch.zeros(len(rows), dtype=wide, device="cpu")
    for total, row in zip(squares, rows.flatten(1), strict=True):
        for piece in row.split(CACHED_ENTRIES):
            total += torch.dot(piece := piece.to(wide), piece)
    return squares.sqrt_().view(-1, *[1] * len(axes))


def _split(tensors: list[Tensor], axis: int = 1) -> Iterator[tuple[Tensor, ...]]:
    first = tensors[0]
    if not first.is_cpu or first.numel() <= CACHED_ENTRIES:
        return iter([tuple(tensors)])
    length = max(CACHED_ENTRIES * first.shape[axis] // first.numel(), 1)
    return zip(*(each.split(length, axis) for each in tensors), strict=True)
