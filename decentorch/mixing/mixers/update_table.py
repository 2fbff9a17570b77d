"""DAERON's table: each node's version of every agent's running sum of updates."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from decentorch._state import Stateful, export, keys, restore
from decentorch.comm.router import Routes
from decentorch.mixing.base import Context, Mixer
from decentorch.mixing.flat import Flat, beside, check_room
from decentorch.topology.donors import Handovers
from decentorch.topology.links import Ints, Links, Mask

# Two rows belong to no agent: the initial model, and the sum of the rows of departed agents.
START, DEPARTED = 0, 1
# Every process keeps a counter for each pair of nodes.
MAX_NODES = 4096


class RowMessages(NamedTuple):
    """Rows in flight: each one's sender, receiver, index in the table and update count."""

    source: Ints
    target: Ints
    row: Ints
    counter: Ints


class RowCounters(Stateful):
    """Row versions: `held[node, row]` is the number of updates in that node's copy of the row.

    Every rank knows the schedule, so it tracks all nodes' counters locally. A sender thus knows
    which rows its peer lacks, and a receiver how many will arrive, without extra messages.
    """

    saved = keys(counters="held", own_row="own_row", unsettled="_unsettled", free="_free")

    def __init__(self, present: Mask) -> None:
        size = len(present)
        self.held = np.zeros((size, DEPARTED + 1), dtype=np.int64)
        # For START the counter is a priority, so that all nodes adopt the first node's model.
        self.held[:, START] = size - np.arange(size)
        self.own_row = np.full(size, -1)
        self._unsettled: list[int] = []
        self._free: list[int] = []
        self._under_way: dict[int, list[RowMessages]] = defaultdict(list)
        self._open_rows(np.flatnonzero(present))

    @property
    def present(self) -> Mask:
        return self.own_row >= 0

    def count_updates(self) -> None:
        nodes = np.flatnonzero(self.present)
        self.held[nodes, self.own_row[nodes]] += 1

    def plan(self, links: Links, due: int) -> RowMessages:
        """Plan to send each row that a receiver would lack in round `due`, from its newest copy."""
        expected = self.held.copy()
        for round, batches in self._under_way.items():
            for batch in batches if round <= due else []:
                np.maximum.at(expected, (batch.target, batch.row), batch.counter)
        link, row = (self.held[links.source] > expected[links.target]).nonzero()
        source, target = links.source[link], links.target[link]
        counter = self.held[source, row]
        newest_first = np.argsort(-counter, kind="stable")
        _, first = np.unique((target * expected.shape[1] + row)[newest_first], return_index=True)
        keep = np.sort(newest_first[first])
        batch = RowMessages(source[keep], target[keep], row[keep], counter[keep])
        self._under_way[due].append(batch)
        return batch

    def accept(self, due: int) -> list[tuple[RowMessages, Mask]]:
        """Return the batches that are due, with masks of the rows newer than the receiver's.

        A row may be outdated on arrival, because a faster link delivered a newer version.
        """
        news = []
        for batch in self._under_way.pop(due, []):
            news.append((batch, batch.counter > self.held[batch.target, batch.row]))
            np.maximum.at(self.held, (batch.target, batch.row), batch.counter)
        return news

    def change_members(self, present: Mask) -> Ints:
        """Close the leaving nodes' rows, reset the joining nodes, and return the latter.

        Each joining node starts with zero counters and a new row.
        """
        leaving, joining = self.present & ~present, np.flatnonzero(present & ~self.present)
        self._unsettled += self.own_row[leaving].tolist()
        self.own_row[leaving] = -1
        self.held[joining] = 0
        self._open_rows(joining)
        return joining

    def settle(self) -> list[int]:
        """Free and return the departed agents' rows that are equal on all present nodes."""
        if not self._unsettled:
            return []
        batches = (each for due in self._under_way.values() for each in due)
        moving = {row for batch in batches for row in batch.row.tolist()}
        held = self.held[self.present]
        agreed = (held == held[0]).all(0)
        settled = [row for row in self._unsettled if agreed[row] and row not in moving]
        self.held[:, DEPARTED] += self.held[:, settled].sum(1)
        self.held[:, settled] = 0
        self._unsettled = [row for row in self._unsettled if row not in settled]
        self._free += settled
        return settled

    def state_dict(self) -> dict[str, Any]:
        listed = [(due, each) for due, batches in self._under_way.items() for each in batches]
        return super().state_dict() | {"under_way": export(listed)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        for due, fields in state["under_way"]:
            self._under_way[due].append(RowMessages(*(f.numpy(force=True).copy() for f in fields)))

    def _open_rows(self, nodes: Ints) -> None:
        rows, missing = self.held.shape[1], max(len(nodes) - len(self._free), 0)
        self.held = np.pad(self.held, ((0, 0), (0, missing)))
        self._free += range(rows, rows + missing)
        self.own_row[nodes], self._free = self._free[: len(nodes)], self._free[len(nodes) :]


class UpdateTable(Mixer):
    """The table, of shape (local nodes, rows, d). A newer version of a row replaces an older one.

    If `lagged`, the rows are sent in `start`, and so without this communication round's update.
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
        """A view of the initial model."""
        return Flat(part[:, START] for part in self.rows)

    def total(self) -> Flat:
        """Return the sum of all the updates that each local node has made or received."""
        return Flat(part[:, DEPARTED:].sum(1) for part in self.rows)

    def updates_heard_of(self) -> Tensor:
        return torch.from_numpy(self.counters.held[self._nodes, DEPARTED:].sum(1, keepdims=True))

    def add(self, update: Flat, scale: float, *, counted: bool = True) -> None:
        """Add each present node's update to its row. Unless `counted`, it goes with the next."""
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
        """Exchange rows, admit the next round's new nodes, and merge departed agents' rows."""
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
        """Return the present agents' row indices, and the number of updates in each row."""
        nodes = np.flatnonzero(self.counters.present)
        rows = self.counters.own_row[nodes]
        return [rows.tolist(), self.counters.held[nodes, rows].tolist()]

    def unheard_since(self, mark: list[list[int]]) -> Tensor:
        """Return the fraction of `mark`'s agents from which each local node has no newer update.

        Agents that have left since are not counted as missing.
        """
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
