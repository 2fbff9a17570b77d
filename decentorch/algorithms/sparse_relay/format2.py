"""SparseRelay as it was when it wrote checkpoint format 2, for the runs that resume from one.

Their packets in transit and their error buffers only make sense under these rules. Such a run
moves on to the present forms when its exchange next starts afresh.
"""

import math

import torch
from torch import Tensor

from decentorch._state import Stateful, keys
from decentorch.algorithms.base import Local
from decentorch.mixing.base import Context
from decentorch.mixing.flat import Flat, at_least_single
from decentorch.mixing.net import Net
from decentorch.mixing.sparse.all_gather import AllGather
from decentorch.mixing.sparse.packets import MAX_GROUP, PacketCodec, packet_bytes
from decentorch.mixing.sparse.realignment import Realignment

# With sparser packets than one entry in this many, Adam trains better with updates.
_LARGEST_GRADIENT_GROUP = 20
# The share of the error buffer that fades in a step, times the root of an entry's wait.
_FADING = 0.14


class _Packets(Stateful):
    """The mean of all nodes' packets, with `unsent` as the error buffer."""

    saved = keys(unsent="unsent", relay="_all_gather")

    def __init__(self, context: Context, like: Flat, group: int) -> None:
        self._size, self._device, self._like = context.graph.size, like.parts[0].device, like
        self._codecs = [PacketCodec(part.shape[1], group, part.device) for part in like]
        self._lengths = [codec.nbytes for codec in self._codecs]
        self._all_gather = AllGather(context, sum(self._lengths), self._device)
        self.unsent = self.zeros()

    @property
    def in_flight(self) -> bool:
        return self._all_gather.in_flight

    def zeros(self) -> Flat:
        return Flat(
            part.new_zeros(len(part), codec.room, dtype=at_least_single(part.dtype))[
                :, : part.shape[1]
            ]
            for codec, part in zip(self._codecs, self._like, strict=True)
        )

    def send(self) -> None:
        parts = zip(self._codecs, self.unsent, strict=True)
        self._all_gather.start(
            torch.cat([codec.take(part).to(self._device) for codec, part in parts], 1)
        )

    def receive(self, out: Flat) -> None:
        self._all_gather.finish()
        self.add_mean(out, 1)

    def add_mean(self, out: Flat, weight: float) -> None:
        self._add(out, self._all_gather.packets, weight / self._size)

    def add_own(self, out: Flat, weight: float) -> None:
        self._add(out, self._all_gather.own[:, None], weight)

    def _add(self, out: Flat, packets: Tensor, weight: float) -> None:
        pieces = packets.split(self._lengths, 2)
        for codec, part, piece in zip(self._codecs, out, pieces, strict=True):
            codec.add(piece.to(part.device), [(part, weight)])


class _Exchange:
    """What both forms keep. An entry is sent about once in `wait` steps."""

    def __init__(self, x: Flat, net: Net, interval: int, group: int) -> None:
        self.interval, self.overlap = interval, net.options.overlap
        self.wait = group * interval
        self.fading = _FADING / math.sqrt(self.wait)
        self.packets = net.keep("packets", _Packets(net.context, x, group))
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


def fit(widths: list[int], allowance: float, local_steps: int) -> tuple[int, int]:
    """The interval and the group, if a node may make `allowance` bytes of packet in a step."""

    def size(group: int) -> int:
        return sum(packet_bytes(width, group) for width in widths) + 1

    interval = max(local_steps, math.ceil(size(MAX_GROUP) / allowance))
    fitting = (group for group in range(1, MAX_GROUP) if size(group) <= allowance * interval)
    return interval, next(fitting, MAX_GROUP)


def form_for(
    x: Flat, net: Net, allowance: float, local_steps: int, send: str, adaptive: bool
) -> Gradients | Updates:
    interval, group = fit([part.shape[1] for part in x], allowance, local_steps)
    suits_gradients = send == "auto" and (group <= _LARGEST_GRADIENT_GROUP or not adaptive)
    if interval == 1 and (suits_gradients or send == "gradients"):
        return Gradients(x, net, group)
    return Updates(x, net, interval, group, adaptive)
