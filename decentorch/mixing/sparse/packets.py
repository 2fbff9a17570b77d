"""Sparse packets, which encode the largest entry of each small group in one byte."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from decentorch.mixing.flat import Scale, at_least_single
from decentorch.mixing.slots import CACHED_ENTRIES

# An entry's byte holds its sign, and 1 to 127 for its index in the group and its magnitude.
MAX_GROUP = 127
_BLOCK_GROUPS = 64
_SCALE_BYTES = 2
# On a GPU, large models are processed in chunks, so that scratch memory is a fraction of the model.
_MOST_PIECES = 8


def _blocks(width: int, group: int) -> tuple[int, int]:
    """Return the number of blocks, and the number of groups in each."""
    groups = max(-(-width // group), 1)
    blocks = -(-groups // _BLOCK_GROUPS)
    return blocks, -(-groups // blocks)


def packet_bytes(width: int, group: int) -> int:
    blocks, groups = _blocks(width, group)
    return blocks * (groups + _SCALE_BYTES)


class Bias(NamedTuple):
    """The update values += rate (own packet - mean) that `write` also applies.

    `first` is the first local node, and `nodes` is N.
    """

    values: Tensor
    rate: float
    first: int
    nodes: int


class PacketCodec:
    """Extracts packets from tensors of shape (rows, `room`), and adds packets to such tensors.

    A block is a run of neighboring entries with one bfloat16 scale, and its groups interleave.
    An entry is sent as an integer multiple of the scale, at most 127 // group times it.

    Attributes:
        room: `width`, padded up to a whole number of blocks. The padding holds zeros.
    """

    def __init__(self, width: int, group: int, device: torch.device) -> None:
        self._group, self._levels = group, MAX_GROUP // group
        self._blocks, self._groups = _blocks(width, group)
        self.nbytes, self.room = packet_bytes(width, group), self._blocks * group * self._groups
        places = torch.arange(group, dtype=torch.int32, device=device)
        self._places = places[:, None].repeat(1, self._groups)
        self._piece = CACHED_ENTRIES
        if device.type != "cpu":
            self._piece = max(CACHED_ENTRIES, width // _MOST_PIECES)

    def take(self, values: Tensor) -> Tensor:
        """Return a uint8 packet for each row, and subtract its decoded entries from `values`."""
        blocks = self._in_blocks(values)
        packets = values.new_empty(len(values), self.nbytes, dtype=torch.uint8)
        out = packets.view(len(values), self._blocks, 1, -1)
        # The temporaries of one group cost several times the work and memory of one entry.
        pieces = self._pieces(len(values) * max(8, self._group // 2))
        first = blocks[:, pieces[0]]
        keys = first[:, self._pieces(len(values) * self._group)[0]]
        keys = keys.new_empty(keys.shape, dtype=torch.int32)
        row, block, place = (torch.arange(n, device=values.device) for n in first[:, :, 0].shape)
        starts = (row[:, None] * first.stride(0) + block * first.stride(1))[..., None, None] + place
        for piece in pieces:
            self._take(blocks[:, piece], out[:, piece], keys, starts)
        return packets

    def sizes(self, packets: Tensor) -> Tensor:
        """Return the sum of each packet's scales: a norm that rare outliers do not dominate."""
        return self._scales(packets).float().abs().sum((-2, -1))

    def add(self, packets: Tensor, targets: Sequence[tuple[Tensor, Scale]]) -> None:
        """Set out += sum(weight * packets) for each (out, weight) in `targets`.

        The packets have the shape (rows, packets, bytes). A weight is a scalar or one per packet.
        """
        for piece, index, levels in self._decoded(packets, targets[0][0].dtype):
            for out, weight in targets:
                entries = levels * _by_packet(weight)
                _add_in_order(self._in_blocks(out)[:, piece], index, entries.to(out.dtype))

    def write(
        self, out: Tensor, packets: Tensor, weights: Tensor, bias: Bias | None = None
    ) -> None:
        """Set out <- sum(weights * packets). The rows of `out` may be shorter than `room`."""
        block = self._group * self._groups
        for piece, index, levels in self._decoded(packets, out.dtype):
            span, blocks = slice(piece.start * block, piece.stop * block), index.shape[1]
            own = out[:, span]
            is_whole = own.shape[1] == blocks * block
            dense = own.zero_() if is_whole else own.new_zeros(len(own), blocks * block)
            levels.mul_(_by_packet(weights))
            _add_in_order(dense.unflatten(1, (blocks, self._group, -1)), index, levels.to(out))
            if not is_whole:
                own.copy_(dense[:, : own.shape[1]])
            if bias is not None:  # The dense step comes first, and brings the piece into the cache.
                bias.values[:, span].add_(own, alpha=-bias.rate)
                index, levels = (_own(each, bias.first) for each in (index, levels))
                credit = levels.mul_(bias.rate * bias.nodes).to(bias.values)
                self._in_blocks(bias.values)[:, piece].scatter_add_(2, index, credit)

    def _decoded(
        self, packets: Tensor, dtype: torch.dtype
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Yield (slice of blocks, indices, values), shaped (rows, blocks, packets, groups)."""
        wide = at_least_single(dtype)
        scales = self._scales(packets).to(wide).nan_to_num_(0, 0, 0).transpose(1, 2)
        codes = packets.unflatten(2, (self._blocks, -1))[..., _SCALE_BYTES:].view(torch.int8)
        for piece in self._pieces(max(2 * packets.shape[1], self._group // 2) * len(packets)):
            own = codes[:, :, piece].transpose(1, 2).to(wide, memory_format=torch.contiguous_format)
            steps = own.abs()
            places = steps.sub(0.5).mul_(1 / self._levels).floor_().clamp_(0, self._group - 1)
            levels = steps.sub_(places, alpha=self._levels).copysign_(own)
            yield piece, places.int().long(), levels.mul_(scales[:, piece])

    def _take(self, values: Tensor, out: Tensor, keys: Tensor, starts: Tensor) -> None:
        """Encode one chunk into `out`.

        `keys` is scratch memory, and `starts` has the flat index of each group's first entry.
        """
        places = values.new_empty(*values.shape[:2], 1, self._groups, dtype=torch.int32)
        for piece in self._pieces(len(values) * self._group, values.shape[1]):
            # Without the sign bit, a float's bits sort like its magnitude. With the index packed
            # into the low 7 bits, amax finds the largest several times faster than argmax.
            bits = values[:, piece].float().view(torch.int32)
            own = torch.bitwise_and(bits, 0x7FFFFF80, out=keys[:, : bits.shape[1]])
            torch.amax(own.bitwise_or_(self._places), 2, keepdim=True, out=places[:, piece])
        # Flat indices are several times faster than indexing along several axes.
        index = places.bitwise_and_(0x7F).mul(self._groups).long().add_(starts[:, : out.shape[1]])
        length = (len(values) - 1) * values.stride(0) + values[0].numel()
        line, index = values.as_strided((length,), (1,)), index.view(-1)
        chosen = line.index_select(0, index).view_as(places).to(at_least_single(values.dtype))

        # With many quantization levels, the top level is near the block's largest entry. With a
        # single level, it is a typical entry.
        sizes = chosen.abs()
        largest = sizes.amax(3, keepdim=True).clamp_(1e-30, 1e38)
        sizes.div_(largest).clamp_(1e-10, 1)
        typical = sizes.square().sum(3, keepdim=True).div_(sizes.sum(3, keepdim=True))
        top = largest.lerp(largest * typical, 1 / self._levels)
        scales = top.div_(self._levels).bfloat16()

        step = scales.to(chosen.dtype)
        levels = chosen.div_(step).round_().clamp_(-self._levels, self._levels)
        line.scatter_add_(0, index, (levels * -step).to(values.dtype).view(-1))
        levels.addcmul_(levels.sign(), places.to(levels.dtype), value=self._levels)
        out[..., :_SCALE_BYTES] = scales.view(torch.uint8)
        out[..., _SCALE_BYTES:] = levels.to(torch.int8).view(torch.uint8)

    def _scales(self, packets: Tensor) -> Tensor:
        pairs = packets.unflatten(-1, (self._blocks, -1))[..., :_SCALE_BYTES]
        return from_bytes(pairs)

    def _in_blocks(self, values: Tensor) -> Tensor:
        block = self._group * self._groups
        shape = len(values), self._blocks, self._group, self._groups
        return values.as_strided(shape, (values.stride(0), block, self._groups, 1))

    def _pieces(self, scratch_a_group: int, blocks: int | None = None) -> list[slice]:
        step = max(self._piece // (scratch_a_group * self._groups), 1)
        return [slice(start, start + step) for start in range(0, blocks or self._blocks, step)]


def _add_in_order(blocks: Tensor, index: Tensor, entries: Tensor) -> None:
    """Scatter-add `entries` into `blocks`, deterministically.

    A GPU adds duplicate indices in any order, so it gets one packet at a time, which has none.
    """
    packets = index.shape[2] if blocks.is_cpu else 1
    for places, values in zip(index.split(packets, 2), entries.split(packets, 2), strict=True):
        blocks.scatter_add_(2, places, values)


def _own(decoded: Tensor, first: int) -> Tensor:
    """Select each local node's own packet from all nodes' decoded packets."""
    return decoded.diagonal(first, 0, 2).permute(2, 0, 1)[:, :, None]


def _by_packet(weight: Scale) -> Scale:
    return weight[:, None, :, None] if isinstance(weight, Tensor) else weight


def to_bytes(numbers: Tensor) -> Tensor:
    """Return the bytes of `numbers` as bfloat16, two for each along the last axis."""
    return numbers.bfloat16().contiguous().view(torch.uint8)


def from_bytes(pairs: Tensor) -> Tensor:
    """Invert `to_bytes`. This copies, because a slice of bytes need not be aligned."""
    return pairs.flatten().clone().view(torch.bfloat16).view(*pairs.shape[:-1], -1)
