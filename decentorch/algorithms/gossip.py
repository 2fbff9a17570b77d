"""Gossip SGD with doubly, row- or column-stochastic weights. u is the inner optimizer's update."""

from dataclasses import dataclass
from typing import NamedTuple

from decentorch.algorithms.base import Algorithm, Limits, Local, Plan
from decentorch.mixing.base import Mixer
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Net
from decentorch.mixing.stationary import Pi, check_online, check_warmup
from decentorch.topology import Topology


@dataclass(frozen=True)
class DSGD(Algorithm[Mixer]):
    """Decentralized SGD, with doubly stochastic W:

    x <- W_k (x + u)          by default
    x <- W_k x + u            with overlap, which is DGD
    """

    follows_churn = takes_any_pace = True

    def plan(self, topology: Topology) -> Plan:
        return Plan(topology.balanced_if_possible(), "doubly")

    def init(self, x: Flat, net: Net) -> Mixer:
        return net.mixer("model", x)

    def step(self, state: Mixer, x: Flat, local: Local, round: int) -> None:
        state.start()
        local.descend()
        state.finish()


class _Corrected(NamedTuple):
    pi: Pi
    model: Mixer
    lag: int  # The communication rounds until an update is first sent.


@dataclass(frozen=True)
class DTGO(Algorithm[_Corrected]):
    """Algorithm 1 of the DT-GO paper, with row-stochastic W and its stationary weights π:

    x <- W_k (x + u / (N π_k))          by default
    x <- W_k x + u / (N π_{k+1})        with overlap
    """

    online: bool = False
    warmup_rounds: int | None = None
    warmup_samples: int | None = None

    takes_any_pace = True

    def plan(self, topology: Topology) -> Plan:
        check_warmup(self.warmup_rounds, self.warmup_samples)
        if self.online:
            check_online(topology, "DTGO")
        return Plan(topology, "row", corrects_by_pi=True)

    def init(self, x: Flat, net: Net) -> _Corrected:
        pi = net.learn_pi(self.online, self.warmup_rounds, self.warmup_samples, model=x)
        return _Corrected(pi, net.mixer("model", x), int(net.options.overlap))

    def step(self, state: _Corrected, x: Flat, local: Local, round: int) -> None:
        correction = state.pi.correction(round + state.lag)
        state.model.start()
        local.descend(scale=correction)
        state.model.finish()


@dataclass(frozen=True)
class PushSum(Algorithm[Mixer]):
    """Push-sum SGD, with column-stochastic B, a mass m, a weight w, and x = m / w:

    m <- B_k (m + u),  w <- B_k w          by default
    m <- B_k m + u,    w <- B_k w          with overlap, which is subgradient-push
    """

    gamma: float | None = None

    takes_any_pace = True

    def plan(self, topology: Topology) -> Plan:
        return Plan(topology, "column")

    def init(self, x: Flat, net: Net) -> Mixer:
        return net.mixer("model", x, gamma=self.gamma)

    def step(self, state: Mixer, x: Flat, local: Local, round: int) -> None:
        state.start()
        local.descend(scale=1 / state.weight)
        state.finish()

    def limits(self) -> Limits:
        return {}
