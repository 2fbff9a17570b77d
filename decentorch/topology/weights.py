"""Mixing weights: how much of each arriving message a node takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from decentorch.errors import TopologyError
from decentorch.topology.links import WEIGHT_TOLERANCE, Floats, Ints, Links

Kind = Literal["row", "column", "doubly"]
Rule = Literal["uniform", "metropolis"]

_IGNORE_WEIGHTS = "or use Topology(graph, weights='uniform') or --weights uniform to ignore them"


@dataclass(frozen=True, eq=False)
class Mixing:
    """One round of averaging, as the receivers see it.

    Node v takes `self_weight[v]` of its own value and, for each entry e with `target[e] == v`,
    `weight[e]` of what `source[e]` sent `delay[e]` rounds ago.
    """

    self_weight: Floats
    source: Ints
    target: Ints
    delay: Ints
    weight: Floats

    def is_doubly_stochastic(self) -> bool:
        if self.delay.any():
            return False
        size = len(self.self_weight)
        return all(
            np.abs(self.self_weight + np.bincount(end, self.weight, size) - 1).max() < 1e-12
            for end in (self.source, self.target)
        )

    def matrix(self, delay: int = 0) -> Floats:
        """Return the dense matrix of the weights on messages that are `delay` rounds old."""
        matrix = np.diag(self.self_weight * (delay == 0))
        chosen = self.delay == delay
        matrix[self.target[chosen], self.source[chosen]] = self.weight[chosen]
        return matrix


def mixing_of(history: Sequence[Links], rule: Rule | None, kind: Kind) -> Mixing:
    """Weight the messages that arrive now. `history[age]` holds the links of `age` rounds ago."""
    now = history[0]
    due = [links.delay == age for age, links in enumerate(history)]
    arrived = [links.select(mask) for links, mask in zip(history, due, strict=True)]
    target = np.concatenate([links.target for links in arrived])
    arrivals = now.sum_by(target)
    weights = [_edge_weights(links, rule, kind, arrivals) for links in history]
    weight = np.concatenate([each[mask] for each, mask in zip(weights, due, strict=True)])
    taken = now.sum_by(now.source, weights[0]) if kind == "column" else now.sum_by(target, weight)
    if taken.max() > 1 - WEIGHT_TOLERANCE:
        side = "out of" if kind == "column" else "into"
        raise TopologyError(
            f"The weights {side} node {taken.argmax()} add up to {taken.max():.6g}, which leaves "
            f"nothing for its own value. Make them add up to less than 1, {_IGNORE_WEIGHTS}."
        )
    return Mixing(
        1 - taken,
        np.concatenate([links.source for links in arrived]),
        target,
        np.concatenate([links.delay for links in arrived]),
        weight,
    )


def _edge_weights(links: Links, rule: Rule | None, kind: Kind, arrivals: Floats) -> Floats:
    if rule == "metropolis":
        if not links.is_symmetric():
            raise TopologyError(
                "Metropolis weights need every link to go both ways, and this graph has one-way "
                "links. Use an undirected graph, or the default weights with DTGO or PushSum."
            )
        degree = links.sum_by(links.target)
        return 1 / (1 + np.maximum(degree[links.source], degree[links.target]))
    if rule is None and links.weight is not None:
        _check_sums(links, kind)
        return links.weight
    if kind == "column":
        return 1 / (1 + links.sum_by(links.source)[links.source])
    return 1 / (1 + arrivals[links.target])


def _check_sums(links: Links, kind: Kind) -> None:
    side, sums = ("column", links.column_sums) if kind == "column" else ("row", links.row_sums)
    assert sums is not None
    wrong = np.flatnonzero(np.abs(sums - 1) > WEIGHT_TOLERANCE)
    if len(wrong):
        raise TopologyError(
            f"This algorithm needs {side}-stochastic weights, but {side} {wrong[0]} adds up to "
            f"{sums[wrong[0]]:.6g}. Make every {side} add up to 1, {_IGNORE_WEIGHTS}."
        )
