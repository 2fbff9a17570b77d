"""An all-gather of small packets that uses only a topology's links."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentorch._state import Stateful, keys
from decentorch.comm.router import Routes
from decentorch.mixing.base import Context
from decentorch.mixing.flat import beside
from decentorch.topology.flooding import Hop, flood


class _LocalHop(NamedTuple):
    """This process's part of a hop. `leaving` and `coming` index the rows of the packet table."""

    routes: Routes
    leaving: Tensor
    coming: Tensor


class AllGather(Stateful):
    """An all-gather by flooding. All ranks must call `start` and `finish` in turn.

    Between the two calls, the flood's last hop is in flight. A flood takes as many communication
    rounds as it needs, and the next one continues from there. If the router `fans_out`, each node
    instead sends its own packet to all others in a single hop.

    Attributes:
        packets: All nodes' packets, of shape (local nodes, nodes, bytes). They are valid from
            `finish` until the next `start`.
        own: Each local node's last packet.
    """

    saved = keys(router="_router", table="_table", round="_round", in_flight="in_flight")

    def __init__(self, context: Context, packet_bytes: int, device: torch.device) -> None:
        self._topology, self._members = context.topology, context.members
        self._nodes, size = context.communicator.nodes, context.topology.size
        # For each local node, a row for every node's packet. Those of absent nodes stay zero.
        shape = len(self._nodes) * size, packet_bytes
        self._table = torch.zeros(shape, dtype=torch.uint8, device=device)
        self.packets = self._table.view(len(self._nodes), size, packet_bytes)
        self.own = self.packets[:, self._nodes.start : self._nodes.stop].diagonal().T
        self._router = context.router(self._table)
        self._round, self.in_flight = 0, False
        self._flood = lru_cache(self._topology.phases)(self._plan)

    def start(self, packets: Tensor) -> None:
        """Send each local node's row of bytes."""
        self.own.copy_(packets)
        hops, _ = self._flood(self._round)
        for index, hop in enumerate(hops):
            if index:
                self._receive(hops[index - 1])
            if self._router.fans_out:
                payload = self.own.clone().expand(len(hop.leaving), -1)
            else:
                payload = self._table.index_select(0, hop.leaving)
            self._router.post(hop.routes, payload, self._round, 0)
        self.in_flight = True

    def finish(self) -> None:
        hops, self._round = self._flood(self._round)
        if hops:
            self._receive(hops[-1])
        self.in_flight = False

    def _receive(self, hop: _LocalHop) -> None:
        ((_, rows),) = self._router.collect(0)
        # On a CPU, NumPy copies whole rows, and torch copies byte by byte.
        if rows.is_cpu:
            self._table.numpy()[hop.coming.numpy()] = rows.numpy()
        else:
            self._table.index_copy_(0, hop.coming, rows)

    def _plan(self, first: int) -> tuple[list[_LocalHop], int]:
        if self._router.fans_out:
            pairs = np.outer(self._members, self._members) & ~np.eye(len(self._members), dtype=bool)
            source, target = pairs.nonzero()
            return [self._localize(Hop(source, target, source))] * bool(len(source)), first
        hops, following = flood(self._topology, self._members, first)
        return [self._localize(hop) for hop in hops], following

    def _localize(self, hop: Hop) -> _LocalHop:
        routes = Routes(hop.source, hop.target, self._nodes)

        def rows(nodes: Tensor, chosen: np.ndarray) -> Tensor:
            origins = torch.from_numpy(hop.origin[chosen])
            return beside(self._table, nodes * self._topology.size + origins)

        return _LocalHop(
            routes, rows(routes.senders, routes.leaving), rows(routes.receivers, routes.coming)
        )
