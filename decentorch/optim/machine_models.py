"""The model of a machine with several ranks, which hold either full copies or shards of it."""

import copy
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from decentorch import _torch
from decentorch._torch import local
from decentorch.comm.open import OpenNetwork
from decentorch.comm.open.handover import Snapshot
from decentorch.comm.open.machine import Machine
from decentorch.comm.stats import Stats
from decentorch.errors import UsageError
from decentorch.mixing.flat import Flat, Scale
from decentorch.optim import mean_model
from decentorch.optim.model.inner import parameters_of, takes_two_passes
from decentorch.optim.model.order import groups_of
from decentorch.optim.model.parameters import describe_layout
from decentorch.optim.model.sharding import is_sharded, shard_in
from decentorch.optim.saving import snapshots
from decentorch.optim.step.replica import TorchReplica
from decentorch.optim.streaming.runtime import StreamRuntime
from decentorch.runtime.base import Runtime
from decentorch.runtime.first_rank import MachineModel, MachineRuntime


def runtime_on(
    network: OpenNetwork, runtime: Runtime, inner: Optimizer, setup: dict[str, str]
) -> Runtime:
    """Return the runtime to use on this machine, wrapping `runtime` if its ranks need that.

    This also edits `setup`, so that machines match however they shard the model.
    """
    if network.follows_examples:
        setup["pace"] = "each machine's own"
    if (machine := network.machine) is None:
        return runtime
    machine.use_device(parameters_of(inner)[0].device)
    if runtime.plan.probes or takes_two_passes(inner):
        raise UsageError(
            "This method takes several gradients in a step, and only a machine's first rank "
            "steps. Start one process on each machine, or use another, such as SparseRelay."
        )
    if network.shards is not None:
        setup["model"] = describe_layout(parameters_of(whole_copy_of(inner, "meta")))
    if isinstance(runtime, StreamRuntime):
        return runtime
    if network.shards is None:
        return MachineRuntime(runtime, lambda own: Copies(own, inner, machine))
    if not runtime.is_asynchronous:
        raise UsageError(
            "A machine gathers its shards between two steps, for rounds that run in the "
            "background. Add asynchronous=True."
        )
    return MachineRuntime(runtime, lambda own: Gathered(own, inner, machine, network))


class Copies(MachineModel):
    """A model of which each of the machine's ranks holds a full copy.

    The ranks have the same gradient, so only the first one steps and broadcasts its parameters.
    """

    def __init__(self, own: TorchReplica, inner: Optimizer, machine: Machine) -> None:
        self.whole, self._own, self._inner, self._machine = own, own, inner, machine

    def share(self, is_start: bool = False) -> None:
        if is_start:  # Frozen parameters too.
            self._own.share_start(self._machine, broadcast=True)
        for part in self._own.read():
            self._machine.broadcast(part)
        if self._machine.rank:
            self._own.write_back()
            self._inner.state.clear()  # Loading a checkpoint may have filled it.
            _torch.mark_stepped(self._inner)

    def part_of(self, model: Flat | None) -> Flat:
        own = self._own.layout.flat.values.zeros_like()
        for part in own if model is None else own.copy_(model):
            self._machine.broadcast(part)
        return own


class Gathered(TorchReplica, MachineModel):
    """A sharded model, gathered into the first rank's host memory for that rank's runtime.

    Each rank steps its own shard. The shards are gathered only for an exchange, one parameter at
    a time. The inner optimizer's state stays in shards, so it is not handed to other machines.
    """

    def __init__(
        self, own: TorchReplica, inner: Optimizer, machine: Machine, network: OpenNetwork
    ) -> None:
        self.whole, self._own, self._sharded, self._machine = self, own, inner, machine
        mirror = whole_copy_of(inner, "meta" if machine.rank else "cpu")
        self._wholes = dict(zip(parameters_of(inner), parameters_of(mirror), strict=True))
        # Scheduler states received from a peer, to be applied in the next step.
        self._schedules: dict[str, Any] | None = None
        self._was_read = False
        tasks = self._gather, self._scatter, self._step, self._is_written
        machine.tasks = {task.__name__: task for task in tasks}
        own.begin_exchange(None)
        self._gather(everything=True)
        if not machine.rank:
            super().__init__(mirror, network, Stats(), None, None, holds_frozen=False)

    def share(self, is_start: bool = False) -> None:
        _torch.mark_stepped(self._sharded)

    def part_of(self, model: Flat | None) -> Flat:
        flat = self._own.layout.flat
        parts = flat.values.precise_zeros()
        wholes = [None] * len(flat.parameters) if model is None else self.layout.flat.views(model)
        for parameter, whole, shard in zip(flat.parameters, wholes, flat.views(parts), strict=True):
            self._spread(parameter, whole, shard)
        return parts

    # Called by the training thread on the first rank.

    def read(self) -> Flat:
        self._machine.order("_gather")
        self._was_read = True
        return super().read()

    def write_back(self) -> None:
        if self._was_read:
            super().write_back()
            self._machine.order("_scatter")
        self._was_read = False

    def change_between_steps(self, change: Callable[[Flat], None]) -> None:
        if not self._machine.order("_is_written"):
            change(self.read())
            self.write_back()

    def restore(self, snapshot: Snapshot) -> None:
        snapshots.restore(self.inner, Snapshot(snapshot.header | {"state": []}, snapshot.tensors))
        self._machine.order("_scatter", True, snapshot.header["groups"])

    def descend(
        self,
        direction: Flat | None = None,
        scale: Scale = 1,
        *,
        gain: Scale = 1,
        consume: bool = False,
    ) -> None:
        schedules, self._schedules, self._was_read = self._schedules, None, False
        self._machine.order("_step", schedules)

    def begin_exchange(self, recent: Flat | None) -> None:
        """Do nothing: each rank's own `Guard` checks its shard for non-finite values."""

    # Called by the background communication thread, which must not run collectives.

    def snapshot(self) -> Snapshot:
        header, tensors = super().snapshot()
        return Snapshot(header | {"groups": snapshots.settings_of(self._sharded)}, tensors)

    def schedules(self) -> dict[str, Any]:
        return self._own.schedules()

    def follow_schedules(self, theirs: dict[str, Any]) -> None:
        self._schedules = theirs

    # Run on all of the machine's ranks when the first rank calls `Machine.order`.

    def _gather(self, everything: bool = False) -> None:
        for parameter in self._chosen(everything):
            whole = local(parameter).new_zeros(parameter.shape)
            if is_sharded(parameter) or not self._machine.rank:
                shard_in(whole, parameter).copy_(local(parameter).detach())
            self._machine.all_reduce(whole, "sum")
            if not self._machine.rank:
                self._wholes[parameter].data.copy_(whole)

    def _scatter(self, everything: bool = False, settings: Any = None) -> None:
        mean_model.finish_uploads(self._chosen(everything))
        for parameter in self._chosen(everything):
            self._spread(parameter, self._wholes[parameter].data, local(parameter).data)
        if settings is not None:
            snapshots.restore_settings(self._sharded, settings)
        self._own.read()
        self._own.write_back()
        self._own.layout.flat.note()

    def _step(self, schedules: dict[str, Any] | None) -> None:
        if schedules is not None:
            self._own.follow_schedules(schedules)
        self._own.descend()
        self._own.write_back()

    def _is_written(self) -> bool:
        flat = self._own.layout.flat
        written = torch.tensor([flat.have_changed()], device="cpu").int()
        self._machine.all_reduce(written, "max")
        return bool(written)

    def _chosen(self, everything: bool) -> Sequence[Tensor]:
        return list(self._wholes) if everything else self._own.layout.flat.parameters

    def _spread(self, parameter: Tensor, whole: Tensor | None, shard: Tensor) -> None:
        buffer = shard.new_empty(parameter.shape)
        if whole is not None and not self._machine.rank:
            buffer.copy_(whole)
        self._machine.broadcast(buffer)
        shard.copy_(shard_in(buffer, parameter))


def whole_copy_of(inner: Optimizer, device: str) -> Optimizer:
    """Return a stateless copy of `inner` whose parameters are uninitialized and unsharded."""

    def whole(parameter: Tensor) -> Tensor:
        values = torch.empty(parameter.shape, dtype=parameter.dtype, device=device)
        return nn.Parameter(values, parameter.requires_grad)

    mirror = copy.copy(inner)
    pairs = zip(inner.param_groups, groups_of(inner), strict=True)
    mirror.param_groups = [group | {"params": [*map(whole, own)]} for group, own in pairs]
    mirror.state = defaultdict(dict)
    return mirror
