"""Copying gradients to and from flat buffers, and averaging and clipping them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from decentorch import _torch
from decentorch._torch import local
from decentorch.comm import Communicator
from decentorch.mixing.flat import Flat, at_least_single
from decentorch.optim.model.parameters import FlatParameters, trained


def of(flat: FlatParameters) -> list[Tensor]:
    """Return this rank's shard of each gradient that is not None."""
    return [local(gradient) for each in flat.parameters if (gradient := each.grad) is not None]


def identity(flat: FlatParameters) -> tuple[list[int], list[int]]:
    """Return a key that changes when any gradient is replaced, cleared or modified in place."""
    gradients = [each.grad for each in flat.parameters if each.grad is not None]
    return list(map(id, gradients)), _torch.versions(gradients)


def gather(flat: FlatParameters, out: Flat) -> Flat:
    """Copy the gradients into `out`, with zeros for missing ones, and return it."""
    for parameter, slot in zip(flat.parameters, flat.views(out), strict=True):
        if (gradient := parameter.grad) is None:
            slot.zero_()
        else:
            slot.copy_(local(gradient).to_dense())
    return out


@contextmanager
def substituted(
    flat: FlatParameters, shown: Flat, is_alone: bool, unused: Sequence[int] | None
) -> Iterator[None]:
    """Set the parameters' gradients to `shown`, and restore the originals on exit."""
    originals = [parameter.grad for parameter in flat.parameters]
    if unused is None:
        pairs = enumerate(zip(originals, flat.views(shown), strict=True))
        unused = [index for index, (own, slot) in pairs if own is None and not slot.any()]
    _show(flat, shown, is_alone)
    for index in unused:
        flat.parameters[index].grad = None
    try:
        yield
    finally:
        for parameter, original in zip(flat.parameters, originals, strict=True):
            parameter.grad = original


def share(flat: FlatParameters, out: Flat, node: Communicator, found_inf: Tensor | None) -> None:
    """Replace the gradients by their mean over this node's ranks, as DDP would."""
    first = gather(flat, out).parts[0][:, :1]
    if found_inf is not None:  # All the ranks of a node must skip together.
        first.masked_fill_(found_inf.to(first.device) > 0, torch.nan)
    for part in out:
        node.average_within_node(part)
    _show(flat, out, is_alone=False)


def clip(flat: FlatParameters, max_norm: float | None, shards: Communicator | None) -> None:
    """Clip each local node's gradient separately, as `clip_grad_norm_` would."""
    if max_norm is None or not (gradients := of(flat)):
        return
    rows, device = flat.values.parts[0].shape[0], gradients[0].device
    matrices = (each.to_dense().reshape(rows, each.numel() // rows) for each in gradients)
    norms = [torch.linalg.vector_norm(m, dim=1, dtype=at_least_single(m.dtype)) for m in matrices]
    total = torch.linalg.vector_norm(torch.stack([norm.to(device) for norm in norms]), dim=0)
    if shards is not None:
        shards.all_reduce(total.square_(), "sum")
        total.sqrt_()
    factor = (max_norm / (total + 1e-6)).clamp(max=1)
    for gradient in gradients:
        shape = [rows, *[1] * (gradient.dim() - 1)] if rows > 1 else []
        gradient.mul_(factor.to(gradient.device).view(shape))


def _show(flat: FlatParameters, shown: Flat, is_alone: bool) -> None:
    # A parameter that this rank did not use may have been used by another.
    expected = set() if is_alone else set(trained(flat.parameters))
    for parameter, slot in zip(flat.parameters, flat.as_gradients(shown), strict=True):
        if parameter.grad is not None or parameter in expected:
            parameter.grad = slot
