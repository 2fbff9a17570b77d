"""DAERON's table: each node's version of every agent's running sum of updates."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from decentorch._state import Stateful, export, restore
from decentorch.comm.router import Delivery, Router, Routes
from decentorch.consensus.exchange import Network
from decentorch.consensus.flat import Flat, check_room
from decentorch.consensus.ledger import DEPARTED, START, Ledger, Shipment
from decentorch.consensus.membership import Membership
from decentorch.topology.links import Links


class Table(Stateful):
    """Holds (local nodes, rows, d) numbers. A newer version of a row replaces an older one.

    A round is `send`, `receive` and `end_round`, with `add` before or after `send`.
    """

    _saved = "_ledger", "_round", "_has_sent"

    def __init__(self, network: Network, like: Flat) -> None:
        self._topology, self._nodes = network.topology, network.communicator.nodes
        self._like, self._membership = like, Membership(network)
        self._routers = [network.communicator.router(part, network.stats) for part in like]
        self._ledger = Ledger(self._topology.presence(0))
        self._parts = [part[:, None][:, :0] for part in like.precise_zeros()]
        self._make_room()
        self._round, self._has_sent = 0, False
        self._due: dict[int, list[tuple[Shipment, Routes, list[Delivery]]]] = defaultdict(list)

    @property
    def start(self) -> Flat:
        """A view of the starting point."""
        return Flat(part[:, START] for part in self._parts)

    def total(self) -> Flat:
        """The sum of all the updates that each local node has heard of."""
        return Flat(part[:, DEPARTED:].sum(1) for part in self._parts)

    def updates_heard_of(self) -> Tensor:
        return torch.from_numpy(self._ledger.counters[self._nodes, DEPARTED:].sum(1, keepdims=True))

    def add(self, update: Flat, scale: float, *, counted: bool = True) -> None:
        """Add each present node's update to its own row; unless `counted`, as part of the next."""
        own = self._ledger.own_row[self._nodes]
        nodes = np.flatnonzero(own >= 0)
        for part, change in zip(self._parts, update, strict=True):
            part[nodes, own[nodes]] += scale * change[nodes].to(part.dtype)
        if counted:
            self._ledger.count_updates()

    def send(self) -> None:
        """Start the round's messages now, unless they have left already."""
        if not self._has_sent:
            links, self._has_sent = self._topology.links(self._round), True
            for delay in np.unique(links.delay).tolist():
                self._ship(links.select(links.delay == delay), self._round + delay)

    def receive(self) -> None:
        arrivals = zip(
            self._due.pop(self._round, []), self._ledger.accept(self._round), strict=True
        )
        for (shipment, routes, deliveries), news in arrivals:
            fresh = torch.from_numpy(news[routes.coming])
            rows = torch.from_numpy(shipment.row[routes.coming])
            places = routes.receivers[fresh], rows[fresh]
            for part, deliver in zip(self._parts, deliveries, strict=True):
                part[places] = deliver() if fresh.all() else deliver()[fresh]

    def end_round(self) -> None:
        """Let in the nodes that join next, and fold away what departed agents have left."""
        if self._membership.changes_in(self._round + 1):
            joining = self._ledger.change_members(self._topology.presence(self._round + 1))
            self._make_room()
            for part in self._parts:
                part[torch.from_numpy(np.isin(self._nodes, joining))] = 0
            self._ship(self._membership.handovers(self._round + 1), self._round)
            self.receive()
        if settled := self._ledger.settle():
            for part in self._parts:
                part[:, DEPARTED] += part[:, settled].sum(1)
                part[:, settled] = 0
        self._round, self._has_sent = self._round + 1, False

    def drain(self) -> None:
        for router in self._routers:
            router.drain()

    def mark(self) -> list[list[int]]:
        """The present agents' rows, and the number of updates in each."""
        nodes, ledger = np.flatnonzero(self._ledger.present), self._ledger
        rows = ledger.own_row[nodes]
        return [rows.tolist(), ledger.counters[nodes, rows].tolist()]

    def unheard_since(self, mark: list[list[int]]) -> Tensor:
        """The share of those agents, still present, whose next update a local node lacks."""
        rows, counts = mark
        behind = self._ledger.counters[self._nodes][:, rows] <= counts
        return torch.from_numpy(
            (behind & np.isin(rows, self._ledger.own_row)).mean(1, keepdims=True)
        )

    def _export(self) -> dict[str, Any]:
        arrivals = [
            (due, shipment, [each.peek() for each in deliveries])
            for due, listed in self._due.items()
            for shipment, _, deliveries in listed
        ]
        return super()._export() | {"rows": export(self._parts), "arrivals": export(arrivals)}

    def _import(self, state: dict[str, Any]) -> None:
        super()._import(state)
        self._make_room()
        restore(self._parts, state["rows"])
        for due, fields, payloads in state["arrivals"]:
            shipment = Shipment(*(each.numpy(force=True).copy() for each in fields))
            self._ledger.expect(shipment, due)
            routes = Routes(shipment.source, shipment.target, self._nodes)
            deliveries = list(map(Router.delivered, self._routers, payloads, self._parts))
            self._due[due].append((shipment, routes, deliveries))

    def _ship(self, links: Links, due: int) -> None:
        shipment = self._ledger.ship(links, due)
        routes = Routes(shipment.source, shipment.target, self._nodes)
        deliveries = [
            router.post(routes, part[routes.senders, shipment.row[routes.leaving]], self._round)
            for router, part in zip(self._routers, self._parts, strict=True)
        ]
        self._due[due].append((shipment, routes, deliveries))

    def _make_room(self) -> None:
        rows = self._ledger.counters.shape[1]
        if missing := rows - self._parts[0].shape[1]:
            check_room(
                len(self._nodes) * rows,
                self._like,
                "DAERON's table, which holds a model for each agent at each node,",
                "Use fewer nodes, a smaller model, or DSGD.",
            )
            self._parts = [F.pad(part, (0, 0, 0, missing)) for part in self._parts]
