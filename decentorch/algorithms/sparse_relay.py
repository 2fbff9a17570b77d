"""Top-k packets with error feedback, which reach every node by flooding."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import torch

from decentorch._checks import check_count, check_number
from decentorch.algorithms.base import Algorithm, Limits, Local, Plan
from decentorch.errors import UsageError
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Net
from decentorch.mixing.packets import MAX_GROUP
from decentorch.mixing.realignment import Realignment
from decentorch.mixing.sparse_mean import SparseMean, fit_budget
from decentorch.topology import Topology
from decentorch.topology.flooding import MAX_NODES, busiest_load

Form = Literal["auto", "gradients", "updates"]

# With sparser packets than one entry in this many, Adam trains better with updates.
_LARGEST_GRADIENT_GROUP = 20
# The share of the error buffer that fades in a step, times the root of an entry's wait.
_FADING = 0.14


class _Exchange:
    """What both forms keep. An entry is sent about once in `wait` steps."""

    def __init__(self, x: Flat, net: Net, interval: int, group: int) -> None:
        self.interval, self.overlap = interval, net.options.overlap
        self.wait = group * interval
        self.fading = _FADING / math.sqrt(self.wait)
        self.packets = net.keep("packets", SparseMean(net.context, x, group))
        self.realign = net.keep("realignment", Realignment(net, x))
        self.before = net.recent = net.keep("before", x.clone())

    def lead(self, local: Local) -> float:
        """The steps of lag that packets add, as far as the inner momentum has as many to give."""
        return min((self.wait - 1) / 2 + self.overlap, local.momentum / (1 - local.momentum))


class Gradients(_Exchange):
    """With C the choice of a packet, and b how far a node's gradients lie from the mean::

    e <- (1 - f) e + g - b,    p = C(e),    e <- e - p
    b <- b + f (p - mean p)
    z <- z + u(mean p),        x = z + lead u
    """

    def __init__(self, x: Flat, net: Net, group: int) -> None:
        super().__init__(x, net, 1, group)
        self.bias = net.keep("bias", self.packets.zeros())
        # It holds x - z between steps, and the gradients during one.
        self.ahead = net.keep("ahead", self.packets.zeros())
        self.absent = torch.from_numpy(~net.context.members[net.context.communicator.nodes])

    def step(self, x: Flat, local: Local, round: int) -> None:
        packets, mean = self.packets, self.ahead
        x.add_(self.ahead, -1)
        gradient = local.gradient(out=self.ahead).fill_rows_(local.skipping, 0)
        packets.unsent.mul_(1 - self.fading).add_(gradient).add_(self.bias, -1)
        mean.zero_()
        if packets.in_flight:
            self._receive(mean)
        self.realign(x)
        packets.send()
        if not self.overlap:
            self._receive(mean)

        # The models must stay equal, so a node without a usable gradient steps too.
        local.rest_only(self.absent)
        self.before.copy_(x)
        local.descend(mean, consume=True)
        x.add_(self.ahead.copy_(x).add_(self.before, -1).mul_(self.lead(local)))

    def _receive(self, mean: Flat) -> None:
        self.packets.receive(mean)
        self.packets.add_own(self.bias.add_(mean, -self.fading), self.fading)

    def after_load(self, x: Flat) -> None:
        self.ahead.zero_()


class Updates(_Exchange):
    """With u the node's own update, and z the anchor that all nodes share::

    e <- (1 - f) e + gain (u + lead (u - last u))
    p = C(e),    e <- e - p,    z <- z + mean p          once in `interval` steps
    x = z + own e

    Unless the inner optimizer is adaptive, b is taken off as in `Gradients`, and the gain is 1.
    """

    def __init__(self, x: Flat, net: Net, interval: int, group: int, adaptive: bool) -> None:
        super().__init__(x, net, interval, group)
        self.bias = None if adaptive else net.keep("bias", self.packets.zeros())
        # Less fades from dense packets, so Adam's gain and lead would overshoot with them.
        self.damping = 0.7 if adaptive and group <= _LARGEST_GRADIENT_GROUP else 1
        # Adam divides by the noise of one node's gradients, which is √N times that of their mean.
        self.gain = 0.9 * self.damping * math.sqrt(net.size) if adaptive else 1
        self.anchor = net.keep("anchor", self.packets.zeros().copy_(x))
        # A node that looks ahead along its own buffer damps the swings that late packets cause.
        is_late = self.overlap or (interval > 1 and group < MAX_GROUP // 2)
        self.own = min((1.2 if is_late else 0.56) / net.size, 0.5)

    def step(self, x: Flat, local: Local, round: int) -> None:
        packets, unsent, before = self.packets, self.packets.unsent, self.before
        self.anchor.add_(before.add_(x, -1), -1)  # Whatever the user has written to the model.
        before.copy_(x)
        local.descend()
        backwards, lead = before.add_(x, -1), self.damping * self.lead(local)
        unsent.add_(backwards, -self.gain * (1 + lead))
        if self.bias is not None:
            unsent.add_(self.bias, -1)

        is_due = (round + 1) % self.interval == 0
        if packets.in_flight:
            self._receive()
        if is_due or round == 0:
            self.realign(self.anchor)
        if is_due and not self.overlap:
            packets.send()
            self._receive()
        x.copy_(self.anchor).add_(unsent, self.own)
        if is_due and self.overlap:
            packets.send()
        unsent.add_(backwards, self.gain * lead).mul_(1 - self.fading)
        before.copy_(x)

    def _receive(self) -> None:
        self.packets.receive(self.anchor)
        if self.bias is not None:
            self.packets.add_own(self.bias, self.fading)
            self.packets.add_mean(self.bias, -self.fading)

    def after_load(self, x: Flat) -> None:
        self.packets.unsent.zero_()
        self.anchor.copy_(self.before.copy_(x))


@dataclass(frozen=True)
class SparseRelay(Algorithm[Gradients | Updates | None]):
    """Packets are as dense as lets the busiest node stay within `budget`."""

    budget: float = 1 / 24
    send: Form = "auto"
    local_steps: int = 1
    adaptive: bool = False  # Whether the inner optimizer is.

    takes_any_pace = True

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
                f"SparseRelay brings every node's packet to every other, so its limit is "
                f"{MAX_NODES:,} nodes, not {topology.size:,}. Use fewer, or DTGO."
            )
        return Plan(topology.with_weights("uniform"), tracks_gradient=self.send == "gradients")

    def init(self, x: Flat, net: Net) -> Gradients | Updates | None:
        if any(part.is_complex() for part in x):
            raise UsageError("SparseRelay takes real parameters only. Use DTGO for complex ones.")
        if net.size == 1:
            return None
        widths, load = [part.shape[1] for part in x], busiest_load(net.context.graph)
        allowance = self.budget * 4 * max(sum(widths), 1) / load
        interval, group = fit_budget(widths, allowance, self.local_steps)
        suits_gradients = self.send == "auto" and (
            group <= _LARGEST_GRADIENT_GROUP or not self.adaptive
        )
        if interval == 1 and (suits_gradients or self.send == "gradients"):
            return Gradients(x, net, group)
        # A run that is under way goes on, even if more nodes have joined than gradients allow.
        if self.send == "gradients" and net.first_round == 0:
            raise UsageError(
                f'send="gradients" needs a packet in every step, but budget={self.budget:.3g} '
                f"allows one in {interval} for this model and topology. Raise the budget, or drop "
                "send."
            )
        return Updates(x, net, interval, group, self.adaptive)

    def step(self, state: Gradients | Updates | None, x: Flat, local: Local, round: int) -> None:
        if state is None:
            local.descend()
        else:
            state.step(x, local, round)

    def after_load(self, state: Gradients | Updates | None, x: Flat, round: int) -> None:
        if state is not None:
            state.after_load(x)

    def common_model(self, state: Gradients | Updates | None, x: Flat) -> Flat | None:
        return state.anchor if isinstance(state, Updates) else None

    def limits(self) -> Limits:
        return dict.fromkeys(("wire", "slices", "sparse"), "Its packets follow from its budget.")
