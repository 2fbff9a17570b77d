"""Equal-sized messages that every node sends to all its neighbors, and their weighted sums."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from decentorch._state import Stateful, keys
from decentorch.comm.stats import Stats
from decentorch.topology import Topology
from decentorch.topology.weights import Kind

# The elements that `add_to` handles at a time on the CPU. More need fewer calls, but more cache.
_PIECE = 2**18


class Codec:
    """An encoder and decoder of messages. This base class sends values unchanged, in any dtype."""

    _widened: Tensor | None = None

    def encode(self, values: Tensor) -> Tensor:
        """Return the message for `values`. It is valid until the next call."""
        return values

    def decode(self, message: Tensor, dtype: torch.dtype) -> Tensor:
        return message if message.dtype == dtype else message.to(dtype)

    def add_to(self, out: Tensor, terms: list[tuple[Tensor, float]]) -> None:
        """Add weight * message to `out` for each term.

        On the CPU it goes piece by piece, so that `out` passes through the cache only once.
        That also avoids torch's full-size temporary for a message of a narrower dtype.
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
    """A stream of messages along a topology. Calls of `send` and `receive` must alternate.

    A delayed message that was never sent, because it is older than round 0, counts as zero.
    """

    saved = keys(round="round")

    def __init__(self, topology: Topology, kind: Kind, stats: Stats) -> None:
        self.topology, self.kind, self.stats = topology, kind, stats
        self.round = 0
        self._sent: Tensor | None = None

    def prime(self, round: int, message: Tensor) -> None:
        """Fill the delayed links as if `message` had been sent in `round`, which is negative."""
        self._post(round, message)

    def send(self, message: Tensor) -> None:
        """Start this round's exchange. `message` must not change until `receive`."""
        assert self._sent is None, "send and receive must alternate"
        self._post(self.round, message)
        self._sent = message

    def resume(self, sent: Tensor) -> None:
        """Restore the state between `send(sent)` and `receive`, without sending anything."""
        self._sent = sent

    def receive(self, out: Tensor, codec: Codec) -> None:
        """Finish the round: out += W @ sent - sent. If `out` is `sent`, this mixes it in place."""
        assert self._sent is not None, "send and receive must alternate"
        self._combine(self._sent, out, codec)
        self._sent = None
        self.round += 1

    @abstractmethod
    def drain(self) -> None:
        """Wait until nothing is in transit. Received messages are kept until they are due."""

    @abstractmethod
    def backlog(self) -> list[tuple[int, Tensor]]:
        """Drain, and return (round sent, message) for each message that is not due yet.

        The caller may modify the messages in place.
        """

    @abstractmethod
    def _post(self, round: int, message: Tensor) -> None: ...

    @abstractmethod
    def _combine(self, sent: Tensor, out: Tensor, codec: Codec) -> None: ...
