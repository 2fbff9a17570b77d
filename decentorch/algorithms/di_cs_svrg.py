"""Di-CS-SVRG, and its baseline without a tracker. Both mix with a surplus y."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch

from decentorch._checks import check_count
from decentorch._state import Stateful, keys
from decentorch.algorithms.base import Algorithm, Limits, Local, Plan
from decentorch.algorithms.tracker import Tracker
from decentorch.errors import UsageError
from decentorch.mixing.base import Mixer
from decentorch.mixing.flat import Flat
from decentorch.mixing.mixers.surplus import check_surplus
from decentorch.mixing.net import Net
from decentorch.topology import Topology

_LIMITS: Limits = {"slices": "No gamma is known that keeps the surplus stable in slices."}
# The relative difference allowed between two gradients of one batch. It is far above the noise of
# nondeterministic kernels, and far below the difference between two batches.
_SAME_BATCH_TOLERANCE = 0.02


@dataclass(frozen=True)
class DDGD(Algorithm[Mixer]):
    """Directed gradient descent, with y0 the surplus at the step's start, and u the inner update:

    x, y <- A x, B y + x - A x              in each of `window` rounds
    x, y <- x + γ y0 + u, y - γ y0
    """

    window: int = 1
    gamma: float | None = None

    def plan(self, topology: Topology) -> Plan:
        check_surplus(topology, self.gamma, self.window)
        return Plan(topology, "row")

    def init(self, x: Flat, net: Net) -> Mixer:
        return net.surplus_mixer("model", x, self.gamma, self.window)

    def step(self, state: Mixer, x: Flat, local: Local, round: int) -> None:
        for _ in range(self.window):
            state.finish()
        local.descend()

    def limits(self) -> Limits:
        return _LIMITS


class _State(NamedTuple):
    tracker: Tracker
    model: Mixer
    estimator: "VarianceReduction | None"


@dataclass(frozen=True)
class DiCSSVRG(Algorithm[_State]):
    """Algorithm 2 of the paper, in the form of its equation (10), with the tracker z:

    v = g(x) - g(snapshot) + full gradient at the snapshot
    z <- z + v - previous v
    x, y, z <- A x, B y + x - A x, B z      in each of `window` rounds
    x, y <- x + γ y0 + u(z0), y - γ y0      y0 and z0 are from before those rounds
    """

    window: int = 1
    gamma: float | None = None
    variance_reduction: bool = False
    snapshot_every: int = field(default=100, compare=False)

    def plan(self, topology: Topology) -> Plan:
        check_count("snapshot_every", self.snapshot_every)
        check_surplus(topology, self.gamma, self.window)
        return Plan(topology, "row", tracks_gradient=True, probes=self.variance_reduction)

    def init(self, x: Flat, net: Net) -> _State:
        tracker, estimator = net.keep("tracker", Tracker(x)), None
        if self.variance_reduction:
            estimator = net.keep("estimator", VarianceReduction(x, self.snapshot_every))
        model = net.surplus_mixer("model", x, self.gamma, self.window, tracker.values)
        return _State(tracker, model, estimator)

    def prepare(self, state: _State, x: Flat, local: Local, round: int) -> None:
        if state.estimator is not None and local.has_batch:
            state.estimator.visit_snapshot(x, local)

    def step(self, state: _State, x: Flat, local: Local, round: int) -> None:
        correction = state.estimator.correction(local) if state.estimator else None
        z0 = local.hold(state.tracker.absorb(local, plus=correction))
        for _ in range(self.window):
            state.model.finish()
        local.descend(z0)

    def limits(self) -> Limits:
        return _LIMITS


class VarianceReduction(Stateful):
    """SVRG's estimate of the full local gradient."""

    saved = keys(
        snapshot="_snapshot", full_gradient="_full_gradient", steps="_steps", is_usable="_is_usable"
    )

    def __init__(self, x: Flat, every: int) -> None:
        self._snapshot, self._full_gradient, self._at_snapshot = (x.zeros_like() for _ in range(3))
        self._every, self._steps, self._is_usable, self._has_batch = every, 0, False, False

    def visit_snapshot(self, x: Flat, local: Local) -> None:
        """Compute the batch's gradient at the snapshot, after moving the snapshot to `x` if due."""
        if self._steps % self._every == 0 or not self._is_usable:
            self._full_gradient.copy_(local.gradient(self._snapshot.copy_(x), full=True))
        self._at_snapshot.copy_(local.gradient(self._snapshot))
        self._steps, self._is_usable, self._has_batch = self._steps + 1, True, True

    def correction(self, local: Local) -> Flat | None:
        """Return full gradient - batch gradient at the snapshot, or None without a batch."""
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
        """Check that `full_closure` left a gradient, and that the closure repeats its batch.

        At a new snapshot, `first` and `second` are gradients at the same point, so they must match.
        """
        if not any(map(torch.any, self._full_gradient)) and any(map(torch.any, second)):
            raise UsageError("full_closure left no gradient. It must call backward on its loss.")
        for one, other in zip(first, second, strict=True):
            if (one - other).norm() > _SAME_BATCH_TOLERANCE * one.norm():
                raise UsageError(
                    "Two calls of the closure at the same parameters gave different gradients, so "
                    "the variance would not be reduced. Draw the batch outside the closure."
                )
