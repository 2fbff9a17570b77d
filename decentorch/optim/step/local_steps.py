"""Local steps whose updates are sent to peers, with lower lr and momentum and no weight decay."""

import copy
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch.optim import Optimizer

from decentorch._torch import local
from decentorch.algorithms.base import LocalStep
from decentorch.mixing.flat import Flat, beside
from decentorch.optim.model.inner import is_adaptive, layers_of, takes_directions
from decentorch.optim.model.parameters import FlatParameters
from decentorch.topology.links import Floats

# The settings of the trial step in `_shrinks_weights`.
_LR, _DECAY = 0.125, 0.5
# Group keys that the trial step leaves out, because they do not affect the update's formula.
_KERNELS = {"params", "fused", "foreach", "capturable"}


class LocalSteps:
    """Overrides the inner optimizer's settings for one step, and restores them afterwards."""

    def __init__(self, inner: Optimizer, flat: FlatParameters) -> None:
        self._inner, self._flat = inner, flat
        self._places = {each: place for place, each in enumerate(flat.parameters)}
        self._shrinks: dict[int, bool] = {}

    def decay_and_lr(self) -> tuple[Floats, Floats]:
        """Return two arrays with an entry per parameter: log(1 - decay rate), and the lr.

        The decay rate is the fraction of a weight that weight decay would remove in this step.
        """
        decay, lr = np.zeros((2, len(self._places)))
        for index, group in enumerate(self._inner.param_groups):
            rate, own_lr = self._decay_rate(index, group), float(group.get("lr") or 0)
            for parameter in filter(self._places.__contains__, group["params"]):
                lr[self._places[parameter]] = own_lr
                # Half precision rounds a smaller change away, under DDP too.
                if parameter.grad is not None and rate > torch.finfo(parameter.dtype).eps / 4:
                    decay[self._places[parameter]] = math.log1p(-rate)
        return decay, lr

    @contextmanager
    def settings(self, step: LocalStep) -> Iterator[None]:
        groups = self._inner.param_groups
        changes = [self._changes(index, group, step) for index, group in enumerate(groups)]
        before = [{key: g[key] for key in own} for g, own in zip(groups, changes, strict=True)]
        for group, own in zip(groups, changes, strict=True):
            group.update(own)
        try:
            yield
        finally:
            for group, own in zip(groups, before, strict=True):
                group.update(own)

    @contextmanager
    def corrected(self, offsets: Flat | None) -> Iterator[None]:
        """Subtract `offsets` from the gradients.

        A parameter that only other nodes use gets a temporary gradient to subtract from.
        """
        given, parameters = [], self._flat.parameters
        views = self._flat.views(offsets) if offsets and takes_directions(self._inner) else []
        for parameter, offset in zip(parameters, views, strict=False):
            if parameter.grad is None and parameter.requires_grad and offset.any():
                parameter.grad = torch.zeros_like(parameter)
                given.append(parameter)
            if parameter.grad is not None and not (gradient := local(parameter.grad)).is_sparse:
                gradient.sub_(beside(gradient, offset))
        try:
            yield
        finally:
            for parameter in given:
                parameter.grad = None

    def _changes(self, index: int, group: dict[str, Any], step: LocalStep) -> dict[str, Any]:
        changes, factor, most = dict[str, Any](), step.factor, step.most_momentum
        if self._decay_rate(index, group):
            changes["weight_decay"] = 0.0
        if "betas" in group and "eps" in group:
            if group["betas"][0] > most:
                changes["betas"] = (group["betas"][0] * 0 + most, *group["betas"][1:])
        elif not is_adaptive(self._inner) and most < (group.get("momentum") or 0) < 1:
            changes["momentum"], factor = most, factor * (1 - most) / (1 - group["momentum"])
        if group.get("lr") is not None:
            changes["lr"] = group["lr"] * factor
        return changes

    def _decay_rate(self, index: int, group: dict[str, Any]) -> float:
        if not (group.get("weight_decay") and group.get("lr")):
            return 0.0
        if index not in self._shrinks:
            self._shrinks[index] = _shrinks_weights(self._inner, group)
        return _lost_to_decay(self._inner, group) if self._shrinks[index] else 0.0


def _shrinks_weights(optimizer: Optimizer, group: dict[str, Any]) -> bool:
    """Return whether a step with a zero gradient multiplies the weights by 1 - lr * weight_decay.

    AdamW's does, and Adam's does not. Optimizers do not expose this, so it takes a trial step.
    """
    *_, innermost = layers_of(optimizer)
    start = torch.tensor([[1.0, 4.0], [-2.0, 3.0]], device="cpu")
    weight = torch.nn.Parameter(start.clone())
    weight.grad = torch.zeros_like(start)
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        settings = {key: value for key, value in group.items() if key not in _KERNELS}
        twin = type(innermost)([weight], lr=_LR)  # type: ignore[call-arg]
        twin.param_groups[0].update(copy.deepcopy(settings), lr=_LR, weight_decay=_DECAY)
        twin.step()
        return torch.allclose(weight, start * (1 - _LR * _DECAY), rtol=1e-3)
    return "AdamW" in type(innermost).__name__


def _lost_to_decay(optimizer: Optimizer, group: dict[str, Any]) -> float:
    """Return the fraction of its weights that `group` loses to decay in a step, at most 0.5."""
    rate = float(group["lr"]) * float(group["weight_decay"])
    if not is_adaptive(optimizer) and 0 < (momentum := group.get("momentum", 0)) < 1:
        rate *= (1 - group.get("dampening", 0)) / (1 - momentum)
    return min(rate, 0.5)
