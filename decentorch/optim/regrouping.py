"""A wrapper on an open network: each view runs the algorithm afresh, on those present."""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from decentorch.comm.open import OpenNetwork
from decentorch.comm.open.connections import Connections
from decentorch.comm.open.handover import Snapshot
from decentorch.comm.open.view_group import ViewGroup
from decentorch.comm.open.views import STEP, ViewChangedError
from decentorch.errors import PeerError, TopologyError
from decentorch.optim.wrapper import parameters_of
from decentorch.topology import Topology
from decentorch.topology.families import complete
from decentorch.topology.subsets import stand_ins

if TYPE_CHECKING:
    from decentorch.optim.base import DecentralizedOptimizer

# No optimizer keeps more than this many float64 numbers for each parameter.
_MOST_STATE = 8


class Regrouping:
    """A round that a change cuts short is undone, so nothing is half counted."""

    def __init__(self, opt: DecentralizedOptimizer, network: OpenNetwork, given: Topology) -> None:
        self._opt, self._network, self._given = opt, network, given
        self._before = opt._parameters.values.zeros_like()
        self._links: Connections | None = None
        self._can_step = False
        sizes = [each.numel() + 1 for each in opt._parameters.parameters]
        network.enter(self._pack, 16 * _MOST_STATE * sum(sizes), opt._broadcast_init)
        self._take_snapshot()

    @property
    def is_exchanging(self) -> bool:
        return self._can_step and self._links is not None and not self._links.is_cut

    def step(self) -> None:
        opt, network = self._opt, self._network
        with network.stepping(opt.round):
            links = network.current_links((opt.round, STEP))
            if self._take_snapshot():  # The step's gradient belongs to the model before.
                return
            self._before.copy_(opt._parameters.values)
            try:
                # Those that were behind at the change have to let their rounds pass.
                if opt.round >= links.view.start[0] and self._prepare(links):
                    opt._update()
            except ViewChangedError:
                opt._parameters.values.copy_(self._before)
            opt.round += 1
            network.move_to(opt.round)
            network.current_links((opt.round, 0))
            self._take_snapshot()

    def _prepare(self, links: Connections) -> bool:
        if links is not self._links:
            self._links, self._can_step = links, False
            try:
                self._start(links)
                self._can_step = True
            except TopologyError as error:
                logging.getLogger("decentorch").warning(
                    "Rank %d cannot train until more peers are back: %s", links.own.rank, error
                )
        return self._can_step

    def _start(self, links: Connections) -> None:
        opt, members = self._opt, links.view.members
        ranks = [member.rank for member in members]
        if opt._keeps_node_numbers:
            nodes, topology = dict(zip(ranks, members, strict=True)), opt.topology
            if len(ranks) < topology.size:
                topology = complete(topology.size).with_churn({0: ranks})
        else:
            nodes = dict(enumerate(members))
            topology = next(filter(None, map(self._if_usable, stand_ins(self._given, ranks))))
        view_group = ViewGroup(links, nodes, topology)
        opt._network = replace(opt._network, communicator=view_group)
        opt._start_at(opt.round, topology)

    def _if_usable(self, topology: Topology) -> Topology | None:
        with suppress(TopologyError):
            chosen, kind = self._opt._choose(topology)
            chosen.require(topology.size, kind)
            return chosen
        return None

    def _pack(self) -> Snapshot:
        opt, entries = self._opt, []
        tensors = list(opt._parameters.values)
        for index, parameter in enumerate(parameters_of(opt.optimizer)):
            for name, value in opt.state.get(parameter, {}).items():
                if isinstance(value, Tensor):
                    entries.append([index, name, {"tensor": len(tensors), "cpu": value.is_cpu}])
                    tensors.append(value.to_dense())
                elif isinstance(value, int | float | None):
                    entries.append([index, name, value])
        groups = [_numbers_of(group) for group in opt.param_groups]
        return Snapshot({"round": opt.round, "groups": groups, "state": entries}, tensors)

    @torch.no_grad()
    def _take_snapshot(self) -> bool:
        opt, snapshot = self._opt, self._network.snapshot
        if snapshot is None:
            return False
        try:
            self._unpack(*snapshot)
        except (LookupError, TypeError, ValueError, RuntimeError) as error:
            raise PeerError(f"A peer's state does not fit this optimizer: {error!r}.") from error
        self._network.snapshot = None
        self._network.move_to(opt.round)
        opt._parameters.note_versions()
        return True

    def _unpack(self, note: dict[str, Any], tensors: list[Tensor]) -> None:
        opt, parameters = self._opt, parameters_of(self._opt.optimizer)
        for part, theirs in zip(opt._parameters.values, tensors, strict=False):
            part.copy_(theirs.view(part.shape))
        opt.state.clear()
        for index, name, value in note["state"]:
            if isinstance(value, dict):
                tensor, own = tensors[value["tensor"]], parameters[index]
                if tensor.shape == own.shape and tensor.dim():  # In the parameter's memory order.
                    value = torch.empty_like(own, dtype=tensor.dtype).copy_(tensor)
                else:
                    value = tensor.to("cpu" if value["cpu"] else own.device)
            opt.state[parameters[index]][name] = value
        for group, numbers in zip(opt.param_groups, note["groups"], strict=True):
            for name, value in numbers.items():
                if isinstance(group.get(name), Tensor):
                    group[name].fill_(value)
                else:
                    group[name] = tuple(value) if isinstance(value, list) else value
        opt.round = int(note["round"])


def _numbers_of(group: dict[str, Any]) -> dict[str, Any]:
    """The settings that a scheduler may have moved, such as lr and Adam's betas."""
    numbers: dict[str, Any] = {}
    for name, value in group.items():
        if isinstance(value, float) or (isinstance(value, Tensor) and value.numel() == 1):
            numbers[name] = float(value)
        elif isinstance(value, tuple) and all(isinstance(each, float) for each in value):
            numbers[name] = list(value)
    return numbers
