"""DT-GO whose inner optimizer is given a momentum that is gossiped too."""

from dataclasses import dataclass

from decentorch.algorithms.base import DENSE_ONLY, Algorithm, Limits, Local, Plan
from decentorch.algorithms.gossip import DTGO
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Net
from decentorch.topology import Topology

_DECAY = 0.8
# Scales Adam's updates down. Adam divides by the noise of its input, and the momentum is less noisy
# than DDP's gradient.
_ADAPTIVE_GAIN = 0.45


class _State:
    def __init__(self, x: Flat, net: Net, base: DTGO) -> None:
        self.pi, self.model, self.lag = base.init(x, net)
        self.momentum = net.keep("momentum", x.zeros_like())
        self.mixer = net.mixer("momentum mixer", self.momentum, role="conserved")
        self.ahead = net.keep("ahead", x.zeros_like())


@dataclass(frozen=True)
class GossipedMomentum(Algorithm[_State]):
    """DT-GO that also gossips a momentum m of the gradients::

    m <- W_{k-1} (0.8 m + 0.2 g / (N π))
    x <- W_k (x + gain (u(m) - β last u) / (1 - β))

    β is the inner optimizer's own momentum, whose lag the second line cancels. m and x mix on the
    links of different rounds, so on a one-peer graph a gradient reaches four nodes in a step.
    """

    base: DTGO

    def plan(self, topology: Topology) -> Plan:
        plan = self.base.plan(topology)
        return Plan(plan.topology, plan.weights, tracks_gradient=True, corrects_by_pi=True)

    def init(self, x: Flat, net: Net) -> _State:
        return _State(x, net, self.base)

    def step(self, state: _State, x: Flat, local: Local, round: int) -> None:
        correction = state.pi.correction(max(round - 1, 0))
        state.momentum.mul_(_DECAY).add_(local.gradient(), (1 - _DECAY) * correction)
        if round:
            state.mixer.start()
            state.mixer.finish()
        beta, gain = local.momentum, _ADAPTIVE_GAIN if local.is_adaptive else 1
        state.model.start()
        state.ahead.copy_(x.add_(state.ahead, -1))
        local.descend(state.momentum, scale=gain / (1 - beta))
        state.ahead.add_(x, -1).mul_(-beta)
        state.model.finish()

    def after_load(self, state: _State, x: Flat, round: int) -> None:
        state.ahead.zero_()

    def limits(self) -> Limits:
        reason = "Its momentum must arrive whole, and within the step."
        return {**DENSE_ONLY, "overlap": reason, "slices": reason}
