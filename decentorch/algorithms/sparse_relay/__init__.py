"""Top-k packets with error feedback, whose mean reaches every node along the links."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

from decentorch._checks import check_count, check_number
from decentorch.algorithms.base import Algorithm, Limits, Local, Plan
from decentorch.algorithms.sparse_relay import earlier_formats
from decentorch.algorithms.sparse_relay.gradients import Gradients
from decentorch.algorithms.sparse_relay.updates import Updates, schedule_within
from decentorch.errors import UsageError
from decentorch.mixing.drift.shared_model import spans_of
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Net
from decentorch.mixing.sparse.sparse_mean import Design, designs
from decentorch.topology import Topology
from decentorch.topology.flooding import MAX_NODES, busiest_load

Form = Literal["auto", "gradients", "updates"]
State = Gradients | Updates | None

# The most steps between two sends of a gradient entry. With more, Adam forgets the entry's scale in
# between, and sending updates trains better.
_LONGEST_GRADIENT_WAIT = 48


@dataclass(frozen=True)
class SparseRelay(Algorithm[State]):
    """Sends the densest packets that keep the busiest node's traffic within `budget`."""

    budget: float = 1 / 24
    send: Form = "auto"
    local_steps: int = 1
    adaptive: bool = False  # Whether the inner optimizer is adaptive, as Adam is.

    takes_any_pace = shares_a_model = follows_saved_form = True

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
        design = self._design_for_gradients(x, net)
        if design is not None:
            return Gradients(x, net, design, self.adaptive)
        allowance = self._allowance(x) / busiest_load(net.context.graph)
        schedule = schedule_within(spans_of(net.slots), allowance, self.local_steps)
        return Updates(x, net, schedule, self.adaptive)

    def step(self, state: State, x: Flat, local: Local, round: int) -> None:
        if state is None:
            local.descend()
        else:
            state.step(x, local, round)

    def after_load(self, state: State, x: Flat, round: int) -> None:
        if state is not None:
            state.after_load(x)

    def common_model(self, state: State, x: Flat) -> Flat | None:
        return None if state is None else state.common_model(x)

    def load(self, state: State, net: Net, exchange: Mapping[str, Any]) -> None:
        if state is not None and "packets" in exchange:
            design = self._design_of_format_2(state.anchor, net)
            if isinstance(state, Gradients):
                earlier_formats.load_gradients(state, net, exchange, design)
            else:
                earlier_formats.load_updates(state, net, exchange, design)
        elif isinstance(state, Updates) and "pending" in exchange:
            design = self._designs(state.anchor, net, note_bytes=4 * len(net.slots))[0]
            earlier_formats.load_updates(state, net, exchange, design)
        else:
            net.load_state_dict(exchange)

    def limits(self) -> Limits:
        return dict.fromkeys(("wire", "slices", "sparse"), "Its packets follow from its budget.")

    def _design_for_gradients(self, x: Flat, net: Net) -> Design | None:
        """Return the layout of gradient packets, or None to send updates.

        A resumed run keeps sending what it sent before.
        """
        if self.send == "updates" or {"updates", "pending"} & {*(net.loading or ())}:
            return None
        if net.loading and "packets" in net.loading and "ahead" not in net.loading:
            return None
        possible = self._designs(x, net, Gradients.note_bytes(len(net.slots)))
        for design in possible:
            is_dense = design.wait <= _LONGEST_GRADIENT_WAIT or not self.adaptive
            if design.interval == 1 and (is_dense or self.send == "gradients" or net.loading):
                return design
        if net.loading:
            return possible[0]._replace(interval=1)
        # Fall back to updates without an error if the run is under way (too many nodes may have
        # joined), or if a tiny model's gradients fitted in format 2, whose packets had no metadata.
        has_fitted = self._design_of_format_2(x, net).interval == 1
        if self.send == "gradients" and not (net.exchange_start or has_fitted):
            raise UsageError(
                f'send="gradients" needs a packet in every step, but budget={self.budget:.3g} '
                f"allows one in {min(each.interval for each in possible)} for this model and "
                "topology. Raise the budget, or drop send."
            )
        return None

    def _designs(self, x: Flat, net: Net, note_bytes: int) -> list[Design]:
        widths, load = [part.shape[1] for part in x], busiest_load(net.context.graph)
        return designs(widths, net.size, load, self._allowance(x), self.local_steps, note_bytes)

    def _design_of_format_2(self, x: Flat, net: Net) -> Design:
        allowance = self._allowance(x) / busiest_load(net.context.graph)
        widths = [part.shape[1] for part in x]
        return earlier_formats.design_of_format_2(widths, allowance, self.local_steps)

    def _allowance(self, x: Flat) -> float:
        """Return the bytes that a node may send in a step."""
        return self.budget * 4 * max(sum(part.shape[1] for part in x), 1)
