"""Nodes of several ranks, which hold either copies of one model or its shards."""

from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from decentorch.comm import private_groups
from decentorch.comm.base import Communicator
from decentorch.comm.process_group import ProcessGroup
from decentorch.comm.transport import PeerTransport, Transfer


class NodeGroup(ProcessGroup):
    """A rank exchanges with its counterparts, which have its place in the other nodes.

    Args:
        ranks: Those that open their links together.
        within: The ranks of this rank's node. None stands for this one alone.
        counterparts: `ranks`, split by their place in their node. By default all have the same.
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
        return Relayed(links, self.within) if self.within and self.shares_gradients else links


class Within(ProcessGroup):
    """The ranks of one node."""

    def _finish_piece(self, piece: Tensor) -> None:
        """Their links are fast, and every step uses them, so the host does not wait."""


class _Shards(Within):
    def member(self, index: int) -> str:
        return f"shard {index}"


class Relayed(PeerTransport):
    """A node's first rank makes the transfers, and each that it receives is shared when due."""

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
