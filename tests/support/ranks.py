"""Worker processes that the tests reuse as gloo ranks."""

import gc
import multiprocessing
import os
import pickle
import sys
import tempfile
import time
import traceback
import uuid
import weakref
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

import decentorch as dt
from tests.support import nccl_rules

DEADLINE = 90
# Workers are forked from one process, which pays for the slow imports once.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(
    [
        *("decentorch.cli", "decentorch.training.drawing", "pytest", "sklearn.datasets"),
        *("torch._dynamo", "torch.utils.tensorboard", "torchvision"),
    ]
)
_frozen_modules = 0


class RankPool:
    """Ranks on loopback, whose calls are checked against NCCL's rules."""

    def __init__(self):
        self._workers, self._stores = [], tempfile.TemporaryDirectory()
        # The size and backend of the process group that the last task left in good order.
        self._reusable = None

    @staticmethod
    def simulate(task, n, *args):
        return [task(dt.Simulator(n), *args)]

    def run(self, task, n, *args, backend="gloo"):
        """Call `task(communicator, *args)` on n ranks, none of which may fail.

        Successive calls share a process group, unless a task replaces or destroys it.
        """
        replies = self._submit(task, n, args, None, backend, shared=True)
        for reply in replies:
            assert not isinstance(reply["result"], Exception), reply["traceback"]
        nccl_rules.check([reply["calls"] for reply in replies])
        if all(reply["has_its_group"] for reply in replies):
            self._reusable = n, backend
        return [reply["result"] for reply in replies]

    def outcomes(self, task, n, *args, timeout=None):
        """Each rank's result or exception, or its exit code if it died. The group is new."""
        replies = self._submit(task, n, args, timeout, "gloo", shared=False)
        return [reply["result"] for reply in replies]

    def stop(self):
        for process, _ in self._workers:
            process.kill()
            process.join()
        self._workers, self._reusable = [], None

    def _submit(self, task, n, args, timeout, backend, shared):
        is_reused, self._reusable = shared and self._reusable == (n, backend), None
        self._workers = [worker for worker in self._workers if worker[0].is_alive()]
        while len(self._workers) < n:
            ours, theirs = PROCESSES.Pipe()
            process = PROCESSES.Process(target=_serve, args=(theirs,), daemon=True)
            process.start()
            theirs.close()
            self._workers.append((process, ours))
        deadline = time.monotonic() + DEADLINE
        url = Path(self._stores.name, uuid.uuid4().hex).as_uri()
        try:
            for rank, (_, pipe) in enumerate(self._workers[:n]):
                start = None if is_reused else (backend, url, n, rank)
                pipe.send_bytes(pickle.dumps((task, args, timeout, start, shared)))
            return [_reply(*worker, deadline) for worker in self._workers[:n]]
        except BaseException:
            self.stop()
            raise


def _reply(process, pipe, deadline):
    assert pipe.poll(max(deadline - time.monotonic(), 0)), f"a rank hung for {DEADLINE} s"
    try:
        return pickle.loads(pipe.recv_bytes())
    except EOFError:
        process.join()
        error = ChildProcessError(process.exitcode)
        return {"result": error, "traceback": f"a rank died with {process.exitcode}"}


def _serve(pipe):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
    torch.set_num_threads(1)
    if hasattr(os, "SCHED_BATCH"):  # Or gloo's polling threads would starve the ranks.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    nccl_rules.install()
    gc.freeze()
    while True:
        freeze_new_imports()
        pipe.send_bytes(_perform(*pickle.loads(pipe.recv_bytes())))


def freeze_new_imports():
    """Keep later collections from walking the many objects that imports have made."""
    global _frozen_modules
    if len(sys.modules) > _frozen_modules:
        _frozen_modules = len(sys.modules)
        gc.collect()
        gc.freeze()


def _perform(task, args, timeout, start, shared):
    if start is not None:
        _start_group(*start)
    group = weakref.ref(dist.group.WORLD)
    reply = _call(task, args, timeout)
    has_failed = reply["traceback"] is not None
    reply["has_its_group"] = dist.is_initialized() and dist.group.WORLD is group()
    message = pickle.dumps(reply)
    del reply
    gc.collect()
    if has_failed or not shared:  # This also ends the waits of the other ranks.
        _leave_group()
    return message


def _call(task, args, timeout):
    nccl_rules.calls.clear()
    try:
        result, trace = task(dt.ProcessGroup(timeout=timeout), *args), None
    except Exception as error:
        result, trace = error.with_traceback(None), traceback.format_exc()
    return {"result": result, "traceback": trace, "calls": nccl_rules.calls}


def _start_group(backend, url, n, rank):
    _leave_group()
    dist.distributed_c10d._world.group_count = 0  # A start that failed leaves it uneven.
    dist.init_process_group(backend, url, timedelta(seconds=DEADLINE), world_size=n, rank=rank)


def _leave_group():
    if dist.is_initialized():
        dist.destroy_process_group()


def local(communicator, everyone):
    """This process's part of an array that has a row for each node, shaped as a user's tensor."""
    tensor = torch.as_tensor(everyone).clone()
    return tensor if communicator.stacked else tensor[communicator.rank].clone()


def rows(communicator, tensor):
    """The inverse of `local`: a copy with a leading axis of local nodes."""
    return tensor.detach().clone() if communicator.stacked else tensor.detach().clone()[None]
