"""Dual averaging for open networks."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, get_args

from torch import Tensor

from decentorch._checks import check_number
from decentorch._state import Stateful, keys
from decentorch.algorithms.base import Algorithm, Limits, Local, Plan
from decentorch.errors import UsageError
from decentorch.mixing.flat import Flat, Scale
from decentorch.mixing.mixers.update_table import MAX_NODES, UpdateTable
from decentorch.mixing.net import Net
from decentorch.topology import Topology

StepRule = Literal["constant", "present", "clock", "count"]
_WHOLE = "A newer row of its table replaces an older one, so rows must travel whole and exact."


class _State(Stateful):
    saved = keys(last="last", sum_of_squares="sum_of_squares", jump="jump", jump_mark="jump_mark")

    def __init__(self, x: Flat, net: Net) -> None:
        self.net, self.last = net, x.zeros_like()
        table = UpdateTable(net.context, x, lagged=net.options.overlap)
        self.table = net.keep("table", table, "model")
        # After a restart the step size goes on falling, as if these nodes had been there all along.
        self.sum_of_squares = net.exchange_start * net.size**2
        # The change to x from loading new weights, and the table's counters at that time.
        self.jump: list[Tensor] = []
        self.jump_mark: list[list[int]] = []


@dataclass(frozen=True)
class DAERON(Algorithm[_State]):
    """Algorithm 1 of the paper, where S holds the updates u that have reached the node:

    x <- Π(x_1 + η sum(u in S))
    """

    projection: str = "None"  # A description of `project`, which the ranks can compare.
    step_rule: StepRule = "constant"
    agents: float | None = None
    project: Callable[[Flat], None] | None = field(default=None, compare=False)

    follows_churn = hands_over = takes_any_pace = True

    def plan(self, topology: Topology) -> Plan:
        if self.step_rule not in (rules := get_args(StepRule)):
            raise UsageError(
                f"Unknown step_rule {self.step_rule!r}. Choose from {', '.join(rules)}."
            )
        if topology.size > MAX_NODES:
            raise UsageError(
                f"DAERON keeps a counter for each pair of nodes, so its limit is {MAX_NODES:,} "
                f"nodes, not {topology.size:,}. Use fewer, or DSGD."
            )
        if self.agents is not None:
            check_number("agents", self.agents, zero_allowed=False)
        return Plan(topology.with_weights("uniform"), "row")

    def init(self, x: Flat, net: Net) -> _State:
        return net.keep("averaging", _State(x, net))

    def step(self, state: _State, x: Flat, local: Local, round: int) -> None:
        table, present = state.table, int(state.net.context.topology.presence(round).sum())
        state.sum_of_squares += present**2
        if round == 0:
            table.origin.copy_(state.last.copy_(x))
        table.start()
        local.descend()
        weight = 1 / (self.agents or present) if self.step_rule == "constant" else 1
        table.add(x.add_(state.last, -1), weight)
        table.finish()
        point = table.total().mul_(self._step_size(state, round)).add_(table.origin)
        if state.jump:  # Assume that other agents loaded the same weights, until their rows arrive.
            share = table.unheard_since(state.jump_mark)
            point.add_(Flat(map(Tensor.to, state.jump, point)), share)
            state.jump = state.jump if share.any() else []
        if self.project is not None:
            self.project(point)
        state.last.copy_(x.copy_(point))

    def after_load(self, state: _State, x: Flat, round: int) -> None:
        """Record the jump to the loaded weights as an update, since the table cannot be rewound."""
        jump = x.precise_zeros().copy_(x).add_(state.last, -1)
        state.last.copy_(x)
        state.jump, state.jump_mark = jump.parts, state.table.mark()
        share = 1 / (self._step_size(state, round) * len(state.jump_mark[0]))
        state.table.add(jump.clone().mul_(share), 1, counted=False)

    def limits(self) -> Limits:
        return {"wire": _WHOLE, "slices": _WHOLE, "sparse": _WHOLE}

    def _step_size(self, state: _State, round: int) -> Scale:
        net, agents = state.net, self.agents or state.net.full_size
        if self.step_rule == "present":
            return state.sum_of_squares**-0.5
        if self.step_rule == "clock":
            return 1 / (agents * (net.exchange_start + round + 1) ** 0.5)
        if self.step_rule == "count":
            heard = state.table.updates_heard_of() + net.exchange_start * net.size
            return (agents * heard.clamp_min(1).double()).rsqrt()
        return 1.0
