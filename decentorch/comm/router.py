"""Messages that differ from link to link, or in length from round to round."""

from abc import ABC, abstractmethod
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from decentorch._state import Stateful, export
from decentorch.comm.stats import Stats
from decentorch.topology.links import Ints


class Routes:
    """The messages that the whole network posts at one time, and this process's part in them.

    A pair of nodes may have several messages, which must then be next to each other.

    Attributes:
        leaving: A mask of the messages that a local node sends.
        coming: A mask of the messages that a local node receives.
        senders: The local row of each leaving message's sender.
        receivers: The local row of each coming message's receiver.
    """

    def __init__(self, source: Ints, target: Ints, nodes: range) -> None:
        self.source, self.target = source, target
        self.leaving = (nodes.start <= source) & (source < nodes.stop)
        self.coming = (nodes.start <= target) & (target < nodes.stop)
        self.senders = torch.from_numpy(source[self.leaving] - nodes.start)
        self.receivers = torch.from_numpy(target[self.coming] - nodes.start)


class Router(Stateful, ABC):
    """A sender of per-link messages, which holds the received ones until their round is due.

    All ranks must make the same calls, in the same order.

    Attributes:
        fans_out: Whether all nodes reach each other whatever the topology. A payload that is one
            row repeated by `expand` may then be uploaded only once.
    """

    fans_out = False

    def __init__(self, like: Tensor, stats: Stats) -> None:
        self._device, self._stats = like.device, stats
        self._arrivals: dict[int, list[tuple[int, Tensor]]] = defaultdict(list)

    def post(self, routes: Routes, payload: Tensor, round: int, due: int) -> None:
        """Send one row of `payload` per leaving message. The caller must not reuse the tensor."""
        self._arrivals[due].append((round, self._transfer(routes, payload, round, due)))

    def collect(self, due: int) -> list[tuple[int, Tensor]]:
        """Return (round sent, one row per coming message) for each `post` with this `due`.

        Call it even if nothing is expected, because it also waits for the sends.
        """
        return self._arrivals.pop(due, [])

    def exchange(self, routes: Routes, payload: Tensor, round: int) -> Tensor:
        """Send `payload` and return the rows received: `post`, followed at once by `collect`."""
        self.post(routes, payload, round, round)
        return self.collect(round)[-1][1]

    def state_dict(self) -> dict[str, Any]:
        self.drain()
        listed = [(due, *each) for due, arrivals in self._arrivals.items() for each in arrivals]
        return {"arrivals": export(listed)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for due, round, rows in state["arrivals"]:
            self._arrivals[due].append((round, rows.to(self._device, copy=True)))

    @abstractmethod
    def drain(self) -> None:
        """Wait until nothing is in transit. Received messages are kept until they are due."""

    @abstractmethod
    def _transfer(self, routes: Routes, payload: Tensor, round: int, due: int) -> Tensor:
        """Start the messages, and return the tensor into which the coming ones will arrive."""
