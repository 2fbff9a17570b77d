"""One view as an ordinary network of fixed size, which is all that an algorithm sees."""

import time
from collections.abc import Mapping, Sequence
from typing import Literal, cast

import numpy as np
import torch
from torch import Tensor

from decentorch.comm.base import Channel, Communicator, Reduction, Stats
from decentorch.comm.open.connections import Connections, tree_around
from decentorch.comm.open.link import Verb
from decentorch.comm.open.views import Member, Position
from decentorch.comm.peer_channel import PeerChannel
from decentorch.comm.peer_router import PeerRouter
from decentorch.comm.router import Router
from decentorch.comm.transport import Transfer, Transport
from decentorch.errors import MismatchError
from decentorch.topology import Topology
from decentorch.topology.links import union
from decentorch.topology.weights import Kind

# For the models. A view's collectives and its handover take up to nine more.
MAX_LINKS = 32
# A reduction goes in pieces of this many numbers, which bounds its memory.
_PIECE = 2**19


class ViewGroup(Communicator):
    """Its operations raise `ViewChangedError` once the view has ended."""

    stacked = False

    def __init__(
        self, connections: Connections, nodes: Mapping[int, Member], topology: Topology
    ) -> None:
        own = next(node for node, member in nodes.items() if member == connections.own)
        self.size, self.nodes, self._connections = topology.size, range(own, own + 1), connections
        self._transport = _LinkTransport(connections, nodes, topology)

    def channel(self, topology: Topology, kind: Kind, like: Tensor, stats: Stats) -> Channel:
        return PeerChannel(topology, kind, like, stats, cast(Transport, self._transport), self.rank)

    def router(self, like: Tensor, stats: Stats) -> Router:
        return PeerRouter(like, stats, cast(Transport, self._transport))

    def all_reduce(self, values: Tensor, reduction: Reduction, stats: Stats | None = None) -> None:
        members = self._connections.view.members
        values.copy_(reduced(self._connections, "warm-up", members, values, reduction, (0, 0)))
        self._transport.collectives_done += 1

    def broadcast(self, values: Tensor) -> None:
        self.all_reduce(values if self.rank == 0 else values.zero_(), "sum")

    def gather_texts(self, texts: dict[str, str], activity: str) -> list[dict[str, str]]:
        return [texts]


def reduced(
    connections: Connections,
    purpose: str,
    members: Sequence[Member],
    values: Tensor,
    reduction: Reduction | Literal["mean"],
    position: Position,
) -> Tensor:
    """An all-reduce up and down a binary tree, into a new tensor. A mean is summed in float64."""
    parent, children = tree_around(connections.own, members)
    wide = dtype = values.dtype
    if reduction == "mean":
        wide, dtype = (torch.promote_types(dtype, each) for each in (torch.float64, torch.float32))
    label = torch.tensor([*position, values.numel(), wide.itemsize], device="cpu")
    their_label = torch.empty_like(label)
    for child in children:
        connections.move("recv", purpose, [child], their_label)
        if not torch.equal(label[:2], their_label[:2]):
            connections.fail()
        if not torch.equal(label, their_label):
            connections.cut()
            raise MismatchError(
                f"Rank {child.rank} averages {their_label[2]:,} numbers where rank "
                f"{connections.own.rank} has {label[2]:,}. Run the same code on every rank."
            )
    connections.move("send", purpose, parent, label)
    result = values.new_empty(values.shape, dtype=dtype)
    length = min(values.numel(), _PIECE)
    buffers = [torch.empty(length, dtype=each, device="cpu") for each in (wide, wide, dtype)]
    pieces = values.reshape(-1).split(_PIECE), result.view(-1).split(_PIECE)
    for own, out in zip(*pieces, strict=True):
        total, theirs, final = (each[: len(own)] for each in buffers)
        total.copy_(own)
        for child in children:
            connections.move("recv", purpose, [child], theirs)
            torch.maximum(total, theirs, out=total) if reduction == "max" else total.add_(theirs)
        connections.move("send", purpose, parent, total)
        connections.move("recv", purpose, parent, final)
        if not parent:
            final.copy_(total.div_(len(members)) if reduction == "mean" else total)
        connections.move("send", purpose, children, final)
        out.copy_(final)
    return result


class _LinkTransport:
    """What channels and routers need of a `Transport`, on a view's links.

    Where a schedule has too many distinct peers, a link serves only for a stretch of rounds.
    """

    sends = True

    def __init__(
        self, connections: Connections, nodes: Mapping[int, Member], topology: Topology
    ) -> None:
        self._connections, self._nodes = connections, nodes
        self._stretch, self._kept = _stretch_for(topology), 2
        if self._stretch:
            self._kept += -(-topology.max_delay // self._stretch)
        self._purposes: list[str] = []
        # The warm-up goes through the same rounds as the training after it.
        self.collectives_done = 0

    def wire_device(self, device: torch.device) -> torch.device:
        return torch.device("cpu")

    def new_buffer(self, like: Tensor) -> Tensor:
        return torch.empty(like.shape, dtype=like.dtype, device="cpu")

    def post(self, transfers: Sequence[Transfer]) -> None:
        if not transfers:
            return
        purpose = self._purpose_in(transfers[0].round)
        for each in transfers:
            verb: Verb = "send" if each.direction == "send" else "recv"
            each.work = self._connections.start(verb, purpose, self._nodes[each.peer], each.buffer)

    def wait(self, transfer: Transfer) -> float:
        started = time.perf_counter()
        if self._connections.is_cut:
            self._connections.fail()
        if transfer.work is not None:
            self._connections.finish(transfer.work)
        return time.perf_counter() - started

    def share(self, received: Tensor) -> None:
        """A node is one process here."""

    def _purpose_in(self, round: int) -> str:
        purpose = (
            f"data{self.collectives_done}-{max(round, 0) // self._stretch}"
            if self._stretch
            else "data"
        )
        if purpose not in self._purposes:
            self._purposes = kept = [*self._purposes, purpose][-self._kept :]
            self._connections.close_where(lambda name: name.startswith("data") and name not in kept)
        return purpose


def _stretch_for(topology: Topology) -> int:
    """The rounds that a link serves, or 0 for the whole view. It is the same on all ranks."""
    if topology.size <= MAX_LINKS + 1:
        return 0
    rounds = [topology.links(round) for round in topology.probed_rounds]

    def most_peers(graph_rounds: list) -> int:
        return int(np.max([degree for _, degree in union(graph_rounds).to_undirected().degree]))

    at_once = max(most_peers([links]) for links in rounds)
    if most_peers(rounds) <= (max(MAX_LINKS, at_once) if topology.periodic else MAX_LINKS // 2):
        return 0
    return max(MAX_LINKS // (2 * at_once), 1)
