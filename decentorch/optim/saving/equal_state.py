"""Making the inner optimizer's state equal on all ranks. All ranks must call these functions."""

import json
import zlib
from collections.abc import Collection
from typing import cast

import torch
from torch import Tensor
from torch.optim import Optimizer

from decentorch._torch import is_composite, local, plain_parts
from decentorch.comm import Communicator
from decentorch.comm.base import mean_bytes
from decentorch.optim.model.comparing import are_unequal, copy_from_node_0
from decentorch.optim.model.inner import parameters_of
from decentorch.optim.saving import inner_state

# The keys of a parameter group that each rank's own lr scheduler sets.
SCHEDULED = "lr", "initial_lr", "max_lr", "min_lr"


def average(optimizer: Optimizer, network: Communicator) -> int:
    """Average the optimizer's state over the nodes, and return the bytes sent.

    Equal gradients then keep the nodes' models equal. State that only some nodes have for a
    parameter is dropped. State that cannot be averaged, such as 8-bit codes with their scales or a
    step size stored in a group, is broadcast from node 0.
    """

    def tensors_of(parameter: Tensor) -> list[Tensor]:
        values = (value for _, value in sorted(optimizer.state.get(parameter, {}).items()))
        tensors = (local(each) for each in values if isinstance(each, Tensor))
        return [t for t in tensors if t.is_floating_point() and (t.dim() or not network.stacked)]

    parameters, sent = parameters_of(optimizer), 0
    counts = torch.tensor([[len(tensors_of(each)) for each in parameters]], device="cpu")
    unequal = are_unequal(counts.repeat(len(network.nodes), 1), network)
    for parameter in (each for each, differs in zip(parameters, unequal, strict=True) if differs):
        optimizer.state.pop(parameter, None)
    averaged = [tensor for each in parameters for tensor in tensors_of(each)]
    is_rebuilt = not (network.stacked or network.shards or any(map(is_composite, averaged)))
    states = (optimizer.state.get(each, {}).values() for each in parameters)
    tensors = (local(each) for own in states for each in own if isinstance(each, Tensor))
    parts = [part for each in tensors for part in plain_parts(each) if part.dim()]
    if not is_rebuilt and not all(each.is_floating_point() or each.is_complex() for each in parts):
        return copy_from_node_0(parts, network)
    if is_rebuilt and _has_more_than(averaged, optimizer, network):
        return copy_from_first(optimizer, network, keep=SCHEDULED)
    for tensor in filter(Tensor.numel, averaged):
        rows = network.rows_of(tensor, "the optimizer's state")
        tensor.copy_(network.mean(rows).expand_as(rows).reshape(tensor.shape))
        sent += mean_bytes(rows, network.size)
    return sent


def copy_from_first(optimizer: Optimizer, network: Communicator, keep: Collection[str] = ()) -> int:
    """Broadcast node 0's state and group settings except those in `keep`. Return the bytes sent."""
    description, tensors = inner_state.describe(optimizer)
    text = bytearray(json.dumps(description).encode())
    network.broadcast(length := torch.tensor([[len(text)]], device="cpu"))
    text = text[: int(length)].ljust(int(length))
    network.broadcast(torch.frombuffer(text, dtype=torch.uint8)[None])
    if network.rank:
        kept = [{k: group[k] for k in keep if k in group} for group in optimizer.param_groups]
        tensors = cast(list[Tensor], inner_state.rebuild(optimizer, json.loads(text)))
        for group, own in zip(optimizer.param_groups, kept, strict=True):
            group.update(own)
    return len(text) + copy_from_node_0(tensors, network)


def _has_more_than(averaged: list[Tensor], optimizer: Optimizer, network: Communicator) -> bool:
    """Return whether any node's state has tensors beyond `averaged`, or differing scalars."""
    description, tensors = inner_state.describe(optimizer)
    groups = [{k: v for k, v in g.items() if k not in SCHEDULED} for g in description["groups"]]
    scheduled = [group.get(name) for group in optimizer.param_groups for name in SCHEDULED]
    has_more = bool(set(tensors) - {*averaged, *scheduled})
    digest = zlib.crc32(json.dumps([description["state"], groups, has_more]).encode())
    return are_unequal(torch.tensor([[digest]], device="cpu"), network)[0] or has_more
