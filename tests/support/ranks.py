"""Worker processes that the tests reuse as gloo ranks."""

import faulthandler
import gc
import multiprocessing
import os
import pickle
import shutil
import sys
import tempfile
import time
import traceback
import uuid
import weakref
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

import decentorch as dt
from tests.support import nccl_rules

DEADLINE = 90
# Workers are forked from one process, which pays for the slow imports once.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(
    [
        *("decentorch.cli.train", "decentorch.training.drawing", "pytest", "sklearn.datasets"),
        *("torch._dynamo", "torch.utils.tensorboard", "torchvision"),
        *("lightning", "transformers.trainer"),
    ]
)
_frozen_modules = 0
# For a test with the fixture `network`. A round on five ranks costs about ten simulated ones.
slow_on_ranks = pytest.mark.parametrize(
    "network", ["simulator", pytest.param("ranks", marks=pytest.mark.slow)], indirect=True
)


class RankPool:
    """Ranks on loopback, whose calls are checked against NCCL's rules."""

    def __init__(self):
        self._workers, self._stores = [], tempfile.mkdtemp()
        weakref.finalize(self, shutil.rmtree, self._stores, ignore_errors=True)
        # The size of the process group that the last task left in good order, if it did.
        self._shared_size = None

    @staticmethod
    def simulate(task, n, *args):
        return [task(dt.Simulator(n), *args)]

    def run(self, task, n, *args, backend="gloo"):
        """Call `task(communicator, *args)` on n ranks in a new process group. None may fail."""
        return _checked(self._submit(task, n, args, None, backend))

    def run_shared(self, task, n, *args):
        """The same in the group of the call before, for a task that leaves the group as it is."""
        results = _checked(self._submit(task, n, args, None, "gloo", shared=True))
        self._shared_size = n
        return results

    def outcomes(self, task, n, *args, timeout=None):
        """Each rank's result or exception, or its exit code if it died."""
        return [reply["result"] for reply in self._submit(task, n, args, timeout, "gloo")]

    def stop(self):
        for process, _ in self._workers:
            process.kill()
            process.join()
        self._workers, self._shared_size = [], None

    def _submit(self, task, n, args, timeout, backend, shared=False):
        is_reused, self._shared_size = shared and self._shared_size == n, None
        self._workers = [worker for worker in self._workers if worker[0].is_alive()]
        while len(self._workers) < n:
            ours, theirs = PROCESSES.Pipe()
            process = PROCESSES.Process(target=_serve, args=(theirs,), daemon=True)
            process.start()
            theirs.close()
            self._workers.append((process, ours))
        try:
            if not is_reused:  # A rank that ended its task early would break the others' start.
                url = Path(self._stores, uuid.uuid4().hex).as_uri()
                self._ask([(_start_group, backend, url, n, rank) for rank in range(n)])
            return self._ask([(_perform, task, args, timeout, shared)] * n)
        except BaseException:
            self.stop()
            raise

    def _ask(self, requests):
        deadline, workers = time.monotonic() + DEADLINE, self._workers[: len(requests)]
        for (_, pipe), request in zip(workers, requests, strict=True):
            pipe.send_bytes(pickle.dumps(request))
        return [_reply(*worker, deadline) for worker in workers]


def _checked(replies):
    for reply in replies:
        assert not isinstance(reply["result"], Exception), reply["traceback"]
    nccl_rules.check([reply["calls"] for reply in replies])
    return [reply["result"] for reply in replies]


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
        pipe.send_bytes(_answer(pipe.recv_bytes()))


def freeze_new_imports():
    """Keep later collections from walking the many objects that imports have made."""
    global _frozen_modules
    if len(sys.modules) > _frozen_modules:
        _frozen_modules = len(sys.modules)
        gc.collect()
        gc.freeze()


def _answer(request):
    function, *arguments = pickle.loads(request)
    return function(*arguments) or pickle.dumps(None)


def _perform(task, args, timeout, shared):
    faulthandler.dump_traceback_later(DEADLINE - 5)  # Shows where a rank hangs.
    message, has_failed = _call(task, args, timeout)
    faulthandler.cancel_dump_traceback_later()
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
    reply = {"result": result, "traceback": trace, "calls": nccl_rules.calls}
    return pickle.dumps(reply), trace is not None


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
