"""The mean of all nodes' sparse packets, within a budget of bytes and with error feedback."""

import math

import torch
from torch import Tensor

from decentorch._state import Stateful, keys
from decentorch.mixing.base import Context
from decentorch.mixing.flat import Flat
from decentorch.mixing.packets import MAX_GROUP, PacketCodec, packet_bytes
from decentorch.mixing.relay import Relay


def fit_budget(widths: list[int], allowance: float, interval: int) -> tuple[int, int]:
    """The steps between packets, at least `interval`, and the smallest group that then fits.

    `allowance` is the bytes of packet that a node may make in a step.
    """

    def size(group: int) -> int:
        return sum(packet_bytes(width, group) for width in widths) + 1  # One for `Realignment`.

    interval = max(interval, math.ceil(size(MAX_GROUP) / allowance))
    fitting = (group for group in range(1, MAX_GROUP) if size(group) <= allowance * interval)
    return interval, next(fitting, MAX_GROUP)


class SparseMean(Stateful):
    """`send` takes a packet out of each node's `unsent`, and `receive` waits for everyone's.

    Attributes:
        unsent: The error buffer, to which the algorithm adds what it wants averaged.
    """

    saved = keys(unsent="unsent", relay="_relay")

    def __init__(self, context: Context, like: Flat, group: int) -> None:
        self._size, self._device = context.graph.size, like.parts[0].device
        self._codecs = [PacketCodec(part, group) for part in like]
        self._lengths = [codec.nbytes for codec in self._codecs]
        self._relay = Relay(context, sum(self._lengths), self._device)
        self.unsent = self.zeros()

    @property
    def in_flight(self) -> bool:
        return self._relay.in_flight

    def zeros(self) -> Flat:
        """A buffer that packets can be added to, in at least float32."""
        return Flat(codec.zeros() for codec in self._codecs)

    def send(self) -> None:
        parts = zip(self._codecs, self.unsent, strict=True)
        self._relay.start(
            torch.cat([codec.take(part).to(self._device) for codec, part in parts], 1)
        )

    def receive(self, out: Flat) -> None:
        """out += the mean of the packets."""
        self._relay.finish()
        self.add_mean(out, 1)

    def add_mean(self, out: Flat, weight: float) -> None:
        """The same once more, with a weight."""
        self._add(out, self._relay.packets, weight / self._size)

    def add_own(self, out: Flat, weight: float) -> None:
        """out += weight times the node's own last packet."""
        self._add(out, self._relay.own[:, None], weight)

    def _add(self, out: Flat, packets: Tensor, weight: float) -> None:
        pieces = packets.split(self._lengths, 2)
        for codec, part, piece in zip(self._codecs, out, pieces, strict=True):
            codec.add(part, piece.to(part.device), weight)
