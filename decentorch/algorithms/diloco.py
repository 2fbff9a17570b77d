"""Local steps, and an outer step with Nesterov momentum before each exchange."""

from dataclasses import dataclass, replace

from decentorch._checks import check_count, check_number
from decentorch.algorithms.base import Algorithm, Limits, Local, Plan
from decentorch.algorithms.gossip import DTGO
from decentorch.algorithms.one_model import AllReduce
from decentorch.errors import UsageError
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Net
from decentorch.topology import Topology


class _State:
    def __init__(self, x: Flat, net: Net, base: Algorithm) -> None:
        self.net, self.gossip = net, base.init(x, net) if isinstance(base, DTGO) else None
        self.anchor = net.keep("anchor", x.clone())
        self.velocity = net.keep("velocity", x.precise_zeros())


@dataclass(frozen=True)
class DiLoCo(Algorithm[_State]):
    """DiLoCo's outer step, with z the model after the last one, and Δ = x - z::

    v <- μ v + Δ
    z = x <- W (z + η (Δ + μ v))

    W is the mean if `base` is `AllReduce`, or a round of `DTGO`. The step is linear, so under
    the mean a velocity for each node gives the same as the paper's one for all.
    """

    base: Algorithm
    local_steps: int | None
    outer_lr: float = 1.0
    outer_momentum: float = 0.6

    def plan(self, topology: Topology) -> Plan:
        if self.local_steps is None:
            raise UsageError("outer_lr and outer_momentum apply only with local_steps. Add that.")
        if not isinstance(self.base, AllReduce | DTGO):
            raise UsageError("Give local_steps or gossip_momentum, not both.")
        check_count("local_steps", self.local_steps)
        check_number("outer_lr", self.outer_lr, zero_allowed=False)
        check_number("outer_momentum", self.outer_momentum)
        if self.outer_momentum >= 1:
            raise UsageError(f"outer_momentum must be below 1, not {self.outer_momentum}.")
        return replace(self.base.plan(topology), tracks_gradient=False)

    def init(self, x: Flat, net: Net) -> _State:
        return _State(x, net, self.base)

    def step(self, state: _State, x: Flat, local: Local, round: int) -> None:
        if round == 0:
            state.anchor.copy_(x)
        if state.gossip:
            state.gossip.model.start()
        local.descend()
        exchange, steps_since = divmod(round + 1, self.local_steps or 1)
        if steps_since:
            return
        rate = self.outer_lr * (state.gossip.pi.correction(exchange - 1) if state.gossip else 1)
        state.velocity.mul_(self.outer_momentum).add_(x.add_(state.anchor, -1))
        x.add_(state.velocity, self.outer_momentum).mul_(rate).add_(state.anchor)
        if state.gossip:
            state.gossip.model.finish()
        else:
            state.net.all_reduce(x.mul_(1 / state.net.size))
        state.anchor.copy_(x)

    def after_load(self, state: _State, x: Flat, round: int) -> None:
        state.anchor.copy_(x)
        state.velocity.zero_()

    def limits(self) -> Limits:
        reason = "The next local steps start from the whole result of the exchange."
        return {**self.base.limits(), "overlap": reason, "slices": reason}


def diloco_or(
    base: Algorithm, local_steps: int | None, outer_lr: float | None, outer_momentum: float | None
) -> Algorithm:
    """Return DiLoCo over `base` if any of its settings is given, and else `base`."""
    outer = {"outer_lr": outer_lr, "outer_momentum": outer_momentum}
    given = {name: value for name, value in outer.items() if value is not None}
    return DiLoCo(base, local_steps, **given) if given or local_steps is not None else base
