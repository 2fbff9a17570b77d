"""The only calls into torch.distributed that move data, each with a deadline."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from datetime import timedelta
from multiprocessing.util import Finalize
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed import distributed_c10d as c10d

from decentorch._torch import unprofiled
from decentorch.comm.base import Reduction, Stats
from decentorch.errors import PeerError, UsageError


@dataclass(eq=False)
class Transfer:
    """One message on its way to or from a peer."""

    direction: Literal["send", "receive"]
    peer: int
    round: int
    buffer: Tensor
    work: Any = None


class _Work:
    """Waits once only: a second wait on a gloo transfer blocks for a message that never comes."""

    def __init__(self, handles: Sequence[dist.Work]) -> None:
        self._handles = list(handles)

    def wait(self, timeout: timedelta | None) -> None:
        while self._handles:
            handle = self._handles.pop()
            if timeout is None:
                handle.wait()
            else:
                handle.wait(timeout)


class Transport:
    """A process group, used within NCCL's rules: no tags, and one ordered batch a round."""

    # Whether what is posted here really leaves this rank.
    sends = True

    def __init__(self, group: dist.ProcessGroup, timeout: float) -> None:
        self._group = group
        self.timeout = timeout
        self._timeout = timedelta(seconds=timeout)
        self._backends = dict(pair.split(":") for pair in dist.get_backend_config(group).split(","))
        self._connected: set[torch.device] = set()

    def wire_device(self, device: torch.device) -> torch.device:
        """Where a tensor must be to travel: gloo sends from the CPU only, NCCL from a GPU."""
        if self._backends.get(device.type, "gloo") != "gloo":
            return device
        if "cpu" in self._backends:
            return torch.device("cpu")
        return torch.device("cuda", torch.cuda.current_device())

    def new_buffer(self, like: Tensor) -> Tensor:
        wire = self.wire_device(like.device)
        pinned = like.is_cuda and wire.type == "cpu"
        return torch.empty(like.shape, dtype=like.dtype, device=wire, pin_memory=pinned)

    def connect(self, device: torch.device) -> None:
        """A group's first NCCL call must involve all its ranks, which an exchange may not."""
        wire = self.wire_device(device)
        if wire not in self._connected:
            if wire.type == "cuda":
                torch.cuda.set_device(wire)
            self.all_reduce(torch.zeros(1, device=wire), "sum")
            self._connected.add(wire)

    def post(self, transfers: Sequence[Transfer]) -> None:
        if not transfers:
            return
        if not dist.is_initialized():
            raise UsageError("The process group has been destroyed. Do that after the last step.")
        operations = [
            dist.P2POp(
                dist.isend if transfer.direction == "send" else dist.irecv,
                transfer.buffer,
                group=self._group,
                group_peer=transfer.peer,
            )
            for transfer in transfers
        ]
        try:
            with unprofiled() if transfers[0].buffer.is_cpu else nullcontext():
                handles = dist.batch_isend_irecv(operations)
        except RuntimeError as error:
            peers = " or ".join(map(str, sorted({transfer.peer for transfer in transfers})))
            raise self._lost(f"rank {peers} in round {transfers[0].round}", error) from error
        # gloo gives a handle for each transfer, NCCL one for the whole batch.
        shared = _Work(handles)
        for index, transfer in enumerate(transfers):
            transfer.work = _Work([handles[index]]) if len(handles) == len(transfers) else shared

    def wait(self, transfer: Transfer) -> float:
        """Block until the transfer is done, and return the seconds that took."""
        if transfer.work is None:  # It came out of a checkpoint, or another rank makes it.
            return 0.0
        started = time.perf_counter()
        try:
            transfer.work.wait(self._host_timeout(transfer.buffer))
        except RuntimeError as error:
            raise self._lost(f"rank {transfer.peer} in round {transfer.round}", error) from error
        return time.perf_counter() - started

    def share(self, received: Tensor) -> None:
        """Where a node has several ranks, give all of them a message that is due."""

    def all_reduce(self, tensor: Tensor, reduction: Reduction) -> None:
        options = c10d.AllreduceOptions()
        options.reduceOp = dist.ReduceOp(
            dist.ReduceOp.SUM if reduction == "sum" else dist.ReduceOp.MAX
        )
        self._in_place(self._group.allreduce, tensor, options, "an all-reduce")

    def broadcast(self, tensor: Tensor) -> None:
        options = c10d.BroadcastOptions()
        options.rootRank = 0
        self._in_place(self._group.broadcast, tensor, options, "a broadcast")

    def all_gather(self, tensor: Tensor, activity: str) -> list[Tensor]:
        staged = tensor.to(self.wire_device(tensor.device))
        gathered = [torch.empty_like(staged) for _ in range(self._group.size())]
        self._collective(
            self._group.allgather, [[gathered], [staged]], c10d.AllgatherOptions(), activity
        )
        return [each.to(tensor.device) for each in gathered]

    def _in_place(self, call: Callable, tensor: Tensor, options: Any, name: str) -> None:
        staged = tensor.to(self.wire_device(tensor.device)).contiguous()
        real = torch.view_as_real(staged) if staged.is_complex() else staged
        self._collective(call, [[real]], options, f"waiting in {name}")
        if staged is not tensor:
            tensor.copy_(staged)

    def _collective(self, call: Callable, tensors: list, options: Any, activity: str) -> None:
        # A timeout on the wait alone would leave gloo's thread blocked, and the exit with it.
        options.timeout = self._timeout
        try:
            call(*tensors, options).wait()
        except RuntimeError as error:
            raise self._lost(f"another rank while {activity}", error) from error

    def _host_timeout(self, buffer: Tensor) -> timedelta | None:
        # With a timeout, an NCCL wait would block the host. Its watchdog keeps the deadline.
        return self._timeout if buffer.device.type == "cpu" else None

    def _lost(self, whom: str, error: RuntimeError) -> PeerError:
        rank, text = self._group.rank(), str(error).lower()
        if "timed out" in text:
            return PeerError(
                f"Rank {rank} got no answer from {whom}, after "
                f"{self.timeout:g} s. That rank has stalled, or is waiting for "
                "one that has. Check that all ranks take the same number of steps and enter "
                "opt.averaged together. If it is only slow, raise the timeout: "
                "dt.ProcessGroup(timeout=...), or --timeout for the trainer."
            )
        return PeerError(
            f"Rank {rank} lost its connection to {whom}. That rank has crashed, finished early "
            "or given up on another: look for the first error in the ranks' logs, and check "
            "that all ranks take the same number of steps."
        )


class InTransit:
    """Transfers that have been posted, in groups that are waited for together."""

    def __init__(self, transport: Transport, stats: Stats) -> None:
        self._transport, self._stats = transport, stats
        self._groups: dict[int, list[Transfer]] = defaultdict(list)
        # Leaving with a message unwaited breaks the peer. Unlike atexit, this also runs in a rank
        # that was forked, and not in the data loaders that a rank forks.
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
        """What has been received and not collected, with its group, once all is there."""
        self.drain()
        pairs = ((group, each) for group, listed in self._groups.items() for each in listed)
        return [(group, each) for group, each in pairs if each.direction == "receive"]

    def _wait(self, group: int) -> None:
        for transfer in self._groups[group]:
            self._stats.wait_seconds += self._transport.wait(transfer)


def _drain_quietly(transport: Transport, groups: dict[int, list[Transfer]]) -> None:
    # Nobody will use these messages, so a peer that has already left is no fault.
    for transfers in groups.values():
        for transfer in transfers:
            with suppress(PeerError):
                transport.wait(transfer)
