"""A reduce-scatter of sparse packets over a topology's links: each node owns one slice."""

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
    """This process's part of a hop. Slices are indexed as local node * slices + slice."""

    routes: Routes
    leaving: list[int]
    coming: list[int]


class Owners(Stateful):
    """Sums each slice at its owner. A node adds what it receives to its slice, then forwards that.

    A node therefore sends one packet for each slice except its own, on any topology.

    Attributes:
        owned: The slice that each local node owns, indexed as in `_LocalHop`.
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
        """Run the reduce-scatter. All ranks must call it.

        `take(slices)` returns a packet for each slice to send, and `add(slices, packets)` is called
        with those that arrive.
        """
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
