"""Flooding: planning the hops that relay each node's packet to every other over a topology."""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from decentorch.errors import TopologyError
from decentorch.topology.core import Topology
from decentorch.topology.links import Ints, Links, Mask

# Planning a flood takes an N x N table.
MAX_NODES = 1024
_MOST_IDLE_ROUNDS = 10_000
_SAMPLED_FLOODS = 32
_NEVER = np.iinfo(np.int64).max


class Hop(NamedTuple):
    """One communication round's messages: `source` sends `target` the packet made by `origin`."""

    source: Ints
    target: Ints
    origin: Ints


def flood(topology: Topology, members: Mask, first: int) -> tuple[list[Hop], int]:
    """Plan an all-gather from round `first`. Return its hops and the round after its last message.

    Each member receives each packet once, over the first link that can deliver it. Every rank
    computes the same hops, so messages need no header that identifies their packets.
    """
    hops, rounds, missing = _spread(members, map(topology.links, itertools.count(first)))
    if missing is not None:
        raise _unreachable(missing[1], missing[0], first, first + rounds + _MOST_IDLE_ROUNDS)
    return hops, _wrapped(topology, first + rounds)


def gathering(topology: Topology, members: Mask, first: int) -> tuple[list[Hop], int]:
    """Plan a reduce-scatter, which sums all members' values at each `origin`. Return as `flood`.

    A member sends its partial sum for an origin once, after all that are routed through it have
    arrived. The plan is a flood backwards in time, over the reversed links.
    """
    length = max(topology.phases, 1)
    while True:
        backwards = map(topology.links, reversed(range(first, first + length)))
        turned = (replace(each, source=each.target, target=each.source) for each in backwards)
        hops, _, missing = _spread(members, turned)
        if missing is None:
            messages = (np.stack([each.target, each.source, each.origin], 1) for each in hops[::-1])
            return [_hop(each.tolist()) for each in messages], _wrapped(topology, first + length)
        if length > _MOST_IDLE_ROUNDS:
            raise _unreachable(missing[0], missing[1], first, first + length)
        length *= 2


def _spread(members: Mask, rounds: Iterable[Links]) -> tuple[list[Hop], int, Ints | None]:
    """Return a flood's hops, its length in rounds, and an undelivered (node, origin) or None."""
    size = len(members)
    # For each node and packet, the round from which the node can pass the packet on.
    held_from = np.full((size, size), _NEVER)
    np.fill_diagonal(held_from, np.where(members, 0, _NEVER))
    missing = int(members.sum() * (members.sum() - 1))
    hops: list[Hop] = []
    taken = 0
    for round, links in enumerate(rounds):
        if not missing or round - taken > _MOST_IDLE_ROUNDS:
            break
        messages = []
        # Ordering by distance treats the nodes of a symmetric graph alike, which evens the load.
        for link in np.lexsort(((links.target - links.source) % size, links.delay)):
            source, target = links.source[link], links.target[link]
            new = np.flatnonzero((held_from[source] <= round) & (held_from[target] == _NEVER))
            held_from[target, new] = round + 1 + links.delay[link]
            messages += [(source, target, origin) for origin in new]
        if messages:
            hops.append(_hop(messages))
            missing, taken = missing - len(messages), round + 1
    lacking = np.argwhere((held_from == _NEVER) & members & members[:, None])
    return hops, taken, lacking[0] if missing else None


def _hop(messages: list) -> Hop:
    return Hop(*np.array(sorted(messages), dtype=np.int64).T.copy())


def _wrapped(topology: Topology, round: int) -> int:
    return round % topology.phases if topology.periodic else round


def _unreachable(source: int, target: int, first: int, last: int) -> TopologyError:
    return TopologyError(
        f"Nothing from node {source} reaches node {target} in rounds {first} to {last}. "
        "The links must keep joining all nodes."
    )


def busiest_load(topology: Topology) -> float:
    """Return the mean number of packets that the busiest node sends in a flood, its own included.

    The result is exact for a periodic schedule, and an estimate otherwise.
    """
    members, first = np.ones(topology.size, dtype=bool), 0
    loads: dict[int, Ints] = {}
    while first not in loads and (topology.periodic or len(loads) < _SAMPLED_FLOODS):
        hops, following = flood(topology, members, first)
        senders = np.concatenate([np.zeros(0, dtype=np.int64), *(hop.source for hop in hops)])
        loads[first], first = np.bincount(senders, minlength=topology.size), following
    repeating = list(loads.values())[list(loads).index(first) if first in loads else 0 :]
    return float(np.mean(repeating, axis=0).max())
