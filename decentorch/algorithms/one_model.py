"""The baselines that train a single model: on all nodes at once, or on one at a time."""

from dataclasses import dataclass
from typing import get_args

import torch

from decentorch._state import Stateful, keys
from decentorch.algorithms.base import Algorithm, Limits, Local, Option, Plan
from decentorch.errors import TopologyError
from decentorch.mixing.flat import Flat
from decentorch.mixing.mixers.copying import Copier
from decentorch.mixing.net import Net
from decentorch.topology import Topology
from decentorch.topology.diagnostics import fastest_route
from decentorch.topology.links import Links


@dataclass(frozen=True)
class AllReduce(Algorithm[Net]):
    """Synchronous data parallelism, as in DDP: x <- x + u(mean of g)."""

    def plan(self, topology: Topology) -> Plan:
        return Plan(topology, "row", tracks_gradient=True)

    def init(self, x: Flat, net: Net) -> Net:
        return net

    def step(self, state: Net, x: Flat, local: Local, round: int) -> None:
        # The models must stay equal, so where one node skips its update, all do, as under DDP.
        gradient = local.gradient()
        Flat([gradient.parts[0][:, :1]]).fill_rows_(local.skipping, torch.nan)
        # Dividing first keeps a half-precision sum from overflowing.
        state.all_reduce(gradient.mul_(1 / state.size))
        local.rest(faulty := local.not_finite(gradient))
        local.leave_alone(_unused(state, gradient, local))
        # Zero the NaN that marks a skip: it may lie in padding, which no gradient overwrites.
        local.descend(gradient.fill_rows_(faulty, 0))

    def limits(self) -> Limits:
        reason = "It is the exact baseline: one collective of all nodes, after the backward pass."
        return dict.fromkeys(get_args(Option), reason)


def _unused(net: Net, mean: Flat, local: Local) -> list[int]:
    """Return the indices of the parameters for which no node has a gradient.

    This takes an all-reduce only if some parameter's mean gradient is all zeros.
    """
    matrices = [slot.of(mean) for slot in net.slots]
    # A nonzero first entry rules out nearly every parameter, for one GPU synchronization in all.
    firsts = [each[0].flatten()[:1].any().to(matrices[0].device) for each in matrices]
    doubtful = [index for index, is_set in enumerate(torch.stack(firsts).tolist()) if not is_set]
    if all(matrices[index].any() for index in doubtful):
        return []
    used = torch.tensor(
        [local.has_gradient()] * len(mean.parts[0]), dtype=torch.int32, device="cpu"
    )
    net.context.communicator.all_reduce(used, "max")
    return (used[0] == 0).nonzero()[:, 0].tolist()


class _Tour(Stateful):
    saved = keys(holder="holder", route="route")

    def __init__(self, x: Flat, net: Net) -> None:
        self.topology, self.handover = net.context.topology, Copier(net.context, x)
        self.nodes = torch.tensor(net.context.communicator.nodes, device="cpu")
        self.holder = 0
        # The node that holds the model after each coming communication round, until the next
        # update.
        self.route: list[int] = []


@dataclass(frozen=True)
class IncrementalGradient(Algorithm[_Tour]):
    """One model visits the nodes i = 0, 1, ... in turn: x_{i+1} <- x_i + u_i."""

    def plan(self, topology: Topology) -> Plan:
        if topology.max_delay:
            raise TopologyError("IncrementalGradient does not support delays. Use DTGO or DAERON.")
        return Plan(topology.with_weights("uniform"), "row")

    def init(self, x: Flat, net: Net) -> _Tour:
        return net.keep("tour", _Tour(x, net))

    def prepare(self, state: _Tour, x: Flat, local: Local, round: int) -> None:
        local.rest(state.nodes != (-1 if state.route else state.holder))

    def step(self, state: _Tour, x: Flat, local: Local, round: int) -> None:
        holder, size = state.holder, state.topology.size
        local.descend()
        if not state.route:
            state.route = fastest_route(state.topology, round, holder, (holder + 1) % size)
        state.holder = state.route.pop(0)
        state.handover.copy_along(Links.between(size, [holder], [state.holder]), round)

    def conclude(self, state: _Tour, round: int) -> None:
        """Send the model to node 0, where the next tour starts."""
        state.handover.copy_along(Links.between(state.topology.size, [state.holder], [0]), round)

    def limits(self) -> Limits:
        reason = "Only one node holds the model, so it must pass on whole and must not be lost."
        return dict.fromkeys(get_args(Option), reason)
