"""Applying local steps, and packets in any order, to one rank's parameters and shared model."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from decentorch.algorithms.sparse_relay.drift import Drift, Interval, Notes, Schedule
from decentorch.comm import Communicator
from decentorch.errors import UsageError
from decentorch.mixing.drift.shared_model import SharedModel
from decentorch.mixing.flat import beside
from decentorch.mixing.sparse.bound import Bound
from decentorch.optim.model.entries import span_of, to_bytes
from decentorch.optim.step.replica import TorchReplica
from decentorch.streams.model import Order, Packet
from decentorch.topology.links import Floats

# The gradient offsets decay by _LEAK in each step, plus up to _LEAK_WITHOUT_SKEW while the data do
# not look skewed. Their sum over the nodes should be 0, and the decay removes the error that arises
# whenever a node joins, leaves or changes speed.
_LEAK, _LEAK_WITHOUT_SKEW = 0.001, 0.01
# For about this many steps from a node's start, its drift is just the sum of its unsent updates.
_FRESH_STEPS = 20
# Packets are stacked, and so copied, in batches of up to this size. Larger batches need fewer
# passes over the model, but more memory.
_BATCH_BYTES = 2**23


class Packets:
    """Takes packets from one rank's drift, and adds packets to its shared model z.

    All ranks of a `machine` must make the same calls, each on its own copy or shard.

    Attributes:
        x: The parameters, which every packet changes along with z.
        decayed: For each parameter, the logarithm of the weight decay factor applied to z so far.
    """

    def __init__(self, replica: TorchReplica, machine: Communicator | None, on_host: bool) -> None:
        flat, self._replica, self._machine = replica.layout.flat, replica, machine
        if any(part.is_complex() for part in flat.values):
            raise UsageError("Packets take real parameters only. Use DTGO for complex ones.")
        placed = list(zip(flat.parameters, flat.slots(), strict=True))
        spans = [
            [span_of(each, slot.start) for each, slot in placed if slot.part == part]
            for part in range(len(flat.values.parts))
        ]
        self.x = replica.read()
        largest = None if machine is None else self._largest_on_any_rank
        self.shared = SharedModel(self.x, spans, largest, on_host)
        self.drift = Drift(self.x, self.shared, replica.is_adaptive)
        self.decayed, self._due = np.zeros((2, len(placed)))
        self._last_taken: Callable[[bool], bytes | None] | None = None
        replica.begin_exchange(self.shared.values)

    @property
    def due(self) -> Floats:
        """The log decay factors of all packets so far. z has yet to get `due - decayed`."""
        if self._last_taken is not None and (body := self._last_taken(True)):
            length = Notes.length(len(self._due))
            self._count_decay(
                torch.frombuffer(bytearray(body[-4 * length :]), dtype=torch.float32)[None]
            )
        self._last_taken = None
        return self._due

    def descend(self, schedule: Schedule, share: float, discount: float) -> bool:
        before = self.drift.steps.item()
        self.drift.descend(self._replica, schedule, share, discount)
        return self.drift.steps.item() > before

    def take(self, order: Order) -> Callable[[bool], Packet | None]:
        drift, usual = self.drift, Schedule(*order.usual)
        drift.total_share = order.total_share
        if order.skew > 0.5:
            self.shared.keep_offsets()
        if self.shared.offsets is not None:
            leak = drift.steps.item() * (_LEAK + _LEAK_WITHOUT_SKEW * (1 - order.skew))
            self.shared.offsets.mul_(max(1 - leak, 0.0))
        bound = Bound(1, 0, order.nodes, drift.size.device)
        bound.level.fill_(order.level)
        self._largest_on_any_rank(drift.size)
        steps = min(drift.steps.item(), usual.interval)
        interval = Interval(usual, order.share, np.full((1, 1), order.emphasis), steps)
        keep, notes = drift.close_interval(self.x, self._replica, interval, bound)
        if order.closing_after:
            notes[:, 0] *= self._closing_factor(order, usual)
        self._largest_on_any_rank(notes.nan_to_num_(0, 1e30, 0))
        self._largest_on_any_rank(keep)

        decay = self._pay_decay()
        decayed = self.decayed.astype(np.float32).astype(np.float64)
        pace_share = float(np.float32(order.pace_share))
        weights = self._weights(notes, decayed[None], 1.0, pace_share)
        packet = self.shared.take(self.x, order.group, keep, decay, weights)
        self._last_taken = body = _to_host(torch.cat([packet[0], notes[0].view(torch.uint8)]))
        header = order.group, order.progress, pace_share, decayed
        return lambda wait: ((data := body(wait)) and Packet(*header, data)) or None

    def add(self, packets: Sequence[Packet]) -> None:
        ordered = sorted(packets, key=lambda each: each.group)
        for group, alike in itertools.groupby(ordered, lambda each: each.group):
            listed, count = list(alike), max(_BATCH_BYTES // max(self.shared.nbytes(group), 1), 1)
            for start in range(0, len(listed), count):
                self._add_alike(group, listed[start : start + count])

    def settle(self) -> None:
        """Apply the pending weight decay to z, by taking a packet that is then discarded."""
        if np.abs(self.due - self.decayed).max() > 2**-24:
            self.shared.take(self.x, 127, torch.ones(1, 1, device="cpu"), self._pay_decay())

    def _closing_factor(self, order: Order, usual: Schedule) -> float:
        """Return the factor on the weight of the packets that send the remaining drift.

        Early in a run, the drift is work that has not been sent. Later it is mostly a correction
        that all nodes make, and which should count once, as in the mean of their models.
        """
        unsent = min(_FRESH_STEPS / order.closing_after, 1.0) ** 2
        mean = self.drift.own / (self.drift.gain(usual, order.share) * order.nodes)
        return min(unsent + (1 - unsent) * mean, 1.0)

    def _add_alike(self, group: int, packets: Sequence[Packet]) -> None:
        numbers = torch.from_numpy(np.stack([each.notes(len(self._due)) for each in packets]))
        if Notes.split(numbers).offset_rate.any():
            self.shared.keep_offsets()
        self._count_decay(numbers)
        shares = torch.tensor(
            [[each.pace_share] for each in packets], dtype=numbers.dtype, device="cpu"
        )
        weights = self._weights(numbers, np.stack([each.decayed for each in packets]), 0.0, shares)
        nbytes = self.shared.nbytes(group)
        rows = np.stack([np.frombuffer(each.body, np.uint8, nbytes) for each in packets])
        self.drift.add(self.x, self._replica, group, torch.from_numpy(rows)[None], weights[None])

    def _weights(
        self, numbers: Tensor, decayed: np.ndarray, is_own: float, pace_share: Tensor | float
    ) -> Tensor:
        """Return the packets' weights, scaled by the decay that z has had since each was taken."""
        shrinking = np.exp((self.decayed - decayed).clip(max=30)).astype(np.float32)
        notes = Notes.split(numbers)
        notes = notes._replace(weight=notes.weight * beside(numbers, torch.from_numpy(shrinking)))
        return notes.weights(torch.full_like(notes.size, is_own), pace_share)

    def _count_decay(self, numbers: Tensor) -> None:
        self._due += Notes.split(numbers).decay.numpy().astype(np.float64).clip(-1, 0).sum(0)

    def _pay_decay(self) -> Tensor:
        """Return the pending decay factors for z, and count them as applied.

        Their float32 rounding error stays pending.
        """
        factors = np.exp(self.due - self.decayed).astype(np.float32).clip(min=1e-30)
        self.decayed += np.log(factors.astype(np.float64))
        return torch.from_numpy(factors)[None]

    def _largest_on_any_rank(self, values: Tensor) -> None:
        if self._machine is not None:
            self._machine.all_reduce(values, "max")


def _to_host(values: Tensor) -> Callable[[bool], bytes | None]:
    """Start a non-blocking copy to the host, and return a function `get(wait)` for its bytes.

    Until the copy is done, `get` blocks if `wait` is true, and otherwise returns None.
    """
    if not values.is_cuda:
        data = to_bytes(values)
        return lambda _: data
    copy = torch.empty(values.shape, dtype=values.dtype, device="cpu", pin_memory=True)
    copy.copy_(values, non_blocking=True)
    (done := torch.cuda.Event()).record(torch.cuda.current_stream(values.device))

    def result(wait: bool) -> bytes | None:
        if not done.query():
            if not wait:
                return None
            done.synchronize()
        return copy.numpy().tobytes()

    return result
