"""Messages that differ from link to link, or in length from round to round."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from decentorch.topology.links import Ints


class Delivery:
    """A call waits for the messages posted to this process's nodes, and returns a row for each.

    `peek` is for checkpoints: it waits alike, but involves no other rank of the same node.
    """

    def __init__(self, peek: Callable[[], Tensor], share: Callable[[Tensor], None]) -> None:
        self.peek, self._share = peek, share

    def __call__(self) -> Tensor:
        self._share(messages := self.peek())
        return messages


class Routes:
    """The messages that the whole network posts at one time, and this process's part in them.

    A pair of nodes may have several messages, which must then be next to each other.

    Attributes:
        leaving: Which messages start at a local node; `coming`, which end at one.
        senders: The local row of each leaving message's node; `receivers`, of each coming one's.
    """

    def __init__(self, source: Ints, target: Ints, nodes: range) -> None:
        self.source, self.target = source, target
        self.leaving = (nodes.start <= source) & (source < nodes.stop)
        self.coming = (nodes.start <= target) & (target < nodes.stop)
        self.senders = torch.from_numpy(source[self.leaving] - nodes.start)
        self.receivers = torch.from_numpy(target[self.coming] - nodes.start)


class Router(ABC):
    """Carries messages. Every rank makes the same calls, in the same order."""

    @abstractmethod
    def post(self, routes: Routes, payload: Tensor, round: int) -> Delivery:
        """Send a row of `payload` for each leaving message. The caller gives the tensor up.

        Call the result even if nothing comes: it waits for what was sent, too.
        """

    @abstractmethod
    def drain(self) -> None:
        """Wait until nothing is in transit. The deliveries stay valid."""

    def delivered(self, payload: Tensor, like: Tensor) -> Delivery:
        """A delivery out of a checkpoint."""
        kept = payload.to(like.device, copy=True)
        return Delivery(lambda: kept, self._share)

    def _share(self, messages: Tensor) -> None:  # noqa: B027
        """Where a node has several ranks, give the messages to all of them."""
