"""Fast row-stochastic optimization with uncoordinated step sizes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from decentorch.algorithms.base import Algorithm, Local, Plan
from decentorch.algorithms.tracker import MixedTracker
from decentorch.errors import TopologyError
from decentorch.mixing.base import Mixer
from decentorch.mixing.flat import Flat, Scale, as_scale
from decentorch.mixing.net import Net
from decentorch.mixing.stationary import Pi, check_online, check_warmup
from decentorch.topology import Topology
from decentorch.topology.weights import Kind


class _State(NamedTuple):
    pi: Pi
    last_correction: Tensor
    tracker: MixedTracker
    model: Mixer
    lr_scale: Scale


@dataclass(frozen=True)
class FROST(Algorithm[_State]):
    """Equation (10) of the FROST paper, where u(z) is the inner optimizer's update for z:

    z_k     = A_{k-1} z_{k-1} + (g_k - g_{k-1}) / (N π_k)
    x_{k+1} = A_k x_k + u(z_k) / sum(π_{k+1})
    """

    online: bool = False
    warmup_rounds: int | None = None
    # One factor on the update for each local node.
    lr_scales: Sequence[float] = field(default=(1.0,), compare=False)

    def plan(self, topology: Topology) -> Plan:
        check_warmup(self.warmup_rounds)
        if self.online:
            check_online(topology, "FROST")
        if not (topology.periodic or topology.seems_doubly_stochastic()):
            raise TopologyError(
                "FROST needs a periodic schedule or doubly stochastic weights: a randomly varying "
                "unbalanced graph has no π to correct by. If the schedule does repeat, pass "
                "Topology(function, period=...); if its links go both ways, use Metropolis "
                "weights. Otherwise use Push-DIGing or AB (dt.PushDIGing, dt.AB), which are exact "
                "there but need out-degrees, or DTGO."
            )
        weights: Kind = "row" if topology.periodic else "doubly"
        return Plan(topology, weights, tracks_gradient=True, corrects_by_pi=topology.periodic)

    def init(self, x: Flat, net: Net) -> _State:
        return _State(
            net.learn_pi(self.online, self.warmup_rounds),
            net.keep("last_correction", net.context.ones()),
            MixedTracker(x, net),
            net.mixer("model", x, lagged=True),
            as_scale(torch.tensor(self.lr_scales, dtype=torch.float64, device="cpu")[:, None]),
        )

    def step(self, state: _State, x: Flat, local: Local, round: int) -> None:
        correction = state.pi.correction(round)
        previous = state.last_correction if self.online else correction
        state.model.start()
        z = state.tracker.start(local, correction, previous)
        local.descend(z, state.lr_scale / state.pi.total(round + 1))
        state.model.finish()
        state.tracker.finish()
        if self.online:
            state.last_correction[:] = correction
