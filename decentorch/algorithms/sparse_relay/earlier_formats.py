"""Reading the exchanges that `SparseRelay` saved in checkpoint formats 2 and 3.

They had an error buffer e beside the shared model, which was to get the mean of all nodes' e. A
packet in flight returns to its sender's buffer. Only the offsets of updates are learned afresh.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from decentorch.algorithms.sparse_relay.gradients import Gradients
from decentorch.algorithms.sparse_relay.updates import Updates
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Net
from decentorch.mixing.sparse.packets import MAX_GROUP, PacketCodec, packet_bytes
from decentorch.mixing.sparse.sparse_mean import Design

Saved = Mapping[str, Any]


def design_of_format_2(widths: list[int], allowance: float, local_steps: int) -> Design:
    """Return format 2's packet layout, which had no metadata, for `allowance` bytes a step."""

    def size(group: int) -> int:
        return sum(packet_bytes(width, group) for width in widths) + 1

    interval = max(local_steps, math.ceil(size(MAX_GROUP) / allowance))
    fitting = (group for group in range(1, MAX_GROUP) if size(group) <= allowance * interval)
    return Design(interval, next(fitting, MAX_GROUP), has_owners=False, note_bytes=0)


def load_gradients(state: Gradients, net: Net, saved: Saved, design: Design) -> None:
    """Load a format 2 exchange, whose buffers held unnormalized gradients."""
    state.packets.unsent.copy_(_error_buffer(net, saved["packets"], design))
    state.packets.bias.copy_(_flat(saved["bias"]))
    state.anchor.copy_(_flat(saved["before"]))
    # The next step adds x - left to the anchor, and x lies `ahead` of the shared model.
    state.left.copy_(_flat(saved["before"]).add_(_flat(saved["ahead"])))


def load_updates(state: Updates, net: Net, saved: Saved, design: Design) -> None:
    """Load a format 2 or 3 exchange, converting its error buffer to drift with `own` = 1."""
    is_format_3 = "mean" in saved
    unsent = _error_buffer(net, saved["mean" if is_format_3 else "packets"], design)
    for slot, unit in zip(net.slots, saved["units"]["factors"], strict=True) if is_format_3 else []:
        slot.of(unsent).mul_(_flat(unit).parts[0])
    anchor, left = _flat(saved["anchor"]), _flat(saved["left" if is_format_3 else "before"])
    state.anchor.copy_(anchor)
    unsent.mul_(1 / (net.size * state.drift.gain(state.schedule, 1 / net.size)))
    state.carried = state.anchor.zeros_like().copy_(unsent.add_(anchor).add_(left, -1))
    state.drift.own = 1.0


def _flat(saved: Saved) -> Flat:
    """Return a copy of a saved `Flat` in host memory, in at least float32."""
    source = Flat(part.cpu() for part in saved["parts"])
    return source.precise_zeros().copy_(source)


def _error_buffer(net: Net, saved: Saved, design: Design) -> Flat:
    unsent, relay = _flat(saved["unsent"]), saved["relay"]
    if not relay["in_flight"]:
        return unsent
    members, nodes = net.context.members, net.context.communicator.nodes
    table: Tensor = relay["table"].cpu().view(len(nodes), len(members), -1)
    # With owners, a node's packet held the slice of the model that the node owned.
    slices, slice_of = (net.size, members.cumsum() - 1) if design.has_owners else (1, 0 * members)
    start = 0
    for part in unsent:
        codec = PacketCodec(-(-part.shape[1] // slices), design.group, part.device)
        for row, node in enumerate(nodes):
            packet = table[row, node, start : start + codec.nbytes][None, None]
            place = part[row, max(slice_of[node], 0) * codec.room :][: codec.room]
            said = part.new_zeros(1, codec.room)
            codec.add(packet, [(said, torch.ones(1, 1, dtype=part.dtype, device="cpu"))])
            place += said[0, : len(place)]
        start += codec.nbytes
    return unsent
