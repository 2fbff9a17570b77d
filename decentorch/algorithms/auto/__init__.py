"""`dt.auto`: an all-reduce or `SparseRelay`'s updates, whichever is faster on the measured link."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from decentorch._state import Stateful
from decentorch.algorithms.auto import rule
from decentorch.algorithms.auto.meter import Meter
from decentorch.algorithms.auto.rule import Measurements, Setting
from decentorch.algorithms.auto.settings import (
    dense_setting,
    rounds_between_reviews,
    sparse_settings,
)
from decentorch.algorithms.base import Algorithm, Limits, Local, Plan
from decentorch.algorithms.one_model import AllReduce
from decentorch.algorithms.sparse_relay import SparseRelay, earlier_formats
from decentorch.algorithms.sparse_relay.drift import Schedule
from decentorch.algorithms.sparse_relay.updates import Updates
from decentorch.comm.base import mean_bytes
from decentorch.errors import UsageError
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Net
from decentorch.mixing.sparse.sparse_mean import Design
from decentorch.topology import Topology

# The link is probed again after 100 times the last probe's duration, or after 5 times if the share
# of time spent waiting is 0.1 above the prediction. More probes adapt sooner, but cost time.
_BETWEEN_PROBES, _BETWEEN_URGENT_PROBES, _UNEXPECTED_WAITING = 100, 5, 0.1
# The nodes' moves m differ by more than rounding if |max m - min m| > _APART |max m + min m|.
_APART = 0.25


@dataclass
class Memory:
    """The state of `dt.auto` that survives a membership change.

    Attributes:
        on_review: Called after each review with the setting, the measurements, and the share of
            the time spent waiting.
    """

    on_review: Callable[[Setting, Measurements, float], None]
    measured: Measurements = rule.UNMEASURED


@dataclass(frozen=True)
class Auto(Algorithm["Tuning | None"]):
    """The algorithm of `dt.auto`, which reviews its setting periodically during training.

    Attributes:
        can_average: Whether gradients may be all-reduced. If not, each node steps on its own.
        retention: The decay rate of an adaptive optimizer's squared gradients, as Adam's beta2.
        is_foreign: Whether the inner optimizer is from outside torch. It is then checked for
            ignoring the mean gradient.
    """

    memory: Memory = field(compare=False)
    adaptive: bool = False
    can_average: bool = True
    retention: float = field(default=0.0, compare=False)
    is_foreign: bool = field(default=False, compare=False)

    takes_any_pace = shares_a_model = True

    def plan(self, topology: Topology) -> Plan:
        if topology.churn:
            raise UsageError("dt.auto measures real links, and takes no churn. Use an OpenNetwork.")
        return SparseRelay().plan(topology)

    def init(self, x: Flat, net: Net) -> "Tuning | None":
        if any(part.is_complex() for part in x):
            raise UsageError("dt.auto takes real parameters only. Use DTGO for complex ones.")
        return Tuning(self, x, net) if net.size > 1 else None

    def step(self, state: "Tuning | None", x: Flat, local: Local, round: int) -> None:
        if state is None:
            local.descend()
        else:
            state.step(x, local, round)

    def after_load(self, state: "Tuning | None", x: Flat, round: int) -> None:
        if state is not None and state.setting.budget is not None:
            state.exchange.after_load(x)

    def common_model(self, state: "Tuning | None", x: Flat) -> Flat | None:
        return None if state is None or state.setting.budget is None else state.exchange.anchor

    def load(self, state: "Tuning | None", net: Net, exchange: Mapping[str, Any]) -> None:
        if state is None or "pending" not in exchange:
            net.load_state_dict(exchange)
            return
        state.load_state_dict(exchange["setting"])  # From format 3.
        if state.setting.budget is None:
            state.exchange.anchor.load_state_dict(exchange["anchor"])
        else:
            design = Design(*exchange["setting"]["design"])
            earlier_formats.load_updates(state.exchange, net, exchange, design)

    def limits(self) -> Limits:
        return dict.fromkeys(("overlap", "wire", "slices", "sparse"), "It chooses for itself.")


class Tuning(Stateful):
    """The state of `Auto`. All nodes review the setting at the same steps, on the same numbers."""

    def __init__(self, auto: Auto, x: Flat, net: Net) -> None:
        self._auto, self._net, memory = auto, net, auto.memory
        self._schedules = sparse_settings(x, net)
        self._settings = [*self._schedules]
        if auto.can_average:
            self._settings.append(dense_setting(x, net.size))
        self._meter: Meter | None = None
        if not net.context.communicator.stacked:
            self._meter = Meter(net.context, x.parts[0].device)
            memory.measured = self._meter.begin(memory.measured, x)
        self.setting = rule.first_choice(self._settings, memory.measured, net.size)
        net.keep("setting", self)  # First, since loading it decides the shapes of the rest.
        schedule = self._schedules.get(self.setting) or next(iter(self._schedules.values()))
        self.exchange = Updates(x, net, schedule, auto.adaptive)
        if self._meter is not None:
            self.exchange.timing_wait = self._meter.waiting_for_packets
        self._apply(self.setting)
        self._origin, self._is_first = 0, True
        self._review_at = max(rule.FIRST_REVIEW, self.setting.local_steps)
        # The weight of local gradients, and of all gradients, in Adam's mean of squared gradients.
        self._own_squares = self._squares = float(net.exchange_start > 0)
        # Whether the nodes' models and inner optimizers may differ.
        self._differs = net.exchange_start > 0
        self._has_stepped = False
        # A sample of the model, from when the nodes were last known to have the same.
        self._equal: Tensor | None = None

    def step(self, x: Flat, local: Local, round: int) -> None:
        if self._auto.is_foreign and not self._has_stepped:
            self._has_stepped, own = True, local.sets_own_gradients
            if self._meter.largest(own)[0] if self._meter else own:
                self._stop_averaging(x, local, round)
        if self._meter is None:
            self._exchange(x, local, round)
            return
        if round >= self._review_at:
            with self._meter.reviewing():
                self._review(self._meter, x, local, round)
        with self._meter.timing(local):
            self._exchange(x, local, round)

    def switch(self, setting: Setting, x: Flat, local: Local, round: int) -> None:
        """Change to `setting` between two steps, the first of which has ended an exchange."""
        exchange = self.exchange
        if self.setting.budget is None:
            exchange.anchor.copy_(x)
        else:
            exchange.land(x, local)
            if setting.budget is None:
                exchange.empty(x, self._net)
        self._apply(setting)
        self._origin = round

    def state_dict(self) -> dict[str, Any]:
        numbers = self._origin, self._review_at, self._own_squares, self._squares, self._differs
        design = [self.exchange.schedule.interval, self.exchange.schedule.group]
        return {"setting": [*self.setting], "design": design, "numbers": numbers}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.setting = Setting(*state["setting"])
        interval, group, *_ = state["design"]
        self.exchange.retune(Schedule(group, interval), self.setting.overlap)
        self._origin, self._review_at, *squares, self._differs = state["numbers"]
        self._own_squares, self._squares = squares

    def _exchange(self, x: Flat, local: Local, round: int) -> None:
        is_sparse, kept = self.setting.budget is not None, self._auto.retention
        self._own_squares = kept * self._own_squares + (1 - kept) * is_sparse
        self._squares = kept * self._squares + (1 - kept)
        if is_sparse:
            # Adam still remembers mean gradients, whose squares are N times smaller.
            own = self._own_squares / self._squares
            self.exchange.discount = (own + (1 - own) / self._net.size) ** 0.5
            self.exchange.step(x, local, round - self._origin)
            self._differs, self._equal = True, None
            return
        if self._differs:  # All-reducing gradients would never make differing models equal.
            local.average_state(self._net.context.communicator)
            self._average_models(x)
            self._differs = False
        if self._auto.is_foreign and self._equal is None:
            self._equal = local.sample(x)
        if not local.has_batch:  # A node without a batch still steps on the others' mean gradient.
            local.rest_only(torch.zeros(len(x.parts[0]), dtype=torch.bool, device="cpu"))
        AllReduce().step(self._net, x, local, round)
        self.exchange.anchor.copy_(x)  # The model is rolled back to this after a non-finite update.

    def _average_models(self, x: Flat) -> None:
        network = self._net.context.communicator
        x.copy_(Flat(network.mean(part).expand_as(part) for part in x))
        self._net.context.stats.other_bytes += sum(mean_bytes(t, network.size) for t in x)

    def _stop_averaging(self, x: Flat, local: Local, round: int) -> None:
        """Rule out the all-reduce for good, so that the inner optimizer keeps its own gradient."""
        self._settings = [*self._schedules]
        if self.setting.budget is None:
            first = rule.first_choice(self._settings, self._auto.memory.measured, self._net.size)
            self.switch(first, x, local, round)
            self._review_at = round + max(rule.FIRST_REVIEW, first.local_steps)

    def _have_moved_apart(self, meter: Meter, x: Flat, local: Local) -> bool:
        """Return whether equal gradients moved the nodes' models apart. All ranks must call it."""
        before, self._equal = self._equal, None
        if before is None:
            return False
        moves = (local.sample(x) - before).flatten(1).cpu().nan_to_num_(0, 0, 0)
        self._net.context.communicator.all_reduce(extremes := torch.cat([moves, -moves], 1), "max")
        high, low = extremes.view(2, -1)
        return bool(meter.largest(float((high + low).norm() > _APART * (high - low).norm()))[0])

    def _review(self, meter: Meter, x: Flat, local: Local, round: int) -> None:
        if self._have_moved_apart(meter, x, local):
            warnings.warn(
                "The optimizer makes different updates on the ranks from the same gradient, so it "
                "sets its own gradients or adds noise. Until now the raw gradients were averaged. "
                "From now on only its updates are sent. To do that from the start, use "
                'dt.SparseRelay(optimizer, send="updates").',
                stacklevel=2,
            )
            self._average_models(x)
            self._stop_averaging(x, local, round)
        memory, present = self._auto.memory, self.setting
        measured = meter.read(present, memory.measured)
        expected = rule.waiting_seconds(present, measured) / max(meter.round_seconds, 1e-9)
        is_urgent = meter.waiting > expected + _UNEXPECTED_WAITING
        patience = _BETWEEN_URGENT_PROBES if is_urgent else _BETWEEN_PROBES
        if meter.since_probe > patience * meter.probe_seconds:
            # A probe of the usual size would take long on a link that has slowed down.
            measured = meter.probe(measured._replace(per_byte=0) if is_urgent else measured)
        kept = None if self._is_first and present.budget is not None else present
        setting = rule.choose(self._settings, measured, self._net.size, kept)
        if setting != present:
            self.switch(setting, x, local, round)
        memory.measured, self._is_first = measured, False
        seconds = min(meter.round_seconds, 2 * (measured.step + measured.update)) or measured.step
        self._review_at = round + rounds_between_reviews(setting, seconds, measured.latency)
        memory.on_review(setting, measured, meter.waiting)

    def _apply(self, setting: Setting) -> None:
        self.setting = setting
        if setting.budget is not None:
            self.exchange.retune(self._schedules[setting], setting.overlap)
