"""One round's graph as plain arrays, and its conversion from networkx."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike, NDArray

from decentorch._checks import check_count
from decentorch.errors import TopologyError

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

# Every round of delay holds one more message in memory.
MAX_DELAY = 1000
MAX_NODES = 2**20
# The limit on one round's links. This many take a few gigabytes as a networkx graph.
MAX_LINKS = 2**24
# Loose enough for a user's weights that were computed in float32.
WEIGHT_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Links:
    """The directed edges of one round, without self-loops."""

    size: int
    source: Ints
    target: Ints
    delay: Ints
    weight: Floats | None = None
    undirected: bool = False
    # The row and column sums of the user's weights; NaN for a node without a self-loop weight.
    row_sums: Floats | None = None
    column_sums: Floats | None = None

    @classmethod
    def between(cls, size: int, source: ArrayLike, target: ArrayLike) -> Links:
        senders = np.asarray(source, dtype=np.int64)
        receivers = np.asarray(target, dtype=np.int64)
        links = cls(size, senders, receivers, np.zeros_like(senders))
        return links.select(senders != receivers)

    @classmethod
    def empty(cls, size: int) -> Links:
        return cls.between(size, [], [])

    @classmethod
    def from_graph(cls, graph: nx.Graph) -> Links:
        _check_graph(graph)
        edges = list(graph.edges(data=True))
        if not graph.is_directed():
            edges += [(v, u, attributes) for u, v, attributes in edges if u != v]
        # Ranks may have built equal graphs in different orders.
        edges.sort(key=lambda edge: edge[:2])
        loops = {int(u): attributes for u, v, attributes in edges if u == v}
        edges = [edge for edge in edges if edge[0] != edge[1]]
        links = cls(
            len(graph),
            np.array([u for u, _, _ in edges], dtype=np.int64),
            np.array([v for _, v, _ in edges], dtype=np.int64),
            np.array([delay_of(*edge) for edge in edges], dtype=np.int64),
            undirected=not graph.is_directed(),
        )
        if not any("weight" in attributes for _, _, attributes in edges):
            return links
        own = np.full(len(graph), np.nan)
        for node, attributes in loops.items():
            if "weight" in attributes:
                own[node] = weight_of(node, node, attributes)
        return links._weighted(np.array([weight_of(*edge) for edge in edges]), own)

    def __len__(self) -> int:
        return len(self.source)

    def select(self, keep: Mask) -> Links:
        return replace(
            self,
            source=self.source[keep],
            target=self.target[keep],
            delay=self.delay[keep],
            weight=None if self.weight is None else self.weight[keep],
        )

    def with_matrix(self, matrix: Floats) -> Links:
        """Take the weights from a matrix whose entry [v, u] belongs to the edge u -> v."""
        if matrix.shape != (self.size, self.size):
            raise TopologyError(
                f"The weight matrix has shape {matrix.shape} but the graph has {self.size} "
                f"nodes. Pass a {self.size}x{self.size} matrix."
            )
        if not (np.isfinite(matrix).all() and (matrix >= 0).all()):
            raise TopologyError("The weight matrix must be finite and have no negative entry.")
        stray = matrix.copy()
        stray[self.target, self.source] = 0
        np.fill_diagonal(stray, 0)
        if stray.any():
            v, u = np.argwhere(stray)[0]
            raise TopologyError(
                f"The weight matrix has entry [{v}, {u}] but the graph has no edge {u} -> {v}. "
                "Entry [v, u] weighs what u sends to v: transpose the matrix or add the edge."
            )
        return self._weighted(matrix[self.target, self.source], matrix.diagonal())

    def _weighted(self, weight: Floats, own: Floats) -> Links:
        links = replace(
            self,
            weight=weight,
            row_sums=own + self.sum_by(self.target, weight),
            column_sums=own + self.sum_by(self.source, weight),
        )
        return links.select(weight > 0)

    def sum_by(self, node: Ints, values: Floats | None = None) -> Floats:
        """Sum per-edge `values` (by default, count edges) by one of the edges' ends."""
        return np.bincount(node, values, minlength=self.size).astype(np.float64)

    def is_symmetric(self) -> bool:
        forward = self.source * self.size + self.target
        backward = self.target * self.size + self.source
        return np.array_equal(np.sort(forward), np.sort(backward))

    def pairs(self) -> Iterable[tuple[int, int]]:
        return zip(self.source.tolist(), self.target.tolist(), strict=True)

    def to_graph(self) -> nx.DiGraph:
        graph = union([self])
        for edge, delay in zip(self.pairs(), self.delay.tolist(), strict=True):
            graph.edges[edge]["delay"] = delay
        return graph


def check_nodes(n: int, links: Callable[[int], float] = lambda n: 0) -> None:
    """Raise if a graph on n nodes with `links(n)` links is too large, before it is built."""
    check_count("The number of nodes", n)
    if n > MAX_NODES:
        raise TopologyError(f"A network is limited to {MAX_NODES:,} nodes, not {n:,}.")
    if links(n) > MAX_LINKS:
        raise TopologyError(
            f"This graph on {n:,} nodes would have {links(n):,.0f} links, above the limit of "
            f"{MAX_LINKS:,}. Use a sparser one, such as one-peer-exp."
        )


def union(rounds: Sequence[Links]) -> nx.DiGraph:
    graph = nx.empty_graph(rounds[0].size, create_using=nx.DiGraph)
    for links in rounds:
        graph.add_edges_from(links.pairs())
    return graph


def _check_graph(graph: nx.Graph) -> None:
    if not isinstance(graph, nx.Graph):
        raise TopologyError(
            f"Expected a networkx graph, got {type(graph).__name__}. A topology is a name, "
            "a graph, a list of graphs, a function from the round to a graph, or a Topology."
        )
    if graph.is_multigraph():
        raise TopologyError("Parallel edges are not supported. Pass a Graph or a DiGraph.")
    if len(graph) == 0:
        raise TopologyError("The graph has no nodes. It needs one for each rank.")
    if set(graph) != set(range(len(graph))):
        stray = next(node for node in graph if node not in range(len(graph)))
        raise TopologyError(
            f"The nodes must be the ranks 0..{len(graph) - 1}, but the graph has node {stray!r}. "
            "Relabel it with networkx.convert_node_labels_to_integers."
        )


def delay_of(u: object, v: object, attributes: dict) -> int:
    delay = attributes.get("delay", 0)
    if not (isinstance(delay, Real) and 0 <= float(delay) <= MAX_DELAY and float(delay) % 1 == 0):
        raise TopologyError(
            f"Edge {u} -> {v} has delay {delay!r}. "
            f"A delay is a whole number of rounds from 0 to {MAX_DELAY}."
        )
    return int(float(delay))


def weight_of(u: object, v: object, attributes: dict) -> float:
    weight = attributes.get("weight")
    if not (isinstance(weight, Real) and 0 <= float(weight) < math.inf):
        raise TopologyError(
            f"Edge {u} -> {v} has weight {weight!r}. "
            "Give every edge a finite weight of at least 0, or give none."
        )
    return float(weight)
