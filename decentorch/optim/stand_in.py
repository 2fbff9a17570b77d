"""A proxy for an inner optimizer, so that schedulers and hooks keep working after wrapping."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.optim import Optimizer

from decentorch import _torch
from decentorch.errors import UsageError
from decentorch.optim.model.inner import parameters_of


def _forwarded(name: str) -> Any:
    # Use a property, because loading a state dict replaces the inner optimizer's attributes.
    return property(
        lambda self: getattr(self.optimizer, name),
        lambda self, value: setattr(self.optimizer, name, value),
    )


class OptimizerWrapper(Optimizer, ABC):
    """An optimizer that forwards its groups, state, defaults and public members to `optimizer`."""

    # Without this, a GradScaler would skip step on a rank that overflowed, and peers would hang.
    _step_supports_amp_scaling = True

    param_groups = _forwarded("param_groups")
    state = _forwarded("state")
    defaults = _forwarded("defaults")

    def __init__(self, optimizer: Optimizer) -> None:
        if not isinstance(optimizer, Optimizer):
            raise UsageError(
                f"decentorch wraps a torch optimizer, not {type(optimizer).__name__}. "
                "Pass one, such as torch.optim.SGD(model.parameters(), lr=...)."
            )
        self.optimizer = optimizer
        _torch.set_up_hooks(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.optimizer!r})"

    def __getattr__(self, name: str) -> Any:
        inner = vars(self).get("optimizer")
        if name.startswith("_") or not hasattr(inner, name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        member = getattr(inner, name)
        # SAM steps in two halves. Opacus's `signal_skip_step` only sets a flag.
        is_part_of_a_step = (
            callable(member) and name.endswith("_step") and name != "signal_skip_step"
        )
        return partial(_refuse_step, name) if is_part_of_a_step else member

    def __getstate__(self) -> NoReturn:
        raise UsageError(
            f"{type(self).__name__} holds live connections and cannot be pickled or copied. "
            "Save its state_dict() instead."
        )

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the local model and exchange it with the neighbors."""
        # torch's hook wrapper takes a tenth of a small simulation's time, so skip it if unused.
        if _torch.has_step_hooks(self) or torch.compiler.is_compiling() or _torch.is_profiling():
            return self._step_with_hooks(closure)
        return self._step(closure)

    step.hooked = True  # type: ignore[attr-defined]

    @_torch.never_compiled
    @Optimizer.profile_hook_step
    def _step_with_hooks(self, closure: Callable[[], Any] | None = None) -> Any:
        return self._step(closure)

    @abstractmethod
    def _step(self, closure: Callable[[], Any] | None = None) -> Any: ...

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, as the inner optimizer does."""
        self.optimizer.zero_grad(set_to_none)

    def state_dict(self) -> dict[str, Any]:
        """Return the inner optimizer's state dict, plus this node's state of the exchange.

        This is not a collective, so one rank can call it alone. It waits for messages in transit.
        """
        for before in _torch.hooks(self, "state_dict_pre"):
            before(self)
        state_dict = self._save()
        for after in _torch.hooks(self, "state_dict_post"):
            state_dict = after(self, state_dict) or state_dict
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state dict. All ranks must call it.

        If each rank loads its own state, training resumes bit for bit. Any other state, such as
        rank 0's on all ranks, restarts the exchange with a warning.
        """
        for before in _torch.hooks(self, "load_state_dict_pre"):
            state_dict = before(self, copy.copy(state_dict)) or state_dict
        self._load(state_dict)
        for after in _torch.hooks(self, "load_state_dict_post"):
            after(self)

    @abstractmethod
    def _save(self) -> dict[str, Any]: ...

    @abstractmethod
    def _load(self, state_dict: dict[str, Any]) -> None: ...

    def _unscale(self) -> Tensor | None:
        """Unscale the gradients for a GradScaler, and return its `found_inf`, or None."""
        return unscale(self.optimizer, vars(self).get("grad_scale"), vars(self).get("found_inf"))


def unscale(optimizer: Optimizer, grad_scale: Tensor | None, found_inf: Any) -> Tensor | None:
    """Divide the gradients by `grad_scale`, and return `found_inf` as a tensor."""
    if grad_scale is not None:
        inverse = grad_scale.float().reciprocal()
        for parameter in parameters_of(optimizer):
            if parameter.grad is not None:
                _torch.local(parameter.grad).mul_(inverse.to(parameter.device))
    return None if found_inf is None else torch.as_tensor(found_inf)


def _refuse_step(name: str, *_: object, **__: object) -> NoReturn:
    raise UsageError(
        f"opt.{name}() would update this rank alone, and the ranks would never mix. Call "
        "loss.backward() and then opt.step(closure), with a closure that runs forward and backward."
    )
