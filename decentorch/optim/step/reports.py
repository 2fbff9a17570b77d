"""What an algorithm may learn about each parameter of a step, and do to its gradient."""

import math
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from decentorch._torch import local
from decentorch.algorithms.base import NO_SKEW, Report
from decentorch.mixing.flat import Flat, beside
from decentorch.optim.model.inner import is_adaptive, layers_of, takes_directions
from decentorch.optim.model.parameters import FlatParameters

_SAMPLED_ENTRIES = 2048
# A gradient with a smaller share of entries that are not zero is an embedding's, or like one.
_SPARSE_SHARE = 0.2
# The cosines between which a gradient is taken to oppose an offset not at all, and wholly.
_CHANCE, _CERTAIN = 0.05, 0.15
# The trial step that shows how an optimizer applies weight decay.
_LR, _DECAY = 0.125, 0.5
# These choose a kernel, and not the update.
_KERNELS = {"params", "fused", "foreach", "capturable"}


class Reports:
    def __init__(self, inner: Optimizer, flat: FlatParameters) -> None:
        self._inner, self._flat, self._rows = inner, flat, len(flat.values.parts[0])
        self._places = {each: place for place, each in enumerate(flat.parameters)}
        self._shrinks: dict[int, bool] = {}

    def of_step(self, stepped: set[Tensor], skipping: Tensor | None) -> Report:
        """`stepped` are the parameters for which the inner optimizer had a gradient."""
        decay, lr = np.zeros((2, len(self._places)))
        for index, group in enumerate(self._inner.param_groups):
            rate = self._decay_rate(index, group)
            for parameter in filter(self._places.__contains__, group["params"]):
                lr[self._places[parameter]] = float(group.get("lr") or 0)
                # Half precision rounds a smaller change away.
                if parameter in stepped and rate > torch.finfo(parameter.dtype).eps / 4:
                    decay[self._places[parameter]] = math.log1p(-rate)
        steps = np.ones((self._rows, 1)) if skipping is None else 1.0 - skipping.numpy()[:, None]
        return Report(steps, decay * steps, lr)

    def skews(self, offsets: Flat) -> Tensor:
        like, can_correct = self._flat.values.parts[0], takes_directions(self._inner)
        sizes = like.new_zeros(self._rows, len(self._places), dtype=torch.float32)
        opposition, count = like.new_zeros(self._rows, dtype=torch.float32), 0
        for (parameter, place), offset in zip(
            self._places.items(), self._flat.views(offsets), strict=True
        ):
            if parameter.grad is None or not (gradient := local(parameter.grad)).numel():
                continue
            if gradient.is_sparse or not can_correct:
                sizes[:, place].fill_(-1)
                continue
            own, other = (beside(like, self._sample(each)) for each in (gradient, offset))
            is_sparse = (own != 0).sum(1) < _SPARSE_SHARE * own.shape[1]
            sizes[:, place] = own.square().mean(1).sqrt_().masked_fill_(is_sparse, -1)
            opposition -= own.shape[1] * torch.cosine_similarity(own, other, eps=1e-15)
            count += own.shape[1]
        share = (opposition[:, None] / max(count, 1) - _CHANCE) / (_CERTAIN - _CHANCE)
        return torch.where(
            sizes > 0, (sizes * share.clamp_(max=1)).clamp_(min=NO_SKEW), sizes
        ).nan_to_num_(0, 0)

    def correct(self, offsets: Flat, factors: Tensor) -> list[Tensor]:
        """Returns the parameters that had no gradient, and have been given one."""
        if factors.is_cpu and not factors.any():  # As on like data. A GPU would make the host wait.
            return []
        given, views = [], self._flat.views(offsets)
        is_missing = any(each.grad is None for each in self._places)
        is_wanted = factors.any(0).tolist() if is_missing else []
        for parameter, place in self._places.items() if takes_directions(self._inner) else []:
            if parameter.grad is None and is_wanted[place] and parameter.requires_grad:
                parameter.grad = torch.zeros_like(parameter)
                given.append(parameter)
            if parameter.grad is not None and not (gradient := local(parameter.grad)).is_sparse:
                shape = [self._rows, *[1] * (gradient.dim() - 1)] if self._rows > 1 else []
                factor = beside(gradient, factors[:, place].view(shape))
                gradient.addcmul_(beside(gradient, views[place]), factor)
        return given

    def _sample(self, tensor: Tensor) -> Tensor:
        rows = tensor.reshape(self._rows, -1)
        return rows[:, :: rows.shape[1] // _SAMPLED_ENTRIES | 1].float()

    def _decay_rate(self, index: int, group: dict[str, Any]) -> float:
        if not (group.get("weight_decay") and group.get("lr")):
            return 0.0
        if index not in self._shrinks:
            self._shrinks[index] = _shrinks_weights(self._inner, group)
        return _lost_to_decay(self._inner, group) if self._shrinks[index] else 0.0


def _shrinks_weights(optimizer: Optimizer, group: dict[str, Any]) -> bool:
    """Whether a step without a gradient multiplies the weights by 1 - lr * weight_decay.

    AdamW's does, and Adam's does not. Optimizers do not say which they are, so this tries one out.
    """
    *_, innermost = layers_of(optimizer)
    start = torch.tensor([[1.0, 4.0], [-2.0, 3.0]], device="cpu")
    weight = torch.nn.Parameter(start.clone())
    weight.grad = torch.zeros_like(start)
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        settings = {key: value for key, value in group.items() if key not in _KERNELS}
        twin = type(innermost)([weight], lr=_LR)  # type: ignore[call-arg]
        twin.param_groups[0].update(settings, lr=_LR, weight_decay=_DECAY)
        twin.step()
        return torch.allclose(weight, start * (1 - _LR * _DECAY), rtol=1e-3)
    return "AdamW" in type(innermost).__name__


def _lost_to_decay(optimizer: Optimizer, group: dict[str, Any]) -> float:
    """For a group whose weights shrink: the share that they lose in a step."""
    rate = float(group["lr"]) * float(group["weight_decay"])
    if not is_adaptive(optimizer) and 0 < (momentum := group.get("momentum", 0)) < 1:
        rate *= (1 - group.get("dampening", 0)) / (1 - momentum)
    return min(rate, 0.5)
