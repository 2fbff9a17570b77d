"""One node for each host: all-reduce between a host's ranks, and gossip between the hosts."""

import os

import torch
from torch import Tensor

from decentorch._checks import check_count
from decentorch.comm import private_groups
from decentorch.comm.base import Reduction, Stats
from decentorch.comm.nodes import NodeGroup
from decentorch.comm.process_group import ProcessGroup
from decentorch.errors import UsageError
from decentorch.topology.links import Mask


class TwoLevel(NodeGroup):
    """A host's ranks average their gradients, and so hold one model. Every rank constructs it.

    `size` and `rank` count hosts, as does the topology. Only a host's first rank talks to other
    hosts, and it passes what arrives on to the rest.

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
        """Over all the ranks, because their buffers differ."""
        return self._world.mean(values, None if among is None else among.repeat(self._per_host))
