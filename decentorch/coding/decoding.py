"""A code's decoding weights on a topology, as mixing matrices."""

import warnings
from collections.abc import Callable
from functools import lru_cache

import networkx as nx
import numpy as np

from decentorch.coding.codes import GradientCode
from decentorch.errors import TopologyError
from decentorch.topology import Topology
from decentorch.topology.links import Floats, Links, Mask
from decentorch.topology.schedule import Schedule
from decentorch.topology.weights import Kind, Mixing


class Decoding:
    """The CDGD paper's A_fit: each node's decoding weights divided by their l1 norm, split by sign.

    A node that is absent, or receives from too few others, has a row of zeros.

    Attributes:
        positive: The topology of the positive weights.
        negative: The topology of the negative weights, as absolute values.
        is_signed: Whether negative weights can occur.
        stretch: The factor on the updates that undoes, on average, the division by the norms.
    """

    def __init__(self, code: GradientCode, topology: Topology) -> None:
        if code.size != topology.size:
            raise TopologyError(
                f"The code is for {code.size} nodes but the network has {topology.size}. "
                f"Use GradientCode({topology.size}, ...)."
            )
        if topology.max_delay:
            raise TopologyError("CDGD does not support delays. Use DTGO, FROST or DAERON.")
        self._code, self._topology = code, topology
        self._check_degrees()
        self._weights = lru_cache(len(topology.probed_rounds))(self._decode_round)
        self._decode = lru_cache(4096)(lambda heard: code.decode(np.frombuffer(heard, bool)))
        self._warned = False
        self.is_signed = code.is_signed
        self.stretch = self._stretch()
        self.positive = _Weighted(topology, lambda k: self._fit(k).clip(min=0))
        self.negative = _Weighted(topology, lambda k: (-self._fit(k)).clip(min=0))

    def idle(self, round: int) -> Mask:
        """Return a mask of the nodes that cannot decode in this communication round."""
        idle = np.count_nonzero(self._weights_in(round), axis=1) == 0
        if not self._warned and (stuck := idle & self._topology.presence(round)).any():
            self._warned = True
            warnings.warn(
                f"In round {round}, node {stuck.argmax()} misses more than the code's "
                f"{self._code.stragglers} straggler(s). It keeps its model in such rounds, which "
                "slows training but does not bias it.",
                stacklevel=2,
            )
        return idle

    def _weights_in(self, round: int) -> Floats:
        return self._weights(round % self._topology.phases if self._topology.periodic else round)

    def _fit(self, round: int) -> Floats:
        weights = self._weights_in(round)
        norms = np.abs(weights).sum(1, keepdims=True)
        return weights / np.where(norms > 0, norms, 1)

    def _decode_round(self, round: int) -> Floats:
        rows = (self._decode(heard.tobytes()) for heard in _heard(self._topology, round))
        return np.stack([np.zeros(self._code.size) if row is None else row for row in rows])

    def _check_degrees(self) -> None:
        size, unheard = self._code.size, unheard_nodes(self._topology)
        if unheard > self._code.stragglers:
            raise TopologyError(
                f"The topology is too sparse for {self._code}: in a round, every node needs an "
                f"in-degree of at least {size - self._code.stragglers - 1}, and some have "
                f"{size - unheard - 1}. Use a denser graph, or a code for {unheard} stragglers "
                "(--stragglers for the trainer)."
            )

    def _stretch(self) -> float:
        """Return 1 / sum(π_i / norm_i). Raise if the weights do not lead to a single consensus."""
        size, rounds = self._code.size, self._topology.probed_rounds
        mixing, reach = np.zeros((size, size)), np.zeros(size)
        for round in rounds:
            mixing += np.abs(self._fit(round))
            norms = np.abs(self._weights_in(round)).sum(1)
            reach += np.divide(1, norms, out=np.zeros(size), where=norms > 0)
        active = np.flatnonzero(reach)
        if len(active) == 0:
            raise TopologyError(
                f"{self._code} is too ill-conditioned to decode. Use the binary code."
            )
        mixing = mixing[np.ix_(active, active)]
        groups = list(nx.attracting_components(nx.DiGraph(mixing > 0)))
        if len(groups) > 1:
            first, second = (active[min(group)] for group in groups[:2])
            raise TopologyError(
                f"Under {self._code}, nodes {first} and {second} decode from separate groups of "
                "neighbors, whose models would never meet. Add links, or renumber the nodes."
            )
        if not self.is_signed:
            return 1.0
        decodings = mixing.sum(1)
        system = np.eye(len(active)) - mixing / decodings[:, None] + 1
        stationary = np.linalg.solve(system.T, np.ones(len(active)))
        return float(1 / (stationary @ (reach[active] / decodings)))


def unheard_nodes(topology: Topology) -> int:
    """Return the most nodes that any node misses in a round, or a random schedule's median."""
    heard = np.stack([_heard(topology, round).sum(1) for round in topology.probed_rounds])
    counts = heard[heard > 0]
    return topology.size - int(counts.min() if topology.periodic else np.median(counts))


def _heard(topology: Topology, round: int) -> Mask:
    heard, links = np.diag(topology.presence(round)), topology.links(round)
    heard[links.target, links.source] = True
    return heard


class _Weighted(Topology):
    """A topology with the weights `matrix_in(round)`, whose rows need not add up to 1."""

    def __init__(self, timing: Topology, matrix_in: Callable[[int], Floats]) -> None:
        self._matrix_in = matrix_in

        def links(round: int) -> Links:
            source, target = matrix_in(round).T.nonzero()
            return Links.between(timing.size, source, target)

        super().__init__(Schedule(links, timing.phases, timing.periodic, max_delay=0))

    def _compute_mixing(self, round: int, kind: Kind) -> Mixing:
        matrix, links = self._matrix_in(round), self.links(round)
        weight = matrix[links.target, links.source]
        return Mixing(matrix.diagonal(), links.source, links.target, links.delay, weight)
