"""What the streams need of a machine's model. It lies between the tensors and the bytes."""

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

    A product does not commute with a sum. So with L the sum of all packets' logarithms of weight
    decay, and Lp the sum that a packet's sender had applied, the shared model is

        z = exp(L) (z0 + Σ w p exp(-Lp)),

    in whichever order the packets come.

    Attributes:
        progress: The run's steps that it stands for.
        pace_share: Its sender's part in all nodes' examples just then.
        decayed: Lp for each parameter.
        body: The packet's own bytes, and then its `Notes` in float32.
        data_step: With own data, how far its sender has read them.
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
        """Raises one of `MALFORMED` for what no honest node sends, alike on every node."""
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
    """For one packet of this `group`, at the end of an interval of the `Schedule` `usual`.

    Attributes:
        share: As for `Drift`; `emphasis`, a further factor on the node's updates.
        level: The size of the other nodes' updates, or 0; `nodes`, how many train.
        total_share: The sum of their shares, which exceeds 1 once further machines have joined.
        skew: `Notes.skew` of the last packet.
        closing_after: If the packet sends the rest of the drift, the node's steps so far. Else 0.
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
    """One tensor of what a joiner fetches. A part of it takes `itemsize` bytes for each entry."""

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
        """How many there are in z."""

    @property
    def is_skewed(self) -> bool:
        """Whether some node has found that its data differ from the others'."""

    def nbytes(self, group: int) -> int:
        """The size of a packet without its notes."""

    def begin(self) -> None:
        """Take the parameters as z."""

    def descend(self, schedule: Schedule, share: float, discount: float) -> bool:
        """Take a local step. Returns False if it was skipped."""

    def size(self) -> float:
        """`Notes.size` so far. The host waits for it."""

    def take(self, order: Order) -> Callable[[bool], Packet | None]:
        """Take a packet and add it. The result gives it once it is in host memory, or waits."""

    def add(self, packets: Sequence[Packet]) -> None: ...

    def take_buffers(self, record: bytes) -> None:
        """Overwrite the buffers that the model learns, such as a codebook, with a peer's."""

    def settle(self) -> None:
        """Apply the weight decay that is due."""

    def describe(self, with_digests: bool) -> dict[str, Any]:
        """For a joiner, what the items are and all that is not a tensor, as JSON can hold it."""

    def prepare(self, description: dict[str, Any]) -> dict[int, Item]:
        """Make room for what a peer has described. Returns the items that have to be fetched."""

    def read(self, item: int, start: int, stop: int) -> bytes: ...

    def write(self, item: int, start: int, stop: int, data: bytes) -> None: ...

    def export(self) -> Export:
        """Copy z and the buffers to host memory, under their names in the model's state dict."""

    def adopt(self) -> None:
        """All items have been written. Take z as the parameters."""

    def round_off(self, part: int, packets: int, parities: bytes | None) -> bytes:
        """Round a part of z so that copies which differ in their last bits become equal.

        One node passes no `parities`, and gets those for the others, which are empty beyond the
        last part. The more `packets` have been added, the further the copies may lie apart.
        """

    def fingerprint(self) -> list[float]:
        """The sum and the norm of z."""
