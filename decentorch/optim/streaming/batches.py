"""Digests of a machine's first batches, by which others notice that they draw the same ones."""

import zlib
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from decentorch.optim.model.entries import to_bytes
from decentorch.optim.step.replica import TorchReplica

# The calls of the model that go into the digest, and the entries that it takes of each input.
_CALLS, _ENTRIES = 3, 4096


class FirstBatches:
    """Machines with one seed have the same first gradient. With two, only their inputs tell.

    Attributes:
        digests: Of the first gradient, and of the model's next inputs. Each is 0 while unknown.
    """

    def __init__(self) -> None:
        self.digests, self._inputs, self._steps = [0, 0], list[int](), 0
        self._hook: RemovableHandle | None = None

    def note_step(self, replica: TorchReplica) -> None:
        """Call it before the step. Nothing is derived from a private optimizer's data."""
        self._steps += 1
        if self._steps == 1 and not replica.sets_own_gradients:
            if (sample := replica.sample_gradient()).any():
                self.digests[0] = zlib.crc32(to_bytes(sample.bfloat16()))
            # Only now, or a copy that the script makes for its EMA would keep the hook.
            if (model := replica.untrained.model) is not None:
                with suppress(RuntimeError):  # TorchScript takes no hooks.
                    self._hook = model.register_forward_pre_hook(self._note_call, with_kwargs=True)
        if self._steps == 1 + _CALLS:
            self.close()
            if len(set(self._inputs)) > 1:  # An input that never changes says nothing.
                self.digests[1] = zlib.crc32(repr(self._inputs).encode())

    def close(self) -> None:
        if self._hook is not None:
            self._hook.remove()

    def _note_call(self, _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if torch.compiler.is_compiling() or not torch.is_grad_enabled():
            return
        if len(self._inputs) < _CALLS:
            with suppress(RuntimeError):  # Under torch.func, a tensor has no values to read.
                inputs = (each for each in (*args, *kwargs.values()) if type(each) is Tensor)
                flat = (each.detach().reshape(-1) for each in inputs if each.numel())
                samples = (to_bytes(each[:: len(each) // _ENTRIES | 1]) for each in flat)
                self._inputs.append(zlib.crc32(b"".join(samples)))
