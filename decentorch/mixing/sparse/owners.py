"""A sum of sparse packets that uses only a topology's links, with an owner for each slice."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from torch import Tensor

from decentorch._state import Stateful, keys
from decentorch.comm.router import Routes
from decentorch.mixing.base import Context
from decentorch.topology.flooding import Hop, gathering


class _LocalHop(NamedTuple):
    """`leaving` and `coming` count the local nodes' slices, one node's after the other's."""

    routes: Routes
    leaving: list[int]
    coming: list[int]


class Owners(Stateful):
    """Brings each slice to its owner. A node adds what it gets to its own before it sends that on.

    So a node sends one packet for each slice but its own, on any topology.

    Attributes:
        owned: The slice of each local node, counted as in a hop.
        of_slice: The node that owns each slice.
    """

    saved = keys(round="_round")

    def __init__(self, context: Context, like: Tensor) -> None:
        self._topology, self._members = context.topology, context.members
        self._nodes, self._router, self._round = context.communicator.nodes, context.router(like), 0
        self.of_slice = np.flatnonzero(self._members)
        self._slices, self._slice_of = len(self.of_slice), (self._members.cumsum() - 1).clip(min=0)
        self.owned = self._counted(np.arange(len(self._nodes)), np.array(self._nodes))
        self._hops = lru_cache(self._topology.phases)(self._plan)

    def gather(
        self, take: Callable[[list[int]], Tensor], add: Callable[[list[int], Tensor], None]
    ) -> None:
        """`take` makes a packet of each of these slices, and `add` is given those that come."""
        hops, following = self._hops(self._round)
        for hop in hops:
            add(hop.coming, self._router.exchange(hop.routes, take(hop.leaving), self._round))
        self._round = following

    def _plan(self, first: int) -> tuple[list[_LocalHop], int]:
        hops, following = gathering(self._topology, self._members, first)
        return [self._localize(hop) for hop in hops], following

    def _localize(self, hop: Hop) -> _LocalHop:
        routes = Routes(hop.source, hop.target, self._nodes)
        leaving = self._counted(routes.senders.numpy(), hop.origin[routes.leaving])
        coming = self._counted(routes.receivers.numpy(), hop.origin[routes.coming])
        return _LocalHop(routes, leaving, coming)

    def _counted(self, rows: np.ndarray, owners: np.ndarray) -> list[int]:
        return (rows * self._slices + self._slice_of[owners]).tolist()
