"""The reference implementation of packet encoding and decoding, in torch ops for any device.

x is the parameters, z the shared model, and r(z) the shared model rounded to the type of x. The
drift is x - r(z), so that rounding is never taken for an update. Both have a row for each local
node. A code is 0 or ±(place * levels + level), and means level * scale at index `place` of a group.
Padding between parameters is never sent, and stays 0 if it is 0.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from decentorch.mixing.drift.blocks import LANES, SCALE_BYTES, Blocks, Piece
from decentorch.mixing.flat import beside
from decentorch.mixing.slots import CACHED_ENTRIES
from decentorch.mixing.sparse.packets import from_bytes, to_bytes

# A key is an int32 that sorts by magnitude. From the top, it holds the upper 23 bits of a float32's
# absolute value, the entry's index in its group, and its sign.
_SIZE_BITS = 0x7FFFFF00


def take(
    blocks: Blocks,
    x: Tensor,
    z: Tensor,
    keep: Tensor,
    decay: Tensor,
    combine: Callable[[Tensor], None] | None = None,
) -> Tensor:
    """Shrink the drift and the shared model, and return a packet of the drift for each row.

        d = keep (x - r(z)),    z <- decay z,    x <- r(z) + d

    Non-finite drift becomes 0. The packet's entries stay in the drift until `add` removes them.

    Args:
        keep: A column with a factor for each row.
        decay: A factor for each row and parameter.
        combine: Replaces int32 keys with their maximum over the ranks that share these rows.
    """
    _shrink(blocks, x, z, keep, decay)
    packets = x.new_empty(len(x), blocks.nbytes, dtype=torch.uint8)
    scales, codes = packets.split([SCALE_BYTES * blocks.count, blocks.codes], 1)
    places = torch.arange(blocks.group, dtype=torch.int32, device=x.device)[:, None]
    for piece in blocks.pieces(x, blocks.group):
        keys = _largest(blocks, piece, x, z, places)
        if combine is not None:
            combine(keys)
        scales[:, piece.scales], codes[:, piece.codes] = _encode(blocks.levels, piece, keys)
    return packets


def add(
    blocks: Blocks, x: Tensor, z: Tensor, offsets: Tensor | None, packets: Tensor, weights: Tensor
) -> None:
    """Apply packets p of shape (rows, packets, bytes), one after the other.

        z <- z + a p,    drift <- drift - b p,    offsets <- offsets + c p

    `weights` has the shape (rows, packets, 3, parameters), and holds a, b and c. Whatever is not
    finite in a packet, or lies outside its parameter, counts as 0.
    """
    if not x.shape[1]:
        return
    packets, meanings = packets.expand(len(x), -1, -1), beside(x, blocks.meanings)
    for piece in blocks.pieces(x, 1):
        # For a small model the overhead per operation dominates, so decode its packets as a batch.
        at_once = max(CACHED_ENTRIES // (8 * len(x) * len(piece.cell)), 1) if x.is_cpu else 1
        for start in range(0, packets.shape[1], at_once):
            some = slice(start, start + at_once)
            index, changes = _decode(blocks, piece, meanings, packets[:, some], weights[:, some])
            for each in zip(index.unbind(1), changes.unbind(1), strict=True):
                _apply(x, z, offsets, *each)


def _rounded(z: Tensor, like: Tensor) -> Tensor:
    return z if z.dtype == like.dtype else z.to(like.dtype).to(z.dtype)


def _shrink(blocks: Blocks, x: Tensor, z: Tensor, keep: Tensor, decay: Tensor) -> None:
    for entries, parameter in blocks.stretches(x):
        own, shared = x[:, entries], z[:, entries]
        drift = (own - _rounded(shared, x)).mul_(keep).nan_to_num_(0, 0, 0)
        shared.mul_(decay.index_select(1, parameter))
        own.copy_(drift.add_(_rounded(shared, x)))


def _largest(blocks: Blocks, piece: Piece, x: Tensor, z: Tensor, places: Tensor) -> Tensor:
    """Return the key of the largest drift that this rank holds, for each row and group."""
    if not x.shape[1]:
        return places.new_zeros(len(x), len(piece.cell))
    if x.is_cpu and (entries := blocks.entries(piece)):  # Views are much quicker than indices.
        own, shared = (each[:, entries].unflatten(1, (-1, blocks.group, LANES)) for each in (x, z))
        return _keys(own, shared, places).amax(2).flatten(1)
    index, is_held = blocks.locate(piece, places)
    every = index.view(1, -1).expand(len(x), -1)
    own, shared = (each.gather(1, every).view(len(x), *index.shape) for each in (x, z))
    return _keys(own, shared, places).mul_(is_held).amax(1)


def _keys(x: Tensor, z: Tensor, places: Tensor) -> Tensor:
    bits = (x - _rounded(z, x)).float().nan_to_num_(0, 0, 0).view(torch.int32)
    minus_sign = bits >> 31
    return bits.bitwise_and_(_SIZE_BITS).add_(2 * places).sub_(minus_sign)


def _decode(
    blocks: Blocks, piece: Piece, meanings: Tensor, packets: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the buffer index and the changes (a p, b p, c p) for each row, packet and code."""
    codes = packets[..., SCALE_BYTES * blocks.count :][..., piece.codes].long()
    places, level = (each.index_select(0, codes.flatten()).view_as(codes) for each in meanings)
    index, is_held = blocks.locate(piece, places)
    scales = from_bytes(packets[..., piece.scales]).to(weights.dtype)
    values = scales.gather(2, piece.block.expand_as(codes)).mul_(level.mul_(is_held))
    changes = weights.gather(3, piece.parameter.expand(*weights.shape[:3], -1)) * values[:, :, None]
    if not blocks.is_whole:
        # Replace other ranks' codes with a copy of a local one, so that duplicate writes agree.
        own = torch.arange(codes.shape[2], device=codes.device)
        source = own.where(is_held, is_held.int().argmax(2, keepdim=True))
        index = index.gather(2, source)
        changes = changes.gather(3, source[:, :, None].expand_as(changes))
    return index, changes.nan_to_num_(0, 0, 0)


def _apply(x: Tensor, z: Tensor, offsets: Tensor | None, index: Tensor, changes: Tensor) -> None:
    to_shared, from_drift, to_offsets = changes.unbind(1)
    own, shared = x.gather(1, index), z.gather(1, index)
    # x is rebuilt from its drift. Adding z's change to it would round, and so create a drift.
    drift = (own - _rounded(shared, x)).sub_(from_drift)
    z.scatter_(1, index, shared.add_(to_shared))
    moved = drift.add_(_rounded(shared, x)).to(x.dtype).where(to_shared.logical_or(from_drift), own)
    if x.itemsize == 2:  # To scatter half precision, a CPU would copy all of x.
        x, moved = x.view(torch.int16), moved.view(torch.int16)
    x.scatter_(1, index, moved)
    if offsets is not None:
        offsets.scatter_(1, index, offsets.gather(1, index).add_(to_offsets))


def _encode(levels: int, piece: Piece, keys: Tensor) -> tuple[Tensor, Tensor]:
    """Return the bytes of each block's scale and each group's code, given the groups' top keys."""
    sizes = (keys & _SIZE_BITS).view(torch.float32).clamp_(max=1e30)
    table = sizes.new_zeros(len(sizes), (piece.blocks.stop - piece.blocks.start) * LANES)
    table = table.index_copy_(1, piece.cell, sizes).view(len(sizes), -1, LANES)
    largest = table.amax(2).clamp_(min=1e-30)
    # Quantize to integers up to 256, whose sum is exact in any order and so on any device.
    whole = table.div_(largest[..., None]).mul_(256).floor_()
    typical = whole.square().sum(2).div_(whole.sum(2).clamp_(min=1))
    # With many quantization levels, the top level is near the block's largest entry. With a single
    # level, it is a typical entry.
    share = typical.mul_(1 / (256 * levels**2)).add_((levels - 1) / levels**2)
    scales = largest.mul_(share).clamp_(min=1e-30).bfloat16()
    level = sizes.div_(scales.float().index_select(1, piece.block)).round_().clamp_(max=levels)
    code = (level > 0) * (level.int() + ((keys >> 1) & 0x7F) * levels) * (1 - 2 * (keys & 1))
    return to_bytes(scales), code.to(torch.int8).view(torch.uint8)
