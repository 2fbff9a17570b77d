"""Nodes of several ranks, which hold either copies of one model or its shards."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor

from decentorch._checks import check_count
from decentorch.comm import private_groups
from decentorch.comm.base import Communicator, Reduction, Stats
from decentorch.comm.process_group import ProcessGroup
from decentorch.comm.transport import PeerTransport, Transfer
from decentorch.errors import MismatchError, UsageError
from decentorch.topology.links import Mask


class NodeGroup(ProcessGroup):
    """A network whose nodes have several ranks.

    Each rank exchanges with its counterparts: the ranks with the same index in the other nodes.

    Args:
        ranks: The ranks that create their process groups together.
        within: The ranks of this rank's node. None if this rank is the only one.
        counterparts: `ranks`, grouped by their index in their node. By default one group of all.
    """

    def __init__(
        self,
        ranks: ProcessGroup,
        within: dist.ProcessGroup | None,
        counterparts: private_groups.Parts | None = None,
        timeout: float | None = None,
    ) -> None:
        super().__init__(timeout=timeout, device=ranks._device)  # noqa: SLF001
        everyone, self._backend = ranks._everyone, ranks._backend  # noqa: SLF001
        self._everyone, self._parts = everyone, counterparts or (tuple(range(ranks.size)),)
        own = next(part for part in self._parts if ranks.rank in part)
        node = own.index(ranks.rank)
        self.size, self.nodes = len(own), range(node, node + 1)
        self._transport = everyone if self.size > 1 else None
        if self._transport is not None and len(self._parts) > 1:
            self._transport = private_groups.shared_transport(self._transport, self._parts)
        if within is not None:
            timeout = everyone.timeout if everyone else None
            self.within = _Shards(within, timeout=timeout, device=self._device)

    def _peers(self, device: torch.device) -> PeerTransport:
        links = super()._peers(device)
        return _ViaFirstRank(links, self.within) if self.within and self.shares_gradients else links


class Within(ProcessGroup):
    """The ranks of one node."""

    def _finish_piece(self, piece: Tensor) -> None:
        """Skip the synchronization: links within a node are fast, and every step uses them."""


class _Shards(Within):
    def member(self, index: int) -> str:
        return f"shard {index}"


class _ViaFirstRank(PeerTransport):
    """A transport on which only a node's first rank sends, and broadcasts what it receives."""

    def __init__(self, links: PeerTransport, within: Communicator) -> None:
        self._links, self._within, self.sends = links, within, within.rank == 0

    def wire_device(self, device: torch.device) -> torch.device:
        return self._links.wire_device(device)

    def new_buffer(self, like: Tensor) -> Tensor:
        return self._links.new_buffer(like)

    def post(self, transfers: Sequence[Transfer]) -> None:
        if self.sends:
            self._links.post(transfers)

    def wait(self, transfer: Transfer) -> float:
        return self._links.wait(transfer) if self.sends else 0.0

    def share(self, received: Tensor) -> None:
        if received.numel():
            self._within.broadcast(received)


class TwoLevel(NodeGroup):
    """A network of hosts, whose ranks average their gradients and so hold one model per host.

    All ranks must construct it. `size` and `rank` count hosts, as does the topology. Only a host's
    first rank communicates with other hosts, and it broadcasts what it receives within its host.

    Args:
        per_host: How many consecutive ranks form a node. By default torchrun's LOCAL_WORLD_SIZE.

    The other arguments are as for `ProcessGroup`.
    """

    def __init__(
        self,
        per_host: int | None = None,
        *,
        timeout: float | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        self._world = world = ProcessGroup(timeout=timeout, device=device)
        with world.agreement("grouping the ranks by host") as setup:
            per_host = int(os.environ.get("LOCAL_WORLD_SIZE", 1)) if per_host is None else per_host
            check_count("per_host", per_host)
            if world.size % per_host:
                raise UsageError(f"{world.size} ranks do not fill hosts of {per_host} each.")
            setup["number of ranks on a host"] = str(per_host)
        ranks, host = range(world.size), None
        hosts = tuple(tuple(ranks[first : first + per_host]) for first in ranks[::per_host])
        if per_host > 1 and (everyone := world._everyone):  # noqa: SLF001
            host = private_groups.shared_transport(everyone, hosts).group
        super().__init__(world, host, tuple(zip(*hosts, strict=True)), timeout)
        self._per_host = per_host

    def __repr__(self) -> str:
        return f"TwoLevel(host {self.rank} of {self.size}, with {self._per_host} ranks each)"

    @property
    def is_alone(self) -> bool:
        return self._world.is_alone

    def gather_texts(self, texts: dict[str, str], activity: str) -> list[dict[str, str]]:
        return self._world.gather_texts(texts, activity)

    def broadcast(self, values: Tensor) -> None:
        self._world.broadcast(values)

    def all_reduce(self, values: Tensor, reduction: Reduction, stats: Stats | None = None) -> None:
        if reduction == "max":  # Counters and flags may differ within a host.
            self._world.all_reduce(values, reduction)
        else:
            super().all_reduce(values, reduction, stats if self.is_first_in_node else None)

    def mean(self, values: Tensor, among: Mask | None = None) -> Tensor:
        """Return the mean over all ranks, because module buffers differ within a host."""
        return self._world.mean(values, None if among is None else among.repeat(self._per_host))


class ShardedGroup(NodeGroup):
    """A network of sharded nodes, in which the ranks that hold the same shard exchange tensors.

    `agreement` covers all ranks.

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
        """Compare the setups among counterparts, then within each node, so all see any error."""
        with self.shards.agreement(activity) as within, super().agreement(activity) as between:
            between["shard that they exchange"] = self.shard
            yield (setup := {"activity": activity})
            between.update(setup)
            within.update(setup)

    def check_nodes(self) -> None:
        """Raise unless all shards of a node see the same nodes in the same order.

        All ranks must call it.
        """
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
