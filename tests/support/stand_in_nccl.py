"""A stand-in for NCCL on the stand-in GPUs. gloo carries the bytes, through `nccl_rules`.

To those rules it adds these. Tensors are on this rank's own GPU. A batch has one handle. No group
is used while another has work that was not waited for. After `device_id=`, a new group takes every
rank of the world, though the members of a gloo group do not come. Destroying a group waits for its
ranks. Only the group's timeout counts, and it runs from when a call is queued.
"""

import threading
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
import torch.distributed as dist
from torch.distributed import distributed_c10d as c10d

from tests.support import nccl_rules, stand_in_gpu
from tests.support.stand_in_gpu import CPU, device_of, tensors_in, unobserved

_COLLECTIVES = "allreduce", "broadcast", "allgather"
_NO_SUCH_TYPE = torch.int16, torch.uint16, torch.complex64, torch.complex128


def _label(group, backend):
    """Make torch say that a gloo group has this backend."""
    world = c10d._world
    config = {"nccl": "cuda:nccl", "gloo": "cpu:gloo,cuda:gloo"}.get(backend, backend)
    world.pg_backend_config[group] = config
    world.pg_map[group] = dist.Backend(backend), world.pg_map[group][1]


class Nccl:
    """What NCCL has seen so far.

    Attributes:
        timeouts: The seconds that its watchdog would have given the calls.
        threads: Those that made them.
        queued: The bytes that had to travel under one deadline, for each wait of the host.
        seconds_per_byte: How long its messages hold up the GPU. The host does not notice that.
    """

    def __init__(self, host):
        self.host, self.timeouts, self.threads = host, set(), set()
        self.queued, self.seconds_per_byte = Counter(), 0.0
        self._running, self._gpu = [], torch.device("cuda", dist.get_rank())

    def _start(self, group, tensors, run):
        config, devices = dist.get_backend_config(group), {device_of(each) for each in tensors}
        if "nccl" not in config or (devices == {CPU} and "cpu" in config):
            with unobserved():
                return _Work(run(), [], self.host, group, is_nccl=False)
        assert CPU not in devices, "NCCL takes no CPU tensors"
        if devices != {self._gpu}:
            raise dist.DistBackendError("NCCL error: invalid usage\nDuplicate GPU detected")
        assert all(each.dtype not in _NO_SUCH_TYPE for each in tensors), "NCCL has no such type"
        self._check_alone(group)
        self.queued[len(self.host.waits)] += sum(each.nbytes for each in tensors)
        seconds = self.seconds_per_byte * sum(each.nbytes for each in tensors)
        self.threads.add(threading.current_thread())
        self.timeouts.add(group._get_backend(CPU).options._timeout.total_seconds())
        with unobserved():
            return _Work(run(), self._running, self.host, group, True, seconds)

    def _check_alone(self, group):
        names = {work.group_name for work in self._running} - {group.group_name}
        assert not names, "another NCCL group has work in flight"

    def batch(self, real):
        def call(ops):
            group, tensors = ops[0].group, [op.tensor for op in ops]
            if "cuda:nccl" not in dist.get_backend_config(group):
                assert all(device_of(each) == CPU for each in tensors), "gloo sends from the CPU"
            return [self._start(group, tensors, lambda: real(ops))]

        return call

    def collective(self, real):
        def call(group, *args, **options):
            tensors = list(tensors_in(args))
            return self._start(group, tensors, lambda: [real(group, *args, **options)])

        return call

    def new_group(self, real):
        def call(size, rank, ranks, backend, *args, device_id=None, **options):
            world = dist.group.WORLD
            if bound := world and world.bound_device_id:
                self._check_alone(world)
                if "nccl" in backend or (ranks and world.rank() not in ranks):
                    nccl_rules.record(world, "collective", "split", tuple(ranks))
                world.bound_device_id = None
            try:
                group, store = real(size, rank, ranks, "gloo", *args, **options)
            finally:
                if bound:
                    world.bound_device_id = bound
            if isinstance(group, dist.ProcessGroup):
                _label(group, backend)
                group.bound_device_id = device_id
            return group, store

        return call

    def destroy(self, real):
        def call(group=None):
            group = group or dist.group.WORLD
            if "nccl" in dist.get_backend_config(group):
                while self._running:
                    self._running[0].wait()
                with unobserved():
                    group._get_backend(CPU).allreduce([torch.zeros(1)]).wait()
            real(group)

        return call


class _Work:
    def __init__(self, handles, running, host, group, is_nccl, seconds=0.0):
        self._handles, self._running, self._host, self._is_nccl = handles, running, host, is_nccl
        self.group_name, self._seconds = group.group_name, seconds
        running.append(self)

    def wait(self, *timeout):
        self._host.occupy(self._seconds)  # It is the GPU that waits.
        self._seconds = 0.0
        if timeout and self._is_nccl:
            self._host.wait()
        if self in self._running:
            self._running.remove(self)
            with unobserved():
                for handle in self._handles:
                    handle.wait(*timeout)


@contextmanager
def nccl(backend="nccl", device_id=False):
    """Inside, the world has this backend, and each rank a GPU whose index is the rank."""
    with stand_in_gpu.gpus(dist.get_world_size()) as host, ExitStack() as stack:
        layer, destroy = Nccl(host), dist.destroy_process_group
        for owner, name, wrap in [
            (dist, "batch_isend_irecv", layer.batch),
            *((dist.ProcessGroup, name, layer.collective) for name in _COLLECTIVES),
            (c10d, "_new_process_group_helper", layer.new_group),
            (dist, "destroy_process_group", layer.destroy),
            (c10d, "_abort_process_group", lambda _: destroy),
        ]:
            stack.enter_context(mock.patch.object(owner, name, wrap(getattr(owner, name))))
        _label(dist.group.WORLD, backend)
        if device_id:
            dist.group.WORLD.bound_device_id = torch.device("cuda", dist.get_rank())
        yield layer
