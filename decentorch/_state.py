"""Objects whose state goes into a checkpoint, as plain containers, numbers and tensors."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor


def keys(**attributes: str) -> Mapping[str, str]:
    """Each key is part of the checkpoint format. The attribute that it names may be renamed."""
    return attributes


class Stateful:
    """Saves the attributes that `saved` lists."""

    saved: ClassVar[Mapping[str, str]] = keys()

    def state_dict(self) -> dict[str, Any]:
        return {key: export(getattr(self, name)) for key, name in self.saved.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Called on an object that was built alike, and has not been used yet."""
        for key, name in self.saved.items():
            setattr(self, name, restore(getattr(self, name), state[key]))


def export(value: Any) -> Any:
    """A copy that `torch.load` takes with `weights_only=True`. It takes no memory on a GPU."""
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
    """Tensors are overwritten in place, because others may hold views of them."""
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
