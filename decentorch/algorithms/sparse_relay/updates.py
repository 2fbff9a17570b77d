"""The form in which each node steps on its own gradient, and its updates travel."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from decentorch._state import Stateful, keys
from decentorch.algorithms.base import NO_SKEW, Local
from decentorch.algorithms.sparse_relay.exchange import Exchange
from decentorch.mixing.flat import Flat, at_least_single, beside
from decentorch.mixing.net import Net
from decentorch.mixing.slots import norms, pieces
from decentorch.mixing.sparse.bound import middle_of
from decentorch.mixing.sparse.packets import from_bytes, to_bytes
from decentorch.mixing.sparse.sparse_mean import Design, SparseMean

# With a shorter wait less fades, so Adam's gain and lead would overshoot.
_DAMPED_WAIT = 20
# From this interval on, a node follows its own updates between two packets, which costs no work.
_LOCAL_INTERVAL = 3
# Over a longer one, any lead makes Adam overshoot.
_LONGEST_LED_INTERVAL = 4
# What fades in a wait of so many steps then takes as much more gain as one more node does.
_WAIT_OF_A_NODE = 100
# After a write to the parameters, each step's update is told apart from writes for this long.
_WATCHED_STEPS = 64


class _Pending(Stateful):
    """What has happened since updates were last moved to the error buffer, or last sent.

    Attributes:
        decay: The logarithm of what weight decay has left of each parameter, for each node.
        unsent_decay: The same since the last packet.
    """

    saved = keys(
        **{name: name for name in ("rounds", "steps", "weighted_steps", "decay", "unsent_decay")},
        **{name: name for name in ("size", "peak_lr", "watched")},
    )

    def __init__(self, x: Flat, parameters: int) -> None:
        rows = len(x.parts[0])
        self.rounds = self.watched = 0
        self.steps, self.weighted_steps = np.zeros((rows, 1)), np.zeros((rows, 1))
        self.decay, self.unsent_decay = np.zeros((rows, parameters)), np.zeros((rows, parameters))
        self.size = x.parts[0].new_zeros(rows, 1, dtype=torch.float32)
        self.peak_lr = np.zeros(parameters)


class Updates(Exchange):
    """With u the node's own update without its weight decay d::

    e <- (1 - f) e + gain (u + lead (u - last u))
    p = C(e),    e <- e - p,    z <- (1 - d) z + mean p          once in `interval` steps
    b <- b + f (p - mean p),    x = z + own e

    SGD's update is linear in the gradient, so b is taken off u. An adaptive optimizer's is not, so
    there b is taken off the gradient, at a rate of exchange that all nodes share. That rate is 0
    unless the gradients keep pointing along b, because on like data b is only noise.
    """

    # A factor on the gain.
    restraint = 1.0

    def __init__(self, x: Flat, net: Net, design: Design, adaptive: bool) -> None:
        super().__init__(x, net, design, factored=False)
        self.adaptive, self.is_asynchronous = adaptive, net.options.asynchronous
        self.size = net.size
        self._set_constants()
        self.pending = net.keep("pending", _Pending(x, len(self.slots)))
        # For each parameter, the gradient that one unit of update stands for.
        wide = at_least_single(x.parts[0].dtype)
        self.rates = net.keep("rates", self.pending.size.to(wide).repeat(1, len(self.slots)))

    @staticmethod
    def note_bytes(parameters: int) -> int:
        return 4 * parameters

    @staticmethod
    def busy_steps(interval: int, overlap: bool) -> int:
        """The steps of an interval that pass over the model."""
        return 1 + overlap if interval >= _LOCAL_INTERVAL else interval

    def step(self, x: Flat, local: Local, round: int) -> None:
        packets, pending = self.packets, self.pending
        if local.was_written:
            self.after_load(x) if pending.rounds else self.absorb_writes(x)
            pending.watched = _WATCHED_STEPS
        is_due = (round + 1) % self.design.interval == 0
        notes = self._descend(local, is_due)
        is_free = not is_due and self.design.interval >= _LOCAL_INTERVAL and not pending.watched
        if is_free and round and not packets.in_flight:
            return

        # Several steps' updates together lead by as many steps as one would.
        lead = self._column(self.damping * self.lead(local.momentum) / pending.steps.clip(min=1))
        weight = self._fold(x, 1 + lead)
        if notes is not None or round == 0:
            self.realign(self.anchor)
        if packets.in_flight:
            self._receive(x)
        sends_last = self.overlap and notes is not None
        if sends_last:  # It looks ahead along what the packet is about to take, too.
            self._look_ahead(x)
        if notes is not None:
            packets.send(pending.size, notes)
            pending.size.zero_()
            if not self.overlap:
                self._receive(x)
        taken_back = lead * weight
        for unit, parts in self._by_unit(x, self.left, packets.unsent, self.anchor):
            reach, led = self.own * unit, taken_back.to(unit.device) / unit
            for own, update, unsent, anchor in parts:
                if not sends_last:  # As `_look_ahead`, while the piece is in the cache.
                    torch.addcmul(anchor, unsent, reach, out=own)
                unsent.addcmul_(update, led, value=-1)
                update.copy_(own)

    def after_load(self, x: Flat) -> None:
        super().after_load(x)
        self.pending.decay.fill(0)

    def retune(self, x: Flat, net: Net, design: Design, overlap: bool) -> None:
        """With nothing in flight, go on with other packets and the same error buffer."""
        if design != self.design:
            packets = SparseMean(net.context, x, design, not self.is_asynchronous, self.packets)
            self.packets = net.keep_instead("mean", packets)
        self.design, self.overlap = design, overlap
        self._set_constants()

    def land(self, x: Flat, was_written: bool, emptying_on: Net | None = None) -> None:
        """Take in the packet that is in flight. Given a net, also send all that is unsent."""
        if was_written:
            self.absorb_writes(x)
        if self.packets.in_flight:
            self._receive(x)
        if emptying_on is not None:
            rest = self.units.multiply_(x.copy_(self.packets.unsent)).mul_(1 / self.size)
            self.anchor.add_(emptying_on.all_reduce(rest))
            self.packets.unsent.zero_()
        self._look_ahead(x)
        self.left.copy_(x)

    def inherit(self, old: "Updates") -> None:
        """If other members go on from its model, keep what this node had not sent."""
        pairs = zip(self.anchor, old.anchor, strict=False)
        if self.slots == old.slots and all(new.equal(theirs) for new, theirs in pairs):
            old.units.multiply_(self.packets.unsent.copy_(old.packets.unsent))
            for part in self.packets.unsent:
                part.nan_to_num_(0, 0, 0)

    def _set_constants(self) -> None:
        interval, wait = self.design.interval, self.design.wait
        is_local = interval >= _LOCAL_INTERVAL
        self.damping = 0.7 if self.adaptive and wait <= _DAMPED_WAIT else 1
        # Adam divides by the noise of one node's gradients, which is √N times that of their mean.
        nodes = self.size + is_local * wait / _WAIT_OF_A_NODE
        self.gain = 0.9 * self.damping * math.sqrt(nodes) if self.adaptive else 1
        # A node that looks ahead along its own buffer damps the swings that late packets cause.
        self.own = min((1.2 if self.overlap else 0.56) / self.size, 0.5)
        # After several steps all nodes send the same entries at once, and the shared model moves
        # 1 / own times as far as each of them has. With the whole lead, the swings would then grow.
        is_bunched = self.is_asynchronous or (interval > 1 and wait > _DAMPED_WAIT)
        if is_local or (is_bunched and not self.adaptive):
            self.own = min(0.7 / self.gain, 0.5)
            self.damping = 0 if self.adaptive and interval > _LONGEST_LED_INTERVAL else 0.3

    def _descend(self, local: Local, is_due: bool) -> Tensor | None:
        """Returns the notes for a packet that is due: the decay, and the rates of exchange."""
        pending, sizes = self.pending, None
        if self.adaptive:
            sizes = local.skews(self.packets.bias) if is_due else None
            units = [self.units.of(index).to(self.rates) for index in range(len(self.slots))]
            local.correct(self.packets.bias, torch.cat(units, 1) * self.rates)
        local.descend()
        report = local.report()
        pending.rounds, pending.watched = pending.rounds + 1, max(pending.watched - 1, 0)
        pending.steps += report.steps
        pending.weighted_steps += report.steps * report.weight
        pending.decay += report.decay * report.weight
        pending.unsent_decay += report.decay * report.weight
        pending.peak_lr = np.maximum(0.999 * pending.peak_lr, report.lr)
        if not is_due:
            return None
        decay, pending.unsent_decay = self._column(pending.unsent_decay), 0 * pending.decay
        if sizes is None:
            return to_bytes(torch.cat([decay, torch.zeros_like(decay)], 1))
        per_update = np.divide(1, pending.peak_lr, where=pending.peak_lr > 0, out=0 * report.lr)
        rates = sizes.to(decay) * self._column(per_update * math.sqrt(self.design.wait) / self.gain)
        return to_bytes(torch.cat([decay, rates], 1))

    def _updates(self, x: Flat) -> Iterator[Tensor]:
        """Turn `left` into the updates since the last `_fold`, and yield it piece by piece."""
        if not self.pending.decay.any():
            yield from (torch.sub(own, left, out=left) for own, left in pieces(x, self.left))
            return
        kept = self._column(np.exp(self.pending.decay))
        for index, slot in enumerate(self.slots):
            factor = kept[:, index, None].to(x.parts[slot.part].device)
            for own, left in slot.pieces(x, self.left):
                yield torch.addcmul(own, left, factor, value=-1, out=left)

    def _fold(self, x: Flat, times: Tensor) -> Tensor:
        """Add the updates to the error buffer, and leave them in `left`. Returns their weight."""
        packets, pending = self.packets, self.pending
        size = norms(self._updates(x)) / self._column(pending.weighted_steps.clip(min=0.01))
        torch.maximum(pending.size, size, out=pending.size)
        weight = self.restraint * self.gain * packets.inputs.factors(size).to(times)
        keep, total = (1 - self.design.fading) ** pending.rounds, times * weight
        for unit, parts in self._by_unit(self.left, packets.unsent, packets.bias):
            factor = total.to(unit.device) / unit
            for update, unsent, bias in parts:
                unsent.mul_(keep).addcmul_(update, factor)
                if not self.adaptive:
                    unsent.sub_(bias, alpha=pending.rounds)
        pending.rounds = 0
        for each in pending.steps, pending.weighted_steps, pending.decay:
            each.fill(0)
        return weight

    def _receive(self, mean: Flat) -> None:
        """`mean` is the parameters' memory, which `_look_ahead` fills again."""
        decay, rates = (
            from_bytes(self.packets.receive(mean)).to(self.rates).nan_to_num_(0).chunk(2, 2)
        )
        # Under DDP a parameter decays if any node has a gradient for it.
        counts = self.size if self.is_asynchronous else (decay != 0).sum(1).clamp(min=1)
        kept = (decay.clamp(-1, 0).sum(1) / counts).exp_()
        self.follow(self.units.multiply_(mean))
        if self.adaptive:  # Nothing else would hold it while its rate is 0.
            self.packets.bias.mul_(1 - self.design.fading / 2)
        for index, slot in enumerate(self.slots):
            for anchor, change in slot.pieces(self.anchor, mean):
                torch.addcmul(change, anchor, kept[:, index, None].to(anchor.device), out=anchor)

        # The middle node's rate, or none where some node's gradient is mostly zeros.
        heard = middle_of(rates.clamp(min=0))[:, 0]
        is_silent = (rates == 0).all(1) & self.is_asynchronous
        is_on = (rates >= 0).all(1) & (heard > NO_SKEW**0.5)
        self.rates.copy_(self.rates.where(is_silent, self.rates.lerp(heard, 0.1) * is_on))

    def _look_ahead(self, x: Flat) -> None:
        for unit, parts in self._by_unit(x, self.packets.unsent, self.anchor):
            reach = self.own * unit
            for own, unsent, anchor in parts:
                torch.addcmul(anchor, unsent, reach, out=own)

    def _by_unit(self, *flats: Flat) -> Iterator[tuple[Tensor, Iterator[tuple[Tensor, ...]]]]:
        """Each parameter's unit, and its pieces."""
        return ((self.units.of(i), slot.pieces(*flats)) for i, slot in enumerate(self.slots))

    def _column(self, numbers: np.ndarray) -> Tensor:
        return beside(self.rates, torch.from_numpy(numbers).to(self.rates.dtype, copy=True))
