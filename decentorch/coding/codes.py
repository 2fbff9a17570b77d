"""Gradient codes, with which the full gradient can be recovered from a subset of the nodes."""

from typing import Literal, get_args

import numpy as np

from decentorch._checks import check_count
from decentorch.errors import UsageError
from decentorch.topology.links import Floats, Ints, Mask
from decentorch.topology.randomness import generator

CodeKind = Literal["binary", "cyclic", "fractional"]

# Codes and their decoding weights are dense n x n matrices.
MAX_NODES = 1024
_CYCLIC_DRAWS = 16
_DECODING_TOLERANCE = 1e-9


class GradientCode:
    """Assigns n partitions of the data to n nodes, so that any n - s nodes cover all of it.

    A node's loss is the weighted sum of the mean losses on its `partitions`. Its weights add up
    to 1, so that the loss has its usual size, and weight decay keeps its meaning.

    Args:
        n: The number of nodes, and of partitions.
        stragglers: s, the number of nodes whose gradients a node may miss, because they are absent
            or not its neighbors. Each node holds about s + 1 partitions.
        kind: "binary" puts the nodes into s + 1 classes, by their number modulo s + 1, and each
            class holds every partition once. The others are those of Tandon et al.:
            "fractional" repetition, which needs s + 1 to divide n, and the random "cyclic" code,
            whose weights may be large and negative.
        seed: The random seed of the cyclic code.

    Attributes:
        matrix: B, where entry [node, partition] is the partition's weight in the node's loss.

    Examples:
        >>> GradientCode(4, stragglers=1).partitions(3)
        {2: 0.5, 3: 0.5}
    """

    def __init__(
        self, n: int, stragglers: int, kind: CodeKind = "binary", *, seed: int = 0
    ) -> None:
        _check(n, stragglers, kind, seed)
        self.size, self.stragglers, self.kind, self.seed = n, stragglers, kind, seed
        self.is_signed = kind == "cyclic" and stragglers > 0
        if kind == "cyclic":
            self.matrix = _cyclic(n, stragglers, seed)
        else:
            self._first, self._stop = _stretches(n, stragglers, kind)
            held = (self._first[:, None] <= np.arange(n)) & (np.arange(n) < self._stop[:, None])
            self.matrix = held / held.sum(1, keepdims=True)

    def __repr__(self) -> str:
        seed = f", seed={self.seed}" if self.kind == "cyclic" else ""
        return f"GradientCode({self.size}, {self.stragglers}, {self.kind!r}{seed})"

    def partitions(self, node: int) -> dict[int, float]:
        """Return the partitions that this node must hold, each with its weight in its loss."""
        check_count("node", node, least=0)
        if node >= self.size:
            raise UsageError(f"The code is for nodes 0..{self.size - 1}, not for node {node}.")
        return {int(p): float(self.matrix[node, p]) for p in np.flatnonzero(self.matrix[node])}

    def padded(self) -> tuple[Ints, Floats]:
        """Return each node's partitions and weights, padded to equal length with weight 0."""
        held = self.matrix != 0
        partitions = np.argsort(~held, axis=1, kind="stable")[:, : held.sum(1).max()]
        weights = np.take_along_axis(self.matrix, partitions, axis=1)
        return np.where(weights != 0, partitions, partitions[:, :1]), weights

    def decode(self, heard: Mask) -> Floats | None:
        """Return weights on the `heard` nodes' gradients that give the mean over all partitions.

        Every node that can contribute gets a weight. Return None if these nodes do not suffice.
        """
        weights = self._least_squares(heard) if self.kind == "cyclic" else self._all_covers(heard)
        error = np.abs(self.size * weights @ self.matrix - 1).max()
        return weights if error < _DECODING_TOLERANCE else None

    def _least_squares(self, heard: Mask) -> Floats:
        weights, mean = np.zeros(self.size), np.full(self.size, 1 / self.size)
        weights[heard] = np.linalg.lstsq(self.matrix[heard].T, mean, rcond=1e-11)[0]
        return weights

    def _all_covers(self, heard: Mask) -> Floats:
        """Average the decoding weights of all exact covers of the data by `heard` nodes' ranges."""
        nodes = np.flatnonzero(heard)
        nodes = nodes[np.argsort(self._first[nodes], kind="stable")]
        ways_to, ways_on = np.zeros((2, self.size + 1))
        ways_to[0] = ways_on[-1] = 1
        for node in nodes:
            ways_to[self._stop[node]] += ways_to[self._first[node]]
        for node in nodes[::-1]:
            ways_on[self._first[node]] += ways_on[self._stop[node]]
        share = heard * ways_to[self._first] * ways_on[self._stop] / max(ways_to[-1], 1)
        return share * (self._stop - self._first) / self.size


def _check(n: int, stragglers: int, kind: str, seed: int) -> None:
    check_count("The number of nodes", n)
    check_count("stragglers", stragglers, least=0)
    check_count("seed", seed, least=0)
    if n > MAX_NODES:
        raise UsageError(f"A gradient code is limited to {MAX_NODES} nodes, not {n}.")
    if kind not in get_args(CodeKind):
        raise UsageError(f"Unknown code {kind!r}. Choose from {', '.join(get_args(CodeKind))}.")
    if stragglers >= n:
        raise UsageError(f"{n} nodes can do without at most {n - 1} stragglers, not {stragglers}.")
    if kind == "fractional" and n % (stragglers + 1):
        raise UsageError(
            f"The fractional code needs stragglers + 1 = {stragglers + 1} to divide the {n} nodes. "
            "Choose such a number (--stragglers for the trainer), or the binary code."
        )


def _stretches(n: int, stragglers: int, kind: CodeKind) -> tuple[Ints, Ints]:
    """Return the start and the exclusive end of each node's range of partitions."""
    nodes, classes = np.arange(n), stragglers + 1
    if kind == "fractional":
        first = nodes % (n // classes) * classes
        return first, first + classes
    members, place = np.bincount(nodes % classes)[nodes % classes], nodes // classes
    return place * n // members, (place + 1) * n // members


def _cyclic(n: int, stragglers: int, seed: int) -> Floats:
    """Return the cyclic code's B, in which row i is nonzero on the partitions i..i + s, modulo n.

    The rows lie in the null space of a random matrix H with H 1 = 0. The weights are heavy-tailed,
    so of several draws this keeps the one whose largest l1 norm of a row is smallest.
    """

    def draw(index: int) -> Floats:
        checks = generator(seed, "cyclic code", index).standard_normal((stragglers, n))
        checks -= checks.mean(1, keepdims=True)
        matrix = np.zeros((n, n))
        for node in range(n):
            held = np.arange(node, node + stragglers + 1) % n
            system = np.vstack([checks[:, held], np.ones(len(held))])
            matrix[node, held] = np.linalg.solve(system, np.eye(len(held))[-1])
        return matrix

    return min(map(draw, range(_CYCLIC_DRAWS)), key=lambda matrix: np.abs(matrix).sum(1).max())
