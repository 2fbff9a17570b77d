"""Who holds how much of whose row in DAERON's table.

The schedule is common knowledge, so every rank follows all nodes' counters by itself. A sender
thus knows what its peer lacks, and a receiver how much is coming, without a word about either.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from decentorch._state import Stateful, export, keys
from decentorch.topology.links import Ints, Links, Mask

# Two rows are not an agent's: the starting point, and the sum of the rows of departed agents.
START, DEPARTED = 0, 1
# Every process keeps a counter for each pair of nodes.
MAX_NODES = 4096


class RowMessages(NamedTuple):
    """Rows on their way: for each, its two ends, its place in the table and its counter."""

    source: Ints
    target: Ints
    row: Ints
    counter: Ints


class RowCounters(Stateful):
    """`held[node, row]` is the number of updates in that node's version of the row."""

    saved = keys(counters="held", own_row="own_row", unsettled="_unsettled", free="_free")

    def __init__(self, present: Mask) -> None:
        size = len(present)
        self.held = np.zeros((size, DEPARTED + 1), dtype=np.int64)
        # Here a counter is a priority: all nodes end up with the first node's start.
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
        """Each row that a receiver would still lack in round `due`, once, from its best holder."""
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
        """What is due, and which of its rows are news. A faster link may have overtaken others."""
        news = []
        for batch in self._under_way.pop(due, []):
            news.append((batch, batch.counter > self.held[batch.target, batch.row]))
            np.maximum.at(self.held, (batch.target, batch.row), batch.counter)
        return news

    def change_members(self, present: Mask) -> Ints:
        """Close the rows of those who leave. Those who join know nothing, and get a new row."""
        leaving, joining = self.present & ~present, np.flatnonzero(present & ~self.present)
        self._unsettled += self.own_row[leaving].tolist()
        self.own_row[leaving] = -1
        self.held[joining] = 0
        self._open_rows(joining)
        return joining

    def settle(self) -> list[int]:
        """Free the departed agents' rows on which all present agree, and return them."""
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
