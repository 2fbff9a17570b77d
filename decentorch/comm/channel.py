"""Equal-sized messages that every node sends to all its neighbors, and their weighted sums."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from decentorch._state import Stateful, keys
from decentorch.comm.stats import Stats
from decentorch.topology import Topology
from decentorch.topology.weights import Kind

_PIECE = 2**18


class Codec:
    """Turns values into a message, and back. This one sends them as they are, in any dtype."""

    _widened: Tensor | None = None

    def encode(self, values: Tensor) -> Tensor:
        """The result is valid until the next call."""
        return values

    def decode(self, message: Tensor, dtype: torch.dtype) -> Tensor:
        return message if message.dtype == dtype else message.to(dtype)

    def add_to(self, out: Tensor, terms: list[tuple[Tensor, float]]) -> None:
        """Add each message times its weight.

        On the CPU it goes piece by piece, so that `out` passes through the cache only once.
        torch would also widen a narrower message into a temporary tensor of the whole size.
        """
        rows: Iterable[Sequence[Tensor]] = [[out, *(message for message, _ in terms)]]
        if out.is_cpu and (pieces := -(-out.shape[1] // _PIECE)) > 1:
            rows = zip(*(each.chunk(pieces, 1) for row in rows for each in row), strict=True)
        for piece, *parts in rows:
            for part, (_, weight) in zip(parts, terms, strict=True):
                if out.is_cpu and part.dtype != out.dtype:
                    if self._widened is None:
                        self._widened = piece.new_empty(piece.shape)
                    part = self._widened[:, : piece.shape[1]].copy_(part)
                piece.add_(part, alpha=weight)


class Channel(Stateful, ABC):
    """A stream of messages along a topology: `send`, `receive`, and so on by turns.

    A delayed message that was never sent, because it is older than round 0, counts as zero.
    """

    saved = keys(round="round")

    def __init__(self, topology: Topology, kind: Kind, stats: Stats) -> None:
        self.topology, self.kind, self.stats = topology, kind, stats
        self.round = 0
        self._sent: Tensor | None = None

    def prime(self, round: int, message: Tensor) -> None:
        """Fill the delayed links, as if `message` had been sent in this round before 0."""
        self._post(round, message)

    def send(self, message: Tensor) -> None:
        """Start this round's exchange. `message` must not change until `receive`."""
        assert self._sent is None, "send and receive must alternate"
        self._post(self.round, message)
        self._sent = message

    def resume(self, sent: Tensor) -> None:
        """Go on as if between `send(sent)` and `receive`."""
        self._sent = sent

    def receive(self, out: Tensor, codec: Codec) -> None:
        """End the round: out += W sent - sent. So if `out` is what was sent, it is now mixed."""
        assert self._sent is not None, "send and receive must alternate"
        self._combine(self._sent, out, codec)
        self._sent = None
        self.round += 1

    @abstractmethod
    def drain(self) -> None:
        """Wait until nothing is in transit. What has arrived stays due in its own round."""

    @abstractmethod
    def backlog(self) -> list[tuple[int, Tensor]]:
        """Drain, and list each message that is not due yet with the round in which it left.

        The messages may be written to.
        """

    @abstractmethod
    def _post(self, round: int, message: Tensor) -> None: ...

    @abstractmethod
    def _combine(self, sent: Tensor, out: Tensor, codec: Codec) -> None: ...
