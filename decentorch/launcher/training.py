"""Patches for DDP and the optimizers: gradients stay inside a machine, and steps are exchanged."""

import functools
import gc
import inspect
import itertools
import threading
from collections.abc import Callable, Mapping
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.distributed.algorithms.join import Join
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from decentorch import _torch
from decentorch.comm.open.reports import Reports
from decentorch.errors import UsageError
from decentorch.launcher.exchange import Exchange
from decentorch.launcher.group import Group
from decentorch.launcher.world import World
from decentorch.optim.model.inner import parameters_of
from decentorch.optim.model.untrained import usable
from decentorch.optim.stand_in import unscale
from decentorch.sockets.frames import MAX_CHANNELS

NO_DDP = (
    "The script has wrapped no model in DistributedDataParallel, so each machine would train "
    "alone. Start a script that torchrun would run with DDP. With Hugging Face or Accelerate on "
    "CPUs, that takes use_cpu=True or cpu=True."
)
# How many of a model's first forward passes are checked for updates made without an optimizer, and
# how many such updates raise an error.
_WATCHED_PASSES, _MOST_UNSEEN_CHANGES = 256, 2


class Training:
    """The script's DDP models and their optimizers' exchanges."""

    def __init__(self, world: World) -> None:
        self._world, self.has_model, self._made = world, False, itertools.count()
        # In the order of their making, which a set would not keep.
        self._models: WeakKeyDictionary[DistributedDataParallel, None] = WeakKeyDictionary()
        self._reports, self._channels_in_use = Reports(world.rendezvous.client), set[int]()
        self._exchanges: dict[Optimizer, Exchange] = {}
        self._without_ddp: WeakSet[Optimizer] = WeakSet()
        self._retired: WeakSet[Optimizer] = WeakSet()
        self._inside = threading.local()
        # The steps of the first open exchange, counted on through later phases of training.
        self._reported_steps = 0

    def install(self) -> None:
        for owner, name, replacement in (
            (DistributedDataParallel, "__init__", self._wrap_model),
            (DistributedDataParallel, "__getstate__", _state_without_watch),
            (DistributedDataParallel, "__setstate__", self._copy_model),
            (Join, "__init__", _refuse_join),
            (GradScaler, "step", self._scaler_step),
        ):
            setattr(owner, name, _around(getattr(owner, name), replacement))
        _torch.set_default_group_of_ddp(self._world.local_group)
        _torch.wrap_optimizer_steps(lambda step: _torch.never_compiled(_around(step, self._step)))

    def _wrap_model(self, construct: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        call = inspect.signature(construct).bind(*args, **kwargs)
        ddp, module = call.arguments["self"], call.arguments["module"]
        group = call.arguments.get("process_group") or dist.group.WORLD
        if mesh := call.arguments.pop("device_mesh", None):
            group = mesh.get_group(0)
        if not isinstance(group, Group):  # The script keeps it inside this machine by itself.
            construct(*args, **kwargs)
            return
        if group.size() < len(self._world.job.tokens):
            raise UsageError(
                "DDP over only some ranks of several machines is not supported. Give it the world."
            )
        if call.arguments.get("init_sync", True):
            ignored = set(getattr(module, "_ddp_params_and_buffers_to_ignore", ()))
            named = [*module.named_parameters(), *module.named_buffers()]
            tensors = usable(each for name, each in named if name not in ignored)
            self._world.copy_from_rank_0(tensors, "a model")
        call.arguments["process_group"] = self._world.local_group()
        construct(*call.args, **call.kwargs)
        self._watch(ddp)

    def _copy_model(self, restore: Callable[..., None], ddp: Any, state: object) -> None:
        restore(ddp, state)
        self._watch(ddp)

    def _watch(self, ddp: DistributedDataParallel) -> None:
        self._models[ddp] = None
        self.has_model = True
        ddp.register_forward_hook(_ForwardWatch(self._exchanges, self._reports))

    def _step(
        self, step: Callable[..., Any], optimizer: Optimizer, *args: Any, **kwargs: Any
    ) -> Any:
        if getattr(self._inside, "is_stepping", False):
            return step(optimizer, *args, **kwargs)
        if (exchange := self._exchange_of(optimizer)) is None:
            return step(optimizer, *args, **kwargs)
        closure = kwargs.pop("closure", args[0] if args else None)
        if kwargs or args[1:]:
            raise UsageError(f"{type(optimizer).__name__}.step takes arguments that would be lost.")
        # A GradScaler leaves the unscaling to a fused optimizer, but the exchange needs it first.
        scaling = {name: vars(optimizer).get(name) for name in ("grad_scale", "found_inf")}
        given = {name: value for name, value in scaling.items() if value is not None}
        vars(optimizer).update(dict.fromkeys(given))
        try:
            return self._exchange_step(exchange, closure, unscale(optimizer, **scaling))
        finally:
            vars(optimizer).update(given)

    def _scaler_step(
        self,
        step: Callable[..., Any],
        scaler: GradScaler,
        optimizer: Optimizer,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Run `GradScaler.step`, and count a skipped step, so that all step counts stay equal."""
        exchange = self._exchange_of(optimizer) if scaler.is_enabled() else None
        before = exchange.steps if exchange else 0
        result = step(scaler, optimizer, *args, **kwargs)
        if exchange is not None and exchange.steps == before:
            self._exchange_step(exchange, None, torch.ones((), device="cpu"))
        return result

    def _exchange_step(
        self, exchange: Exchange, closure: Callable[[], Any] | None, found_inf: Tensor | None
    ) -> Any:
        self._inside.is_stepping = True
        # First, since this step may wait for a rank that has ended.
        self._world.job.count_step(exchange.lr)
        try:
            return exchange.step(closure, found_inf)
        finally:
            self._inside.is_stepping = False
            self._world.waits.note_step()
            if exchange is next(iter(self._exchanges.values())):
                self._reported_steps += 1
                self._reports.note_step(self._reported_steps, exchange.wait_seconds)

    def _exchange_of(self, optimizer: Optimizer) -> Exchange | None:
        """Return the optimizer's `Exchange`, made on first use, or None if it has no DDP model."""
        if optimizer in self._exchanges or optimizer in self._without_ddp:
            return self._exchanges.get(optimizer)
        if optimizer in self._retired:
            raise UsageError(
                "Two optimizers take turns on the same parameter, which only one can exchange. "
                "Give each parameter to one optimizer."
            )
        if not self.has_model:
            raise UsageError(NO_DDP)
        if not _torch.has_wrapped_step(optimizer):  # A framework's wrapper around the real one.
            return None
        own = set(parameters_of(optimizer))
        models = [each for each in self._models if not own.isdisjoint(each.parameters())]
        if not models:
            self._without_ddp.add(optimizer)
            return None
        self._retire_optimizers_of(own)
        self._free_finished_exchanges()
        channel = next(n for n in itertools.count() if n not in self._channels_in_use)
        if channel >= MAX_CHANNELS:
            raise UsageError(f"At most {MAX_CHANNELS} optimizers can train the DDP models.")
        self._channels_in_use.add(channel)
        modules = [each.module for each in models]
        model = modules[0] if len(modules) == 1 else nn.ModuleList(modules)
        sends_buffers, number = all(each.broadcast_buffers for each in models), next(self._made)
        with torch.no_grad():
            exchange = Exchange(self._world, optimizer, model, channel, number, sends_buffers)
        self._exchanges[optimizer] = exchange
        return exchange

    def _free_finished_exchanges(self) -> None:
        """Close the exchanges whose DDP model is gone, as after one fold of several.

        Their channels stay taken, because the machines may notice this at different times.
        """
        if self._exchanges:
            gc.collect()
        in_ddp = {each for model in self._models for each in model.parameters()}
        for old in [old for old in self._exchanges if in_ddp.isdisjoint(parameters_of(old))]:
            self._exchanges.pop(old).close()

    def _retire_optimizers_of(self, parameters: set[Tensor]) -> None:
        """Close the exchanges that a new optimizer takes over, as in a second phase of training.

        The parameters that it leaves out become rank 0's, or they would stay unequal for good.
        """
        for old in [
            old for old in self._exchanges if not parameters.isdisjoint(parameters_of(old))
        ]:
            self._channels_in_use.remove(self._exchanges[old].channel)
            self._exchanges.pop(old).close()
            self._retired.add(old)
            left_out = [each for each in parameters_of(old) if each not in parameters]
            with torch.no_grad():
                self._world.copy_from_rank_0(usable(left_out), "an optimizer")


class _ForwardWatch:
    """A DDP model's forward hook. It reports the loss, and notices updates without an exchange."""

    def __init__(self, exchanges: dict[Optimizer, Exchange], reports: Reports) -> None:
        self._exchanges, self._reports = exchanges, reports
        self._passes = self._changes = 0
        self._sample: dict[Tensor, list[float]] = {}

    @_torch.never_compiled
    def __call__(self, model: nn.Module, _: object, output: object) -> None:
        if not torch.is_grad_enabled():
            return
        loss = output.get("loss") if isinstance(output, Mapping) else output
        self._reports.note_loss(loss if getattr(loss, "ndim", 1) == 0 else None)
        self._passes += 1
        if self._passes <= _WATCHED_PASSES:
            self._check_for_unseen_updates(model)

    def _check_for_unseen_updates(self, model: nn.Module) -> None:
        seen = {each for optimizer in self._exchanges for each in parameters_of(optimizer)}
        unseen = [p for p in model.parameters() if p.requires_grad and p not in seen]
        before = self._sample
        self._sample = {each: each.detach().flatten()[:16].tolist() for each in unseen[-4:]}
        self._changes += any(before.get(each, now) != now for each, now in self._sample.items())
        if self._changes >= _MOST_UNSEEN_CHANGES:
            raise UsageError(
                "The DDP model's parameters change, but no torch optimizer has stepped them, so "
                "each machine would train alone. Give the model's own parameters to a "
                "torch.optim.Optimizer, and call its step()."
            )


def _state_without_watch(get_state: Callable[..., dict[str, Any]], ddp: nn.Module) -> object:
    """Return a DDP model's state for a copy or a pickle, without the hook of `_ForwardWatch`."""
    hooks = (state := get_state(ddp))["_forward_hooks"]
    kept = ((key, hook) for key, hook in hooks.items() if not isinstance(hook, _ForwardWatch))
    return state | {"_forward_hooks": type(hooks)(kept)}


def _refuse_join(construct: Callable[..., None], *args: Any, **kwargs: Any) -> None:
    if inspect.signature(construct).bind(*args, **kwargs).arguments.get("enable", True):
        raise UsageError(
            "DDP's join() is not supported between machines. Give all ranks the same number of "
            "steps, or wrap the optimizer with dt.auto, under which the loops may differ in length."
        )
    construct(*args, **kwargs)


def _around(original: Callable[..., Any], replacement: Callable[..., Any]) -> Callable[..., Any]:
    """Return a method that calls `replacement` with `original` as its first argument."""

    @functools.wraps(original)
    def patched(*args: Any, **kwargs: Any) -> Any:
        return replacement(original, *args, **kwargs)

    return patched
