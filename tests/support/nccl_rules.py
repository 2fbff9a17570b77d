"""A layer over gloo that holds its callers to NCCL's stricter rules.

`install` checks each call as it is made and records it. `check` then replays all ranks' records
as NCCL would run them: a rank's calls one after another, and messages matched by order alone.
The rules that concern GPUs are in `stand_in_nccl`, which goes on top of this.
"""

import weakref
import zlib
from collections import Counter, defaultdict

import torch
import torch.distributed as dist

# This rank's calls: ("collective", name, count, dtype) or ("batch", [(verb, peer, count, dtype)]).
calls = []
# Whether a batch returns one handle for all its transfers, as NCCL's does.
coalesce = False
_batching = False
_groups_with_a_collective = weakref.WeakSet()


class _Call(tuple):
    """Also knows its `group`, as a name and the ranks in it."""


def record(group, *call):
    calls.append(call := _Call(call))
    call.group = group.group_name, tuple(dist.get_process_group_ranks(group))


class _Handle:
    """Fails if a buffer was written to between its posting and the wait."""

    def __init__(self, pairs):
        # Not the operations themselves, which would keep their group alive.
        self._parts = [
            (work, op.tensor, _checksum(op.tensor) if op.op is dist.isend else None)
            for work, op in pairs
        ]

    def wait(self, *timeout):
        for work, tensor, posted in self._parts:
            work.wait(*timeout)
            if posted is not None:
                assert _checksum(tensor) == posted, "a message was modified while being sent"


def _checksum(tensor):
    return zlib.crc32(tensor.view(torch.uint8).cpu().numpy())


def install():
    real_batch = dist.batch_isend_irecv

    def batch(ops):
        global _batching
        assert ops, "an empty batch"
        assert ops[0].group in _groups_with_a_collective, (
            "a group's first call must involve all its ranks"
        )
        for op in ops:
            assert op.tag == 0, "NCCL has no tags"
            assert op.tensor.is_contiguous(), "a message must be contiguous"
            assert op.peer not in (None, dist.get_rank()), "a message needs one other rank"
        verbs = {dist.isend: "send", dist.irecv: "receive"}
        moves = [(verbs[op.op], op.peer, op.tensor.numel(), op.tensor.dtype) for op in ops]
        record(ops[0].group, "batch", moves)
        _batching = True
        try:
            pairs = list(zip(real_batch(ops), ops, strict=False))
        finally:
            _batching = False
        return [_Handle(pairs)] if coalesce else [_Handle([pair]) for pair in pairs]

    dist.batch_isend_irecv = batch
    for name in ("send", "recv", "recv_anysource"):
        _intercept(name, _check_batched)
    for name in ("allreduce", "broadcast", "allgather", "barrier", "reduce", "gather", "scatter"):
        _intercept(name, _record_collective)


def _intercept(name, observe):
    real = getattr(dist.ProcessGroup, name)

    def method(group, *args, **options):
        observe(name, group, args)
        return real(group, *args, **options)

    setattr(dist.ProcessGroup, name, method)


def _check_batched(name, group, args):
    assert _batching, f"{name} outside batch_isend_irecv"


def _record_collective(name, group, args):
    _groups_with_a_collective.add(group)
    args = args[:1] if name == "scatter" else args  # Only its root has inputs.
    tensors = next((arg for arg in reversed(args) if isinstance(arg, list)), [torch.empty(0)])
    assert tensors[0].is_contiguous(), "a collective's tensor must be contiguous"
    record(group, "collective", name, tensors[0].numel(), tensors[0].dtype)


def check(calls_by_rank):
    _check_messages_match(calls_by_rank)
    _check_no_deadlock(calls_by_rank)


def _check_messages_match(calls_by_rank):
    streams = {"send": defaultdict(list), "receive": defaultdict(list)}
    for rank, own in enumerate(calls_by_rank):
        for call in (call for call in own if call[0] == "batch"):
            for verb, peer, *message in call[1]:
                link = (rank, peer) if verb == "send" else (peer, rank)
                streams[verb][link].append((*message, getattr(call, "group", None)))
    assert streams["send"] == streams["receive"], (
        "sends and receives differ in order, size, type or group"
    )


def _check_no_deadlock(calls_by_rank):
    """A call ends once its partners have been started, and only then does the next one start."""
    position = [0] * len(calls_by_rank)
    started = Counter()

    def current(rank):
        own = calls_by_rank[rank]
        return own[position[rank]] if position[rank] < len(own) else ("done",)

    def start(rank):
        if current(rank)[0] == "batch":
            started.update((verb, rank, peer) for verb, peer, *_ in current(rank)[1])

    def is_matched(rank):
        opposite = {"send": "receive", "receive": "send"}
        return current(rank)[0] == "batch" and all(
            started[opposite[verb], peer, rank] >= started[verb, rank, peer]
            for verb, peer, *_ in current(rank)[1]
        )

    def has_met(rank):
        group = getattr(current(rank), "group", None)
        return current(rank)[0] == "collective" and all(
            (current(other), getattr(current(other), "group", None)) == (current(rank), group)
            for other in (group[1] if group else everyone)
        )

    everyone = range(len(calls_by_rank))
    for rank in everyone:
        start(rank)
    while any(current(rank) != ("done",) for rank in everyone):
        finished = [rank for rank in everyone if has_met(rank) or is_matched(rank)]
        assert finished, f"NCCL would deadlock at {[current(rank) for rank in everyone]}"
        for rank in finished:
            position[rank] += 1
            start(rank)
