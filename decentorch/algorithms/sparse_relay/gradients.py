"""`send="gradients"`: every node's inner optimizer gets the same gradient, as under DDP."""

import math

import numpy as np
import torch
from torch import Tensor

from decentorch.algorithms.base import Local
from decentorch.mixing.flat import Flat, at_least_single, beside
from decentorch.mixing.net import Net
from decentorch.mixing.slots import norms, pieces
from decentorch.mixing.sparse.realignment import Realignment
from decentorch.mixing.sparse.sparse_mean import Design, SparseMean
from decentorch.mixing.sparse.units import Units

# The look-ahead along a node's own error buffer, in multiples of an update without momentum.
_OWN = 0.25
# The packets between two measurements of the units, and between two changes of them.
_MEASURE_EVERY, _RENEW_EVERY = 4, 16


class Gradients:
    """Error feedback on gradients, with C the compressor, and b a node's bias from the mean::

    e <- (1 - f) e + g - b,    p = C(e),    e <- e - p
    b <- b + f (p - mean p)
    z <- z + u(mean p),        x = z + lead u - own |u| e / |e|

    The last term damps the swings of an adaptive optimizer, and is left out for others. The error
    buffer e decays at the rate f. Both e and b are stored divided by `units`.

    Attributes:
        anchor: z, the model that all nodes share.
        left: The parameters as the last step left them. During a step it is scratch memory.
    """

    def __init__(self, x: Flat, net: Net, design: Design, adaptive: bool) -> None:
        self.design, self.overlap, self.slots = design, net.options.overlap, net.slots
        self.packets = net.keep("mean", SparseMean(net.context, x, design))
        self.units = net.keep("units", Units(x, net.slots))
        self.realign = net.keep("realignment", Realignment(net, x))
        self.anchor = net.recent = net.keep("anchor", x.clone())
        self.left = net.keep("left", x.clone())
        self.adaptive, self.size = adaptive, net.size
        self.absent = torch.from_numpy(~net.context.members[net.context.communicator.nodes])
        # For each parameter, whether this process had a gradient when its last packet left.
        self.used = net.keep("used", torch.ones(len(self.slots), dtype=torch.bool, device="cpu"))

    @staticmethod
    def note_bytes(parameters: int) -> int:
        return -(-parameters // 8)

    def step(self, x: Flat, local: Local, round: int) -> None:
        packets, scratch = self.packets, self.left
        for own, left, anchor in pieces(x, self.left, self.anchor):
            own.copy_(anchor.add_(own.sub_(left)))  # Keep the user's writes to the parameters.
        size = norms(local.gradient(out=scratch).fill_rows_(local.skipping, 0))
        weight = self._weight(size, local.max_grad_norm)
        for gradient, unsent, bias in self.units.divide(
            scratch, weight, packets.unsent, packets.bias
        ):
            unsent.mul_(1 - self.design.fading).add_(gradient).sub_(bias)

        local.leave_alone([])
        if packets.in_flight:
            self._receive(local)
        elif self.overlap:
            scratch.zero_()
        if self.realign(self.anchor):
            x.copy_(self.anchor)
        self.used.copy_(torch.tensor(local.has_gradient(), device="cpu"))
        notes = torch.from_numpy(np.packbits(self.used.numpy())).repeat(len(size), 1)
        packets.send(size, beside(size, notes))
        if not self.overlap:
            self._receive(local)

        # The models must stay equal, so a node without a usable gradient steps too.
        local.rest_only(self.absent)
        local.descend(scratch, consume=True)
        self._look_ahead(x, local.momentum)

    def after_load(self, x: Flat) -> None:
        for own, left, anchor, unsent in pieces(x, self.left, self.anchor, self.packets.unsent):
            is_new = own != left
            anchor.copy_(own.where(is_new, anchor))
            unsent.masked_fill_(is_new, 0)
            left.copy_(own)

    def common_model(self, x: Flat) -> Flat:
        return self.anchor if self.adaptive else x

    def _weight(self, size: Tensor, max_norm: float | None) -> Tensor:
        """Return the factor that limits outliers and clips the gradient before the error buffer.

        DDP discards what it clips, so the error buffers must not keep it.
        """
        if max_norm is None:
            return self.packets.inputs.factors(size)
        most = self.size * max_norm
        shared = (most / self.packets.middle).clamp_(max=1)
        return self.packets.inputs.factors(size, most).minimum(shared)

    def _receive(self, local: Local) -> None:
        packets, mean = self.packets, self.left
        notes = packets.receive(mean)
        if not self.used.all():
            flags = np.unpackbits(notes.cpu().numpy(), 2, len(self.slots)).any((0, 1))
            local.leave_alone(unused := np.flatnonzero(~flags).tolist())
            for slot in (self.slots[index] for index in unused):  # Undo this step for them.
                slot.of(packets.unsent).add_(slot.of(mean)).div_(1 - self.design.fading)
                slot.of(packets.bias).zero_()
                slot.of(mean).zero_()
        self._follow(self.units.multiply_(mean))

    def _follow(self, mean: Flat) -> None:
        """Fit the units to the unnormalized `mean`: often at first, and then periodically."""
        count = self.packets.count
        if count <= _RENEW_EVERY or count % _MEASURE_EVERY == 0:
            self.units.measure(mean)
        if count % _RENEW_EVERY == 0 or count & (count - 1) == 0:
            self.units.renew(self.packets.unsent, self.packets.bias)

    def _look_ahead(self, x: Flat, momentum: float) -> None:
        # Look ahead by the packets' lag in steps, but by at most the momentum's lag β / (1 - β).
        lead = min((self.design.wait - 1) / 2 + self.overlap, momentum / (1 - momentum))
        own = _OWN * math.sqrt((1 + momentum) / (1 - momentum))
        for slot in self.slots:
            parts = list(slot.pieces(x, self.left, self.anchor, self.packets.unsent))
            if self.adaptive:
                wide = at_least_single(x.parts[slot.part].dtype)
                size = norms((torch.sub(new, old, out=u) for new, u, old, _ in parts), wide)
                reach = size / norms((unsent for *_, unsent in parts), wide).clamp_(min=1e-20)
            for new, update, anchor, unsent in reversed(parts):  # The last are still in the cache.
                if not self.adaptive:
                    torch.sub(new, anchor, out=update)
                anchor.copy_(new)
                new.add_(update, alpha=lead)
                if self.adaptive:
                    new.addcmul_(unsent, reach, value=-own)
                update.copy_(new)
