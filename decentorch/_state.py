"""Objects whose state goes into a checkpoint, as plain containers, numbers and tensors."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor


def keys(**attributes: str) -> Mapping[str, str]:
    """Return a map from checkpoint keys to attribute names.

    The keys are part of the checkpoint format and must stay. The attributes may be renamed.
    """
    return attributes


class Stateful:
    """A base class whose `state_dict` holds the attributes listed in `saved`."""

    saved: ClassVar[Mapping[str, str]] = keys()

    def state_dict(self) -> dict[str, Any]:
        return {key: export(getattr(self, name)) for key, name in self.saved.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Load `state` into an unused object that was constructed like the one that saved it."""
        for key, name in self.saved.items():
            setattr(self, name, restore(getattr(self, name), state[key]))


def export(value: Any) -> Any:
    """Return a copy on the CPU that `torch.load` accepts with `weights_only=True`."""
    if isinstance(value, Stateful):
        return value.state_dict()
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [export(each) for each in value]
    return value


def restore(current: Any, saved: Any) -> Any:
    """Return `saved` in the form of `current`. Tensors are copied in place to keep views valid."""
    if isinstance(current, Stateful):
        current.load_state_dict(saved)
        return current
    if isinstance(current, Tensor):
        if current.shape != saved.shape:
            raise ValueError(f"a tensor has the shape {saved.shape}, not {current.shape}")
        return current.copy_(saved)
    if isinstance(current, np.ndarray):
        return saved.numpy(force=True).copy()
    if isinstance(current, list) and current and isinstance(current[0], Stateful | Tensor):
        return [restore(*pair) for pair in zip(current, saved, strict=True)]
    return export(saved)
