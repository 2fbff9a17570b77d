"""Extra calls of a user's closure, without side effects."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from decentorch.mixing.flat import Flat
from decentorch.optim.model.parameters import is_writable

Closure: TypeAlias = Callable[[], Any]


def call_without_trace(closure: Closure, values: Flat) -> None:
    """Call `closure`, then restore the random number generators and the modules' buffers."""
    with _same_randomness_after(values), _same_buffers_after(), torch.enable_grad():
        closure()


@contextmanager
def _same_randomness_after(values: Flat) -> Iterator[None]:
    states = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng({part.device for part in values if part.is_cuda}):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


@contextmanager
def _same_buffers_after() -> Iterator[None]:
    """Restore, on exit, the buffers of all modules that were called inside this context.

    An optimizer does not know its model, so a global forward pre-hook finds the modules.
    """
    seen: set[nn.Module] = set()
    saved: list[tuple[nn.Module, str, Tensor, Tensor]] = []

    def remember(called: nn.Module, _: Any) -> None:
        for module in [] if called in seen else called.modules():
            if module not in seen:
                seen.add(module)
                for name, buffer in module.named_buffers(recurse=False):
                    saved.append((module, name, buffer, buffer.detach().clone()))

    hook = nn.modules.module.register_module_forward_pre_hook(remember)
    try:
        yield
    finally:
        hook.remove()
        for module, name, buffer, before in saved:
            setattr(module, name, buffer)
            if is_writable(buffer):
                buffer.data.copy_(before)
