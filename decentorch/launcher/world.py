"""The job's process groups: ours where they span machines, and torch's own inside a machine."""

import time
import zlib
from collections import Counter
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from decentorch import _torch
from decentorch.comm.open.rendezvous import Rendezvous
from decentorch.errors import MismatchError
from decentorch.launcher.group import Group
from decentorch.launcher.job import Job
from decentorch.launcher.transfers import Channel
from decentorch.launcher.waits import Waits
from decentorch.optim.model.comparing import checksums
from decentorch.optim.model.parameters import describe_layout
from decentorch.sockets.stream_groups import Streams

_BACKEND = "decentorch"
DEFAULT_TIMEOUT = 1800.0
_PROBE_BYTES = 2**20


class World:
    """What this rank needs to talk to the others.

    Args:
        local_store: Reaches only the ranks of this machine, which is all that real backends need.

    Attributes:
        timeout: The seconds that the script has given `init_process_group`.
    """

    def __init__(self, job: Job, rendezvous: Rendezvous, local_store: dist.Store) -> None:
        self.job, self.rendezvous, self._local_store = job, rendezvous, local_store
        self.streams, self.timeout = Streams(job.endpoint), DEFAULT_TIMEOUT
        self.waits = Waits(warns=job.rank == job.local_ranks[0])
        # The backends that the script has asked for: for the world, and for its latest group.
        self._backend = self._asked = "gloo"
        self._made = Counter[str]()
        self._local: tuple[dist.ProcessGroup | None, dist.ProcessGroup] | None = None
        # These carry decentorch's own collectives, which then cannot be mixed up with the script's.
        self._everyone = self._group("own", range(len(job.tokens)))
        firsts = [ranks[0] for ranks in job.machines]
        self._firsts = self._group("own firsts", firsts) if job.rank in firsts else None

    def install(self) -> None:
        """Make `init_process_group` and `new_group` build this job's groups."""
        dist.Backend.register_backend(_BACKEND, self._create, extended_api=True, devices=["cpu"])
        _torch.redirect_groups(self._rendezvous, self._backend_for)

    def local_group(self) -> dist.ProcessGroup:
        """Return a group of this machine's ranks, with the backend that the script asked for."""
        if self._local is None or self._local[0] is not dist.group.WORLD:
            name, timeout = self._unique("machine"), timedelta(seconds=self.timeout)
            group = _torch.new_named_group(list(self.job.local_ranks), name, self._backend, timeout)
            self._local = dist.group.WORLD, group
        return self._local[1]

    def copy_from_rank_0(self, tensors: Sequence[Tensor], what: str) -> None:
        """Give all ranks rank 0's values, sending only tensors that differ. Every rank calls it."""
        with self.waits.own_calls():
            layout = describe_layout(tensors)
            digests = self.gather(torch.tensor([zlib.crc32(layout.encode())], device="cpu"))
            if (digests != digests[0]).any():
                other = int((digests != digests[self.job.rank]).nonzero()[0, 0])
                raise MismatchError(
                    f"Rank {self.job.rank} has {what} with {layout}, but "
                    f"{self.job.describe(other)} has other shapes or types. Build the same one."
                )
            if not tensors:
                return
            sums = self.gather(checksums(tensors)[0])
            firsts = [ranks[0] for ranks in self.job.machines]
            for index, tensor in enumerate(tensors):
                if self._firsts and (sums[firsts, index] != sums[0, index]).any():
                    self._firsts.broadcast([tensor.data], dist.BroadcastOptions()).wait()
                if len(self.job.local_ranks) > 1 and (sums[:, index] != sums[0, index]).any():
                    dist.broadcast(
                        copy := tensor.data.contiguous(),
                        self.job.local_ranks[0],
                        self.local_group(),
                    )
                    tensor.data.copy_(copy)

    def measure_link(self) -> float:
        """Return the bytes a second that this rank can exchange with each other. All call it."""
        with self.waits.own_calls():
            self._everyone.barrier().wait()
            started = time.monotonic()
            self.gather(torch.zeros(_PROBE_BYTES, dtype=torch.uint8, device="cpu"))
        return _PROBE_BYTES / (time.monotonic() - started)

    def gather(self, own: Tensor) -> Tensor:
        """Return all ranks' vectors as rows. Every rank calls it."""
        rows = own.new_empty(len(self.job.tokens), len(own))
        with self.waits.own_calls():
            self._everyone.all_gather_single(rows, own).wait()
        return rows

    def _rendezvous(self, *_: object, **__: object) -> Any:
        """Return the job's store, rank and world size, in place of torch's `rendezvous`."""
        store = dist.PrefixStore(self._unique("store"), self._local_store)
        return iter([(store, self.job.rank, len(self.job.tokens))])

    def _backend_for(self, ranks: list[int], asked: str) -> str:
        """Return `asked` for a group within this machine, and otherwise our own backend.

        Empty `ranks` stand for the default group.
        """
        if not ranks:
            self._backend = asked
        self._asked = asked
        return asked if ranks and set(ranks) <= set(self.job.local_ranks) else _BACKEND

    def _create(self, options: Any, _: object) -> Group:
        ranks, timeout = options.global_ranks_in_group, options.timeout.total_seconds()
        if not ranks:
            ranks, self.timeout = range(len(self.job.tokens)), timeout
        return self._group(self._unique(f"{options.group_id} {list(ranks)}"), ranks, timeout)

    def _group(self, name: str, ranks: Sequence[int], timeout: float = DEFAULT_TIMEOUT) -> Group:
        def open_channel(suffix: str) -> Channel:
            return Channel(self.job, self.streams, self.waits, f"{name}/{suffix}", ranks, timeout)

        return Group(ranks.index(self.job.rank), len(ranks), open_channel, self._asked)

    def _unique(self, name: str) -> str:
        """torch numbers its groups from 0 again after `destroy_process_group`."""
        self._made[name] += 1
        return f"{name}-{self._made[name]}"
