"""What an optimizer's weight decay does in one step, whatever the gradient is."""

import warnings
from contextlib import suppress
from typing import Any

import torch
from torch.optim import Optimizer

from decentorch.optim.inner import is_adaptive, layers_of

_LR, _DECAY = 0.125, 0.5
# These choose a kernel, and not the update.
_KERNELS = {"params", "fused", "foreach", "capturable"}


def shrinks_weights(optimizer: Optimizer, group: dict[str, Any]) -> bool:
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


def decay_rate(optimizer: Optimizer, group: dict[str, Any]) -> float:
    """For a group whose weights shrink: the share that they lose in a step."""
    rate = float(group["lr"]) * float(group["weight_decay"])
    if not is_adaptive(optimizer) and 0 < (momentum := group.get("momentum", 0)) < 1:
        rate *= (1 - group.get("dampening", 0)) / (1 - momentum)
    return min(rate, 0.5)
