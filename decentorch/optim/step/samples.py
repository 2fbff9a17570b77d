"""Samples of each parameter, to estimate an update's size and direction without a full pass."""

import torch
from torch import Tensor

from decentorch._torch import local
from decentorch.algorithms.base import SAMPLED_ENTRIES
from decentorch.mixing.flat import Flat, beside
from decentorch.optim.model.parameters import FlatParameters


class Samples:
    """Takes a fixed set of entries from each parameter or gradient.

    A sample is a float32 tensor of shape (local nodes, parameters, `SAMPLED_ENTRIES`). The entries
    are evenly spaced in a parameter's memory, and repeat if the parameter has too few.
    """

    def __init__(self, flat: FlatParameters) -> None:
        self._flat, self._rows = flat, len(flat.values.parts[0])
        counts = [local(each).numel() // self._rows for each in flat.parameters]
        # An odd stride avoids sampling the same few columns of a weight matrix.
        self._strides = [max(count // SAMPLED_ENTRIES - 1, 0) | 1 for count in counts]
        self._lengths = [max(min(count, SAMPLED_ENTRIES), 1) for count in counts]
        in_parts: list[list[Tensor]] = [[] for _ in flat.values]
        in_sample, taken = [], 0
        for slot, stride, length in zip(flat.slots(), self._strides, self._lengths, strict=True):
            steps = torch.arange(SAMPLED_ENTRIES, device="cpu") % length
            last = flat.values.parts[slot.part].shape[1] - 1
            in_parts[slot.part].append((slot.start + steps * stride).clamp_(max=last))
            in_sample.append(taken + steps)
            taken += length
        pairs = zip(flat.values, in_parts, strict=True)
        self._in_parts = [beside(part, torch.cat(places)) for part, places in pairs]
        self._in_sample = beside(flat.values.parts[0], torch.cat(in_sample))

    def of(self, values: Flat) -> Tensor:
        taken = [
            part.index_select(1, places.to(part.device))
            if part.numel()
            else part.new_zeros(self._rows, len(places))
            for part, places in zip(values, self._in_parts, strict=True)
        ]
        return self._joined(taken).view(self._rows, -1, SAMPLED_ENTRIES)

    def of_gradient(self) -> Tensor:
        """Return a sample of the gradients, with zeros for those that are missing or sparse."""
        taken, zero = [], self._flat.values.parts[0].new_zeros(())
        rows = zip(self._flat.parameters, self._strides, self._lengths, strict=True)
        for parameter, stride, length in rows:
            gradient = None if parameter.grad is None else local(parameter.grad)
            if gradient is None or gradient.is_sparse or not gradient.numel():
                taken.append(zero.expand(self._rows, length))
                continue
            if self._rows == 1:  # In the order of the parameter's memory, such as channels-last.
                axes = sorted(range(gradient.dim()), key=local(parameter).stride, reverse=True)
                gradient = gradient.permute(axes)
            taken.append(gradient.reshape(self._rows, -1)[:, : stride * length : stride])
        sample = self._joined(taken)
        return sample.index_select(1, self._in_sample).view(self._rows, -1, SAMPLED_ENTRIES)

    @staticmethod
    def _joined(taken: list[Tensor]) -> Tensor:
        return torch.cat([each.to(taken[0].device) for each in taken], 1).float()
