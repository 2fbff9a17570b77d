"""Sharding a training set over the nodes, and each node's order of batches."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from decentorch.errors import UsageError

Split = Literal["iid", "dirichlet", "label"]
Indices = NDArray[np.int64]


def groups(labels: np.ndarray, how: Split) -> Indices:
    """Return the group of each example, for a skewed split.

    A group is a class. For regression it is the target's rank, or its decile for a Dirichlet split.
    """
    if labels.dtype.kind != "f":
        return labels
    ranks = np.argsort(np.argsort(labels, kind="stable"))
    return ranks * 10 // len(ranks) if how == "dirichlet" else ranks


def split(labels: Indices, nodes: int, how: Split, *, alpha: float, seed: int) -> list[Indices]:
    """Return the indices of each node's shard.

    The shards differ in size by one at most, whatever the skew. The algorithms minimize the mean of
    the nodes' losses, which equals the loss on the whole set only if the sizes are equal.
    """
    if len(labels) < nodes:
        raise UsageError(
            f"{len(labels)} training examples cannot be split over {nodes} nodes. Use fewer nodes."
        )
    random = np.random.default_rng([seed, 0])
    order = random.permutation(len(labels))
    if how == "label":
        order = order[np.argsort(labels[order], kind="stable")]
    shards = np.array_split(order, nodes)
    if how == "dirichlet":
        pools = [order[labels[order] == label] for label in np.unique(labels)]
        return [_draw_skewed(pools, len(shard), alpha, random) for shard in shards]
    return shards


def _draw_skewed(
    pools: list[Indices], size: int, alpha: float, random: np.random.Generator
) -> Indices:
    """Take `size` examples out of the classes' pools, in proportions drawn from Dirichlet(α)."""
    taken = []
    while size:
        # Where a class runs out, the rest is drawn again over those that are left.
        left = [label for label, pool in enumerate(pools) if len(pool)]
        counts = random.multinomial(size, random.dirichlet([alpha] * len(left)))
        for label, count in zip(left, counts, strict=True):
            taken.append(pools[label][:count])
            pools[label] = pools[label][count:]
            size -= len(taken[-1])
    return np.concatenate(taken)


def batches(shard: Indices, size: int, *, seed: int, node: int) -> Iterator[Indices]:
    """Yield full batches of indices forever, reshuffling the shard for each epoch."""
    random = np.random.default_rng([seed, 1, node])
    queue = shard[:0]
    while True:
        while len(queue) < size:
            queue = np.concatenate([queue, random.permutation(shard)])
        yield queue[:size]
        queue = queue[size:]
