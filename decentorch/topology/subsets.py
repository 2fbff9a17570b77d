"""Topologies on a subset of the nodes, for when some have left."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from decentorch.topology.core import Topology
from decentorch.topology.families import ring
from decentorch.topology.links import Ints, Links


def stand_ins(topology: Topology, ranks: Sequence[int]) -> Iterator[Topology]:
    """Yield candidate topologies on these ranks, renumbered from 0, the most similar first."""
    if list(ranks) == list(range(topology.size)):
        yield topology
    if topology.resized is not None:
        yield topology.resized(len(ranks))
    yield _among(topology, ranks, tied=False)
    yield _among(topology, ranks, tied=True)
    yield ring(len(ranks))


def _among(topology: Topology, ranks: Sequence[int], *, tied: bool) -> Topology:
    """Return the subgraph on these ranks. If `tied`, add a two-way ring through all of them."""
    size, nodes = len(ranks), {rank: node for node, rank in enumerate(ranks)}
    around = dict.fromkeys(ring(size).links(0).pairs(), 0) if tied else {}
    known = np.array([rank for rank in ranks if rank < topology.size], dtype=np.int64)

    def links(round: int) -> Links:
        whole = topology.links_among(round, known)
        listed = zip(whole.pairs(), whole.delay.tolist(), strict=True)
        kept = {
            (nodes[u], nodes[v]): delay for (u, v), delay in listed if u in nodes and v in nodes
        }
        rows = [(*pair, delay) for pair, delay in sorted((around | kept).items())]
        source, target, delay = np.array(rows, dtype=np.int64).reshape(-1, 3).T
        return Links(size, source, target, delay, undirected=whole.undirected)

    return topology.with_links(links)


def embedded(topology: Topology, nodes: Ints, size: int) -> Topology:
    """Renumber node i as `nodes[i]` in a network of `size` nodes, whose others have no links."""

    def links(round: int) -> Links:
        own = topology.links(round)
        return replace(own, size=size, source=nodes[own.source], target=nodes[own.target])

    return topology if len(nodes) == size else topology.with_links(links)
