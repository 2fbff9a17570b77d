"""Choosing the node from which each joining node copies the model, under a topology's churn."""

from functools import cached_property

import networkx as nx
import numpy as np

from decentorch.topology.core import Topology
from decentorch.topology.links import Links, union
from decentorch.topology.randomness import generator


class Handovers:
    def __init__(self, topology: Topology) -> None:
        self._topology = topology

    def before(self, round: int) -> Links | None:
        """Return a link to each node that joins in this round, from a random node that stays.

        A neighbor is preferred. Return None if the same nodes are present as in the previous round.
        """
        if self._topology.churn is None:
            return None
        before, now = self._topology.presence(round - 1), self._topology.presence(round)
        if (before == now).all():
            return None
        staying, joining = np.flatnonzero(before & now), np.flatnonzero(now & ~before)
        random, donors = generator(0, "handovers", round), []
        for node in joining.tolist():
            near = np.intersect1d(staying, list(self._possible_links.predecessors(node)))
            donors.append(random.choice(near if len(near) else staying))
        return Links.between(self._topology.size, donors, joining)

    def is_split(self, round: int) -> bool:
        """Return whether some present node cannot reach another in this round."""
        # Skip random schedules: a sample of their rounds would miss links, and raise false alarms.
        if self._topology.churn is None or not self._topology.without_churn.periodic:
            return False
        return not nx.is_strongly_connected(
            self._possible_links.subgraph(self._topology.present(round))
        )

    @cached_property
    def _possible_links(self) -> nx.DiGraph:
        whole = self._topology.without_churn
        return union([whole.links(round) for round in whole.probed_rounds])
