"""Clipping of each node's contribution to the mean, relative to the median node's."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from decentorch._state import Stateful, keys

# The level's decay factor per exchange, while the median size stays below it.
_MEMORY = 0.99


class Bound(Stateful):
    """Limits each node's size to 2 N + 4 times the recent median over the nodes.

    However skewed the data are, a node's gradient at the optimum is at most as large as those of
    the other N - 1 together. So the limit does not move the optimum.

    Attributes:
        level: The decaying maximum of the median size, of shape (local nodes, 1); 0 at first.
        excess: For each node, the largest ratio of its size to the limit so far.
    """

    saved = keys(level="level", excess="excess")

    def __init__(self, rows: int, size: int, present: int, device: torch.device) -> None:
        self.ratio = ratio_for(present)
        self.level = torch.zeros(rows, 1, dtype=torch.float32, device=device)
        self.excess = torch.zeros(size, dtype=torch.float32, device=device)

    def learn(self, sizes: Tensor) -> Tensor:
        """Update `level` and `excess` from `sizes[local node, node]`, and return the median."""
        sizes = sizes.nan_to_num(torch.finfo(sizes.dtype).max)
        middle = middle_of(sizes)
        torch.maximum(self.level * _MEMORY, middle, out=self.level)
        over = torch.where(self.level > 0, sizes / (self.ratio * self.level), 0)
        torch.maximum(self.excess, over.amax(0), out=self.excess)
        return middle

    def factors(self, sizes: Tensor, most: float = torch.inf) -> Tensor:
        """Return the factors that bring `sizes` within the limit, with `level` capped at `most`."""
        limit = self.ratio * torch.where(self.level > 0, self.level, torch.inf).clamp_(max=most)
        share = torch.where(sizes <= limit, 1, limit / sizes).nan_to_num_(0)
        # The further a node is over the limit, the smaller it ends up, down to the level itself.
        return share * share.clamp(min=1 / self.ratio)


def ratio_for(nodes: int) -> int:
    return 2 * nodes + 4


def middle_of(sizes: Tensor) -> Tensor:
    """Return the median along axis 1, ignoring zeros, which come from nodes without data.

    For an even count this is the lower median, because one of two nodes may be faulty.
    """
    place = ((sizes > 0).sum(1, keepdim=True) // 2).clamp_(max=sizes.shape[1] - 1)
    return sizes.sort(dim=1, descending=True).values.gather(1, place)


def warn_of_excess(
    excess: Sequence[float], ratio: int, names: Sequence[int], named: set[int]
) -> None:
    """Warn once about each node that has exceeded the limit, and add it to `named`."""
    for node, times in enumerate(excess):
        if times > 1 and node not in named:
            named.add(node)
            warnings.warn(too_large(names[node], times * ratio), stacklevel=2)


def too_large(node: int, times: float) -> str:
    return (
        f"Node {node} has sent {times:.3g} times as large a gradient or update as the others, so "
        "that was scaled down. Check the node's data, loss and hardware."
    )
