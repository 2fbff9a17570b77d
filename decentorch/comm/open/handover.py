"""Sending a state snapshot to joining ranks, as JSON and raw tensor bytes, never as a pickle."""

import hashlib
import json
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from decentorch.comm.open.member_links import MemberLinks, Purpose, memory_of, tree_around
from decentorch.comm.open.status import Member
from decentorch.errors import PeerError
from decentorch.sockets.frames import MALFORMED, as_count

_MAX_HEADER_BYTES, _MOST_DIMENSIONS = 2**24, 64
DTYPES = {
    str(each): each
    for each in vars(torch).values()
    if isinstance(each, torch.dtype) and not any(w in str(each) for w in ("qint", "quint", "bits"))
}
# A tensor's dtype, shape and digest.
_Layout = list[tuple[torch.dtype, list[int], str]]


class Snapshot(NamedTuple):
    """A state snapshot: a JSON header and a list of tensors.

    The header's "frozen" and "inner" list the indices of the frozen tensors and of the inner
    optimizer's state. The other tensors are the model being trained.
    """

    header: dict[str, Any]
    tensors: list[Tensor]


def copied(snapshot: Snapshot, dtype_of: Callable[[Tensor], torch.dtype] | None = None) -> Snapshot:
    """Return a CPU copy that later steps cannot change. Frozen tensors are shared, not copied."""
    frozen, tensors = set(snapshot.header["frozen"]), list(snapshot.tensors)
    for index, each in enumerate(tensors):
        if index not in frozen:
            dtype = dtype_of(each) if dtype_of else each.dtype
            tensors[index] = torch.empty(each.shape, dtype=dtype, device="cpu").copy_(each.detach())
    return Snapshot(snapshot.header, tensors)


def broadcast(
    links: MemberLinks, participants: Sequence[Member], own: Snapshot, most: int
) -> Snapshot:
    """Broadcast the first participant's snapshot down a binary tree, and return it."""
    parent, children = tree_around(links.own, participants)
    snapshot = receive(links, parent[0], own.tensors, most) if parent else own
    if children:
        send(links, children, snapshot)
    return snapshot


def send(
    links: MemberLinks, peers: Sequence[Member], snapshot: Snapshot, compare: bool = True
) -> None:
    """Send a snapshot. With `compare`, each peer gets only the tensors that differ from its own."""
    tensors = snapshot.tensors
    layout = [[str(each.dtype), each.shape, _digest(each) if compare else ""] for each in tensors]
    text = bytearray(json.dumps([snapshot.header, layout]).encode())
    links.send(Purpose.HANDOVER, peers, torch.tensor([len(text)], device="cpu"))
    links.send(Purpose.HANDOVER, peers, torch.frombuffer(text, dtype=torch.uint8))
    wishes = {peer: torch.ones(len(tensors), dtype=torch.uint8, device="cpu") for peer in peers}
    for peer in peers if compare else []:
        links.receive(Purpose.HANDOVER, peer, wishes[peer])
    for index, tensor in enumerate(tensors):
        if wanting := [peer for peer in peers if wishes[peer][index]]:
            links.send(Purpose.HANDOVER, wanting, _on_host(tensor))


def receive(
    links: MemberLinks, peer: Member, own: Sequence[Tensor] | None, most_bytes: int
) -> Snapshot:
    """Receive a snapshot from `send`. `own` must be None if the sender does not compare."""

    def received(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        return links.receive(Purpose.HANDOVER, peer, torch.empty(shape, dtype=dtype, device="cpu"))

    if not 0 < (length := int(received([1], torch.int64))) <= _MAX_HEADER_BYTES:
        raise _refusal(f"a description of {length:,} bytes")
    header, layout = parse_layout(received([length], torch.uint8).numpy().tobytes(), most_bytes)
    equal = {
        index: tensor
        for index, (tensor, (dtype, shape, digest)) in enumerate(
            zip(own or [], layout, strict=False)
        )
        if (tensor.dtype, [*tensor.shape]) == (dtype, shape) and _digest(tensor) == digest
    }
    if own is not None:
        wishes = [index not in equal for index in range(len(layout))]
        links.send(Purpose.HANDOVER, [peer], torch.tensor(wishes, dtype=torch.uint8, device="cpu"))
    tensors, frozen = [], header.get("frozen", [])
    for index, (dtype, shape, _) in enumerate(layout):
        if index not in equal:
            tensors.append(received(shape, dtype))
        else:
            tensors.append(equal[index] if index in frozen else _on_host(equal[index]).clone())
    return Snapshot(header, tensors)


def parse_layout(text: bytes, most_bytes: int) -> tuple[dict[str, Any], _Layout]:
    try:
        header, listed = json.loads(text)
        header = dict(header)
        layout = [(DTYPES[name], [*map(as_count, shape)], str(sha)) for name, shape, sha in listed]
        for role in {"frozen", "inner"} & header.keys():
            header[role] = [*map(as_count, header[role])]
        if any(len(shape) > _MOST_DIMENSIONS for _, shape, _ in layout):
            raise ValueError("too many dimensions")
    except MALFORMED as error:
        raise _refusal("a description that cannot be read") from error
    # Count an empty dimension as 1, or the others could be large enough to overflow the strides.
    total = sum(dtype.itemsize * math.prod(filter(None, shape)) for dtype, shape, _ in layout)
    if total > most_bytes:
        raise _refusal(f"{total:,} bytes of state, where the model allows for {most_bytes:,}")
    return header, layout


def _on_host(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().contiguous()


def _digest(tensor: Tensor) -> str:
    return hashlib.sha256(memory_of(_on_host(tensor))).hexdigest()[:32]


def _refusal(what: str) -> PeerError:
    return PeerError(f"A peer offered {what}. Check that all ranks run the same release.")
