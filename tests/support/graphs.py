"""Five-node schedules, each as the library takes it and as the dense reference does."""

from functools import cache

import networkx as nx
import numpy as np

import decentorch as dt
from tests.support.reference import DenseNetwork

N = 5
FIG1 = dict.fromkeys([(1, 0), (3, 1), (0, 2), (1, 2), (4, 2), (2, 3), (2, 4)], 0)
# Neither phase is strongly connected on its own.
_PHASES = [
    {(1, 0): 0, (0, 2): 0, (1, 2): 0, (2, 4): 0},
    {(3, 1): 0, (4, 2): 0, (2, 3): 0, (0, 3): 0},
]
PERIODIC = {
    "unbalanced": [FIG1],
    "delayed": [FIG1 | {(3, 1): 2, (2, 4): 1, (1, 2): 3}],
    "two-phase": _PHASES,
    # On 0 -> 2, two messages arrive in the same round.
    "delayed-phases": [_PHASES[0] | {(0, 2): 1, (2, 4): 3}, _PHASES[1] | {(0, 2): 0}, {}],
    "one-peer-exp": [{(i, (i + hop) % N): 0 for i in range(N)} for hop in (1, 2, 4)],
    "ring": [{(i, (i + hop) % N): 0 for i in range(N) for hop in (1, -1)}],
    "star": [{edge: 0 for leaf in range(1, N) for edge in ((0, leaf), (leaf, 0))}],
}
RANDOM = {
    "drops": lambda: topology("unbalanced").with_drops(0.3, seed=1),
    "delayed-drops": lambda: topology("delayed-phases").with_drops(0.2, seed=2),
    "pairing": lambda: dt.topology.random_pairing(N, seed=3),
    "lossy-ring": lambda: dt.topology.ring(N).with_weights("metropolis").with_drops(0.3),
    "churning-pairs": lambda: dt.topology.random_pairing(N).with_random_churn(0.3, every=3),
    "delayed-churn": lambda: (
        dt.topology.complete(N).with_poisson_delays(1).with_random_churn(0.3, every=4)
    ),
}


def graph(edges, n=N):
    result = nx.empty_graph(n, nx.DiGraph)
    result.add_edges_from((u, v, {"delay": delay}) for (u, v), delay in edges.items())
    return result


@cache  # Building a random one draws and checks 64 rounds.
def topology(name):
    if name in RANDOM:
        return RANDOM[name]()
    if name in dt.topology.NAMES:
        return dt.topology.named(name, N)
    return dt.Topology([graph(edges) for edges in PERIODIC[name]])


def dense(name, metropolis=False):
    if name in PERIODIC:
        phases = PERIODIC[name]
        return DenseNetwork(N, lambda k: phases[k % len(phases)], metropolis)
    drawn = topology(name)  # Only the random draws are taken from the library.

    def edges(k):
        return nx.get_edge_attributes(drawn.graph(k), "delay") if k >= 0 else {}

    return DenseNetwork(N, edges, metropolis or name == "lossy-ring")


def random_phases(seed, *, undirected=False, most_phases=3):
    """A number of nodes and a schedule without delays. A hidden cycle ties all nodes together."""
    random = np.random.default_rng(seed)
    n, phases = int(random.integers(2, 10)), [{} for _ in range(random.integers(most_phases) + 1)]
    order = random.permutation(n)
    extra = np.argwhere((random.random((n, n)) < random.random()) & ~np.eye(n, dtype=bool))
    for u, v in [*zip(order.tolist(), np.roll(order, 1).tolist(), strict=True), *extra.tolist()]:
        edges = phases[random.integers(len(phases))]
        edges |= {(u, v): 0, (v, u): 0} if undirected else {(u, v): 0}
    return n, phases
