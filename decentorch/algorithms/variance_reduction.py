"""SVRG's estimate of the full local gradient."""

import torch

from decentorch._state import Stateful, keys
from decentorch.algorithms.base import Local
from decentorch.errors import UsageError
from decentorch.mixing.flat import Flat

# Far above the noise of nondeterministic kernels, and far below that between two batches.
_SAME_BATCH_TOLERANCE = 0.02


class VarianceReduction(Stateful):
    saved = keys(
        snapshot="_snapshot", full_gradient="_full_gradient", steps="_steps", is_usable="_is_usable"
    )

    def __init__(self, x: Flat, every: int) -> None:
        self._snapshot, self._full_gradient, self._at_snapshot = (x.zeros_like() for _ in range(3))
        self._every, self._steps, self._is_usable, self._has_batch = every, 0, False, False

    def visit_snapshot(self, x: Flat, local: Local) -> None:
        """Take the batch's gradient at the snapshot, after moving that to `x` if it is time."""
        if self._steps % self._every == 0 or not self._is_usable:
            self._full_gradient.copy_(local.gradient(self._snapshot.copy_(x), full=True))
        self._at_snapshot.copy_(local.gradient(self._snapshot))
        self._steps, self._is_usable, self._has_batch = self._steps + 1, True, True

    def correction(self, local: Local) -> Flat | None:
        """The full gradient less the batch's, at the snapshot. None in a round without a batch."""
        if not self._has_batch:
            return None
        self._has_batch = False
        if self._steps == 1:
            self._check_closures(self._at_snapshot.fill_rows_(local.skipping, 0), local.gradient())
        correction = self._at_snapshot.mul_(-1).add_(self._full_gradient)
        if (faulty := local.not_finite(correction)) is not None:
            local.skip_as_faulty(faulty, "gradient at the snapshot")
            self._is_usable = local.not_finite(self._full_gradient) is None
        return correction.fill_rows_(local.skipping, 0)

    def _check_closures(self, first: Flat, second: Flat) -> None:
        """At a new snapshot, both calls of the closure were at the same point."""
        if not any(map(torch.any, self._full_gradient)) and any(map(torch.any, second)):
            raise UsageError("full_closure left no gradient. It must call backward on its loss.")
        for one, other in zip(first, second, strict=True):
            if (one - other).norm() > _SAME_BATCH_TOLERANCE * one.norm():
                raise UsageError(
                    "Two calls of the closure at the same parameters gave different gradients, so "
                    "the variance would not be reduced. Draw the batch outside the closure."
                )
