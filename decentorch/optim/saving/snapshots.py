"""State snapshots for a process that joins a run: parameters, optimizer state and lr schedulers."""

import gc
import logging
import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from decentorch.comm.open.handover import Snapshot
from decentorch.optim.model.inner import parameters_of
from decentorch.optim.saving import inner_state

_Others = Mapping[str, Tensor]
_NONE: _Others = MappingProxyType({})


def most_bytes(inner: Optimizer, others: _Others) -> int:
    """Return an upper bound on the size of a peer's snapshot.

    The bound is loose, as a peer may hold `others` in a wider dtype, or a cache may have grown.
    """
    return inner_state.most_bytes(inner) + 64 * sum(each.numel() for each in others.values())


def take(inner: Optimizer, travelling: Collection[Tensor], others: _Others = _NONE) -> Snapshot:
    """Return a snapshot of the parameters, the model's `others` and the optimizer's state.

    The header's "groups" repeats the settings in "state", so that they can be newer: "state" stays
    with the tensors, and goes stale while those are in transit.
    """
    parameters, trained = [*parameters_of(inner), *others.values()], set(travelling)
    description, state = inner_state.describe(inner)
    header = {
        "groups": settings_of(inner),
        "state": description,
        "arguments": arguments_of(inner),
        "others": list(others),
        "frozen": [index for index, each in enumerate(parameters) if each not in trained],
        "inner": [*range(len(parameters), len(parameters) + len(state))],
    }
    return Snapshot(header, parameters + state)


@torch.no_grad()
def restore(inner: Optimizer, snapshot: Snapshot, others: _Others = _NONE) -> None:
    (header, tensors), parameters = snapshot, parameters_of(inner)
    warn_of_other_arguments(inner, header["arguments"])
    for parameter, theirs in zip(parameters, tensors[: len(parameters)], strict=True):
        parameter.copy_(theirs.view(parameter.shape))
    for key, theirs in zip(header["others"], tensors[len(parameters) :], strict=False):
        if key in others and others[key].shape == theirs.shape:
            others[key].copy_(theirs)
    if header["state"]:
        # Keep the local settings for now. `restore_settings` applies the peer's newer ones below.
        own = settings_of(inner)
        named = zip(inner.param_groups, own, header["groups"] or own, strict=True)
        kept = [{name: group[name] for name in a if name in b} for group, a, b in named]
        rebuilt = inner_state.rebuild(inner, header["state"])
        first = len(parameters) + len(header["others"])
        for tensor, theirs in zip(rebuilt, tensors[first:], strict=True):
            if tensor is not None:
                tensor.copy_(theirs.view(tensor.shape))
        for group, settings in zip(inner.param_groups, kept, strict=True):
            group.update(settings)
    if header["groups"] is not None:
        restore_settings(inner, header["groups"])


def warn_of_other_arguments(inner: Optimizer, theirs: str) -> None:
    if theirs != (arguments := arguments_of(inner)):
        logging.getLogger("decentorch").warning(
            "This rank's optimizer was built with %s, but it takes the state of a peer's with %s. "
            "If that peer belongs to another run, stop this rank and give each run its own name.",
            arguments,
            theirs,
        )


def arguments_of(inner: Optimizer) -> str:
    """Return the optimizer's numeric constructor arguments as text.

    Flags such as `fused` are left out, because they may differ between machines.
    """
    numbers = sorted(_numbers_of(inner.defaults, (int, float)).items())
    return ", ".join(f"{name}={value}" for name, value in numbers)


def settings_of(inner: Optimizer) -> list[dict[str, Any]]:
    return list(map(_numbers_of, inner.param_groups))


def restore_settings(inner: Optimizer, settings: list[dict[str, Any]]) -> None:
    for group, numbers in zip(inner.param_groups, settings, strict=True):
        for name, value in numbers.items():
            if isinstance(group.get(name), Tensor):
                group[name].fill_(value)
            else:
                group[name] = tuple(value) if isinstance(value, list) else value


def _numbers_of(group: dict[str, Any], kinds: tuple[type, ...] = (float,)) -> dict[str, Any]:
    """Return the settings that a scheduler may have changed, such as lr and Adam's betas."""
    numbers: dict[str, Any] = {}
    for name, value in group.items():
        is_number = isinstance(value, kinds) and not isinstance(value, bool)
        if is_number or (isinstance(value, Tensor) and value.numel() == 1):
            numbers[name] = float(value)
        elif isinstance(value, tuple) and all(isinstance(each, float) for each in value):
            numbers[name] = list(value)
    return numbers


def schedules(inner: Optimizer) -> dict[str, Any]:
    """Return the lr schedulers' states and the groups' current settings, in JSON types."""
    found = _schedulers_of(inner).items()
    states = {name: [_plain(each.state_dict()) for each in alike] for name, alike in found}
    return {"states": states, "groups": settings_of(inner)}


def follow_schedules(inner: Optimizer, theirs: dict[str, Any]) -> None:
    """Load a peer's `schedules` into this rank's lr schedulers and parameter groups."""
    for name, alike in _schedulers_of(inner).items():
        states = theirs["states"].get(name, [])
        if len(alike) == len(states) == 1:
            alike[0].load_state_dict(_merged(alike[0].state_dict(), states[0]))
        else:
            warnings.warn(
                f"This rank has {len(alike)} {name} and its peer has {len(states)}, so they cannot "
                "be brought into phase. Give every rank one scheduler, such as a ChainedScheduler.",
                stacklevel=2,
            )
        restore_settings(inner, theirs["groups"])


def _schedulers_of(inner: Optimizer) -> dict[str, list[LRScheduler]]:
    """Return the optimizer's lr schedulers by class name, except those nested in another.

    An optimizer does not know its schedulers, so this searches the garbage collector's objects.
    """
    found = [
        each
        for each in gc.get_objects()
        if issubclass(type(each), LRScheduler)
        and getattr(vars(each).get("optimizer"), "param_groups", None) is inner.param_groups
    ]
    members = (value for each in found for value in vars(each).values())
    nested = {id(part) for value in members if isinstance(value, list | tuple) for part in value}
    by_class = defaultdict(list)
    for each in found:
        if id(each) not in nested:
            by_class[type(each).__name__].append(each)
    return by_class


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items() if isinstance(key, str)}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, Tensor) and value.numel() == 1:
        return value.item()
    return value if isinstance(value, int | float) else None


def _merged(own: Any, theirs: Any) -> Any:
    """Return `own` with each value replaced by the number in the same place in `theirs`, if any."""
    if type(own) is dict and isinstance(theirs, dict):
        return {key: _merged(each, theirs.get(key)) for key, each in own.items()}
    if isinstance(own, list) and isinstance(theirs, list) and len(own) == len(theirs):
        return list(map(_merged, own, theirs))
    if not isinstance(theirs, int | float):
        return own
    return torch.full_like(own, theirs) if isinstance(own, Tensor) else theirs
