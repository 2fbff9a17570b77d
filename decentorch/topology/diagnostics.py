"""A topology's connectivity, π and spectral gap, computed from the whole graph."""

from dataclasses import dataclass
from typing import Protocol

import networkx as nx
import numpy as np

from decentorch.errors import TopologyError
from decentorch.topology.links import Floats, Links, union
from decentorch.topology.randomness import generator
from decentorch.topology.weights import Kind, Mixing

# How many cycles of a random schedule are searched for a missing link, or averaged over.
_SAMPLED_CYCLES = 1000
# Dense eigenvalues take a few seconds at this many states: nodes x (longest delay + 1).
MAX_STATES = 2048


class Rounds(Protocol):
    """The part of `Topology` that this module uses. Importing the class would be circular."""

    size: int
    phases: int
    periodic: bool
    max_delay: int

    def links(self, round: int) -> Links: ...

    def mixing(self, round: int, kind: Kind) -> Mixing: ...

    def is_balanced(self, kind: Kind) -> bool: ...


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The properties of a topology under its row weights.

    Attributes:
        connected: Whether the union of all rounds' graphs is strongly connected.
        window: The smallest B such that the union of any B consecutive rounds is too.
        doubly_stochastic: Whether π is known to be uniform, so that no warm-up is needed.
        stationary_weights: π, of shape (phases, nodes): each node's share in the consensus.
            With delays a row adds up to less than 1, because messages in flight hold the rest.
        spectral_gap: The fraction of the disagreement that a round removes in the long run.
        estimated: Whether the figures come from a sample of a schedule that never repeats.

    `window`, π and the gap are None if the topology is not connected. π and the gap are also None
    if nodes x (longest delay + 1) is above 2,048.
    """

    connected: bool
    window: int | None
    doubly_stochastic: bool
    stationary_weights: Floats | None
    spectral_gap: float | None
    estimated: bool


def diagnose(topology: Rounds) -> Diagnostics:
    connected = unreachable_pair(topology) is None
    window, weights, gap = None, None, None
    if connected:
        starts = range(topology.phases if topology.periodic else topology.phases + 32)
        window = max(_grow_until_connected(topology, start)[0] for start in starts)
        if topology.size * (topology.max_delay + 1) <= MAX_STATES:
            weights, gap = _exact(topology) if topology.periodic else _sampled(topology)
    return Diagnostics(
        connected, window, topology.is_balanced("row"), weights, gap, not topology.periodic
    )


def unreachable_pair(topology: Rounds) -> tuple[int, int] | None:
    """Return nodes (u, v) such that no path leads from u to v, or None if there are none."""
    _, graph = _grow_until_connected(topology, 0)
    everyone = set(range(1, topology.size))
    if missed := everyone - nx.descendants(graph, 0):
        return 0, min(missed)
    if unheard := everyone - nx.ancestors(graph, 0):
        return min(unheard), 0
    return None


def fastest_route(topology: Rounds, round: int, origin: int, goal: int) -> list[int]:
    """Return the fastest route from `origin` to `goal`, as the node reached after each round."""
    routes: dict[int, list[int]] = {origin: []}
    for now in range(round, round + topology.size * topology.phases * _SAMPLED_CYCLES):
        moved = {v: routes[u] for u, v in topology.links(now).pairs() if u in routes}
        routes = {node: [*route, node] for node, route in (moved | routes).items()}
        if goal in routes:
            return routes[goal]
    raise TopologyError(f"From round {round} on, nothing from node {origin} reaches node {goal}.")


def _grow_until_connected(topology: Rounds, start: int) -> tuple[int, nx.DiGraph]:
    limit = topology.phases * (1 if topology.periodic else _SAMPLED_CYCLES)
    graph = union([topology.links(start)])
    rounds, connected = 1, nx.is_strongly_connected(graph)
    while rounds < limit and not connected:
        new = [edge for edge in topology.links(start + rounds).pairs() if not graph.has_edge(*edge)]
        graph.add_edges_from(new)
        connected = bool(new) and nx.is_strongly_connected(graph)
        rounds += 1
    return rounds, graph


def _advance(mixing: Mixing, states: Floats) -> Floats:
    """Apply one round of mixing to `states[age, node, column]`, the last few rounds' values."""
    delays = {0, *mixing.delay.tolist()}
    newest = sum(mixing.matrix(delay) @ states[delay] for delay in delays)
    return np.concatenate([np.asarray(newest)[None], states[:-1]])


def _influence_before(mixing: Mixing, influence: Floats) -> Floats:
    """Return π_k = π_{k+1} W_k, given π_{k+1} as `influence[age, node]`."""
    before = np.zeros_like(influence)
    before[:-1] = influence[1:]
    before[0] += mixing.self_weight * influence[0]
    np.add.at(before, (mixing.delay, mixing.source), mixing.weight * influence[0, mixing.target])
    return before


def _influences(topology: Rounds, last: Floats, rounds: int) -> Floats:
    """Return π in rounds 0..`rounds` - 1, working backwards from `last`, its value after them."""
    weights = np.empty((rounds, topology.size))
    for round in reversed(range(rounds)):
        last = _influence_before(topology.mixing(round, "row"), last)
        weights[round] = last[0]
    return weights


def _exact(topology: Rounds) -> tuple[Floats, float]:
    shape = (topology.max_delay + 1, topology.size)
    count = shape[0] * shape[1]
    states = np.eye(count).reshape(*shape, count)
    for round in range(topology.phases):
        states = _advance(topology.mixing(round, "row"), states)
    cycle = states.reshape(count, count)
    # Solve π (I - cycle) = 0 and sum(π) = 1 as one nonsingular system.
    stationary = np.linalg.solve((np.eye(count) - cycle + 1).T, np.ones(count))
    slowest = np.abs(np.linalg.eigvals(cycle - stationary)).max()
    # Treat a tiny eigenvalue as 0: the root would amplify its rounding error.
    gap = 1.0 if slowest < 1e-12 else 1 - slowest ** (1 / topology.phases)
    last = stationary.astype(np.float64).reshape(shape)
    return _influences(topology, last, topology.phases), float(gap)


def _sampled(topology: Rounds) -> tuple[Floats, float]:
    shape = (topology.max_delay + 1, topology.size)
    cycles = max(_SAMPLED_CYCLES // topology.phases, 16)
    rounds = cycles * topology.phases
    last = np.zeros(shape)
    last[0] = 1 / topology.size
    # Keep the middle third. The last third depends on the uniform guess above, and in the first
    # the delayed links are still filling up.
    weights = _influences(topology, last, 3 * rounds)[rounds : 2 * rounds]
    mean_weights = weights.reshape(cycles, topology.phases, -1).mean(axis=0)

    states = generator(0, "gap").standard_normal((*shape, 1))
    log_shrinkage = 0.0
    for round in range(rounds):
        states = _advance(topology.mixing(round, "row"), states)
        states -= states.mean()
        norm = np.linalg.norm(states)
        if norm < 1e-12:
            return mean_weights, 1.0
        states /= norm
        log_shrinkage += float(np.log(norm)) if round else 0.0
    return mean_weights, float(1 - np.exp(log_shrinkage / (rounds - 1)))
