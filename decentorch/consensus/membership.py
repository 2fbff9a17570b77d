"""Nodes that leave and join, as the topology's churn says."""

import warnings
from functools import cached_property

import networkx as nx
import numpy as np

from decentorch.comm.router import Routes
from decentorch.consensus.exchange import Network
from decentorch.consensus.flat import Flat
from decentorch.topology.links import Links, union
from decentorch.topology.randomness import generator


class Membership:
    """Who is present in a round, and who hands the state to those that join."""

    def __init__(self, network: Network) -> None:
        self._topology = network.topology
        self._warned = False
        if self._topology.churn:
            self._warn_if_split(0)

    def changes_in(self, round: int) -> bool:
        presence = self._topology.presence
        return bool(self._topology.churn and (presence(round - 1) != presence(round)).any())

    def handovers(self, round: int) -> Links:
        """A link to each node that joins, from a random one that stays: a neighbor, if any does."""
        self._warn_if_split(round)
        before, now = self._topology.presence(round - 1), self._topology.presence(round)
        staying, joining = np.flatnonzero(before & now), np.flatnonzero(now & ~before)
        random, donors = generator(0, "handovers", round), []
        for node in joining.tolist():
            near = np.intersect1d(staying, list(self._possible_links.predecessors(node)))
            donors.append(random.choice(near if len(near) else staying))
        return Links.between(self._topology.size, donors, joining)

    @cached_property
    def _possible_links(self) -> nx.DiGraph:
        whole = self._topology.without_churn
        return union([whole.links(round) for round in whole.probed_rounds])

    def _warn_if_split(self, round: int) -> None:
        # A sample of a random schedule would miss links, and raise false alarms.
        if self._warned or not self._topology.without_churn.periodic:
            return
        present = self._topology.present(round)
        if not nx.is_strongly_connected(self._possible_links.subgraph(present)):
            self._warned = True
            warnings.warn(
                f"The nodes present from round {round} on cannot all reach each other, so their "
                "models will drift apart. Use a denser topology, or random-pairing.",
                stacklevel=2,
            )


class Relay:
    """Overwrites some nodes' `state` with that of others."""

    def __init__(self, network: Network, state: Flat) -> None:
        self._nodes = network.communicator.nodes
        self._parts = [(network.communicator.router(part, network.stats), part) for part in state]

    def copy_along(self, links: Links, round: int) -> None:
        routes = Routes(links.source, links.target, self._nodes)
        for router, part in self._parts:
            part[routes.receivers] = router.post(routes, part[routes.senders], round)()
