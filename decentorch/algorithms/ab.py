"""Gradient tracking with a column-stochastic tracker z. u(z) is the inner optimizer's update."""

from dataclasses import dataclass
from typing import NamedTuple

from decentorch._checks import check_number
from decentorch.algorithms.base import Algorithm, Local, Plan
from decentorch.algorithms.tracker import MixedTracker
from decentorch.mixing.base import Mixer
from decentorch.mixing.flat import Flat
from decentorch.mixing.mixers.step_sizes import row_column_gain
from decentorch.mixing.net import Net
from decentorch.topology import Topology


class _State(NamedTuple):
    tracker: MixedTracker
    model: Mixer
    gain: float = 1.0


@dataclass(frozen=True)
class AB(Algorithm[_State]):
    """Equation (7) of the FROST paper, with row-stochastic A and the gain κ = N π_A·π_B:

    z_k     = B_{k-1} z_{k-1} + g_k - g_{k-1}
    x_{k+1} = A_k x_k + u(z_k / κ)
    """

    gain: float | None = None

    def plan(self, topology: Topology) -> Plan:
        if self.gain is not None:
            check_number("gain", self.gain, zero_allowed=False)
        topology.require(topology.size, "column")
        return Plan(topology, "row", tracks_gradient=True)

    def init(self, x: Flat, net: Net) -> _State:
        gain = self.gain or row_column_gain(net.context.graph)
        return _State(MixedTracker(x, net, "column"), net.mixer("model", x, lagged=True), gain)

    def step(self, state: _State, x: Flat, local: Local, round: int) -> None:
        state.model.start()
        local.descend(state.tracker.start(local), gain=state.gain)
        state.model.finish()
        state.tracker.finish()


@dataclass(frozen=True)
class GradientTracking(AB):
    """Equation (2) of the FROST paper: `AB` with A = B doubly stochastic."""

    gain: float | None = 1.0

    def plan(self, topology: Topology) -> Plan:
        return Plan(topology.balanced_if_possible(), "doubly", tracks_gradient=True)


@dataclass(frozen=True)
class PushDIGing(Algorithm[_State]):
    """Equation (6) of the FROST paper, with push-sum's mass m and weight w:

    z_k     = B_{k-1} z_{k-1} + g_k - g_{k-1}
    m_{k+1} = B_k m_k + w_k u(z_k / w_k),    w_{k+1} = B_k w_k
    """

    def plan(self, topology: Topology) -> Plan:
        return Plan(topology, "column", tracks_gradient=True)

    def init(self, x: Flat, net: Net) -> _State:
        return _State(MixedTracker(x, net), net.mixer("model", x, lagged=True))

    def step(self, state: _State, x: Flat, local: Local, round: int) -> None:
        state.model.start()
        local.descend(state.tracker.start(local), gain=state.model.weight)
        state.model.finish()
        state.tracker.finish()
