"""Patches for libraries that the script may import: Lightning, and those that shard the model."""

import functools
import importlib.util
import sys
from collections.abc import Callable, Iterable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from decentorch.errors import UsageError
from decentorch.files.wording import significant
from decentorch.launcher.world import World

# By module: its functions and classes that would move the model between the machines, and how
# many times in a step. FSDP gathers the parameters twice, and reduces the gradients.
_SHARDING = {
    "torch.distributed.fsdp": {"fully_shard": 3, "FullyShardedDataParallel": 3},
    "torch.distributed.optim": {"ZeroRedundancyOptimizer": 1},
    "deepspeed": {"initialize": 2},
}


def install(world: World) -> None:
    patches = {name: functools.partial(_refuse_sharding, world) for name in _SHARDING}
    for name in "lightning.pytorch", "pytorch_lightning":
        patches[name] = functools.partial(_fit_lightning, world)
    for name in "lightning.fabric", "lightning_fabric":
        patches[name] = functools.partial(_fit_strategy, world)
    for name in patches.keys() & sys.modules.keys():
        patches.pop(name)(sys.modules[name])
    sys.meta_path.insert(0, _AfterImport(patches))


class _AfterImport:
    """An import hook that calls a function once its module has been imported."""

    def __init__(self, patches: dict[str, Any]) -> None:
        self._patches, self._is_searching = patches, False

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name not in self._patches or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._is_searching = False
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_patch(module: ModuleType) -> None:
                execute(module)
                self._patches[name](module)

            spec.loader.exec_module = execute_and_patch
        return spec


def _fit_lightning(world: World, lightning: Any) -> None:
    """Lightning takes the world to be `devices` × `num_nodes`, but machines may differ in size."""
    job, construct = world.job, lightning.Trainer.__init__

    @functools.wraps(construct)
    def on_all_machines(self: object, *args: Any, **kwargs: Any) -> None:
        # After a fit, scripts test on one rank with a Trainer for one device.
        is_plain = kwargs.get("strategy", "auto") == "auto" and kwargs.get("num_nodes", 1) == 1
        if not (is_plain and kwargs.get("devices") == 1 and dist.is_initialized()):
            kwargs["num_nodes"] = len(job.machines)
        construct(self, *args, **kwargs)

    lightning.Trainer.__init__ = on_all_machines
    _fit_strategy(world, lightning)


def _fit_strategy(world: World, package: Any) -> None:
    """Let the DDP strategy of Lightning or of Fabric divide the data over the job's ranks."""
    sampling = {"num_replicas": len(world.job.tokens), "rank": world.job.rank}
    strategy = importlib.import_module(f"{package.__name__}.strategies").DDPStrategy
    strategy.distributed_sampler_kwargs = property(lambda _: dict(sampling))
    plugins = importlib.import_module(f"{package.__name__}.plugins.environments")
    plugins.TorchElasticEnvironment.validate_settings = lambda *_, **__: None


def _refuse_sharding(world: World, module: ModuleType) -> None:
    for name, times in _SHARDING[module.__name__].items():
        original = getattr(module, name)
        owner, attribute = (original, "__init__") if isinstance(original, type) else (module, name)
        setattr(owner, attribute, _refusal(world, getattr(owner, attribute), name, times))


def _refusal(world: World, original: Any, name: str, times: int) -> Callable[..., None]:
    @functools.wraps(original)
    def refuse(*args: Any, **kwargs: Any) -> None:
        arguments = [*args[original.__name__ == "__init__" :], *kwargs.values()]
        nbytes = sum(each.nbytes for each in set(_tensors_in(arguments)))
        machines, rate = len(world.job.machines), world.measure_link()
        title = "DeepSpeed" if name == "initialize" else name
        raise UsageError(
            f"{title} would move the model between the machines in every step. For the "
            f"{significant(nbytes / 1e6)} MB that it was given here, a step would take at least "
            f"{significant(times * nbytes / machines / rate)} s on this link of "
            f"{significant(8e-6 * rate)} Mbit/s. Use DDP, or shard inside each machine and wrap "
            "the optimizer with dt.auto."
        )

    return refuse


def _tensors_in(value: object) -> Iterable[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, nn.Module):
        yield from value.parameters()
    elif isinstance(value, dict):
        yield from _tensors_in(value.get("params"))
    elif isinstance(value, Iterable) and not isinstance(value, str):
        for each in value:
            yield from _tensors_in(each)
