"""The lr schedulers of an optimizer, which a process that joins must bring into phase."""

import gc
import warnings
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from decentorch.optim.snapshots import restore_settings, settings_of


def take(inner: Optimizer) -> dict[str, Any]:
    """Their states as JSON can hold them, and the settings that they have led to."""
    found = _schedulers_of(inner).items()
    states = {name: [_plain(each.state_dict()) for each in alike] for name, alike in found}
    return {"states": states, "groups": settings_of(inner)}


def restore(inner: Optimizer, theirs: dict[str, Any]) -> None:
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
    """By class, without those inside another. An optimizer keeps no list, so this searches."""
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
    """`own`, with the numbers that `theirs` has in the same places."""
    if type(own) is dict and isinstance(theirs, dict):
        return {key: _merged(each, theirs.get(key)) for key, each in own.items()}
    if isinstance(own, list) and isinstance(theirs, list) and len(own) == len(theirs):
        return list(map(_merged, own, theirs))
    if not isinstance(theirs, int | float):
        return own
    return torch.full_like(own, theirs) if isinstance(own, Tensor) else theirs
