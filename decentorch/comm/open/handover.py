"""A peer's state on its way to those that join: JSON and raw numbers, never a pickle."""

import json
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from decentorch.comm.open.connections import Connections, tree_around
from decentorch.comm.open.views import Member
from decentorch.errors import PeerError

_PURPOSE = "handover"
_MAX_HEADER_BYTES = 2**24
_DTYPES = {str(each): each for each in vars(torch).values() if isinstance(each, torch.dtype)}


class Snapshot(NamedTuple):
    header: dict[str, Any]
    tensors: list[Tensor]


def broadcast_snapshot(
    connections: Connections,
    snapshot: Snapshot | None,
    most_bytes: int,
    participants: list[Member] | None = None,
) -> Snapshot:
    """The first participant passes `snapshot`. The others pass None, and get it down a tree.

    By default they are the view's source and its receivers.
    """
    if participants is None:
        view = connections.view
        members = sorted(view.members, key=lambda member: member.token != view.source)
        participants = [each for each in members if each.token in (view.source, *view.receivers)]
    parent, children = tree_around(connections.own, participants)

    def relay(buffer: Tensor) -> Tensor:
        connections.move("recv", _PURPOSE, parent, buffer)
        connections.move("send", _PURPOSE, children, buffer)
        return buffer

    if snapshot is not None:
        layout = [[str(each.dtype), each.shape] for each in snapshot.tensors]
        text = bytearray(json.dumps([snapshot.header, layout]).encode())
        relay(torch.tensor([len(text)], device="cpu"))
        relay(torch.frombuffer(text, dtype=torch.uint8))
        for tensor in snapshot.tensors:
            relay(tensor.detach().cpu().contiguous())
        return snapshot

    length = int(relay(torch.zeros(1, dtype=torch.int64, device="cpu")))
    if not 0 < length <= _MAX_HEADER_BYTES:
        raise _refusal(f"a description of {length:,} bytes")
    text = bytearray(length)
    relay(torch.frombuffer(text, dtype=torch.uint8))
    header, shapes = parse_layout(text, most_bytes)
    return Snapshot(
        header, [relay(torch.empty(s, dtype=dtype, device="cpu")) for dtype, s in shapes]
    )


def parse_layout(
    text: bytearray, most_bytes: int
) -> tuple[dict[str, Any], list[tuple[torch.dtype, list[int]]]]:
    try:
        header, layout = json.loads(text)
        shapes = [(_DTYPES[name], [int(size) for size in shape]) for name, shape in layout]
        header = dict(header)
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise _refusal("a description that cannot be read") from error
    total = sum(dtype.itemsize * math.prod(map(abs, shape)) for dtype, shape in shapes)
    if total > most_bytes or any(size < 0 for _, shape in shapes for size in shape):
        raise _refusal(f"{total:,} bytes of state, where the model allows for {most_bytes:,}")
    return header, shapes


def _refusal(what: str) -> PeerError:
    return PeerError(f"A peer offered {what}. Check that all ranks run the same release.")
