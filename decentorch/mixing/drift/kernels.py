"""The work on packets as torch operations, on any device. It defines what a packet holds.

x is the parameters, z the shared model, and r(z) the shared model rounded to the type of x. The
drift is x - r(z), so that rounding is never taken for an update. Both have a row for each local
node. A code is 0 or ±(place * levels + level), and stands for level * scale at that place.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from decentorch.mixing.drift.blocks import LANES, SCALE_BYTES, Blocks, Piece
from decentorch.mixing.flat import beside
from decentorch.mixing.slots import CACHED_ENTRIES
from decentorch.mixing.sparse.packets import from_bytes, to_bytes

# A key is a float32's size in its upper 23 bits, then the entry's place, and then its sign.
_SIZE_BITS = 0x7FFFFF00
_GPU_PIECES = 8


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

    A drift that is not finite becomes 0. The packet stays in the drift until `add` removes it.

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
        index, is_held = blocks.locate(piece, places)
        own, shared = (each.index_select(1, index.view(-1)) for each in (x, z))
        bits = _drift(own, shared).float().view(torch.int32).view(len(x), *index.shape)
        keys = (bits < 0).int().add_(2 * places).add_(bits.bitwise_and_(_SIZE_BITS))
        keys = keys.mul_(is_held).amax(1)
        if combine is not None:
            combine(keys)
        scale, codes[:, piece.codes] = _encode(blocks.levels, piece, keys)
        scales[:, SCALE_BYTES * piece.blocks.start : SCALE_BYTES * piece.blocks.stop] = scale
    return packets


def add(
    blocks: Blocks, x: Tensor, z: Tensor, offsets: Tensor | None, packets: Tensor, weights: Tensor
) -> None:
    """Apply packets p of shape (rows, packets, bytes), one after the other.

        z <- z + a p,    drift <- drift - b p,    offsets <- offsets + c p

    `weights` has the shape (rows, packets, 3, parameters), and holds a, b and c. Whatever is not
    finite in a packet, or lies outside its parameter, counts as 0.
    """
    scales = from_bytes(packets[..., : SCALE_BYTES * blocks.count]).to(z.dtype)
    codes = packets[..., SCALE_BYTES * blocks.count :].view(torch.int8)
    for piece in blocks.pieces(x, 1):
        for number in range(packets.shape[1]):
            code = codes[:, number, piece.codes].long()
            places = (code.abs() - 1).clamp_(min=0).div_(blocks.levels, rounding_mode="floor")
            index, is_held = blocks.locate(piece, places)
            is_held &= places < blocks.group
            index = blocks.locate(piece, places * is_held)[0]
            level = (code - code.sign() * places * blocks.levels) * is_held
            values = level * scales[:, number, piece.blocks].index_select(1, piece.block)
            changes = weights[:, number].index_select(2, piece.parameter) * values[:, None]
            to_shared, from_drift, to_offsets = changes.nan_to_num_(0, 0, 0).unbind(1)
            old = z.gather(1, index)
            z.scatter_add_(1, index, to_shared)
            moved = _drift((old + to_shared).to(x.dtype), old)
            x.scatter_add_(1, index, moved.sub_(from_drift).to(x.dtype))
            if offsets is not None:
                offsets.scatter_add_(1, index, to_offsets)


def _drift(x: Tensor, z: Tensor) -> Tensor:
    return x.to(z.dtype) - z.to(x.dtype)


def _shrink(blocks: Blocks, x: Tensor, z: Tensor, keep: Tensor, decay: Tensor) -> None:
    starts, width = beside(x, torch.from_numpy(blocks.spans[:, 0].copy())), x.shape[1]
    step = max(CACHED_ENTRIES // len(x) if x.is_cpu else -(-width // _GPU_PIECES), 1)
    for start in range(0, width, step):
        own, shared = x[:, start : start + step], z[:, start : start + step]
        entries = torch.arange(start, start + own.shape[1], device=x.device)
        parameter = torch.searchsorted(starts, entries, right=True, out_int32=True).sub_(1)
        drift = _drift(own, shared).mul_(keep).nan_to_num_(0, 0, 0)
        shared.mul_(decay.index_select(1, parameter))
        own.copy_(drift.add_(shared.to(x.dtype)))


def _encode(levels: int, piece: Piece, keys: Tensor) -> tuple[Tensor, Tensor]:
    """Each block's scale and each group's code, as bytes, from the key of its largest entry."""
    sizes = (keys & _SIZE_BITS).view(torch.float32).clamp_(max=1e30)
    table = sizes.new_zeros(len(sizes), (piece.blocks.stop - piece.blocks.start) * LANES)
    table = table.index_copy_(1, piece.cell, sizes).view(len(sizes), -1, LANES)
    largest = table.amax(2).clamp_(min=1e-30)
    # Whole numbers up to 256 add up exactly, in whichever order a device takes them.
    whole = table.div_(largest[..., None]).mul_(256).floor_()
    typical = whole.square().sum(2).div_(whole.sum(2).clamp_(min=1))
    # With many levels the top one is the block's largest entry, and with one a typical entry.
    share = typical.mul_(1 / (256 * levels**2)).add_((levels - 1) / levels**2)
    scales = largest.mul_(share).clamp_(min=1e-30).bfloat16()
    level = sizes.div_(scales.float().index_select(1, piece.block)).round_().clamp_(max=levels)
    code = (level > 0) * (level.int() + ((keys >> 1) & 0x7F) * levels) * (1 - 2 * (keys & 1))
    return to_bytes(scales), code.to(torch.int8).view(torch.uint8)
