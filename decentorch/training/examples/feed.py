"""The examples that this process's nodes train on."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from decentorch.coding import GradientCode
from decentorch.data import splits


class Feed:
    """Indices into the training set, with the local nodes' examples end to end.

    Under a code, a node gets a batch from each of its partitions, and all holders of a partition
    get the same one. So what they decode is the gradient that all-reduce would have.
    """

    def __init__(
        self, shards: list[splits.Indices], nodes: range, batch_size: int, code: GradientCode | None
    ) -> None:
        self._shards, self._nodes, self._batch_size = shards, nodes, batch_size
        partitions, weights = np.arange(len(shards))[:, None], np.ones((len(shards), 1))
        if code is not None:
            partitions, weights = code.padded()
        # A rank that joins beyond the first world size shares the shard of an earlier one.
        rows, self._lap = np.array(nodes) % len(shards), nodes[0] // len(shards)
        self._partitions, self._weights = partitions[rows], torch.from_numpy(weights[rows])

    def batches(self, first: int, seed: int) -> Iterator[Tensor]:
        """Without end, from step `first` on."""
        seed += self._lap
        streams = [
            splits.batches(self._shards[partition], self._batch_size, seed=seed, node=partition)
            for partition in self._partitions.ravel().tolist()
        ]
        joined = (torch.from_numpy(np.concatenate(each)) for each in zip(*streams, strict=True))
        return itertools.islice(joined, first, None)

    def total_loss(self, losses: Tensor) -> Tensor:
        """The sum of the local nodes' losses, from those of a batch's examples."""
        by_partition = losses.view(*self._weights.shape, -1).mean(2)
        return (by_partition * self._weights.to(losses)).sum()

    def whole_shards(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Pieces of each local node's own shard, with the weights that make them its mean."""
        longest = max(map(len, self._shards))
        shards = [self._shards[node] for node in self._nodes]
        indices = torch.from_numpy(np.stack([np.resize(shard, longest) for shard in shards]))
        sizes = torch.tensor([len(shard) for shard in shards], dtype=torch.float64)[:, None]
        weights = (torch.arange(longest) < sizes) / sizes
        # Pieces of a batch's size give BatchNorm the statistics that it has in a step.
        pieces = max(longest // self._batch_size, 1)
        for piece in torch.arange(longest).tensor_split(pieces):
            yield indices[:, piece].flatten(), weights[:, piece].flatten()
