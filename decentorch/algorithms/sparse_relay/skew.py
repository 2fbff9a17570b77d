"""Noticing that a node's data differ from the others', from a sample of its gradient."""

import torch
from torch import Tensor

from decentorch._state import Stateful, keys
from decentorch.algorithms.base import SAMPLED_ENTRIES

_STEPS_BETWEEN_SAMPLES = 4
# The weight of a new sample in the slow means, and in the mean of the cosines.
_SLOW, _QUICK = 0.04, 0.2
# At first the gradient persists on any data, because the model is far from an optimum.
_FIRST_STEPS = 48
# The cosines between which a gradient is taken to persist not at all, and for certain.
_CHANCE, _CERTAIN = 0.05, 0.15
# A gradient with a smaller share of entries that are not zero is an embedding's, or like one.
_SPARSE_SHARE = 0.2


class Skew(Stateful):
    """On like data, a gradient that keeps its direction is one that the others follow too.

    So the data are skewed if the gradient persists while the others' packets go against it.
    Samples have the shape (local nodes, parameters, `SAMPLED_ENTRIES`).

    Attributes:
        gradient_size: The root mean square of each parameter's gradient. It is 0 for a gradient
            that is mostly zeros, which an offset would swamp.
        steps: How many the node has taken.
    """

    saved = keys(
        gradient_size="gradient_size",
        steps="steps",
        **{name: f"_{name}" for name in ("gradient", "others", "persistence")},
    )

    def __init__(self, rows: int, parameters: int, device: torch.device) -> None:
        def zeros(*shape: int) -> Tensor:
            return torch.zeros(rows, *shape, dtype=torch.float32, device=device)

        self.gradient_size, self._persistence, self.steps = zeros(parameters), zeros(1), 0
        # Slow means of this node's gradient, and of the other nodes' packets.
        self._gradient, self._others = (zeros(parameters, SAMPLED_ENTRIES) for _ in range(2))

    def count_step(self) -> bool:
        """Returns whether this step's gradient should be observed."""
        self.steps += 1
        return self.steps % _STEPS_BETWEEN_SAMPLES == 1

    def observe_gradient(self, sample: Tensor, stepping: Tensor) -> None:
        """`stepping` is a column with 1 for each node whose gradient counts, and else 0."""
        sample, slow = sample.nan_to_num(0, 0, 0), _SLOW * stepping[..., None]
        cosine = _cosine(sample, self._gradient)
        self._persistence.lerp_(cosine, _QUICK * stepping)
        self._gradient.lerp_(sample, slow)
        self._others.mul_(1 - _SLOW)
        is_dense = (sample != 0).sum(2) >= _SPARSE_SHARE * SAMPLED_ENTRIES
        size = torch.linalg.vector_norm(sample, dim=2).nan_to_num_(0, 0) / SAMPLED_ENTRIES**0.5
        self.gradient_size.lerp_(size * is_dense, stepping / 2)

    def observe_packets(self, sample: Tensor) -> None:
        """`sample` is what the other nodes' packets have just added to the shared model."""
        self._others.add_(sample)

    def strength(self, has_offsets: bool) -> Tensor:
        """From 0 to 1 for each node. Offsets end the others' opposition, so then none is needed."""
        strength = ((self._persistence - _CHANCE) / (_CERTAIN - _CHANCE)).clamp_(0, 1)
        if has_offsets:
            return strength
        is_opposed = _cosine(self._others, self._gradient) > 0
        return strength * is_opposed * (self.steps > _FIRST_STEPS)


def _cosine(first: Tensor, second: Tensor) -> Tensor:
    """The mean over the parameters that have a gradient, as a column."""
    cosines = torch.cosine_similarity(first, second, dim=2, eps=1e-15).nan_to_num_(0)
    return cosines.sum(1, keepdim=True) / (cosines != 0).sum(1, keepdim=True).clamp_(min=1)
