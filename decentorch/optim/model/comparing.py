"""Finding the tensors that differ between nodes, by checksums computed on the tensors' device."""

from collections.abc import Sequence

import torch
from torch import Tensor

from decentorch._torch import local
from decentorch.comm import Communicator
from decentorch.comm.base import broadcast_bytes

_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32}
_PIECE, _MIXER = 2**14, 6364136223846793005


def checksums(tensors: Sequence[Tensor], communicator: Communicator | None = None) -> Tensor:
    """Return int64 checksums of shape (local nodes, tensors). Each depends on every bit."""
    sums = []
    for tensor in map(local, tensors):
        rows = tensor.detach().reshape(1, -1)
        if communicator is not None:
            rows = communicator.rows_of(tensor, "a parameter")
        bits = (
            rows.contiguous().view(torch.uint8).view(_INTEGERS.get(rows.itemsize, torch.int32))
            if rows.numel()
            else rows.long()
        )
        total = bits.new_zeros(len(bits), dtype=torch.int64)
        for piece in bits.split(_PIECE, dim=1):
            # A different odd factor per position detects swapped entries and changes that cancel.
            factors = torch.arange(piece.shape[1], device=piece.device).mul_(2).add_(1).pow_(3)
            total = total * _MIXER + piece.long().mul(factors).sum(1)
        sums.append(total)
    return torch.stack([each.to(sums[0].device) for each in sums], dim=1).cpu()


def are_unequal(numbers: Tensor, communicator: Communicator) -> list[bool]:
    """Return whether each column of integers differs between nodes. All ranks must call it."""
    communicator.all_reduce(extremes := torch.cat([numbers, ~numbers], dim=1), "max")
    high, low = extremes[0].view(2, -1)
    return (high != ~low).tolist()


def differing(tensors: Sequence[Tensor], communicator: Communicator) -> list[Tensor]:
    """Return the tensors that are not equal on all nodes. All ranks must call it."""
    if not tensors or communicator.is_alone:
        return []
    flags = are_unequal(checksums(tensors, communicator), communicator)
    return [each for each, differs in zip(tensors, flags, strict=True) if differs]


def copy_from_node_0(tensors: Sequence[Tensor], communicator: Communicator) -> int:
    """Broadcast `tensors` from node 0, and return the bytes sent. All ranks must call it."""
    sent = 0
    for tensor in filter(Tensor.numel, map(local, tensors)):
        rows = communicator.rows_of(tensor, "a parameter")
        rows = rows.clone(memory_format=torch.contiguous_format)
        communicator.broadcast(rows.view(torch.uint8))  # Not every backend takes every dtype.
        tensor.data.copy_(rows.view(tensor.shape))  # A backward pass may be pending.
        sent += broadcast_bytes(rows, communicator.size)
    return sent
