"""`Topology`: the links of each communication round, with their weights and delays."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import cast

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from decentorch._checks import check_count, check_number
from decentorch.errors import TopologyError
from decentorch.topology.churn import Churn, bernoulli, scheduled
from decentorch.topology.diagnostics import Diagnostics, diagnose, unreachable_pair
from decentorch.topology.links import MAX_DELAY, Floats, Ints, Links, Mask
from decentorch.topology.randomness import generator, poisson_cdf, uniform_by_key
from decentorch.topology.schedule import Graphs, Schedule, as_schedule, with_matrices
from decentorch.topology.weights import Kind, Mixing, Rule, mixing_of

# The extra communication rounds of a non-periodic schedule that are validated before training.
_PROBED_ROUNDS = 64


class Topology:
    """A sequence of directed graphs on the nodes 0..n-1, one for each communication round.

    Edge `u -> v` in round k means that u sends to v in round k; v uses the message in round
    k + `delay`, the edge's attribute. Self-loops are implied.

    Args:
        graphs: A networkx graph; a list of graphs, repeated; or a function from the round to a
            graph, which must give the same answer on every rank.
        weights: `"uniform"` for 1/(in-degree + 1) in rows and 1/(out-degree + 1) in columns;
            `"metropolis"`; or a matrix (for a list of graphs, also one each) whose entry [v, u]
            weighs what u sends to v. By default the edges' `weight` attributes, else uniform.
        period: For a function, the number of rounds after which it repeats, if it does.
        max_delay: For a function without a period, its longest delay. By default the longest
            in its first 64 rounds.
        name: The topology's name in logs and error messages.

    Examples:
        >>> import networkx as nx
        >>> topology = Topology(nx.cycle_graph(4)).with_delays(1).with_drops(0.1, seed=7)
        >>> topology.size, topology.max_delay, topology.periodic
        (4, 1, False)
    """

    def __init__(
        self,
        graphs: Graphs,
        *,
        weights: Rule | ArrayLike | None = None,
        period: int | None = None,
        max_delay: int | None = None,
        name: str = "custom",
    ) -> None:
        schedule = as_schedule(graphs, period, max_delay)
        self.name = name
        # Builds the same kind of topology on another number of nodes, if that is known.
        self.resized: Callable[[int], Topology] | None = None
        self._rule: Rule | None = None
        if isinstance(weights, str):
            if weights not in ("uniform", "metropolis"):
                raise TopologyError(
                    f"Unknown weights {weights!r}. Use 'uniform', 'metropolis' or a matrix."
                )
            self._rule = cast(Rule, weights)
        elif weights is not None:
            schedule = with_matrices(schedule, np.array(weights, dtype=np.float64))

        self.phases = schedule.phases
        self.periodic = schedule.periodic and schedule.churn is None
        remembered = self.phases if self.periodic else self.phases + _PROBED_ROUNDS
        self.probed_rounds = range(remembered)
        self.churn, self._source = schedule.churn, schedule
        self._open_caches()
        self.size = self._links(0).size
        """The number of nodes."""
        for round in self.probed_rounds:
            self._check_size(round, self._links(round))
        self.max_delay = schedule.max_delay or 0
        if self.periodic or schedule.max_delay is None:
            self.max_delay = max(
                int(self._links(k).delay.max(initial=0)) for k in self.probed_rounds
            )
        if self.max_delay > MAX_DELAY:
            raise TopologyError(f"Delays reach {self.max_delay} rounds; the limit is {MAX_DELAY}.")

    def __repr__(self) -> str:
        return f"Topology({self.name!r}, {self.size} nodes)"

    def __getstate__(self) -> dict[str, object]:
        """Leave out the caches, so that joblib and the like can pickle a topology for a worker."""
        return {name: each for name, each in vars(self).items() if not hasattr(each, "cache_info")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._open_caches()

    def graph(self, round: int = 0) -> nx.DiGraph:
        """Return the graph of the links on which messages are sent in this round, with delays."""
        return self.links(round).to_graph()

    def matrix(self, round: int = 0, kind: Kind = "row", *, delay: int = 0) -> Floats:
        """Return this round's `"row"` or `"column"` weights on messages `delay` rounds old."""
        return self.mixing(round, kind).matrix(delay)

    def diagnose(self) -> Diagnostics:
        """Compute the connectivity, π and the spectral gap from the whole graph."""
        return diagnose(self)

    def with_weights(self, weights: Rule) -> Topology:
        """Return a topology with the same links and `"uniform"` or `"metropolis"` weights."""
        return Topology(self._source, weights=weights, name=self.name)

    def with_drops(self, probability: float, *, seed: int = 0) -> Topology:
        """Drop each link in each round with this probability. Undirected links drop both ways."""
        check_number("The drop probability", probability, most=1)
        check_count("seed", seed, least=0)
        if probability == 0:
            return self

        def surviving(round: int) -> Links:
            links = self.links(round)
            ends = np.stack([links.source, links.target])
            if links.undirected:
                ends.sort(axis=0)
            distinct, link = np.unique(ends[0] * self.size + ends[1], return_inverse=True)
            luck = generator(seed, "drops", round).random(len(distinct))
            return links.select(luck[link] >= probability)

        schedule = replace(self._schedule(), links=surviving, periodic=False)
        return self._derive(schedule, f"{probability:g} drops")

    def every(self, rounds: int) -> Topology:
        """Gossip only in the last of every `rounds` rounds; the others are local steps."""
        check_count("The gossip interval", rounds)
        if rounds == 1:
            return self
        silence = Links.empty(self.size)

        def spaced(round: int) -> Links:
            return silence if (round + 1) % rounds else self.links(round // rounds)

        schedule = replace(self._schedule(), links=spaced, phases=self.phases * rounds)
        return self._derive(schedule, f"every {rounds} rounds")

    def with_delays(self, rounds: int) -> Topology:
        """Delay every link by this many more rounds."""
        check_count("The delay", rounds, least=0)
        return self._delayed(lambda links: rounds, rounds, f"delay {rounds}")

    def with_poisson_delays(self, mean: float, *, seed: int = 0) -> Topology:
        """Add to each directed link its own delay, drawn once from a Poisson distribution."""
        check_number("The mean delay", mean, most=MAX_DELAY / 2)
        check_count("seed", seed, least=0)
        cdf = poisson_cdf(mean)
        return self._delayed(
            lambda links: cdf.searchsorted(
                uniform_by_key(seed, "edges", links.source * self.size + links.target)
            ),
            len(cdf),
            f"Poisson({mean:g}) delays",
        )

    def with_churn(self, schedule: Mapping[int, Iterable[int]]) -> Topology:
        """Let nodes leave and join: `schedule` maps a round to the nodes present from then on.

        Before the first listed round, all nodes are present. An absent node has no links and takes
        no steps.
        """
        return self._churned(scheduled(self.size, schedule), "churn")

    def with_random_churn(
        self, probability: float = 0.05, *, every: int = 20, initially: float = 0.5, seed: int = 0
    ) -> Topology:
        """Once in `every` rounds, let each node leave or join with this probability.

        The fraction `initially` of the nodes is present at first. The defaults are those of the
        DAERON paper. If all the nodes present would leave at once, one of them stays.
        """
        churn = bernoulli(self.size, probability, every, initially, seed)
        return self._churned(churn, f"{probability:g} churn")

    def present(self, round: int = 0) -> list[int]:
        """Return the nodes that take part in this round."""
        return np.flatnonzero(self.presence(round)).tolist()

    @cached_property
    def doubly_stochastic(self) -> bool:
        """True if the row weights of every round are known to be doubly stochastic."""
        return self.is_balanced("row")

    # The methods below are for the communicators and the algorithms.

    def links(self, round: int) -> Links:
        """Return this round's links. Before round 0, only a periodic schedule has any."""
        if self.periodic:
            round %= self.phases
        elif round < 0:
            return Links.empty(self.size)
        links = self._links(round)
        self._check_size(round, links)
        if not self.periodic and links.delay.max(initial=0) > self.max_delay:
            raise TopologyError(
                f"Round {round} has a delay of {links.delay.max()}, above the {self.max_delay} "
                "expected. State the longest with Topology(function, max_delay=...)."
            )
        return links

    def presence(self, round: int) -> Mask:
        return self.churn.present(round) if self.churn else np.ones(self.size, dtype=bool)

    @cached_property
    def without_churn(self) -> Topology:
        if self.churn is None:
            return self
        return Topology(replace(self._source, churn=None), weights=self._rule, name=self.name)

    def starting_at(self, first: int) -> Topology:
        """Return the same schedule, shifted so that round `first` becomes round 0."""
        if first == 0:
            return self
        schedule = replace(self._source.starting_at(first), max_delay=self.max_delay)
        return Topology(schedule, weights=self._rule, name=self.name)

    def slowed(self, factor: int) -> Topology:
        """Return a topology that repeats each round `factor` times and multiplies delays by it."""

        def repeated(round: int) -> Links:
            links = self.links(round // factor)
            return replace(links, delay=links.delay * factor)

        schedule = Schedule(repeated, self.phases * factor, self.periodic, self.max_delay * factor)
        return self._derive(schedule, f"each round {factor} times")

    def with_links(self, links: Callable[[int], Links]) -> Topology:
        """Return a topology with these links and the same period, longest delay and weight rule."""
        return Topology(replace(self._schedule(), links=links), weights=self._rule, name=self.name)

    def links_among(self, round: int, nodes: Ints) -> Links:
        """Return `links(round)`, drawn among `nodes` only if the schedule supports that."""
        draw = self._source.among
        return self.links(round) if draw is None or round < 0 else draw(round, nodes)

    @property
    def has_changing_pi(self) -> bool:
        """True if π may differ from phase to phase."""
        return self.phases > 1 and not self.doubly_stochastic

    def mixing(self, round: int, kind: Kind) -> Mixing:
        """Return the links whose messages arrive in this round, with their weights."""
        return self._mixing(round % self.phases if self.periodic else round, kind)

    def is_balanced(self, kind: Kind) -> bool:
        """Return whether these weights are known to be doubly stochastic in every round."""
        if self.periodic:
            return self.seems_doubly_stochastic(kind)
        return self.size == 1 or (self._rule == "metropolis" and self.max_delay == 0)

    def seems_doubly_stochastic(self, kind: Kind = "row") -> bool:
        """Return whether these weights are doubly stochastic in the `probed_rounds`.

        `mixing` with the kind "doubly" checks each later round.
        """
        return all(self.mixing(k, kind).is_doubly_stochastic() for k in self.probed_rounds)

    def balanced_if_possible(self) -> Topology:
        """Switch to Metropolis weights if all links are symmetric and the user chose no weights."""
        probed = [self.links(k) for k in self.probed_rounds]
        free = self._rule is None and all(links.weight is None for links in probed)
        if free and all(links.is_symmetric() for links in probed):
            return self.with_weights("metropolis")
        return self

    def require_size(self, size: int) -> None:
        if self.size != size:
            raise TopologyError(
                f"The topology has {self.size} nodes but the network has {size}. "
                f"Use a graph on the nodes 0..{size - 1}, or start {self.size} nodes."
            )

    def require(self, size: int, kind: Kind) -> None:
        """Raise unless `size` nodes can reach consensus here with this kind of weights."""
        self.require_size(size)
        if pair := unreachable_pair(self.without_churn):
            joint = "" if self.periodic and self.phases == 1 else "jointly "
            raise TopologyError(
                f"The topology is not {joint}strongly connected: nothing from node {pair[0]} "
                f"ever reaches node {pair[1]}. Add edges until every node can reach every other. "
                "If they are from a file and go both ways, add --undirected."
            )
        for round in self.probed_rounds:
            self.mixing(round, kind)

    def fingerprint(self, kind: Kind) -> str:
        """Return a hash of the `probed_rounds`, with which ranks compare their topologies."""
        digest = hashlib.sha256(f"{self.phases} {self.periodic} {self.max_delay}".encode())
        digest.update(self.churn.signature.encode() if self.churn else b"")
        for round in self.probed_rounds:
            mixing = self.mixing(round, kind)
            for array in (mixing.source, mixing.target, mixing.delay, mixing.weight.round(12)):
                digest.update(array.tobytes() + b"|")
        return digest.hexdigest()[:12]

    def _open_caches(self) -> None:
        self._links = lru_cache(len(self.probed_rounds))(self._source.links_present)
        self._mixing = lru_cache(2 * len(self.probed_rounds))(self._compute_mixing)

    def _check_size(self, round: int, links: Links) -> None:
        if links.size != self.size:
            raise TopologyError(
                f"The graph of round {round} has {links.size} nodes but that of round 0 has "
                f"{self.size}. Every graph needs all the nodes, even those without edges."
            )

    def _compute_mixing(self, round: int, kind: Kind) -> Mixing:
        history = [self.links(round - age) for age in range(self.max_delay + 1)]
        mixing = mixing_of(history, self._rule, kind)
        if kind == "doubly" and not mixing.is_doubly_stochastic():
            raise TopologyError(
                f"This algorithm needs doubly stochastic weights and no delays, which round "
                f"{round} of the topology does not have. Use "
                "DTGO or PushSum, or an undirected graph with Metropolis weights."
            )
        return mixing

    def _schedule(self) -> Schedule:
        return Schedule(self.links, self.phases, self.periodic, self.max_delay)

    def _churned(self, churn: Churn, change: str) -> Topology:
        schedule = replace(self._schedule(), among=self._source.among, churn=churn)
        return self._derive(schedule, change)

    def _derive(self, schedule: Schedule, change: str) -> Topology:
        if self.churn:
            raise TopologyError("This topology has churn already. Add churn once, and last.")
        return Topology(schedule, weights=self._rule, name=f"{self.name}, {change}")

    def _delayed(self, extra: Callable[[Links], ArrayLike], most: int, change: str) -> Topology:
        if most == 0:
            return self

        def slower(round: int) -> Links:
            links = self.links(round)
            return replace(links, delay=links.delay + np.asarray(extra(links)))

        schedule = replace(self._schedule(), links=slower, max_delay=self.max_delay + most)
        return self._derive(schedule, change)
