"""Default step sizes and gains for a topology, which every rank computes without communication."""

import math

import numpy as np
import torch

from decentorch._checks import check_number
from decentorch.comm import Simulator
from decentorch.errors import UsageError
from decentorch.mixing.base import Context
from decentorch.mixing.compression.compressors import Compressor, Sparsifier
from decentorch.mixing.flat import Flat
from decentorch.mixing.mixers.dense import DenseMixer
from decentorch.topology import Topology
from decentorch.topology.links import Floats

# The search for the surplus's γ takes eigenvalues of dense matrices with twice this many rows.
_MAX_SEARCHED_NODES = 256
_SAMPLED_ROUNDS = 64
_GAIN_ROUNDS = 256


def check_gamma(gamma: float | None) -> None:
    if gamma is not None:
        check_number("gamma", gamma, zero_allowed=False, most=1)


def check_copy_gamma(gamma: float | None, compressor: Compressor | None) -> None:
    check_gamma(gamma)
    if gamma is not None and not isinstance(compressor, Sparsifier):
        raise UsageError("gamma is the consensus step under a compressor. Add one, or drop gamma.")


def copy_gamma(compressor: Sparsifier, state: Flat, topology: Topology) -> float:
    """Return the default γ of `LinkCopyMixer`, whose copies are about 1 / fraction rounds old.

    These values were stable on every graph tried, and most remain so at about twice the size.
    """
    fraction = compressor.least_fraction(part.shape[1] for part in state)
    if not compressor.adaptive:
        return fraction / (2 - fraction)
    # If peers take turns, a node's copies go stale at different times. Their errors then partly
    # cancel, which allows a larger step.
    bold = min(8 * fraction, 0.3) if _peers_take_turns(topology) else 0
    return max(min(2 * fraction, 1.0), bold)


def surplus_gamma(topology: Topology, fraction: float, window: int) -> float:
    """Return half the γ at which the surplus iteration, averaged over masks, contracts fastest.

    No constant would do: on a directed ring of n nodes, γ must fall like 1 / n³.
    """
    if topology.size > _MAX_SEARCHED_NODES:
        raise UsageError(
            f"The default gamma is worked out for up to {_MAX_SEARCHED_NODES} nodes, and there are "
            f"{topology.size}. Pass gamma: try 0.05 on a well-connected graph, and less otherwise."
        )
    rounds = topology.phases if topology.periodic else max(_SAMPLED_ROUNDS, topology.phases)
    count = math.lcm(rounds, window) // window if topology.periodic else math.ceil(rounds / window)
    windows = [_mean_window(topology, fraction, k * window, window) for k in range(count)]
    best, best_radius = 1.0, math.inf
    for halvings in range(1, 40):
        radius = _radius(windows, 0.5**halvings)
        if best_radius < 1 and radius >= best_radius:
            break
        if radius < best_radius:
            best, best_radius = 0.5**halvings, radius
    return best / 2


def row_column_gain(topology: Topology) -> float:
    """Return the consensus's movement per round, if nodes add a column-mixed vector of mean 1.

    The consensus is that of row-stochastic mixing. On a fixed graph, the result is N times the
    inner product of the two stationary vectors.
    """
    if topology.is_balanced("row") or topology.is_balanced("column"):
        return 1.0
    rows, columns = (Context(Simulator(topology.size), topology, k) for k in ("row", "column"))
    added, position = rows.ones(), torch.zeros_like(rows.ones())
    mixers = DenseMixer(rows, Flat([position])), DenseMixer(columns, Flat([added]))
    rounds = math.ceil(_GAIN_ROUNDS * (topology.max_delay + 1) / topology.phases) * topology.phases
    means = []
    for _ in range(2):  # The first pass is a burn-in.
        for _ in range(rounds):
            mixers[0].finish()
            position += added
            mixers[1].finish()
        means.append(float(position.mean()))
    return (means[1] - means[0]) / rounds


def _peers_take_turns(topology: Topology) -> bool:
    """Return whether each node sends to one peer at a time, and usually a different one next."""
    last_peer, balance = np.full(topology.size, -1), np.zeros(topology.size)
    for lap in range(2):  # The first lap only initializes last_peer.
        for round in topology.probed_rounds:
            mixing = topology.mixing(round, "column")
            source, target = mixing.source, mixing.target
            if topology.max_delay or len(set(source)) < len(source) or (mixing.weight > 0.5).any():
                return False
            balance[source] += lap * np.where(last_peer[source] == target, -1, 1)
            last_peer[source] = target
    return bool((balance > 0).all())


def _mean_window(topology: Topology, fraction: float, first: int, window: int) -> Floats:
    """Return the product over a window of the Di-CS-SVRG paper's expected matrix (7) on (x, y)."""
    eye = np.eye(topology.size)
    product = np.eye(2 * topology.size)
    for round in range(first, first + window):
        row, column = topology.matrix(round, "row"), topology.matrix(round, "column")
        # A link's weight is normalized against the node's own and the others that are sent.
        pair = row + row.diagonal()[:, None]
        sent = fraction * row / (pair + fraction * (1 - pair)) * (1 - eye)
        row = sent + np.diag(1 - sent.sum(1))
        column = eye + fraction * (column - eye)
        product = np.block([[row, 0 * eye], [eye - row, column]]) @ product
    return product


def _radius(windows: list[Floats], gamma: float) -> float:
    """Return the spectral radius: the factor by which disagreement shrinks over these windows."""
    size = len(windows[0]) // 2
    feedback = gamma * np.kron([[0, 1], [0, -1]], np.eye(size))
    product = np.eye(2 * size)
    for window in windows:
        product = (window + feedback) @ product
    product[:size] -= 1 / size  # Remove the eigenvalue 1, which belongs to the consensus.
    return float(np.abs(np.linalg.eigvals(product)).max())
