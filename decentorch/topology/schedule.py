"""`Schedule`: the common form of a user's graph, list of graphs or function of the round."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import networkx as nx
import numpy as np

from decentorch._checks import check_count
from decentorch.errors import TopologyError
from decentorch.topology.churn import Churn
from decentorch.topology.links import Floats, Ints, Links

Graphs: TypeAlias = nx.Graph | Sequence[nx.Graph] | Callable[[int], nx.Graph]


@dataclass(frozen=True)
class Schedule:
    """The links of each communication round.

    If `periodic`, the links repeat after `phases` rounds; otherwise only their distribution does.
    `among(round, nodes)`, if given, draws a round's links among the nodes that are present.
    """

    links: Callable[[int], Links]
    phases: int = 1
    periodic: bool = True
    max_delay: int | None = None
    among: Callable[[int, Ints], Links] | None = None
    churn: Churn | None = None

    def links_present(self, round: int) -> Links:
        if self.churn is None:
            return self.links(round)
        if self.among is None:
            return self.churn.restrict(self.links(round), round)
        return self.among(round, np.flatnonzero(self.churn.present(round)))

    def starting_at(self, first: int) -> "Schedule":
        def links(round: int) -> Links:
            return self.links((round + first) % self.phases if self.periodic else round + first)

        among, churn = self.among, self.churn
        return replace(
            self,
            links=links,
            among=among and (lambda round, nodes: among(round + first, nodes)),
            churn=churn and replace(churn, present=lambda round: churn.present(round + first)),
        )


def as_schedule(graphs: Graphs, period: int | None, max_delay: int | None) -> Schedule:
    if isinstance(graphs, Schedule):
        return graphs
    if callable(graphs):
        if period is not None:
            _check_period(graphs, period)
        if max_delay is not None:
            check_count("max_delay", max_delay, least=0)
        return Schedule(
            lambda round: Links.from_graph(graphs(round)),
            period or 1,
            period is not None,
            max_delay,
        )
    if period is not None or max_delay is not None:
        raise TopologyError("period and max_delay describe a function of the round. Drop them.")
    listed = graphs if isinstance(graphs, list | tuple) else [graphs]
    if not listed:
        raise TopologyError("The list of graphs is empty. Give at least one graph.")
    rounds = [Links.from_graph(graph) for graph in listed]
    return Schedule(rounds.__getitem__, len(rounds))


def with_matrices(schedule: Schedule, matrices: Floats) -> Schedule:
    if matrices.ndim != 3:
        matrices = matrices[None]
    elif not schedule.periodic or len(matrices) != schedule.phases:
        raise TopologyError(
            f"Got {len(matrices)} weight matrices for {schedule.phases} graph(s). "
            "Pass one matrix, or one for each graph."
        )
    return replace(
        schedule, links=lambda k: schedule.links(k).with_matrix(matrices[k % len(matrices)])
    )


def _check_period(function: Callable[[int], nx.Graph], period: int) -> None:
    check_count("period", period)
    for round in range(period):
        first, again = (Links.from_graph(function(k)).to_graph() for k in (round, round + period))
        if not nx.utils.graphs_equal(first, again):
            raise TopologyError(
                f"The function does not have period {period}: round {round + period} differs "
                f"from round {round}. Correct the period, or drop it."
            )
