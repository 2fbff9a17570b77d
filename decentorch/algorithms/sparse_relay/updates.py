"""`send="updates"`: each node steps on its own gradient, and all exchange drift synchronously."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch

from decentorch._state import Stateful, export, keys
from decentorch.algorithms.base import Local, equalizing_factors
from decentorch.algorithms.sparse_relay.drift import Drift, Interval, Notes, Schedule
from decentorch.mixing.drift.shared_model import SharedModel, Spans, packet_bytes, spans_of
from decentorch.mixing.flat import Flat, beside
from decentorch.mixing.net import Net
from decentorch.mixing.sparse.all_gather import AllGather
from decentorch.mixing.sparse.bound import Bound, warn_of_excess
from decentorch.mixing.sparse.packets import MAX_GROUP, from_bytes, to_bytes
from decentorch.mixing.sparse.realignment import Realignment

# The steps between two checks for skew and outliers. Each check synchronizes with the GPU.
_STEPS_BETWEEN_LOOKS = 16
# The offsets' decay per step while no skew is detected, or some node is not stepping.
_LEAK = 0.01
# `Realignment` sends 8 bytes now and then, which the first four packets' budget pays for.
_CHECKSUM_BYTES = 2


def sent_bytes(spans: Spans, group: int) -> int:
    """Return the bytes of one packet, with its `Notes` and its share of the checksums."""
    notes = Notes.length(sum(map(len, spans))) - 1  # All nodes know the weight.
    return packet_bytes(spans, group) + 2 * notes + _CHECKSUM_BYTES


def schedule_within(spans: Spans, allowance: float, interval: int) -> Schedule:
    """Return the densest schedule within `allowance` bytes a step, at `interval` steps or more."""
    interval = max(interval, math.ceil(sent_bytes(spans, MAX_GROUP) / allowance))
    groups = range(1, MAX_GROUP)
    fitting = (group for group in groups if sent_bytes(spans, group) <= allowance * interval)
    return Schedule(next(fitting, MAX_GROUP), interval)


class Updates(Stateful):
    """Runs `Drift` over an all-gather. All nodes add all packets in the same order.

    Attributes:
        anchor: z, the model that all nodes share.
        discount: A further factor on the local steps.
        timing_wait: Returns a context manager that times the wait for packets.
        carried: What a checkpoint of an earlier format adds to the parameters in the next step.
    """

    saved = keys(
        drift="drift",
        realignment="_realign",
        is_own_void="_is_own_void",
        **{name: f"_{name}" for name in ("all_gather", "bound", "decay", "skew", "count")},
    )
    discount = 1.0
    timing_wait: Callable[[], AbstractContextManager[None]] = nullcontext

    def __init__(self, x: Flat, net: Net, schedule: Schedule, adaptive: bool) -> None:
        self._context, self._size, self._device = net.context, net.size, x.parts[0].device
        network, everyone = net.context.communicator, net.context.topology.size
        self.drift = Drift(x, SharedModel(x, spans_of(net.slots)), adaptive)
        self.anchor = net.recent = self.drift.shared.values
        self.carried: Flat | None = None
        self._realign, rows = Realignment(net, x), len(network.nodes)
        self._bound, self._named = Bound(rows, everyone, net.size, self._device), set[int]()
        # The decay that the next packet applies, and the greatest skew in the last notes.
        self._decay = torch.zeros(rows, len(net.slots), dtype=torch.float32, device=self._device)
        self._skew, self._count = torch.zeros_like(self._bound.level), 0
        is_own = torch.eye(everyone, device="cpu", dtype=torch.float32)[network.nodes, :, None]
        self._is_own = beside(self._skew, is_own)
        self._paces = network.paces if net.options.asynchronous else None
        self._emphasis = np.ones((1, 1))
        if self._paces is not None:
            self._emphasis = equalizing_factors(self._paces)[:, None]
        # True after a load, when this node's packet in flight is no longer part of the drift.
        self._is_own_void = False
        self.retune(schedule, net.options.overlap)
        net.keep("updates", self)

    def step(self, x: Flat, local: Local, round: int) -> None:
        if self.carried is not None:
            x.add_(self.carried)
            self.carried = None
        if round == 0 and self._realign(self.anchor):
            x.copy_(self.anchor)
        self.drift.descend(local, self.schedule, 1 / self._size, self.discount)
        self.land(x, local)
        if (round + 1) % self.schedule.interval == 0:
            if round and self._realign(self.anchor):
                x.copy_(self.anchor)
            self._send(x, local)
            if not self.overlap:
                self.land(x, local)

    def after_load(self, x: Flat) -> None:
        self.anchor.copy_(x)
        self.carried = None
        self._is_own_void = self._all_gather.in_flight

    def common_model(self, x: Flat) -> Flat:
        return self.anchor

    def retune(self, schedule: Schedule, overlap: bool) -> None:
        """Change the packet schedule, and keep the drift. No packet may be in flight."""
        nbytes = sent_bytes(self.drift.shared.spans, schedule.group) - _CHECKSUM_BYTES
        self._all_gather = AllGather(self._context, nbytes, self._device)
        self.schedule, self.overlap = schedule, overlap
        self._interval = Interval(schedule, 1 / self._size, self._emphasis, schedule.interval)

    def land(self, x: Flat, local: Local) -> None:
        """Apply the packets that are in flight, if any."""
        if not self._all_gather.in_flight:
            return
        with self.timing_wait():
            self._all_gather.finish()
        shared, group = self.drift.shared, self.schedule.group
        packets, numbers = self._all_gather.packets.tensor_split([shared.nbytes(group)], 2)
        dtype = self.anchor.parts[0].dtype
        weight = beside(numbers, torch.from_numpy(self.drift.weight(self._interval)).to(dtype))
        heard = from_bytes(numbers).to(dtype)
        notes = Notes.split(torch.cat([weight.expand(*heard.shape[:2], 1), heard], 2))
        # Offsets add up to zero over all nodes, so they are only right while all of them step.
        are_all_stepping = (notes.steps > 0).sum(1) >= self._size * (self._paces is None)
        notes = notes._replace(offset_rate=notes.offset_rate * are_all_stepping[:, None])
        weights = notes.weights(self._is_own, 1 / self._size)
        weights[:, :, 1] *= not self._is_own_void
        self.drift.add(x, local, group, packets, weights, weight.float())
        self._is_own_void = False

        # Under DDP a parameter decays if any node has a gradient for it.
        decaying = self._size if self._paces is not None else (notes.decay != 0).sum(1).clamp(min=1)
        self._decay += notes.decay.clamp(-1, 0).sum(1) * (self._size / decaying)
        self._bound.learn(notes.size[..., 0].float())
        self._skew.copy_(notes.skew.amax(1).clamp(0, 1))
        if shared.offsets is not None:
            leak = _LEAK * self.schedule.interval * (1 - self._skew * are_all_stepping)
            shared.offsets.mul_((1 - leak).clamp(min=0))
        self._count, gap = self._count + 1, max(_STEPS_BETWEEN_LOOKS // self.schedule.interval, 1)
        if self._count % gap == gap // 2:
            self._look_at_notes()

    def empty(self, x: Flat, net: Net) -> None:
        """All-reduce the remaining drift into the shared model. No packet may be in flight.

        All ranks must call it.
        """
        shared, rows = self.drift.shared, len(self._decay)
        shared.take(x, MAX_GROUP, torch.ones(rows, 1, device="cpu"), self._decay.exp())
        self._decay.zero_()
        weight = self.drift.gain(self.schedule, 1 / self._size) / (self.drift.own or 1)
        self.anchor.add_(net.all_reduce(x.add_(self.anchor, -1)), weight)
        x.copy_(self.anchor)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"carried": export(self.carried)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        if state["carried"] is not None:
            self.carried = self.anchor.zeros_like()
            self.carried.load_state_dict(state["carried"])

    def _send(self, x: Flat, local: Local) -> None:
        keep, notes = self.drift.close_interval(x, local, self._interval, self._bound)
        packets = self.drift.shared.take(x, self.schedule.group, keep, self._decay.exp())
        self._decay.zero_()
        self._all_gather.start(torch.cat([packets, to_bytes(notes[:, 1:])], 1))

    def _look_at_notes(self) -> None:
        """Turn the offsets on if the data are skewed, and warn of nodes with oversized updates."""
        *excess, skew = torch.cat([self._bound.excess, self._skew.amax(0)]).tolist()
        if skew > 0.5:
            self.drift.shared.keep_offsets()
        warn_of_excess(excess, self._bound.ratio, self._context.communicator.live, self._named)
