"""A limit on what one node can add to the mean, from what the others add."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from decentorch._state import Stateful, keys

# The share of the level that is left after one exchange in which all sizes were smaller.
_MEMORY = 0.99


class Bound(Stateful):
    """No node may be more than 2 N + 4 times as large as the middle one has lately been.

    However skewed the data are, a node's gradient at the optimum is only as large as the other
    N - 1 together. So the limit does not move the optimum.

    Attributes:
        level: The middle node's size as each local node has heard it, in a column; 0 at first.
        excess: For each node, the most times that it has been over the limit.
    """

    saved = keys(level="level", excess="excess")

    def __init__(self, rows: int, size: int, present: int, device: torch.device) -> None:
        self.ratio = ratio_for(present)
        self.level = torch.zeros(rows, 1, dtype=torch.float32, device=device)
        self.excess = torch.zeros(size, dtype=torch.float32, device=device)

    def learn(self, sizes: Tensor) -> Tensor:
        """From all nodes' sizes, of shape (local nodes, nodes). Returns their middle."""
        sizes = sizes.nan_to_num(torch.finfo(sizes.dtype).max)
        middle = middle_of(sizes)
        torch.maximum(self.level * _MEMORY, middle, out=self.level)
        over = torch.where(self.level > 0, sizes / (self.ratio * self.level), 0)
        torch.maximum(self.excess, over.amax(0), out=self.excess)
        return middle

    def factors(self, sizes: Tensor, most: float = torch.inf) -> Tensor:
        """What brings these sizes within the limit, if the level is taken as at `most` this."""
        limit = self.ratio * torch.where(self.level > 0, self.level, torch.inf).clamp_(max=most)
        share = torch.where(sizes <= limit, 1, limit / sizes).nan_to_num_(0)
        # The further over the limit a node is, the less it is trusted, down to the level itself.
        return share * share.clamp(min=1 / self.ratio)


def ratio_for(nodes: int) -> int:
    return 2 * nodes + 4


def middle_of(sizes: Tensor) -> Tensor:
    """Along axis 1, without zeros, as from nodes without data. Of two, one may be faulty."""
    place = ((sizes > 0).sum(1, keepdim=True) // 2).clamp_(max=sizes.shape[1] - 1)
    return sizes.sort(dim=1, descending=True).values.gather(1, place)


def warn_of_excess(
    excess: Sequence[float], ratio: int, names: Sequence[int], named: set[int]
) -> None:
    """Name each node that has been over the limit, once. `named` remembers them."""
    for node, times in enumerate(excess):
        if times > 1 and node not in named:
            named.add(node)
            warnings.warn(too_large(names[node], times * ratio), stacklevel=2)


def too_large(node: int, times: float) -> str:
    return (
        f"Node {node} has sent {times:.3g} times as large a gradient or update as the others, so "
        "that was scaled down. Check the node's data, loss and hardware."
    )
