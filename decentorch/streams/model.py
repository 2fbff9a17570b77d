"""The interface between the streams, which handle bytes, and a machine's tensors."""

import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from decentorch.algorithms.sparse_relay.drift import Notes, Schedule
from decentorch.topology.links import Floats

# A record's first byte.
PACKET, MEETING, BUFFERS = b"p", b"m", b"b"
_HEADER = struct.Struct("<cBdfd")


class Packet(NamedTuple):
    """A packet as a record of a stream.

    Weight decay multiplies the shared model z, so it does not commute with adding a packet p of
    weight w. With L the sum of all packets' log decay factors, and Lp the part of L that p's sender
    had applied, the shared model is

        z = exp(L) (z0 + Σ w p exp(-Lp)),

    in whichever order the packets come.

    Attributes:
        progress: How far the packet advances the run's step.
        pace_share: The sender's fraction of all examples that the nodes were processing then.
        decayed: Lp for each parameter.
        body: The packet's own bytes, and then its `Notes` in float32.
        data_step: With own data, the sender's `DataPosition.step`.
    """

    group: int
    progress: float
    pace_share: float
    decayed: Floats
    body: bytes
    data_step: float = 0.0

    def pack(self) -> bytes:
        header = _HEADER.pack(PACKET, self.group, self.progress, self.pace_share, self.data_step)
        return header + self.decayed.astype("<f4").tobytes() + self.body

    @classmethod
    def parse(cls, record: bytes, parameters: int, nbytes: Callable[[int], int]) -> "Packet":
        """Parse a record. An invalid one raises one of `MALFORMED`, on every node alike."""
        _, group, progress, pace_share, data_step = _HEADER.unpack_from(record)
        decayed = np.frombuffer(record, "<f4", parameters, _HEADER.size).astype(np.float64)
        body = record[_HEADER.size + 4 * parameters :]
        if not 1 <= group <= 127 or len(body) != nbytes(group) + 4 * Notes.length(parameters):
            raise ValueError("not a packet of this model")
        packet = cls(group, progress, pace_share, decayed, body, data_step)
        is_finite = np.isfinite([data_step, *decayed, *packet.notes(parameters)]).all()
        if not (is_finite and 0 <= progress <= 2**20 and 0 <= pace_share <= 1):
            raise ValueError("not finite")
        return packet

    def notes(self, parameters: int) -> np.ndarray:
        return np.frombuffer(self.body[-4 * Notes.length(parameters) :], "<f4")


class Order(NamedTuple):
    """The arguments of `Model.take`, for one packet.

    Attributes:
        group: The packet holds one entry of each group of this many.
        usual: The group and interval of the node's regular `Schedule`.
        share: The fraction of one of the run's steps that a step of this node counts as.
        emphasis: A further factor on the node's updates.
        level: The typical size of the other nodes' updates, or 0 if it is unknown.
        nodes: The number of nodes that are training.
        total_share: The sum of their shares, which exceeds 1 once further machines have joined.
        skew: `Notes.skew` of the last packet.
        closing_after: The node's step count if the packet sends the remaining drift, or else 0.
    """

    group: int
    usual: tuple[int, int]
    share: float
    emphasis: float
    progress: float
    pace_share: float
    level: float
    nodes: int
    total_share: float
    skew: float
    closing_after: int


class Item(NamedTuple):
    """The size of a tensor that a joiner fetches: its entries, and the bytes sent for each."""

    entries: int
    itemsize: int


class Export(NamedTuple):
    """The model for `decentorch pull`. `read(item, start, stop)` returns some entries' bytes."""

    description: dict[str, Any]
    read: Callable[[int, int, int], bytes]


class Model(Protocol):
    """The parameters, the shared model z and the inner optimizer of all ranks of one machine.

    The items that a joiner fetches are z for each parameter, and then the other tensors.

    Attributes:
        is_sharded: Whether reading an item takes all ranks, and so the thread that trains.
    """

    is_sharded: bool

    @property
    def parameters(self) -> int:
        """The number of parameter tensors in z."""

    @property
    def is_skewed(self) -> bool:
        """Whether some node has found that its data differ from the others'."""

    @property
    def lr(self) -> float:
        """The largest lr of the optimizer's groups."""

    @property
    def lr_increase(self) -> float:
        """The factor on lr that makes up for the cap on SGD's momentum, or else 1."""

    def nbytes(self, group: int) -> int:
        """Return the size in bytes of a packet with this `group`, without its notes."""

    def begin(self) -> None:
        """Initialize z from the parameters."""

    def descend(self, schedule: Schedule, share: float, discount: float) -> bool:
        """Take a local step. Returns False if it was skipped."""

    def size(self) -> float:
        """Return `Notes.size` for the steps since the last packet. This waits for the device."""

    def take(self, order: Order) -> Callable[[bool], Packet | None]:
        """Extract a packet from the drift, and add it to z.

        Returns a function `get(wait)` for the packet. Until the packet is in host memory, that
        blocks if `wait` is true, and otherwise returns None.
        """

    def add(self, packets: Sequence[Packet]) -> None: ...

    def take_buffers(self, record: bytes) -> None:
        """Overwrite the buffers that the model learns, such as a codebook, with a peer's."""

    def settle(self) -> None:
        """Apply the weight decay that is due."""

    def describe(self, with_digests: bool) -> dict[str, Any]:
        """Return a JSON-serializable description for a joiner: the items and non-tensor state."""

    def prepare(self, description: dict[str, Any]) -> dict[int, Item]:
        """Allocate the state that a peer has described, and return the items to fetch."""

    def read(self, item: int, start: int, stop: int) -> bytes: ...

    def write(self, item: int, start: int, stop: int, data: bytes) -> None: ...

    def export(self) -> Export:
        """Copy z and the buffers to host memory, under their names in the model's state dict."""

    def adopt(self) -> None:
        """Copy z into the parameters, once all items have been written."""

    def round_off(self, part: int, packets: int, parities: bytes | None) -> bytes:
        """Round a part of z so that copies which differ in their last bits become equal.

        One node passes `parities=None`, and gets the parity bits that the others must pass. The
        result is empty past the last part. The rounding gets coarser with the number of `packets`
        added, because their rounding errors accumulate.
        """

    def fingerprint(self) -> list[float]:
        """Return the sum and the norm of z."""
