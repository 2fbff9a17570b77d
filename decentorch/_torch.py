"""The uses of torch's private API, in one place for checking against a new torch release.

If a private name is missing, its function falls back where that is safe, and raises otherwise.
"""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, Literal, ParamSpec, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed import distributed_c10d as c10d
from torch.optim import Optimizer

from decentorch.errors import DecentorchError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

HookKind = Literal[
    "state_dict_pre", "state_dict_post", "load_state_dict_pre", "load_state_dict_post"
]


def _unsupported(name: str) -> DecentorchError:
    return DecentorchError(
        f"decentorch needs {name}, which torch {torch.__version__} does not have. "
        "Upgrade decentorch, or install one of the torch versions that its manual lists."
    )


def set_up_hooks(optimizer: Optimizer) -> None:
    """Create the optimizer's hook tables without `__init__`, which also makes parameter groups."""
    Optimizer.__setstate__(optimizer, {})


def has_step_hooks(optimizer: Optimizer) -> bool:
    try:
        return bool(optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks)
    except AttributeError:
        return True  # Assume there are hooks: torch's wrapper is slower, but always correct.


def hooks(optimizer: Optimizer, kind: HookKind) -> list[Callable[..., Any]]:
    """Return the hooks registered with `register_<kind>_hook`, in calling order."""
    name = f"_optimizer_{kind}_hooks"
    if (table := getattr(optimizer, name, None)) is None:
        raise _unsupported(f"Optimizer.{name}")
    return list(table.values())


def mark_stepped(optimizer: Optimizer) -> None:
    """Mark a skipped step as taken, so that an LR scheduler does not warn about the call order."""
    optimizer._opt_called = True  # type: ignore[attr-defined]


def versions(tensors: Sequence[Tensor]) -> list[int]:
    """Return the tensors' version counters, which count in-place writes except through `.data`."""
    try:
        return [tensor._version for tensor in tensors]
    except AttributeError:
        raise _unsupported("Tensor._version") from None


def local(tensor: Tensor) -> Tensor:
    """Return a DTensor's local shard, or a plain tensor itself. FSDP may replace the shard."""
    return getattr(tensor, "_local_tensor", tensor)


def is_composite(tensor: Tensor) -> bool:
    """Return whether this is a wrapper subclass other than DTensor, as torchao's tensors are."""
    return hasattr(type(tensor), "__tensor_flatten__") and local(tensor) is tensor


def plain_parts(tensor: Any) -> list[Tensor]:
    """Return the plain tensors inside a wrapper subclass, or `[tensor]` for any other tensor."""
    if not is_composite(tensor):
        return [tensor]
    inside = (getattr(tensor, name) for name in tensor.__tensor_flatten__()[0])
    return [part for each in inside if isinstance(each, Tensor) for part in plain_parts(each)]


def is_persistent(module: torch.nn.Module, buffer: str) -> bool:
    return buffer not in getattr(module, "_non_persistent_buffers_set", ())


def as_shard_of(like: Any, shard: Tensor) -> Tensor:
    """Wrap `shard` in a DTensor with the layout of `like`. This is the inverse of `local`.

    `DTensor.from_local` is not used, because it would move an offloaded shard to the GPU.
    """
    if local(like) is like:
        return shard
    return type(like)(shard, like._spec, requires_grad=False)


def resharders(tensors: Iterable[Tensor]) -> list[Callable[[], None]]:
    """Return the `reshard` method of each FSDP module that owns one of `tensors`."""
    if not (sharded := {each for each in tensors if hasattr(each, "device_mesh")}):
        return []
    if any(local(each) is each for each in sharded):
        raise _unsupported("DTensor._local_tensor")
    try:
        from torch.distributed._composable_state import _module_state_mapping
        from torch.distributed.fsdp import FSDPModule

        found = []
        for module in [each for each in _module_state_mapping if isinstance(each, FSDPModule)]:
            state: Any = module._get_fsdp_state()
            groups = getattr(state, "_fsdp_param_groups", None) or [state._fsdp_param_group]
            if any(p.sharded_param in sharded for each in groups if each for p in each.fsdp_params):
                found.append(module.reshard)
    except (ImportError, AttributeError) as error:
        raise _unsupported("the state that fully_shard keeps in 2.9") from error
    return found


def is_flattened_by_fsdp1(parameter: Tensor) -> bool:
    return getattr(parameter, "_fsdp_flattened", False)


def never_compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Apply `torch.compiler.disable` lazily, because importing the compiler takes seconds."""
    disable: Any = getattr(torch, "_disable_dynamo", torch.compiler.disable)
    return disable(function)


is_profiling: Callable[[], bool] = getattr(torch.autograd, "_profiler_enabled", lambda: False)


@contextmanager
def unprofiled() -> Iterator[None]:
    """Hide the enclosed calls from torch's profiler.

    A gloo transfer that starts under the profiler and outlives it crashes the process.
    """
    if not is_profiling():
        yield
        return
    if (record := getattr(torch.autograd, "_enable_record_function", None)) is None:
        raise _unsupported("torch.autograd._enable_record_function to run under the profiler")
    record(False)
    try:
        yield
    finally:
        record(True)


def _backend_options(group: dist.ProcessGroup, device: torch.device | None) -> Any:
    """Return the backend's options, or None if they cannot be found or hold no timeout."""
    try:
        options: Any = group._get_backend(device or group._device_types[0]).options
    except AttributeError:
        return None
    return options if hasattr(options, "_timeout") else None


def timeout_of(group: dist.ProcessGroup) -> timedelta | None:
    options = _backend_options(group, None)
    return None if options is None else options._timeout


@contextmanager
def group_timeout(
    group: dist.ProcessGroup, device: torch.device, timeout: timedelta
) -> Iterator[None]:
    """Override the group's timeout for calls started in this context, if the backend allows it."""
    if (options := _backend_options(group, device)) is None:
        yield
        return
    before, options._timeout = options._timeout, timeout
    try:
        yield
    finally:
        options._timeout = before


def new_named_group(
    ranks: list[int], name: str, backend: str, timeout: timedelta
) -> dist.ProcessGroup:
    """Create a process group among `ranks`. Only they call it, and other ranks are unaffected.

    `new_group(use_local_synchronization=True)` cannot do that: it derives the group's name from
    counters that differ between ranks, and after `device_id=` it waits for the whole world.
    """
    world: Any = dist.group.WORLD
    # With a bound device, torch would split the world's NCCL communicator, which needs all ranks.
    bound, world.bound_device_id = world.bound_device_id, None
    try:
        group, _ = c10d._new_process_group_helper(
            len(ranks),
            ranks.index(world.rank()),
            ranks,
            dist.Backend(backend),
            c10d._get_default_store(),
            name,  # type: ignore[arg-type]
            timeout=timeout,
        )
        c10d._world.pg_group_ranks[group] = {rank: place for place, rank in enumerate(ranks)}
    except (AttributeError, TypeError) as error:
        raise _unsupported("the _new_process_group_helper of 2.9 for a sub-group") from error
    finally:
        world.bound_device_id = bound
    assert isinstance(group, dist.ProcessGroup)
    return group


def redirect_groups(
    rendezvous: Callable[..., Any], backend_for: Callable[[list[int], str], str]
) -> None:
    """Patch `init_process_group` and `new_group`, however a script has imported them.

    Args:
        rendezvous: Takes the place of `torch.distributed.rendezvous`.
        backend_for: Gets a group's ranks and the backend asked for, and returns the one to build.
            `get_backend` still reports the one asked for.
    """
    if not all(
        hasattr(c10d, name) for name in ("_new_process_group_helper", "rendezvous", "_world")
    ):
        raise _unsupported("the _new_process_group_helper of 2.9 for `decentorch run`")
    build = c10d._new_process_group_helper

    def build_redirected(*args: Any, **kwargs: Any) -> Any:
        call = inspect.signature(build).bind(*args, **kwargs)
        asked = call.arguments["backend"]
        backend = backend_for(call.arguments["global_ranks_in_group"], asked)
        if backend != asked:
            call.arguments.update(
                backend=dist.Backend(backend), device_id=None, backend_options=None
            )
        group, store = build(*call.args, **call.kwargs)
        if isinstance(group, dist.ProcessGroup) and store is not None:
            c10d._world.pg_map[group] = asked, store
        return group, store

    vars(c10d).update(_new_process_group_helper=build_redirected, rendezvous=rendezvous)


def set_default_group_of_ddp(group: Callable[[], dist.ProcessGroup]) -> None:
    """Make DDP take this group for the default one, the only one with which it can be copied."""
    vars(torch.nn.parallel.distributed)["_get_default_group"] = group


def wrap_optimizer_steps(wrap: Callable[[Any], Any]) -> None:
    """Apply `wrap` to the `step` of every optimizer class that is first used after this call."""
    add_hooks = Optimizer.profile_hook_step

    def add_hooks_and_wrap(step: Any) -> Any:
        wrapped = wrap(add_hooks(step))
        wrapped.is_wrapped_by_decentorch = True
        return wrapped

    Optimizer.profile_hook_step = staticmethod(add_hooks_and_wrap)  # type: ignore[method-assign,assignment]


def has_wrapped_step(optimizer: object) -> bool:
    return hasattr(getattr(type(optimizer), "step", None), "is_wrapped_by_decentorch")


def abort(group: dist.ProcessGroup) -> None:
    """Abort a group without waiting for its other ranks. Aborting the world aborts all groups."""
    if hasattr(c10d, "_abort_process_group"):
        c10d._abort_process_group(group)
    else:
        group.abort()
