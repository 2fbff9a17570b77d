"""Sparse packets of one byte an entry: the largest entry of each small group."""

import torch
from torch import Tensor

# An entry's byte holds its sign, and 1 to 127 for its place in the group and its size together.
MAX_GROUP = 127
_BLOCK_GROUPS = 64
_SCALE_BYTES = 2
# Larger models are handled in pieces, so that scratch memory stays a fraction of one.
_PIECE_ENTRIES, _MOST_PIECES = 2**17, 8


def _blocks(width: int, group: int) -> tuple[int, int]:
    """The number of blocks, and of groups in each."""
    groups = max(-(-width // group), 1)
    blocks = -(-groups // _BLOCK_GROUPS)
    return blocks, -(-groups // blocks)


def packet_bytes(width: int, group: int) -> int:
    blocks, groups = _blocks(width, group)
    return blocks * (groups + _SCALE_BYTES)


class PacketCodec:
    """Takes packets out of, and adds them to, tensors that come from its `zeros`.

    A block is a run of neighboring entries with one bfloat16 scale, and its groups interleave.
    An entry is sent as a whole multiple of the scale, up to 127 // group of it.
    """

    def __init__(self, like: Tensor, group: int) -> None:
        self._rows, self._width = like.shape
        self._group, self._levels = group, MAX_GROUP // group
        self._blocks, self._groups = _blocks(self._width, group)
        self._device, self._dtype = like.device, torch.promote_types(like.dtype, torch.float32)
        self.nbytes = packet_bytes(self._width, group)
        self._places = torch.arange(group, dtype=torch.int32, device=like.device)[:, None]
        # What each byte stands for.
        codes = torch.arange(256, device=like.device).to(torch.int8).long()
        steps = (codes.abs() - 1).clamp(0, group * self._levels - 1)
        self._place_of = steps // self._levels
        self._level_of = (codes.sign() * (steps % self._levels + 1)).to(self._dtype)

    def zeros(self) -> Tensor:
        """Of shape (local nodes, d), in rows that have room for whole blocks."""
        room = self._blocks * self._group * self._groups
        padded = torch.zeros(self._rows, room, dtype=self._dtype, device=self._device)
        return padded[:, : self._width]

    def take(self, values: Tensor) -> Tensor:
        """A packet for each row, as uint8. What it says is subtracted from `values`."""
        blocks = self._in_blocks(values)
        pieces = [self._take(blocks[:, piece]) for piece in self._pieces(self._group)]
        return torch.cat(pieces, 1).flatten(1)

    def add(self, out: Tensor, packets: Tensor, weight: float) -> None:
        """out += weight sum(packets), which have the shape (local nodes, packets, bytes)."""
        out, blocks = self._in_blocks(out), packets.unflatten(2, (self._blocks, -1)).transpose(1, 2)
        # A packet's entry is decoded into five numbers' worth of indices and values.
        for piece in self._pieces(5 * packets.shape[1]):
            codes = blocks[:, piece, :, _SCALE_BYTES:].to(torch.int32).contiguous()
            scales = blocks[:, piece, :, :_SCALE_BYTES].flatten().clone().view(torch.bfloat16)
            scales = scales.to(out.dtype).view(*codes.shape[:3], 1) * weight
            places = self._place_of.index_select(0, codes.view(-1)).view_as(codes)
            levels = self._level_of.index_select(0, codes.view(-1)).view_as(codes)
            out[:, piece].scatter_add_(2, places, levels.mul_(scales))

    def _take(self, values: Tensor) -> Tensor:
        # The bits of a float without its sign order as its size does. With the place in the
        # lowest of them, amax finds it several times sooner than argmax would.
        keys = values.float().view(torch.int32).bitwise_and(0x7FFFFF80).bitwise_or_(self._places)
        places = keys.amax(2, keepdim=True).bitwise_and_(0x7F).long()
        chosen = values.gather(2, places)

        # With many levels the top one is the block's largest entry; with one, a typical entry.
        sizes = chosen.abs()
        largest = sizes.amax(3, keepdim=True).clamp_(1e-30, 1e38)
        sizes.div_(largest).clamp_(1e-10, 1)
        typical = sizes.square().sum(3, keepdim=True).div_(sizes.sum(3, keepdim=True))
        top = largest.lerp(largest * typical, 1 / self._levels)
        scales = top.div_(self._levels).bfloat16()

        levels = chosen.div_(scales).round_().clamp_(-self._levels, self._levels)
        values.scatter_add_(2, places, levels * -scales)
        codes = levels.addcmul(levels.sign(), places, value=self._levels).to(torch.int8)
        return torch.cat([scales.view(torch.uint8), codes.view(torch.uint8)], 3).squeeze(2)

    def _in_blocks(self, values: Tensor) -> Tensor:
        block = self._group * self._groups
        shape = self._rows, self._blocks, self._group, self._groups
        return values.as_strided(shape, (self._blocks * block, block, self._groups, 1))

    def _pieces(self, scratch_a_group: int) -> list[slice]:
        room = max(_PIECE_ENTRIES, self._width // _MOST_PIECES)
        step = max(room // (scratch_a_group * self._groups), 1)
        return [slice(start, start + step) for start in range(0, self._blocks, step)]
