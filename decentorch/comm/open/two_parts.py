"""A state transfer in two parts: a bfloat16 snapshot sent during training, and then an update.

If the snapshot arrived quickly, the update is simply the new state. If it was slow, the update is
the model's change since the snapshot, quantized to 4 bits per element, and the inner optimizer
keeps the snapshot's older state.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from decentorch.comm.open.handover import DTYPES, Snapshot, copied

_BLOCK, _LEVELS = 128, 7
_PIECE = 2**20
# The header keys that describe the tensors.
_OF_THE_TENSORS = "state", "inner", "frozen", "dtypes"


def rough(snapshot: Snapshot) -> Snapshot:
    """Return a bfloat16 copy. Integer, frozen and small tensors (Adam's step) stay exact."""

    def dtype_of(tensor: Tensor) -> torch.dtype:
        is_wide = tensor.is_floating_point() and tensor.itemsize > 2 and tensor.numel() > _BLOCK
        return torch.bfloat16 if is_wide else tensor.dtype

    header, tensors = copied(snapshot, dtype_of)
    return Snapshot(header | {"dtypes": [str(each.dtype) for each in snapshot.tensors]}, tensors)


def update_for(old: Snapshot, new: Snapshot, is_slow: bool) -> Snapshot:
    if not is_slow:
        frozen, empty = set(new.header["frozen"]), torch.empty(0, device="cpu")
        kept = [empty if index in frozen else each for index, each in enumerate(new.tensors)]
        return Snapshot(new.header, kept)
    pairs = zip(_model(old), _model(new), strict=True)
    changes = [part for a, b in pairs for part in _rounded(old.tensors[a], new.tensors[b])]
    return Snapshot(new.header | {key: old.header[key] for key in _OF_THE_TENSORS}, changes)


def updated(old: Snapshot, update: Snapshot, is_slow: bool) -> Snapshot:
    """Apply `update` to `old`, overwriting it. The result is bit-identical on all machines."""
    if not is_slow:
        frozen = set(update.header["frozen"])
        tensors = [old.tensors[i] if i in frozen else new for i, new in enumerate(update.tensors)]
        return Snapshot(update.header, tensors)
    for index, name in enumerate(update.header["dtypes"]):
        if DTYPES[name].is_floating_point:
            old.tensors[index] = old.tensors[index].to(DTYPES[name])
    for index, scales, codes in zip(
        _model(old), update.tensors[::2], update.tensors[1::2], strict=True
    ):
        _add(old.tensors[index], scales, codes)
    return Snapshot(update.header, old.tensors)


def _model(snapshot: Snapshot) -> list[int]:
    others = {*snapshot.header["frozen"], *snapshot.header["inner"]}
    return [index for index in range(len(snapshot.tensors)) if index not in others]


def _real(tensor: Tensor) -> Tensor:
    return (torch.view_as_real(tensor) if tensor.is_complex() else tensor).reshape(-1)


def _rounded(old: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    """Quantize new - old to 4 bits. Return one scale per block, and the codes, two per byte."""
    scales, codes = [], []
    for before, after in zip(
        _real(old).split(_PIECE), _real(new.detach()).split(_PIECE), strict=True
    ):
        wide = torch.promote_types(after.dtype, torch.float32)
        change = (after.to("cpu", wide) - before.to(wide)).float()
        blocks = pad(change, (0, -len(change) % _BLOCK)).view(-1, _BLOCK)
        scales.append(scale := (blocks.abs().amax(1, keepdim=True) / _LEVELS).bfloat16())
        levels = (blocks / scale).nan_to_num_(0).round_().clamp_(-_LEVELS, _LEVELS)
        pairs = levels.add_(_LEVELS).to(torch.uint8).view(-1, 2)
        codes.append(pairs[:, 0] * 16 + pairs[:, 1])
    return torch.cat(scales), torch.cat(codes)


def _add(old: Tensor, scales: Tensor, codes: Tensor) -> None:
    pieces = _real(old).split(_PIECE), scales.split(_PIECE // _BLOCK), codes.split(_PIECE // 2)
    for before, scale, pairs in zip(*pieces, strict=True):
        levels = torch.stack([pairs // 16, pairs % 16], 1).float().sub_(_LEVELS)
        change = levels.view(-1, _BLOCK).mul_(scale).view(-1)[: len(before)]
        before.copy_(before.to(torch.promote_types(before.dtype, torch.float32)) + change)
