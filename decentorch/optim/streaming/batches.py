"""Digests of a machine's first batches, to detect machines that train on the same ones."""

import zlib
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from decentorch.optim.model.entries import to_bytes
from decentorch.optim.step.replica import TorchReplica

# How many forward calls go into the digest, and about how many entries it samples of each input.
_CALLS, _ENTRIES = 3, 4096


class FirstBatches:
    """Hashes the first gradient and the model's next few inputs.

    Equal batches give equal first gradients only if the machines also initialized the model alike.
    Otherwise only the inputs reveal them.

    Attributes:
        digests: The gradient's digest and the inputs' digest. Each is 0 while unknown.
    """

    def __init__(self) -> None:
        self.digests, self._inputs, self._steps = [0, 0], list[int](), 0
        self._hook: RemovableHandle | None = None

    def note_step(self, replica: TorchReplica) -> None:
        """Update the digests. Call it before each step.

        Nothing is hashed under a differentially private optimizer, whose data must not leak.
        """
        self._steps += 1
        if self._steps == 1 and not replica.sets_own_gradients:
            if (sample := replica.sample_gradient()).any():
                self.digests[0] = zlib.crc32(to_bytes(sample.bfloat16()))
            # Register the hook this late, or an EMA copy of the model would inherit it.
            if (model := replica.untrained.model) is not None:
                with suppress(RuntimeError):  # TorchScript takes no hooks.
                    self._hook = model.register_forward_pre_hook(self._note_call, with_kwargs=True)
        if self._steps == 1 + _CALLS:
            self.close()
            if len(set(self._inputs)) > 1:  # Constant inputs do not identify the batches.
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
