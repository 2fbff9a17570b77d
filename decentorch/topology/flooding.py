"""The hops that bring one packet from every node to every other, along a topology's links."""

from typing import NamedTuple

import numpy as np

from decentorch.errors import TopologyError
from decentorch.topology.core import Topology
from decentorch.topology.links import Ints, Mask

# A flood is planned with a number for each pair of nodes.
MAX_NODES = 1024
_MOST_IDLE_ROUNDS = 10_000
_SAMPLED_FLOODS = 32
_NEVER = np.iinfo(np.int64).max


class Hop(NamedTuple):
    """One round's messages: `source` sends `target` the packet that `origin` made."""

    source: Ints
    target: Ints
    origin: Ints


def flood(topology: Topology, members: Mask, first: int) -> tuple[list[Hop], int]:
    """The hops of the flood that starts in round `first`, and the round after its last message.

    Each member is sent each packet once, over the first link that can bring it. Every rank works
    out the same hops, so no message has to say what it holds.
    """
    size = topology.size
    # For each node and packet, the round from which the node can pass the packet on.
    held_from = np.full((size, size), _NEVER)
    np.fill_diagonal(held_from, np.where(members, first, _NEVER))
    missing = int(members.sum() * (members.sum() - 1))
    hops, round, last_sent = [], first, first
    while missing:
        links, messages = topology.links(round), []
        # Ordering by distance treats the nodes of a symmetric graph alike, which evens the load.
        for link in np.lexsort(((links.target - links.source) % size, links.delay)):
            source, target = links.source[link], links.target[link]
            new = np.flatnonzero((held_from[source] <= round) & (held_from[target] == _NEVER))
            held_from[target, new] = round + 1 + links.delay[link]
            messages += [(source, target, origin) for origin in new]
        if messages:
            hops.append(Hop(*np.array(sorted(messages), dtype=np.int64).T.copy()))
            missing, last_sent = missing - len(messages), round
        elif round - last_sent > _MOST_IDLE_ROUNDS:
            node, origin = np.argwhere((held_from == _NEVER) & members & members[:, None])[0]
            raise TopologyError(
                f"Nothing from node {origin} reaches node {node} in rounds {first} to {round}. "
                "The links must keep joining all nodes."
            )
        round += 1
    return hops, round % topology.phases if topology.periodic else round


def busiest_load(topology: Topology) -> float:
    """The packets that the busiest node sends in a flood, its own included, on average.

    That is exact for a schedule that repeats, and an estimate for one that does not.
    """
    members, first = np.ones(topology.size, dtype=bool), 0
    loads: dict[int, Ints] = {}
    while first not in loads and (topology.periodic or len(loads) < _SAMPLED_FLOODS):
        hops, following = flood(topology, members, first)
        senders = np.concatenate([np.zeros(0, dtype=np.int64), *(hop.source for hop in hops)])
        loads[first], first = np.bincount(senders, minlength=topology.size), following
    repeating = list(loads.values())[list(loads).index(first) if first in loads else 0 :]
    return float(np.mean(repeating, axis=0).max())
