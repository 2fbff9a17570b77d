"""The byte format of a sparse message.

A message is the values of the chosen entries, then any float64 extras, then the indices. An index
is its low 16 bits, or 8 in a vector of up to 256 entries. The high bits follow from an int32 for
each further block of 65,536 entries, which counts the chosen entries before that block. There are
no indices if every entry is sent, or if the receiver can repeat the choice.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from decentorch.mixing.compression.compressors import Sparsifier
from decentorch.topology.links import Ints


class Entries(NamedTuple):
    """The contents of unpacked messages, with a row for each message."""

    indices: Tensor  # (messages, count)
    values: list[Tensor]  # the same shape, for each vector
    extras: Tensor  # (messages, 8 * extras), as bytes, because not every device has float64


class Packer:
    """Packs the same entries of `vectors` vectors, each with the width and dtype of `like`."""

    def __init__(
        self, compressor: Sparsifier, like: Tensor, *, vectors: int = 1, extras: int = 0
    ) -> None:
        self._compressor, self._vectors = compressor, vectors
        self._width, self._device = like.shape[1], like.device
        self._count = compressor.count(self._width)
        self._indexed = compressor.adaptive and self._count < self._width
        self._block, low = (2**8, torch.int8) if self._width <= 2**8 else (2**16, torch.int16)
        self._block_starts = torch.arange(0, self._width, self._block, device=like.device)[1:]
        self._layout = [(like.dtype, self._count)] * vectors + [(torch.uint8, 8 * extras)]
        if self._indexed:
            self._layout += [(low, self._count), (torch.int32, len(self._block_starts))]

    def pack(self, indices: Tensor, values: list[Tensor], extras: Tensor | None = None) -> Tensor:
        fields = [*values, indices[:, :0] if extras is None else extras]
        if self._indexed:
            starts = self._block_starts.expand(len(indices), -1).contiguous()
            low = (indices & (self._block - 1)) - self._block // 2  # int8 and int16 are signed.
            fields += [low, torch.searchsorted(indices, starts)]
        return torch.cat(
            [
                _reinterpret(field.to(self._device, dtype, non_blocking=True), torch.uint8)
                for field, (dtype, _) in zip(fields, self._layout, strict=True)
            ],
            dim=1,
        )

    def unpack(self, messages: Tensor, senders: Ints, round: int) -> Entries:
        pieces = messages.split([dtype.itemsize * count for dtype, count in self._layout], dim=1)
        fields = [
            _reinterpret(piece, dtype)
            for piece, (dtype, _) in zip(pieces, self._layout, strict=True)
        ]
        if self._indexed:
            low, before = fields[-2:]
            blocks = torch.searchsorted(before.long(), self._places(len(messages)), right=True)
            indices = blocks * self._block + self._block // 2 + low
        elif self._compressor.adaptive:
            indices = self._places(len(messages))
        else:
            shape_only = messages.new_empty(()).expand(len(messages), self._width)
            indices = self._compressor.choose(shape_only, senders, round)
        return Entries(indices, fields[: self._vectors], fields[self._vectors])

    def _places(self, messages: int) -> Tensor:
        return torch.arange(self._count, device=self._device).expand(messages, -1).contiguous()


def _reinterpret(rows: Tensor, dtype: torch.dtype) -> Tensor:
    """Reinterpret the bytes as `dtype`. This copies, because a slice need not be aligned."""
    result = rows.new_empty(
        (len(rows), rows.shape[1] * rows.element_size() // dtype.itemsize), dtype=dtype
    )
    if result.numel():
        result.view(rows.dtype).copy_(rows)
    return result
