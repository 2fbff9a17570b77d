"""Ready-made topologies, for any number of nodes."""

import math
from functools import lru_cache, partial

import networkx as nx
import numpy as np

from decentorch._checks import check_count, check_number
from decentorch.errors import TopologyError
from decentorch.topology.core import Topology
from decentorch.topology.links import Ints, Links, check_nodes
from decentorch.topology.randomness import generator
from decentorch.topology.schedule import Schedule


def ring(n: int, *, directed: bool = False) -> Topology:
    """Return a ring: node i sends to i + 1 and, unless `directed`, to i - 1."""
    check_nodes(n)
    graph = nx.cycle_graph(n, nx.DiGraph if directed else nx.Graph)
    return Topology(graph, name="directed-ring" if directed else "ring")


def complete(n: int) -> Topology:
    """Return the complete graph: every node sends to every other."""
    check_nodes(n, lambda n: n * (n - 1))
    return Topology(nx.complete_graph(n), name="complete")


def star(n: int) -> Topology:
    """Return a star: node 0 sends to and receives from every other node."""
    check_nodes(n)
    return Topology(nx.star_graph(n - 1), name="star")


def grid(n: int, *, rows: int | None = None, torus: bool = False) -> Topology:
    """Return a grid numbered row by row, by default as square as n allows. A torus wraps around."""
    check_nodes(n)
    if rows is None:
        rows = max(count for count in range(1, math.isqrt(n) + 1) if n % count == 0)
    check_count("rows", rows)
    if n % rows:
        raise TopologyError(f"{n} nodes do not fill {rows} rows. Choose a divisor of {n}.")
    lattice = nx.grid_2d_graph(rows, n // rows, periodic=torus)
    graph = nx.convert_node_labels_to_integers(lattice, ordering="sorted")
    return Topology(graph, name="torus" if torus else "grid")


def exponential(n: int) -> Topology:
    """Return the exponential graph: node i sends to i + 1, i + 2, i + 4, ... in every round."""
    check_nodes(n, lambda n: n * math.log2(n))
    edges = [edge for hop in _exponential_hops(n) for edge in hop.pairs()]
    graph = nx.empty_graph(n, nx.DiGraph)
    graph.add_edges_from(edges)
    return Topology(graph, name="exponential")


def one_peer_exponential(n: int) -> Topology:
    """Return the one-peer exponential graph, in which a node sends to one neighbor in each round.

    Node i sends to i + 1, then to i + 2, then to i + 4, and so on. If n is a power of two, log2(n)
    rounds give the exact mean.
    """
    hops = _exponential_hops(n)
    return Topology(Schedule(hops.__getitem__, len(hops)), name="one-peer-exp")


def random_pairing(n: int, *, seed: int = 0) -> Topology:
    """Return a topology in which the nodes average in new random pairs in every round.

    If n is odd, one node is left out. Under churn, the pairs are drawn from the present nodes.
    """
    check_nodes(n)
    check_count("seed", seed, least=0)

    def pairs(round: int, nodes: Ints) -> Links:
        shuffled = generator(seed, "pairing", round).permutation(nodes)
        couples = shuffled[: len(nodes) // 2 * 2].reshape(-1, 2)
        source, target = couples.ravel(), couples[:, ::-1].ravel()
        return Links(n, source, target, np.zeros_like(source), undirected=True)

    schedule = Schedule(lambda k: pairs(k, np.arange(n)), periodic=False, max_delay=0, among=pairs)
    return Topology(schedule, weights="metropolis", name="random-pairing")


def gnp(n: int, p: float | None = None, *, directed: bool = True, seed: int = 0) -> Topology:
    """Return a G(n, p) random graph, redrawn until it is strongly connected.

    The default p, 2 ln(n) / n, is twice the threshold for connectivity.
    """
    check_count("seed", seed, least=0)
    return Topology(_connected_gnp(n, p, directed, generator(seed, "gnp")), name="gnp")


def jointly_connected(
    n: int, window: int = 3, p: float | None = None, *, redraw: bool = False, seed: int = 0
) -> Topology:
    """Return a topology that spreads a strongly connected G(n, p)'s edges over `window` rounds.

    The rounds repeat, or with `redraw` each window gets a new graph.
    """
    check_count("window", window)
    check_count("seed", seed, least=0)

    dealt = partial(_dealt_gnp, n, window, p, seed)
    schedule = Schedule(lambda k: dealt(k // window)[k % window], window, not redraw, max_delay=0)
    return Topology(schedule, name="jointly-connected")


def dtgo_fig1() -> Topology:
    """Return the unbalanced five-node graph of the DT-GO paper's Fig. 1: π = (1, 2, 2, 2, 1)/8."""
    edges = [(1, 0), (3, 1), (0, 2), (1, 2), (4, 2), (2, 3), (2, 4)]
    return Topology(nx.DiGraph(edges), name="dtgo-fig1")


def _exponential_hops(n: int) -> list[Links]:
    check_nodes(n)
    nodes = np.arange(n)
    count = max(int(n - 1).bit_length(), 1)
    return [Links.between(n, nodes, (nodes + 2**power) % n) for power in range(count)]


@lru_cache(maxsize=2)
def _dealt_gnp(n: int, window: int, p: float | None, seed: int, index: int) -> list[Links]:
    random = generator(seed, "jointly-connected", index)
    links = Links.from_graph(_connected_gnp(n, p, True, random))
    turn = random.permutation(len(links)) % window
    return [links.select(turn == phase) for phase in range(window)]


def _connected_gnp(
    n: int, p: float | None, directed: bool, random: np.random.Generator
) -> nx.Graph:
    check_nodes(n)
    if p is None:
        p = min(1.0, 2 * math.log(n) / n)
    check_number("The edge probability", p, most=1)
    check_nodes(n, lambda n: p * n * (n - 1))
    is_connected = nx.is_strongly_connected if directed else nx.is_connected
    attempts = max(20, 20_000 // n)
    for _ in range(attempts):
        graph = nx.fast_gnp_random_graph(n, p, int(random.integers(2**32)), directed)
        if is_connected(graph):
            return graph
    raise TopologyError(
        f"None of {attempts} draws of G({n}, {p:g}) was strongly connected. "
        f"Raise the edge probability above ln(n)/n = {math.log(n) / n:.3g}."
    )
