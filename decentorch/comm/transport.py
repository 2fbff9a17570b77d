"""All calls into torch.distributed that move data. Each has a timeout."""

from __future__ import annotations

import os
import time
import weakref
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from datetime import timedelta
from multiprocessing.util import Finalize
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed import distributed_c10d as c10d

from decentorch._torch import group_timeout, unprofiled
from decentorch.comm.base import Reduction, Stats
from decentorch.errors import PeerError, UsageError

_CPU = torch.device("cpu")

# For each group, the work that nobody has waited for yet.
_unfinished: weakref.WeakKeyDictionary[dist.ProcessGroup, set[_Work]] = weakref.WeakKeyDictionary()


@dataclass(eq=False)
class Transfer:
    """One message on its way to or from a peer.

    Attributes:
        is_copy: Set by `post` if another transfer uploads the same bytes, so this one sends none.
    """

    direction: Literal["send", "receive"]
    peer: int
    round: int
    buffer: Tensor
    work: Any = None
    is_copy: bool = False


class PeerTransport(ABC):
    """The point-to-point interface under channels and routers. Messages are matched by order.

    Attributes:
        sends: Whether this rank sends what it posts. If not, its node's first rank does.
        fans_out: Whether all ranks reach each other, and a server may copy a message to several.
    """

    sends, fans_out = True, False

    @abstractmethod
    def wire_device(self, device: torch.device) -> torch.device:
        """Return the device that a tensor on `device` must be moved to in order to be sent."""

    @abstractmethod
    def new_buffer(self, like: Tensor) -> Tensor: ...

    @abstractmethod
    def post(self, transfers: Sequence[Transfer]) -> None:
        """Start the transfers. Their buffers must not be touched before `wait`."""

    @abstractmethod
    def wait(self, transfer: Transfer) -> float:
        """Block until the transfer is done, and return the seconds that took."""

    def share(self, received: Tensor) -> None:  # noqa: B027
        """Broadcast a received message within the node, if only its first rank receives."""

    def bytes_of(self, posted: Sequence[Transfer]) -> int:
        """Return the payload bytes that this rank sends for these transfers."""
        leaving = (each for each in posted if each.direction == "send" and not each.is_copy)
        return sum(each.buffer.nbytes for each in leaving) * self.sends


class _Work:
    """A set of `dist.Work` handles, each of which is waited for at most once.

    A second wait on a gloo transfer would block for a message that never comes.
    """

    def __init__(
        self, handles: Sequence[dist.Work], timeout: timedelta | None, unfinished: set[_Work]
    ) -> None:
        self._handles, self._timeout, self._unfinished = list(handles), timeout, unfinished
        self.is_on_gpu = timeout is None
        # Stored rather than raised, so the buffer's owner sees it even if another caller waits.
        self.failure: str | None = None
        unfinished.add(self)

    def wait(self) -> None:
        try:
            while self._handles:
                handle = self._handles.pop()
                if self._timeout is None:
                    handle.wait()
                else:
                    handle.wait(self._timeout)
        except RuntimeError as error:
            self.failure = str(error)
        self.forget()

    def forget(self) -> None:
        self._handles.clear()
        self._unfinished.discard(self)


class Transport(PeerTransport):
    """A transport over a process group, within NCCL's rules: no tags, one ordered batch a round.

    It refers to the group weakly. A group holds the store, and a store that outlived
    `destroy_process_group` would give stale addresses to the next `init_process_group`.
    """

    def __init__(self, group: dist.ProcessGroup, timeout: float) -> None:
        self._group, self._rank = weakref.ref(group), group.rank()
        self.timeout = timeout
        self._backends = backends_of(group)
        self._connected: set[torch.device] = set()
        if group not in _unfinished:
            _unfinished[group] = set()
            weakref.finalize(group, _release, _unfinished[group]).atexit = False
        self._unfinished = _unfinished[group]

    @property
    def _timeout(self) -> timedelta:
        return timedelta(seconds=self.timeout)

    @property
    def live_group(self) -> dist.ProcessGroup | None:
        """The process group, or None once it is destroyed, even if the user still holds it."""
        if (group := self._group()) is not None and dist.is_initialized():
            with suppress(ValueError):
                dist.get_backend(group)
                return group
        return None

    @property
    def group(self) -> dist.ProcessGroup:
        if (group := self.live_group) is None:
            raise UsageError(
                "The process group has been destroyed, or the optimizer closed. "
                "Do that after the last step."
            )
        return group

    def backend_for(self, device: torch.device) -> str:
        return self._backends.get(device.type) or self._backends.get("cpu") or "nccl"

    def wire_device(self, device: torch.device) -> torch.device:
        """Return the device to send from: the CPU under gloo, and a GPU under NCCL."""
        if self._backends.get(device.type, "gloo") != "gloo":
            return device
        return _CPU if "cpu" in self._backends else _own_gpu()

    def new_buffer(self, like: Tensor) -> Tensor:
        wire = self.wire_device(like.device)
        pinned = like.is_cuda and wire.type == "cpu"
        return torch.empty(like.shape, dtype=like.dtype, device=wire, pin_memory=pinned)

    def connect(self, device: torch.device) -> None:
        """Initialize the backend for `device` with one all-reduce. All ranks must call it.

        A group's first NCCL call must involve all its ranks, which a neighbor exchange may not.
        """
        wire = self.wire_device(device)
        if wire not in self._connected:
            if wire.type == "cuda":
                torch.cuda.set_device(wire)
            self.all_reduce(torch.zeros(1, device=wire), "sum")
            self._connected.add(wire)

    def post(self, transfers: Sequence[Transfer]) -> None:
        if not transfers:
            return
        group, wire = self.group, transfers[0].buffer.device
        operations = [
            dist.P2POp(
                dist.isend if transfer.direction == "send" else dist.irecv,
                transfer.buffer,
                group=group,
                group_peer=transfer.peer,
            )
            for transfer in transfers
        ]
        try:
            with unprofiled() if wire.type == "cpu" else self._turn_on(wire):
                handles = dist.batch_isend_irecv(operations)
        except RuntimeError as error:
            peers = " or ".join(map(str, sorted({transfer.peer for transfer in transfers})))
            whom = f"rank {peers} in round {transfers[0].round}"
            raise self._lost(whom, str(error), wire) from error
        # With a timeout, an NCCL wait would block the host. Its watchdog enforces one instead.
        timeout = self._timeout if wire.type == "cpu" else None
        # gloo gives a handle for each transfer, NCCL one for the whole batch.
        if len(handles) == len(transfers):
            works = [_Work([handle], timeout, self._unfinished) for handle in handles]
        else:
            works = [_Work(handles, timeout, self._unfinished)] * len(transfers)
        for transfer, work in zip(transfers, works, strict=True):
            transfer.work = work

    def wait(self, transfer: Transfer) -> float:
        if transfer.work is None:  # It was loaded from a checkpoint, or another rank sends it.
            return 0.0
        started = time.perf_counter()
        transfer.work.wait()
        if transfer.work.failure is not None:
            whom = f"rank {transfer.peer} in round {transfer.round}"
            raise self._lost(whom, transfer.work.failure, transfer.buffer.device)
        return time.perf_counter() - started

    def finish(self) -> None:
        """Wait for all pending transfers on this group. Their channels raise any failures later."""
        for work in list(self._unfinished):
            work.wait()

    def all_reduce(self, tensor: Tensor, reduction: Reduction) -> None:
        options = c10d.AllreduceOptions()
        options.reduceOp = dist.ReduceOp(
            dist.ReduceOp.SUM if reduction == "sum" else dist.ReduceOp.MAX
        )
        self._in_place(self.group.allreduce, tensor, options, "an all-reduce")

    def broadcast(self, tensor: Tensor) -> None:
        options = c10d.BroadcastOptions()
        options.rootRank = 0
        self._in_place(self.group.broadcast, tensor, options, "a broadcast")

    def all_gather(self, tensor: Tensor, activity: str) -> list[Tensor]:
        staged = tensor.to(self.wire_device(tensor.device))
        gathered = [torch.empty_like(staged) for _ in range(self.group.size())]
        options = c10d.AllgatherOptions()
        self._collective(self.group.allgather, [[gathered], [staged]], options, activity)
        return [each.to(tensor.device) for each in gathered]

    def _in_place(self, call: Callable, tensor: Tensor, options: Any, name: str) -> None:
        staged = tensor.to(self.wire_device(tensor.device)).contiguous()
        real = torch.view_as_real(staged) if staged.is_complex() else staged
        self._collective(call, [[real]], options, f"waiting in {name}")
        if staged is not tensor:
            tensor.copy_(staged)

    def _collective(self, call: Callable, tensors: list, options: Any, activity: str) -> None:
        # A timeout on the wait alone would leave gloo's thread blocked, and the exit would hang.
        options.timeout, wire = self._timeout, tensors[-1][0].device
        try:
            with nullcontext() if wire.type == "cpu" else self._turn_on(wire):
                call(*tensors, options).wait()
        except RuntimeError as error:
            raise self._lost(f"another rank while {activity}", str(error), wire) from error

    def _turn_on(self, gpu: torch.device) -> AbstractContextManager[None]:
        """Wait for the other NCCL groups' work, and return a context that sets our timeout.

        Two NCCL groups that run at once can deadlock. NCCL also ignores the timeout of a single
        call, and reads the group's.
        """
        for unfinished in _unfinished.values():
            if unfinished is not self._unfinished:
                for work in [each for each in unfinished if each.is_on_gpu]:
                    work.wait()
        return group_timeout(self.group, gpu, self._timeout)

    def _lost(self, whom: str, text: str, wire: torch.device) -> PeerError:
        if wire.type != "cpu":  # An NCCL error may well be local, so quote it and blame no peer.
            return PeerError(
                f"Rank {self._rank} could not exchange with {whom}. Run with NCCL_DEBUG=WARN for "
                f"more, and look for the first error in the ranks' logs. torch says: {text}"
            )
        if "timed out" in text.lower():
            return PeerError(
                f"Rank {self._rank} got no answer from {whom}, after "
                f"{self.timeout:g} s. That rank has stalled, or is waiting for "
                "one that has. Check that all ranks take the same number of steps and enter "
                "opt.averaged together. If it is only slow, raise the timeout: "
                "dt.ProcessGroup(timeout=...), or --timeout for the trainer."
            )
        return PeerError(
            f"Rank {self._rank} lost its connection to {whom}. That rank has probably crashed, "
            "finished early or given up on another: look for the first error in the ranks' logs, "
            f"and check that all ranks take the same number of steps. {torch_says(text)}"
        )


class InTransit:
    """Transfers that have been posted, in groups that are waited for together."""

    def __init__(self, transport: PeerTransport, stats: Stats) -> None:
        self._transport, self._stats = transport, stats
        self._groups: dict[int, list[Transfer]] = defaultdict(list)
        # Exiting with a transfer pending makes the peer fail. Unlike atexit, Finalize also runs in
        # a rank that was forked, and not in the data loader workers that a rank forks.
        Finalize(self, _drain_quietly, (transport, self._groups), exitpriority=1)

    def add(self, group: int, *transfers: Transfer) -> None:
        self._groups[group] += transfers

    def collect(self, group: int) -> list[Transfer]:
        self._wait(group)
        return self._groups.pop(group)

    def drain(self) -> None:
        for group in self._groups:
            self._wait(group)

    def arrivals(self) -> list[tuple[int, Transfer]]:
        """Wait for all transfers, and return (group, transfer) for each uncollected receive."""
        self.drain()
        pairs = ((group, each) for group, listed in self._groups.items() for each in listed)
        return [(group, each) for group, each in pairs if each.direction == "receive"]

    def _wait(self, group: int) -> None:
        for transfer in self._groups[group]:
            self._stats.wait_seconds += self._transport.wait(transfer)


def backends_of(group: dist.ProcessGroup) -> dict[str, str]:
    """Return the group's backend for each device type."""
    return dict(pair.split(":") for pair in dist.get_backend_config(group).split(","))


def torch_says(error: object) -> str:
    """Quote the first line of torch's error message, without the stack trace that may follow."""
    return "torch says: " + str(error).strip().partition("\n")[0]


def _own_gpu() -> torch.device:
    """Return the GPU through which CPU tensors are sent if a group has only NCCL."""
    if (bound := getattr(dist.group.WORLD, "bound_device_id", None)) is not None:
        return bound
    current, local_rank = torch.cuda.current_device(), os.environ.get("LOCAL_RANK", "")
    # Until a device is set, GPU 0 is current on every rank. In that case use LOCAL_RANK.
    has_another = local_rank.isdigit() and 0 < int(local_rank) < torch.cuda.device_count()
    if current == 0 and has_another and not torch.cuda.memory_allocated(0):
        return torch.device("cuda", int(local_rank))
    return torch.device("cuda", current)


def _release(unfinished: set[_Work]) -> None:
    """Drop a destroyed group's work handles, which would keep its store alive."""
    for work in list(unfinished):
        if work.is_on_gpu:  # Destroying an NCCL group has completed its work.
            work.forget()
        else:
            work.wait()


def _drain_quietly(transport: PeerTransport, groups: dict[int, list[Transfer]]) -> None:
    # Nobody will use these messages, so it is not an error if the peer has already exited.
    for transfers in groups.values():
        for transfer in transfers:
            with suppress(PeerError):
                transport.wait(transfer)
