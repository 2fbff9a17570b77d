"""DAERON's table: each node's version of every agent's running sum of updates."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from decentorch._state import export, keys, restore
from decentorch.comm.router import Routes
from decentorch.mixing.base import Context, Mixer
from decentorch.mixing.flat import Flat, beside, check_room
from decentorch.mixing.row_counters import DEPARTED, START, RowCounters
from decentorch.topology.handovers import Handovers
from decentorch.topology.links import Ints, Links


class UpdateTable(Mixer):
    """Holds (local nodes, rows, d) numbers. A newer version of a row replaces an older one.

    If `lagged`, the rows leave in `start`, and so without the round's own update.
    """

    saved = keys(counters="counters", round="_round", has_sent="_has_sent", routers="_routers")

    def __init__(self, context: Context, like: Flat, *, lagged: bool) -> None:
        self._topology, self._nodes = context.topology, context.communicator.nodes
        self._like, self._lagged, self._handovers = like, lagged, Handovers(context.topology)
        self._routers = [context.router(part) for part in like]
        self.counters = RowCounters(self._topology.presence(0))
        self.rows = [part[:, None][:, :0] for part in like.precise_zeros()]
        self._make_room()
        self._round, self._has_sent = 0, False

    @property
    def origin(self) -> Flat:
        """A view of the starting point."""
        return Flat(part[:, START] for part in self.rows)

    def total(self) -> Flat:
        """The sum of all the updates that each local node has heard of."""
        return Flat(part[:, DEPARTED:].sum(1) for part in self.rows)

    def updates_heard_of(self) -> Tensor:
        return torch.from_numpy(self.counters.held[self._nodes, DEPARTED:].sum(1, keepdims=True))

    def add(self, update: Flat, scale: float, *, counted: bool = True) -> None:
        """Add each present node's update to its own row; unless `counted`, as part of the next."""
        own = self.counters.own_row[self._nodes]
        nodes = np.flatnonzero(own >= 0)
        for part, change in zip(self.rows, update, strict=True):
            place = _index(part, nodes, own[nodes])
            part[place] += scale * change[place[0]].to(part.dtype)
        if counted:
            self.counters.count_updates()

    def start(self) -> None:
        if self._lagged:
            self._send()

    def finish(self) -> None:
        """Also let in the nodes that join next, and fold away what departed agents have left."""
        self._send()
        self._receive()
        if (handovers := self._handovers.before(self._round + 1)) is not None:
            joining = self.counters.change_members(self._topology.presence(self._round + 1))
            self._make_room()
            for part in self.rows:
                for row in np.flatnonzero(np.isin(self._nodes, joining)).tolist():
                    part[row].zero_()
            self._post(handovers, self._round)
            self._receive()
        if settled := self.counters.settle():
            for part in self.rows:
                (rows,) = _index(part, np.array(settled))
                part[:, DEPARTED] += part[:, rows].sum(1)
                part.index_fill_(1, rows, 0)
        self._round, self._has_sent = self._round + 1, False

    def mark(self) -> list[list[int]]:
        """The present agents' rows, and the number of updates in each."""
        nodes = np.flatnonzero(self.counters.present)
        rows = self.counters.own_row[nodes]
        return [rows.tolist(), self.counters.held[nodes, rows].tolist()]

    def unheard_since(self, mark: list[list[int]]) -> Tensor:
        """The share of those agents, still present, whose next update a local node lacks."""
        rows, counts = mark
        behind = self.counters.held[self._nodes][:, rows] <= counts
        unheard = behind & np.isin(rows, self.counters.own_row)
        return torch.from_numpy(unheard.mean(1, keepdims=True))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"rows": export(self.rows)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._make_room()
        restore(self.rows, state["rows"])

    def _send(self) -> None:
        if not self._has_sent:
            links, self._has_sent = self._topology.links(self._round), True
            for delay in np.unique(links.delay).tolist():
                self._post(links.select(links.delay == delay), self._round + delay)

    def _post(self, links: Links, due: int) -> None:
        batch = self.counters.plan(links, due)
        routes = Routes(batch.source, batch.target, self._nodes)
        for router, part in zip(self._routers, self.rows, strict=True):
            place = _index(part, routes.senders.numpy(), batch.row[routes.leaving])
            router.post(routes, part[place], self._round, due)

    def _receive(self) -> None:
        due = self.counters.accept(self._round)
        for router, part in zip(self._routers, self.rows, strict=True):
            for (batch, news), (_, rows) in zip(due, router.collect(self._round), strict=True):
                routes = Routes(batch.source, batch.target, self._nodes)
                fresh = np.flatnonzero(news[routes.coming])
                nodes, places = routes.receivers.numpy(), batch.row[routes.coming]
                rows = rows if len(fresh) == len(rows) else rows[_index(part, fresh)]
                part[_index(part, nodes[fresh], places[fresh])] = rows

    def _make_room(self) -> None:
        rows = self.counters.held.shape[1]
        if missing := rows - self.rows[0].shape[1]:
            check_room(
                len(self._nodes) * rows,
                self._like,
                "DAERON's table, which holds a model for each agent at each node,",
                "Use fewer nodes, a smaller model, or DSGD.",
            )
            self.rows = [F.pad(part, (0, 0, 0, missing)) for part in self.rows]


def _index(like: Tensor, *arrays: Ints) -> tuple[Tensor, ...]:
    return tuple(beside(like, torch.from_numpy(each)) for each in arrays)
