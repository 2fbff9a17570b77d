"""The packet layout: the mapping from a packet's bytes to the entries of a flat buffer."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentorch.mixing.flat import beside
from decentorch.mixing.slots import CACHED_ENTRIES

LANES = 64
SCALE_BYTES = 2
# On a GPU, work in up to this many chunks, so that scratch memory stays a fraction of the model.
# The minimum chunk size limits the number of kernel launches.
_GPU_PIECES, _LEAST_GPU_PIECE = 32, 2**21
# For a model with fewer entries than this, the `Piece` is computed once and cached.
_KEPT_ENTRIES = 2**17


class Span(NamedTuple):
    """The position of one parameter of `count` entries in a flat buffer.

    Of each `period` entries, this rank holds those from `low` to `high`, packed from `start` on.
    Unless the parameter is sharded, that is all of them.
    """

    start: int
    count: int  # type: ignore[assignment]
    period: int
    low: int
    high: int

    @classmethod
    def whole(cls, start: int, count: int) -> "Span":
        return cls(start, count, max(count, 1), 0, count)


class Piece(NamedTuple):
    """A chunk of consecutive blocks. Each tensor has one element for each of their codes.

    Attributes:
        parameter: The index of the code's parameter.
        block: The index of the code's block within this piece.
        cell: The code's index in a table of shape (blocks, `LANES`).
        first: The index of the group's first entry in its parameter.
        stride: The distance between the group's entries.
        span: The fields of the parameter's `Span`.
    """

    blocks: slice
    codes: slice
    parameter: Tensor
    block: Tensor
    cell: Tensor
    first: Tensor
    stride: Tensor
    span: tuple[Tensor, ...]

    @property
    def scales(self) -> slice:
        return slice(SCALE_BYTES * self.blocks.start, SCALE_BYTES * self.blocks.stop)


class Blocks:
    """The layout of a packet that holds one entry of each `group`, for one flat buffer.

    Each parameter is cut into blocks of up to `LANES` interleaved groups. The packet has a bfloat16
    scale for each block, and then a code of one byte for each group. No block spans two
    parameters, so entries with a small learning rate never compete with those with a large one.

    Attributes:
        table: For each parameter: its span's start and count, its first block and its first code.
        count: The number of blocks; `codes`, that of groups.
        width: The end of the last parameter in the buffer, if none is sharded.
        meanings: The decoding table: for each byte value, an index in the group and a signed level.
            Both are 0 for an invalid code.
    """

    def __init__(self, spans: Sequence[Span], group: int) -> None:
        if not 1 <= group <= 127:
            raise ValueError(f"A group has from 1 to 127 entries, not {group}.")
        self.spans, self.group = np.array(spans, dtype=np.int64).reshape(-1, 5), group
        self.levels = 127 // group
        groups = -(-self.spans[:, 1] // group)
        blocks = -(-groups // LANES)
        self.count, self.codes = int(blocks.sum()), int(groups.sum())
        self.nbytes = SCALE_BYTES * self.count + self.codes
        firsts = blocks.cumsum() - blocks, groups.cumsum() - groups
        self.table = np.ascontiguousarray(np.column_stack([self.spans[:, :2], *firsts]))
        self.is_whole = bool((self.spans[:, 4] - self.spans[:, 3] == self.spans[:, 1]).all())
        self.width = int(self.spans[:, :2].sum(1).max(initial=0))
        code = np.arange(256).astype(np.int8).astype(np.int64)
        place = np.maximum(abs(code) - 1, 0) // self.levels
        level = code - np.sign(code) * place * self.levels
        self.meanings = torch.from_numpy(np.stack([place, level]) * (place < group))
        self._columns = np.vstack([*firsts, groups, *self.spans.T])
        self._kept: list[Piece] = []

    def pieces(self, like: Tensor, width: int) -> Iterator[Piece]:
        """Yield the packet in chunks, sized for `width` entries per group in each row of `like`."""
        if self._kept:
            yield from self._kept
            return
        # The indices of one code take as much memory as eight entries.
        step = max(self._entries_at_once(like) // (max(width, 8) * LANES), 1)
        is_kept = like.is_cpu and len(like) <= LANES and self.codes * self.group < _KEPT_ENTRIES
        step = max(self.count, 1) if is_kept else step
        columns = beside(like, torch.from_numpy(self._columns))
        for start in range(0, self.count, step):
            piece = self._piece(columns, slice(start, min(start + step, self.count)))
            if is_kept:
                self._kept = [piece]
            yield piece

    def stretches(self, like: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Yield slices of the buffer, with each entry's parameter index, or one if all share it."""
        starts, step = self.spans[1:, 0], self._entries_at_once(like)
        for start in range(0, like.shape[1], step):
            stop = min(start + step, like.shape[1])
            ends = np.concatenate([[start], starts.clip(start, stop), [stop]])
            lengths = ends[1:] - ends[:-1]
            if like.is_cpu and lengths.max() == stop - start:
                yield slice(start, stop), torch.from_numpy(lengths.argmax(keepdims=True))
            else:
                repeats = beside(like, torch.from_numpy(lengths))
                yield slice(start, stop), torch.repeat_interleave(repeats, output_size=stop - start)

    def entries(self, piece: Piece) -> slice | None:
        """Return the piece's buffer slice if it is full blocks of one unsharded parameter."""
        start, count, first_block, _ = self._parameter_of(piece.blocks.start)
        size = LANES * self.group
        low, high = ((end - first_block) * size for end in (piece.blocks.start, piece.blocks.stop))
        return slice(start + low, start + high) if self.is_whole and high <= count else None

    def locate(self, piece: Piece, places: Tensor) -> tuple[Tensor, Tensor]:
        """Convert indices within groups to buffer indices. Also return which this rank holds.

        An entry that this rank does not hold gets an arbitrary valid index.
        """
        start, count, period, low, high = piece.span
        entry = (places * piece.stride).add_(piece.first)
        is_held = entry < count
        if self.is_whole:
            return entry.where(is_held, piece.first).add_(start), is_held
        line, column = entry.div(period, rounding_mode="floor"), entry % period
        is_held &= (low <= column) & (column < high)
        return (line * (high - low) + column - low + start) * is_held, is_held

    def _entries_at_once(self, like: Tensor) -> int:
        """Return the chunk size per row, which must be equal on all ranks of a sharded model."""
        if like.is_cpu:
            return max(CACHED_ENTRIES // len(like), 1)
        return max(self.codes * self.group // _GPU_PIECES, _LEAST_GPU_PIECE // len(like), 1)

    def _piece(self, columns: Tensor, blocks: slice) -> Piece:
        codes = slice(self._first_code(blocks.start), self._first_code(blocks.stop))
        code = torch.arange(codes.start, codes.stop, device=columns.device)
        parameter = torch.searchsorted(columns[1], code, right=True) - 1
        chosen = columns.index_select(1, parameter)
        first_block, first_code, groups = chosen[:3]
        lane = (code - first_code) % LANES
        before = code - first_code - lane  # The parameter's groups in earlier blocks.
        block = before.div(LANES, rounding_mode="floor") + first_block - blocks.start
        first, stride = before * self.group + lane, (groups - before).clamp_(max=LANES)
        cell = block * LANES + lane
        return Piece(blocks, codes, parameter, block, cell, first, stride, chosen[3:].unbind())

    def _first_code(self, block: int) -> int:
        if block >= self.count:
            return self.codes
        _, _, first_block, first_code = self._parameter_of(block)
        return first_code + (block - first_block) * LANES

    def _parameter_of(self, block: int) -> list[int]:
        return self.table[self.table[:, 2].searchsorted(block, "right") - 1].tolist()
