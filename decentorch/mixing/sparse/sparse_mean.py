"""The mean of all nodes' sparse packets, within a budget of bytes and with error feedback."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentorch._state import Stateful, keys
from decentorch.mixing.base import Context
from decentorch.mixing.flat import Flat, Scale, at_least_single, beside
from decentorch.mixing.sparse.all_gather import AllGather
from decentorch.mixing.sparse.bound import Bound, warn_of_excess
from decentorch.mixing.sparse.owners import Owners
from decentorch.mixing.sparse.packets import (
    MAX_GROUP,
    Bias,
    PacketCodec,
    from_bytes,
    packet_bytes,
    to_bytes,
)

# The error buffer decays by _FADING / sqrt(wait) in each step, with `Design.wait` in steps.
_FADING = 0.14
_SIZE_BYTES = 2
# Slices with fewer entries than this are copied into one tensor and processed as a batch.
_LARGE_SLICE = 2**16
# On a GPU, check for faulty nodes only once in this many packets, because a check synchronizes.
_PACKETS_BETWEEN_LOOKS = 64
# In bfloat16, rounding would let the biases' sum drift from 0. So they decay by 1 / _LEAK once in
# _LEAK packets.
_LEAK = 32


class Design(NamedTuple):
    """The packet format: one packet every `interval` steps, with one of every `group` entries."""

    interval: int
    group: int
    has_owners: bool
    note_bytes: int

    @property
    def wait(self) -> int:
        """The number of steps in which each entry can be sent about once."""
        return self.interval * self.group * (1 + self.has_owners)

    @property
    def fading(self) -> float:
        return _FADING / math.sqrt(self.wait)


def sent_bytes(widths: list[int], nodes: int, load: float, design: Design) -> float:
    """Return the bytes that the busiest node sends to compute one mean."""
    slices = nodes if design.has_owners else 1
    packet = sum(packet_bytes(-(-width // slices), design.group) for width in widths)
    # One more byte is for `Realignment`.
    return packet * (slices - 1) + (packet + _SIZE_BYTES + design.note_bytes + 1) * load


def designs(
    widths: list[int], nodes: int, load: float, allowance: float, interval: int, note_bytes: int
) -> list[Design]:
    """Return the densest designs that fit, without `Owners` and with them, the better first.

    A node may send `allowance` bytes in a step, and sends `load` packets in an all-gather.
    """

    def fitted(has_owners: bool) -> Design:
        def size(group: int) -> float:
            return sent_bytes(widths, nodes, load, Design(interval, group, has_owners, note_bytes))

        steps = max(interval, math.ceil(size(MAX_GROUP) / allowance))
        fitting = (group for group in range(1, MAX_GROUP) if size(group) <= allowance * steps)
        return Design(steps, next(fitting, MAX_GROUP), has_owners, note_bytes)

    # Owners need twice as many hops, so they must shorten the wait by a margin to be preferred.
    return sorted(
        map(fitted, (False, True)), key=lambda each: each.wait * (1 + each.has_owners / 8)
    )


class SparseMean(Stateful):
    """Averages sparse packets: `send` takes them out of `unsent`, and `receive` writes their mean.

    All ranks must call both.

    Attributes:
        unsent: The error buffer, to which the algorithm adds what it wants averaged.
        bias: A running sum of each node's packet minus the mean. Over the nodes it adds up to 0.
        inputs: The limit on what a node adds to `unsent`, from the sizes given to `send`.
        middle: The median over the nodes of the last such sizes.
        count: The number of means that have been received.
    """

    saved = keys(
        **{name: name for name in ("unsent", "bias", "inputs", "middle", "count")},
        packets="_packets",
        relay="_all_gather",
        owners="_owners",
    )

    def __init__(self, context: Context, like: Flat, design: Design) -> None:
        self._size, self._design, self._like = context.graph.size, design, like
        self._device, nodes = like.parts[0].device, context.communicator.nodes
        self._slices, self._rows = self._size if design.has_owners else 1, len(nodes)
        self._codecs = [
            PacketCodec(-(-part.shape[1] // self._slices), design.group, part.device)
            for part in like
        ]
        self._lengths = [*(each.nbytes for each in self._codecs), _SIZE_BYTES, design.note_bytes]
        self._all_gather = AllGather(context, sum(self._lengths), self._device)
        self._owners = Owners(context, self._all_gather.own) if design.has_owners else None
        self.unsent: Flat = self._buffer()
        self.bias: Flat = self._buffer()
        bounds = self._rows, context.topology.size, self._size, self._device
        self.inputs, self._packets = Bound(*bounds), Bound(*bounds)
        self.middle, self.count = torch.zeros_like(self.inputs.level), 0
        self._nodes, self._named = nodes, set[int]()
        self._names = context.communicator.live

    @property
    def in_flight(self) -> bool:
        return self._all_gather.in_flight

    def _buffer(self) -> Flat:
        """Return a zeroed buffer, padded for the codecs. float16 becomes bfloat16, for range."""

        def padded(codec: PacketCodec, part: Tensor) -> Tensor:
            dtype = torch.bfloat16 if part.itemsize < 4 else part.dtype
            whole = part.new_zeros(self._rows, self._slices * codec.room, dtype=dtype)
            return whole[:, : part.shape[1]]

        return Flat(map(padded, self._codecs, self._like))

    def send(self, sizes: Tensor, notes: Tensor) -> None:
        """Start the all-gather of each local node's packet, input size and `notes` bytes."""
        owned = list(range(self._rows))
        if self._owners is not None:
            self._owners.gather(self._pass_on, self._take_over)
            owned = self._owners.owned
        self._all_gather.start(torch.cat([*self._take(owned), to_bytes(sizes), notes], 1))

    def receive(self, mean: Flat) -> Tensor:
        """Write the mean into `mean`, any buffer. Return all nodes' notes for each local node."""
        self._all_gather.finish()
        *packets, sizes, notes = self._all_gather.packets.split(self._lengths, 2)
        self.middle.copy_(self.inputs.learn(from_bytes(sizes)[..., 0].float()))
        each_part = [c.sizes(p) for c, p in zip(self._codecs, packets, strict=True)]
        sizes = torch.stack(each_part).sum(0)
        self._packets.learn(sizes)
        weights, fading = self._packets.factors(sizes), self._design.fading

        own = slice(self._nodes.start, self._nodes.stop)
        for part, (codec, packet) in enumerate(zip(self._codecs, packets, strict=True)):
            out, bias = mean.parts[part], self.bias.parts[part]
            wide = weights.to(at_least_single(out.dtype))
            heard = packet.to(out.device), (wide / self._size).to(out.device)
            if self._owners is None:
                codec.write(out, *heard, Bias(bias, fading, own.start, self._size))
            else:
                credit = self.bias, fading * wide[:, own].diagonal()[:, None]
                self._add(part, self._owners.owned, packet[:, own].diagonal().T, [credit])
                self._write_slices(out, codec, *heard, self._owners.of_slice)
                bias.add_(out, alpha=-fading)

        self.count += 1
        for bias in self.bias if self.count % _LEAK == 0 else []:
            if bias.itemsize < 4:
                bias.mul_(1 - 1 / _LEAK)
        if self._device.type == "cpu" or self.count % _PACKETS_BETWEEN_LOOKS == _LEAK:
            self._name_faulty_nodes()
        return notes

    def _write_slices(
        self, out: Tensor, codec: PacketCodec, packets: Tensor, shares: Tensor, owners: np.ndarray
    ) -> None:
        if codec.room >= _LARGE_SLICE:
            for piece, node in zip(out.split(codec.room, 1), owners, strict=False):
                codec.write(piece, packets[:, node, None], shares[:, node, None])
        else:
            index = beside(out, torch.from_numpy(owners))
            packets, shares = (each.index_select(1, index) for each in (packets, shares))
            table = out.new_empty(self._rows * self._slices, codec.room)
            codec.write(table, packets.flatten(0, 1)[:, None], shares.view(-1, 1))
            out.copy_(table.view(self._rows, -1)[:, : out.shape[1]])

    def _pass_on(self, slices: list[int]) -> Tensor:
        packets = self._take(slices)
        for part, packet in enumerate(packets):
            self._add(part, slices, packet, [(self.bias, self._design.fading)])
        return torch.cat(packets, 1)

    def _take_over(self, slices: list[int], packets: Tensor) -> None:
        targets = [(self.unsent, 1.0), (self.bias, -self._design.fading)]
        for part, packet in enumerate(packets.split(self._lengths[:-2], 1)):
            self._add(part, slices, packet, targets)

    def _take(self, slices: list[int]) -> list[Tensor]:
        """Take a packet out of each of these slices of `unsent`, for each part."""
        taken = []
        for part, codec in enumerate(self._codecs):
            table = self._table(self.unsent, part)
            if runs := _runs(slices, codec.room):
                packets = torch.cat([codec.take(table[rows]) for _, rows in runs])
            elif slices:
                index = beside(table, torch.tensor(slices, device="cpu"))
                packets = codec.take(chosen := table.index_select(0, index))
                table.index_copy_(0, index, chosen)
            else:
                packets = table.new_empty(0, codec.nbytes, dtype=torch.uint8)
            taken.append(packets.to(self._device))
        return taken

    def _add(
        self, part: int, slices: list[int], packets: Tensor, targets: Sequence[tuple[Flat, Scale]]
    ) -> None:
        """Add each packet to its slice of each target."""
        codec, tables = self._codecs[part], [self._table(each, part) for each, _ in targets]
        packets = packets.to(tables[0].device)[:, None]
        weights = [w.to(packets.device) if isinstance(w, Tensor) else w for _, w in targets]
        if runs := _runs(slices, codec.room):
            for places, rows in runs:
                own = [w[places] if isinstance(w, Tensor) else w for w in weights]
                codec.add(packets[places], [(t[rows], w) for t, w in zip(tables, own, strict=True)])
        elif slices:
            dense = tables[0].new_zeros(len(slices), codec.room)
            codec.add(packets, [(dense, 1.0)])
            index = beside(dense, torch.tensor(slices, device="cpu"))
            for table, weight in zip(tables, weights, strict=True):
                table.index_add_(0, index, (dense * weight).to(table.dtype))

    def _table(self, buffer: Flat, part: int) -> Tensor:
        """Return a view of one part with a row for each slice of each local node."""
        room = self._codecs[part].room
        return buffer.parts[part].as_strided((self._rows * self._slices, room), (room, 1))

    def _name_faulty_nodes(self) -> None:
        # An owner's packet holds the others' entries too, so its size does not show who is faulty.
        excess = self.inputs.excess
        excess = excess if self._owners else excess.maximum(self._packets.excess)
        warn_of_excess(excess.tolist(), self.inputs.ratio, self._names, self._named)


def _runs(slices: list[int], room: int) -> list[tuple[slice, slice]]:
    """Return pairs of (range in `slices`, range of table rows) that can be processed in place.

    Return none if the slices are small and scattered, so that copying them together is faster.
    """
    if slices and slices == list(range(slices[0], slices[0] + len(slices))):
        return [(slice(None), slice(slices[0], slices[-1] + 1))]
    if room < _LARGE_SLICE:
        return []
    return [(slice(place, place + 1), slice(row, row + 1)) for place, row in enumerate(slices)]
