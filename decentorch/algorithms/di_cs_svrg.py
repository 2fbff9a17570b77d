"""Di-CS-SVRG, and its baseline without a tracker. Both mix with a surplus y."""

from dataclasses import dataclass, field
from typing import NamedTuple

from decentorch._checks import check_count
from decentorch.algorithms.base import Algorithm, Limits, Local, Plan
from decentorch.algorithms.tracker import Tracker
from decentorch.algorithms.variance_reduction import VarianceReduction
from decentorch.mixing.base import Mixer
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Net
from decentorch.mixing.surplus import check_surplus
from decentorch.topology import Topology

_LIMITS: Limits = {"slices": "No gamma is known that keeps the surplus stable in slices."}


@dataclass(frozen=True)
class DDGD(Algorithm[Mixer]):
    """With y0 the surplus at the step's start, and u the inner optimizer's update:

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
    estimator: VarianceReduction | None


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
