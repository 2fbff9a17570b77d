"""A machine's tensors, as the `Model` that the streams drive from its first rank."""

import copy
import math
import struct
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from decentorch.algorithms.sparse_relay.drift import MOST_MOMENTUM, Schedule
from decentorch.comm import Communicator
from decentorch.comm.open.machine import Machine
from decentorch.errors import MismatchError
from decentorch.mixing.sparse.realignment import checksums
from decentorch.optim.model.entries import PART, Entries, from_bytes, rounded_bytes
from decentorch.optim.model.order import ANOTHER_ORDER
from decentorch.optim.model.untrained import is_statistic
from decentorch.optim.saving import inner_state, snapshots
from decentorch.optim.saving.equal_state import SCHEDULED
from decentorch.optim.step.guard import COPIES_OF_WEIGHTS
from decentorch.optim.step.replica import TorchReplica
from decentorch.optim.streaming.export import export, named_tensors
from decentorch.optim.streaming.others import Others
from decentorch.optim.streaming.packets import Packets
from decentorch.optim.streaming.settings import LearningRates
from decentorch.sockets.frames import MALFORMED, as_count, as_number
from decentorch.streams.model import Export, Item, Order, Packet

# A float32 optimizer state tensor with at least this many entries is sent in bfloat16, which halves
# its bytes at the cost of precision.
_LARGE_STATE = 2**15
# Each list of optimizer state tensors gets its own range of _STATE_ITEMS item numbers. A donor
# keeps the last _KEPT_DESCRIPTIONS lists, for joiners that are still fetching them.
_STATE_ITEMS, _KEPT_DESCRIPTIONS = 2**24, 8
# A chunk of z begins with the logarithm of the weight decay factor applied to it so far.
_DECAYED = struct.Struct("<d")
# About this many entries are rounded in one all-gather of a meeting.
_ROUNDED_AT_ONCE = 2**23


class MachineModel:
    """Implements `Model`. The first rank calls it, and broadcasts each call to the other ranks.

    Args:
        takes_schedules: Whether a joiner takes the donor's lr and schedulers too.

    Attributes:
        packets: This rank's shared model, once there is one.
        others: This rank's frozen parameters and buffers, which no packet changes.
        has_changed: Whether the last join changed the parameters.
        most_momentum: The cap on SGD's momentum and on Adam's first beta.
    """

    packets: Packets
    most_momentum = MOST_MOMENTUM

    def __init__(
        self,
        replica: TorchReplica,
        inner: Optimizer,
        machine: Machine | None,
        shards: Communicator | None,
        offload: bool,
        takes_schedules: bool,
    ) -> None:
        self._replica, self._inner, self._machine, self._shards = replica, inner, machine, shards
        self._offload, self._takes_schedules = offload, takes_schedules
        self.is_sharded, self.has_changed = shards is not None, False
        self._rates, self.others = LearningRates(inner), Others(replica, shards)
        self._stream: torch.cuda.Stream | None = None
        # The optimizer state offered to joiners, by each list's first item number, and the items
        # that this rank is fetching.
        self._offered: dict[int, list[Entries]] = {}
        self._offered_tensors: list[Tensor] = []
        self._fetched: dict[int, Entries] = {}
        self._digests: dict[int, int] = {}
        if machine is not None:
            tasks = self._begin, self._descend, self._take, self._add, self._settle, self._describe
            more = self._prepare, self._read, self._write, self._adopt, self._round_off, self._sums
            rest = self._take_buffers, self._name_tensors, self._read_named
            machine.tasks = {task.__name__: task for task in (*tasks, *more, *rest)}

    @property
    def parameters(self) -> int:
        return len(self._replica.layout.flat.parameters)

    @property
    def can_be_read_by_a_thread(self) -> bool:
        """False on mps, which two threads must not use, and for shards, which need all ranks."""
        is_on_mps = any(part.device.type == "mps" for part in self._replica.layout.flat.values)
        return not (self.is_sharded or is_on_mps)

    @property
    def is_skewed(self) -> bool:
        return self.packets.shared.offsets is not None

    @property
    def lr(self) -> float:
        return max(float(group.get("lr") or 0) for group in self._inner.param_groups)

    @property
    def lr_increase(self) -> float:
        if self._replica.is_adaptive:
            return 1.0
        return max((1 - self.most_momentum) / (1 - self._replica.momentum), 1.0)

    def nbytes(self, group: int) -> int:
        return self.packets.shared.nbytes(group)

    def begin(self) -> None:
        self._everywhere(self._begin)

    def descend(self, schedule: Schedule, share: float, discount: float) -> bool:
        return self._everywhere(self._descend, schedule.group, schedule.interval, share, discount)

    def size(self) -> float:
        return self.packets.drift.size.item()

    def take(self, order: Order) -> Callable[[bool], Packet | None]:
        return self._everywhere(self._take, *order)

    def add(self, packets: Sequence[Packet]) -> None:
        if self._machine is None:
            self.packets.add(packets)
            return
        records = [each.pack() for each in packets]
        self._everywhere(self._add, [*map(len, records)], b"".join(records))

    def take_buffers(self, record: bytes) -> None:
        self._everywhere(self._take_buffers, record)

    def settle(self) -> None:
        self._everywhere(self._settle)

    def describe(self, with_digests: bool) -> dict[str, Any]:
        return self._on_all_shards(self._describe, with_digests)

    def prepare(self, description: dict[str, Any]) -> dict[int, Item]:
        return self._everywhere(self._prepare, description)

    def read(self, item: int, start: int, stop: int) -> bytes:
        if not start < stop <= self._item(item).count:
            raise ValueError("entries outside the tensor")
        return self._on_all_shards(self._read, item, start, stop)

    def write(self, item: int, start: int, stop: int, data: bytes) -> None:
        nbytes = (stop - start) * self._fetched[item].wire.itemsize
        if len(data) != nbytes + _DECAYED.size * (item < self.parameters):
            raise ValueError("a chunk of another length")
        self._everywhere(self._write, item, start, data)

    def export(self) -> Export:
        trained = set(self._replica.layout.flat.parameters)
        read = partial(self._on_all_shards, self._read_named)
        return export(self._on_all_shards(self._name_tensors), trained, read)

    def adopt(self) -> None:
        self._everywhere(self._adopt)

    def round_off(self, part: int, packets: int, parities: bytes | None) -> bytes:
        return self._everywhere(self._round_off, part, packets, parities)

    def fingerprint(self) -> list[float]:
        return self._on_all_shards(self._sums)

    def _everywhere(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """Run the task on all ranks of the machine, and return this rank's result."""
        if self._machine is None:
            return task(*arguments)
        return self._machine.order(task.__name__, *arguments)

    def _on_all_shards(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """Run the task on all ranks if the model is sharded, and otherwise on this rank only."""
        return self._everywhere(task, *arguments) if self.is_sharded else task(*arguments)

    # The tasks, on every rank.

    def _begin(self) -> None:
        self._replica.begin_exchange(self._replica.read())
        vars(self).pop("packets", None)  # Free the old z before allocating the new one.
        self.packets, self._digests = Packets(self._replica, self._machine, self._offload), {}
        self.packets.drift.most_momentum = self.most_momentum

    def _descend(self, group: int, interval: int, share: float, discount: float) -> bool:
        if (device := self.packets.x.parts[0].device).type == "cuda":
            self._stream = torch.cuda.current_stream(device)
        self._rates.correct()
        return self.packets.descend(Schedule(group, interval), share, discount)

    def _take(self, *order: Any) -> Callable[[bool], Packet | None]:
        return self.packets.take(Order(*order))

    def _add(self, lengths: list[int], data: bytes) -> None:
        ends = np.cumsum([0, *lengths]).tolist()
        records = (data[start:stop] for start, stop in pairwise(ends))
        self.packets.add([Packet.parse(each, self.parameters, self.nbytes) for each in records])

    def _take_buffers(self, record: bytes) -> None:
        with suppress(*MALFORMED):  # A malformed record fails on all ranks alike.
            self.others.take_buffers(record)

    def _settle(self) -> None:
        self.packets.settle()

    def _describe(self, with_digests: bool) -> dict[str, Any]:
        inner = self._inner
        if self.is_sharded:  # Sharded optimizer state is not sent.
            inner = copy.copy(inner)
            inner.state = defaultdict(dict)
        state, tensors = inner_state.describe(inner)
        exact = {
            v
            for s in inner.state.values()
            if isinstance(s, dict)
            for k, v in s.items()
            if k in COPIES_OF_WEIGHTS and isinstance(v, Tensor)
        }
        is_rounded = [
            t.dtype == torch.float32 and t.numel() >= _LARGE_STATE and t not in exact
            for t in tensors
        ]
        if [*map(id, tensors)] != [*map(id, self._offered_tensors)] or not self._offered:
            first, self._offered_tensors = max(self._offered, default=0) + _STATE_ITEMS, tensors
            self._offered[first] = list(map(_state_entries, tensors, is_rounded))
            self._offered.pop(first - _KEPT_DESCRIPTIONS * _STATE_ITEMS, None)
        return {
            "digests": [self._digest(item) for item in range(self.parameters * with_digests)],
            "others": self.others.describe(),
            "decay": [self.packets.decayed.tolist(), self.packets.due.tolist()],
            "inner": state,
            "has_state": not self.is_sharded,
            "first_state_item": max(self._offered),
            "is_rounded": is_rounded,
            "rates": self._rates.describe(),
            "arguments": snapshots.arguments_of(self._inner),
            "schedules": snapshots.schedules(self._inner) if self._takes_schedules else None,
        }

    def _prepare(self, description: dict[str, Any]) -> dict[int, Item]:
        self._begin()
        theirs = [*map(as_count, description["digests"])]
        own = [self._digest(item) for item in range(self.parameters) if theirs]
        if own != theirs and sorted(own) == sorted(theirs):
            raise MismatchError(ANOTHER_ORDER)
        wanted = (item for item in range(self.parameters) if not own or own[item] != theirs[item])
        self._fetched, self._digests = {item: self._item(item) for item in wanted}, {}
        self.has_changed = bool(self._fetched)
        for number, (key, entries) in self.others.wanted(description["others"]).items():
            self._fetched[self.parameters + number] = entries
            self.has_changed |= not is_statistic(key)
        for decay, numbers in zip(
            (self.packets.decayed, self.packets.due), description["decay"], strict=True
        ):
            decay[:] = [*map(as_number, numbers)]

        snapshots.warn_of_other_arguments(self._inner, description["arguments"])
        with_state = bool(description["has_state"]) and not self.is_sharded
        tensors = inner_state.rebuild(self._inner, description["inner"], with_state, SCHEDULED)
        self._rates.adopt(description["rates"], always=self._takes_schedules)
        if description["schedules"] is not None:
            snapshots.follow_schedules(self._inner, description["schedules"])
        listed = zip(tensors, description["is_rounded"], strict=True)
        for item, (tensor, is_rounded) in enumerate(
            listed, as_count(description["first_state_item"])
        ):
            if tensor is not None:
                self._fetched[item] = _state_entries(tensor, is_rounded)
        return {item: Item(each.count, each.wire.itemsize) for item, each in self._fetched.items()}

    def _read(self, item: int, start: int, stop: int) -> bytes:
        # A copy on the donor thread would not wait for the training's CUDA stream.
        if self._stream is not None:
            self._stream.synchronize()
        prefix = _DECAYED.pack(self.packets.decayed[item]) if item < self.parameters else b""
        return prefix + self._item(item).read_bytes(start, stop)

    def _name_tensors(self) -> dict[str, Any]:
        self._named = named_tensors(self._replica)
        return self._named

    def _read_named(self, name: str, start: int, stop: int) -> bytes:
        tensor = self._named[name]
        for item, parameter in enumerate(self._replica.layout.flat.parameters):
            if parameter is tensor:
                return self._read(item, start, stop)[_DECAYED.size :]
        return Entries.of(tensor, self._shards).read_bytes(start, stop)

    def _write(self, item: int, start: int, data: bytes) -> None:
        entries, factor = self._fetched[item], 1.0
        if item < self.parameters:
            factor = math.exp(self.packets.decayed[item] - _DECAYED.unpack_from(data)[0])
            data = data[_DECAYED.size :]
        values = from_bytes(data, entries.wire)
        entries.write(start, values if factor == 1 else values.mul_(factor))

    def _adopt(self) -> None:
        self.packets.x.copy_(self.packets.shared.values)
        self._fetched = {}

    def _round_off(self, part: int, packets: int, parities: bytes | None) -> bytes:
        # Rounding errors grow as √packets. Two more bits are the margin.
        precision, results, used = 1 + math.ceil(math.log2(packets + 1) / 2), [], 0
        for item, start, stop in self._parts_to_round().get(part, []):
            length = rounded_bytes(stop - start)
            given = None if parities is None else parities[used : used + length]
            results.append(self._item(item).round_off(start, stop, precision, given))
            used += length
        return b"".join(results)

    def _sums(self) -> list[float]:
        sums = checksums(self.packets.shared.values).cpu()
        sums[:, 1].square_()
        if self._shards is not None:
            self._shards.all_reduce(sums, "sum")
        return [sums[0, 0].item(), sums[0, 1].sqrt().item()]

    def _parts_to_round(self) -> dict[int, list[tuple[int, int, int]]]:
        parts, total = defaultdict(list), 0
        for item, parameter in enumerate(self._replica.layout.flat.parameters):
            for start in range(0, parameter.numel(), PART):
                stop = min(start + PART, parameter.numel())
                parts[total // _ROUNDED_AT_ONCE].append((item, start, stop))
                total += stop - start
        return parts

    def _item(self, item: int) -> Entries:
        if item >= _STATE_ITEMS:
            return self._offered[item - item % _STATE_ITEMS][item % _STATE_ITEMS]
        if item >= self.parameters:
            return self.others.entries(item - self.parameters)
        shared = self.packets.shared
        part, span = [(part, s) for part, spans in enumerate(shared.spans) for s in spans][item]
        held = span.count // span.period * (span.high - span.low)
        return Entries(shared.values.parts[part][0, span.start :][:held], span, self._shards)

    def _digest(self, item: int) -> int:
        if item not in self._digests:
            self._digests[item] = self._item(item).digest()
        return self._digests[item]


def _state_entries(tensor: Tensor, is_rounded: bool) -> Entries:
    return Entries(tensor, wire=torch.bfloat16 if is_rounded else None)
