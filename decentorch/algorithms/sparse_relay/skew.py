"""Detection of skewed (non-IID) data, from a sample of a node's gradient."""

import torch
from torch import Tensor

from decentorch._state import Stateful, keys
from decentorch.algorithms.base import SAMPLED_ENTRIES

_STEPS_BETWEEN_SAMPLES = 4
# The weight of a new sample in the slow means, and in the mean of the cosines.
_SLOW, _QUICK = 0.04, 0.2
# No skew is detected in these first steps: far from an optimum, gradients persist on any data.
_FIRST_STEPS = 48
# The confidence that the gradient persists rises from 0 to 1 between these cosine similarities.
_CHANCE, _CERTAIN = 0.05, 0.15
# A gradient with a smaller share of nonzero entries counts as sparse, like an embedding's.
_SPARSE_SHARE = 0.2


class Skew(Stateful):
    """Detects skewed data: the gradient keeps its direction while the others' packets oppose it.

    On IID data, the other nodes would follow a persistent gradient too.
    Samples have the shape (local nodes, parameters, `SAMPLED_ENTRIES`).

    Attributes:
        gradient_size: The root mean square of each parameter's gradient. It is 0 for a gradient
            that is mostly zeros, which an offset would swamp.
        steps: The number of steps that the node has taken.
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
        """Count a step, and return whether its gradient should be observed."""
        self.steps += 1
        return self.steps % _STEPS_BETWEEN_SAMPLES == 1

    def observe_gradient(self, sample: Tensor, stepping: Tensor) -> None:
        """Update the running means of the nodes that have a 1 in the column `stepping`."""
        sample, slow = sample.nan_to_num(0, 0, 0), _SLOW * stepping[..., None]
        cosine = _cosine(sample, self._gradient)
        self._persistence.lerp_(cosine, _QUICK * stepping)
        self._gradient.lerp_(sample, slow)
        self._others.mul_(1 - _SLOW)
        is_dense = (sample != 0).sum(2) >= _SPARSE_SHARE * SAMPLED_ENTRIES
        size = torch.linalg.vector_norm(sample, dim=2).nan_to_num_(0, 0) / SAMPLED_ENTRIES**0.5
        self.gradient_size.lerp_(size * is_dense, stepping / 2)

    def observe_packets(self, sample: Tensor) -> None:
        """Record a sample of what the other nodes' packets have just added to the shared model."""
        self._others.add_(sample)

    def strength(self, has_offsets: bool) -> Tensor:
        """Return each node's confidence, from 0 to 1, that its data are skewed.

        Offsets cancel the others' opposition, so with offsets a persistent gradient is enough.
        """
        strength = ((self._persistence - _CHANCE) / (_CERTAIN - _CHANCE)).clamp_(0, 1)
        if has_offsets:
            return strength
        is_opposed = _cosine(self._others, self._gradient) > 0
        return strength * is_opposed * (self.steps > _FIRST_STEPS)


def _cosine(first: Tensor, second: Tensor) -> Tensor:
    """Return the mean cosine similarity over the parameters that have a gradient, as a column."""
    cosines = torch.cosine_similarity(first, second, dim=2, eps=1e-15).nan_to_num_(0)
    return cosines.sum(1, keepdim=True) / (cosines != 0).sum(1, keepdim=True).clamp_(min=1)
