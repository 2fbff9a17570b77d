"""One view as an ordinary network of fixed size, which is all that an algorithm sees."""

import time
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Literal

import torch
from torch import Tensor

from decentorch.comm.base import Channel, Communicator, Reduction, Stats
from decentorch.comm.open.member_links import MemberLinks, Purpose, tree_around
from decentorch.comm.open.status import Member, Position
from decentorch.comm.point_to_point import PeerChannel, PeerRouter
from decentorch.comm.router import Router
from decentorch.comm.transport import PeerTransport, Transfer
from decentorch.errors import MismatchError
from decentorch.topology import Topology
from decentorch.topology.weights import Kind

# The elements in one piece of a reduction. Larger pieces need fewer calls, but more memory.
_PIECE = 2**19


class ViewGroup(Communicator):
    """The communicator of one view. Its operations raise `ViewChangedError` once the view ends."""

    stacked = False

    def __init__(
        self, links: MemberLinks, nodes: Mapping[int, Member], size: int, fans_out: bool
    ) -> None:
        own = next(node for node, member in nodes.items() if member == links.own)
        self.size, self.nodes, self._links = size, range(own, own + 1), links
        self._transport = _ViewTransport(links, nodes, fans_out)
        self.live = [nodes[node].rank if node in nodes else node for node in range(size)]

    def channel(self, topology: Topology, kind: Kind, like: Tensor, stats: Stats) -> Channel:
        return PeerChannel(topology, kind, like, stats, self._transport, self.rank)

    def router(self, like: Tensor, stats: Stats) -> Router:
        return PeerRouter(like, stats, self._transport)

    def all_reduce(self, values: Tensor, reduction: Reduction, stats: Stats | None = None) -> None:
        links, purpose = self._links, Purpose.STEP_COLLECTIVES
        values.copy_(reduced(links, purpose, links.members, values, reduction, (0, 0), stats))

    def broadcast(self, values: Tensor) -> None:
        self.all_reduce(values if self.rank == 0 else values.zero_(), "sum")

    def gather_texts(self, texts: dict[str, str], activity: str) -> list[dict[str, str]]:
        return [texts]


def reduced(
    links: MemberLinks,
    purpose: Purpose,
    members: Sequence[Member],
    values: Tensor,
    reduction: Reduction | Literal["mean"],
    position: Position,
    stats: Stats | None = None,
) -> Tensor:
    """All-reduce `values` over a binary tree, into a new tensor. All `members` must call it."""
    started, sent = time.perf_counter(), links.bytes_sent
    parent, children = tree_around(links.own, members)
    dtype, scale = values.dtype, 1.0
    if reduction == "mean":  # Scaling by a power of two is exact, and the sum cannot overflow.
        dtype, scale = torch.promote_types(dtype, torch.float32), 0.5 ** len(members).bit_length()
    label = torch.tensor([*position, values.numel(), zlib.crc32(str(dtype).encode())], device="cpu")
    for child in children:
        their_label = links.receive(purpose, child, torch.empty_like(label))
        if not torch.equal(label[:2], their_label[:2]):
            links.fail()
        if not torch.equal(label, their_label):
            links.cut()
            raise MismatchError(
                f"Rank {child.rank} averages {their_label[2]:,} numbers where rank "
                f"{links.own.rank} has {label[2]:,}. All ranks must average tensors of the same "
                "size and dtype, in the same order. Look for a metric, a buffer or a call that "
                "only some ranks have."
            )
    links.send(purpose, parent, label)
    result = values.new_empty(values.shape, dtype=dtype)
    length = min(values.numel(), _PIECE)
    buffers = torch.empty(2, length, dtype=dtype, device="cpu")
    outs = result.view(-1).split(_PIECE)
    # All pieces go up the tree before any comes down, so that none waits for a round trip.
    for own, out in zip(values.reshape(-1).split(_PIECE), outs, strict=True):
        total, theirs = buffers[:, : len(own)]
        total.copy_(own)
        if reduction == "mean":
            total.mul_(scale)
        for child in children:
            links.receive(purpose, child, theirs)
            torch.maximum(total, theirs, out=total) if reduction == "max" else total.add_(theirs)
        if parent:
            links.send(purpose, parent, total)
        else:
            out.copy_(total.div_(scale * len(members)) if reduction == "mean" else total)
    for out in outs:
        total = buffers[0, : len(out)]
        if parent:
            out.copy_(links.receive(purpose, parent[0], total))
        elif children:
            total.copy_(out)
        links.send(purpose, children, total)
    if stats is not None:
        stats.wait_seconds += time.perf_counter() - started
        stats.bytes_sent += links.bytes_sent - sent
    return result


class _ViewTransport(PeerTransport):
    def __init__(self, links: MemberLinks, nodes: Mapping[int, Member], fans_out: bool) -> None:
        self._links, self._nodes, self.fans_out = links, nodes, fans_out

    def wire_device(self, device: torch.device) -> torch.device:
        return torch.device("cpu")

    def new_buffer(self, like: Tensor) -> Tensor:
        return torch.empty(like.shape, dtype=like.dtype, device="cpu")

    def post(self, transfers: Sequence[Transfer]) -> None:
        links, nodes = self._links, self._nodes
        if links.is_cut:
            links.fail()
        by_buffer: dict[int, list[Transfer]] = defaultdict(list)
        for each in transfers:
            if each.direction == "send":
                by_buffer[id(each.buffer)].append(each)
            else:
                each.work = links.start_receive(Purpose.STEPS, nodes[each.peer], each.buffer)
        for alike in by_buffer.values():
            peers, waiting = [nodes[each.peer] for each in alike], iter(alike)
            for batch in links.batches(peers):
                work = links.start_send(Purpose.STEPS, batch, alike[0].buffer)
                for index, each in zip(range(len(batch)), waiting, strict=False):
                    each.work, each.is_copy = work, index > 0

    def wait(self, transfer: Transfer) -> float:
        started = time.perf_counter()
        if self._links.is_cut:
            self._links.fail()
        if transfer.work is not None:
            self._links.finish(transfer.work)
        return time.perf_counter() - started
