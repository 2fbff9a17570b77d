"""What both forms keep: four buffers of the model's size, and the way to the other nodes."""

from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Net
from decentorch.mixing.slots import pieces
from decentorch.mixing.sparse.realignment import Realignment
from decentorch.mixing.sparse.sparse_mean import Design, SparseMean
from decentorch.mixing.sparse.units import Units

# The packets between two measurements of the units, and between two changes of them.
_MEASURE_EVERY, _RENEW_EVERY = 4, 16


class Exchange:
    """The error buffer and the bias count in `units`.

    Attributes:
        anchor: z, the model that all nodes share.
        left: The parameters as the last step left them. During a step it is scratch memory.
    """

    def __init__(self, x: Flat, net: Net, design: Design, factored: bool) -> None:
        self.design, self.overlap, self.slots = design, net.options.overlap, net.slots
        in_step = not net.options.asynchronous
        self.packets = net.keep("mean", SparseMean(net.context, x, design, in_step))
        self.units = net.keep("units", Units(x, net.slots, factored))
        self.realign = net.keep("realignment", Realignment(net, x))
        self.anchor = net.recent = net.keep("anchor", x.clone())
        self.left = net.keep("left", x.clone())

    def lead(self, momentum: float) -> float:
        """The steps of lag that packets add, as far as the inner momentum has as many to give."""
        return min((self.design.wait - 1) / 2 + self.overlap, momentum / (1 - momentum))

    def follow(self, mean: Flat) -> None:
        """Fit the units to a `mean` in true units: often at first, and then now and again."""
        count = self.packets.count
        if count <= _RENEW_EVERY or count % _MEASURE_EVERY == 0:
            self.units.measure(mean)
        if count % _RENEW_EVERY == 0 or count & (count - 1) == 0:
            self.units.renew(self.packets.unsent, self.packets.bias)

    def absorb_writes(self, x: Flat) -> None:
        """Add to the anchor whatever the user has done to the parameters."""
        for own, left, anchor in pieces(x, self.left, self.anchor):
            anchor.sub_(left.sub_(own))
            left.copy_(own)

    def after_load(self, x: Flat) -> None:
        for own, left, anchor, unsent in pieces(x, self.left, self.anchor, self.packets.unsent):
            is_new = own != left
            anchor.copy_(own.where(is_new, anchor))
            unsent.masked_fill_(is_new, 0)
            left.copy_(own)

    def common_model(self, x: Flat) -> Flat:
        return self.anchor
