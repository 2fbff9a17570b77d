"""Top-k packets with error feedback, whose mean reaches every node along the links."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

from decentorch._checks import check_count, check_number
from decentorch.algorithms.base import Algorithm, Limits, Local, Plan
from decentorch.algorithms.sparse_relay import format2
from decentorch.algorithms.sparse_relay.gradients import Gradients
from decentorch.algorithms.sparse_relay.updates import Updates
from decentorch.errors import UsageError
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Net
from decentorch.mixing.sparse.sparse_mean import designs
from decentorch.topology import Topology
from decentorch.topology.flooding import MAX_NODES, busiest_load

Form = Literal["auto", "gradients", "updates"]
State = Gradients | Updates | format2.Gradients | format2.Updates | None

# If an entry waits for longer, Adam forgets its size in between, and trains better with updates.
_LONGEST_GRADIENT_WAIT = 48


@dataclass(frozen=True)
class SparseRelay(Algorithm[State]):
    """Packets are as dense as lets the busiest node stay within `budget`."""

    budget: float = 1 / 24
    send: Form = "auto"
    local_steps: int = 1
    adaptive: bool = False  # Whether the inner optimizer is.

    takes_any_pace = shares_a_model = True

    def plan(self, topology: Topology) -> Plan:
        check_number("budget", self.budget, zero_allowed=False)
        check_count("local_steps", self.local_steps)
        if self.send not in get_args(Form):
            raise UsageError(
                f"Unknown send={self.send!r}. Choose from {', '.join(get_args(Form))}."
            )
        if self.send == "gradients" and self.local_steps > 1:
            raise UsageError('send="gradients" exchanges in every step. Drop it, or local_steps.')
        if topology.size > MAX_NODES:
            raise UsageError(
                f"SparseRelay plans a route between every two nodes, so its limit is "
                f"{MAX_NODES:,} nodes, not {topology.size:,}. Use fewer, or DTGO."
            )
        return Plan(topology.with_weights("uniform"), tracks_gradient=self.send == "gradients")

    def init(self, x: Flat, net: Net) -> State:
        if any(part.is_complex() for part in x):
            raise UsageError("SparseRelay takes real parameters only. Use DTGO for complex ones.")
        if net.size == 1:
            return None
        widths, load = [part.shape[1] for part in x], busiest_load(net.context.graph)
        allowance = self.budget * 4 * max(sum(widths), 1)
        released = x, net, allowance / load, self.local_steps, self.send, self.adaptive
        if net.resumes_format == 2:
            return format2.form_for(*released)
        limits = widths, net.size, load, allowance, self.local_steps

        possible = designs(*limits, Gradients.note_bytes(len(net.slots)))
        for design in possible if self.send != "updates" else []:
            is_dense = design.wait <= _LONGEST_GRADIENT_WAIT or not self.adaptive
            if design.interval == 1 and (is_dense or self.send == "gradients"):
                return Gradients(x, net, design, self.adaptive)
        # A run that is under way goes on, even if more nodes have joined than gradients allow.
        if self.send == "gradients" and net.first_round == 0:
            if format2.fit(widths, allowance / load, 1)[0] == 1:  # Its packets have no notes.
                return format2.form_for(*released)
            raise UsageError(
                f'send="gradients" needs a packet in every step, but budget={self.budget:.3g} '
                f"allows one in {min(each.interval for each in possible)} for this model and "
                "topology. Raise the budget, or drop send."
            )
        design = designs(*limits, Updates.note_bytes(len(net.slots)))[0]
        return Updates(x, net, design, self.adaptive)

    def step(self, state: State, x: Flat, local: Local, round: int) -> None:
        if state is None:
            local.descend()
        else:
            state.step(x, local, round)

    def after_load(self, state: State, x: Flat, round: int) -> None:
        if state is not None:
            state.after_load(x)

    def common_model(self, state: State, x: Flat) -> Flat | None:
        return state.common_model(x) if isinstance(state, Gradients | Updates) else None

    def format_of(self, exchange: Mapping[str, Any]) -> int | None:
        return 2 if "packets" in exchange else None

    def limits(self) -> Limits:
        return dict.fromkeys(("wire", "slices", "sparse"), "Its packets follow from its budget.")
