"""Nodes that are split over several ranks, each of which exchanges its own shard."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch.distributed as dist

from decentorch.comm.base import Communicator
from decentorch.comm.nodes import NodeGroup
from decentorch.comm.process_group import ProcessGroup
from decentorch.errors import MismatchError


class ShardedGroup(NodeGroup):
    """Tensors travel between the ranks that hold the same shard. Agreements take in all ranks.

    Args:
        counterparts: The ranks that hold this rank's shard, one for each node.
        shards: The ranks of this rank's node.
    """

    shards: Communicator

    def __init__(self, counterparts: ProcessGroup, shards: dist.ProcessGroup) -> None:
        super().__init__(counterparts, shards)
        assert self.within is not None
        self.shards = self.within
        self.node_ranks = dist.get_process_group_ranks(shards)

    def __repr__(self) -> str:
        return f"ProcessGroup(node {self.rank} of {self.size}, {self.shard})"

    @contextmanager
    def agreement(self, activity: str) -> Iterator[dict[str, str]]:
        """Between the counterparts, and then within each node, which passes any error on."""
        with self.shards.agreement(activity) as within, super().agreement(activity) as between:
            between["shard that they exchange"] = self.shard
            yield (setup := {"activity": activity})
            between.update(setup)
            within.update(setup)

    def check_nodes(self) -> None:
        """A node's shards must all have the same other nodes, in the same order. All call it."""
        activity = "matching the shards"
        nodes = self.gather_texts({"first rank": str(self.node_ranks[0])}, activity)
        own = {"nodes": ", ".join(each["first rank"] for each in nodes)}
        seen = [each["nodes"] for each in self.shards.gather_texts(own, activity)]
        with self.agreement(activity):
            if len(set(seen)) > 1:
                first, second, *_ = dict.fromkeys(seen)
                raise MismatchError(
                    "The shards do not line up. One shard of this node has its counterparts in the "
                    f"nodes that begin with the ranks {first}, and another in those with {second}. "
                    "Take the communicator and fully_shard's mesh from one device mesh."
                )

    def member(self, index: int) -> str:
        return f"node {index}"
