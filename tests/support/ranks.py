"""Worker processes that the tests reuse as gloo ranks."""

import gc
import multiprocessing
import os
import pickle
import tempfile
import time
import traceback
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

import decentorch as dt
from tests.support import nccl_rules

DEADLINE = 90


class RankPool:
    """Each task gets a fresh process group on loopback, and is checked against NCCL's rules."""

    def __init__(self):
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload(["decentorch", "torch._dynamo", "pytest"])
        self._workers = []

    @staticmethod
    def simulate(task, n, *args):
        return [task(dt.Simulator(n), *args)]

    def run(self, task, n, *args, backend="gloo"):
        """Call `task(communicator, *args)` on n ranks, none of which may fail."""
        replies = self._submit(task, n, args, None, backend)
        for reply in replies:
            assert not isinstance(reply["result"], Exception), reply["traceback"]
        nccl_rules.check([reply["calls"] for reply in replies])
        return [reply["result"] for reply in replies]

    def outcomes(self, task, n, *args, timeout=None):
        """Each rank's result or exception; the exit code of a rank that died."""
        return [reply["result"] for reply in self._submit(task, n, args, timeout, "gloo")]

    def stop(self):
        for process, _ in self._workers:
            process.kill()
            process.join()
        self._workers = []

    def _submit(self, task, n, args, timeout, backend):
        self._workers = [worker for worker in self._workers if worker[0].is_alive()]
        while len(self._workers) < n:
            ours, theirs = self._context.Pipe()
            process = self._context.Process(target=_serve, args=(theirs,), daemon=True)
            process.start()
            theirs.close()
            self._workers.append((process, ours))
        deadline = time.monotonic() + DEADLINE
        with tempfile.TemporaryDirectory() as folder:
            url = Path(folder, "store").as_uri()
            try:
                for rank, (_, pipe) in enumerate(self._workers[:n]):
                    pipe.send_bytes(pickle.dumps((task, args, url, rank, n, timeout, backend)))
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
    gc.freeze()  # Keeps the collection after each task from walking all of torch.
    while True:
        reply = _perform(*pickle.loads(pipe.recv_bytes()))
        gc.collect()
        if dist.is_initialized():
            dist.destroy_process_group()
        pipe.send_bytes(reply)


def _perform(task, args, url, rank, n, timeout, backend):
    limit = timedelta(seconds=DEADLINE)
    dist.distributed_c10d._world.group_count = 0  # A start that failed leaves it uneven.
    dist.init_process_group(backend, url, limit, world_size=n, rank=rank)
    nccl_rules.calls.clear()
    try:
        result, trace = task(dt.ProcessGroup(timeout=timeout), *args), None
    except Exception as error:
        result, trace = error.with_traceback(None), traceback.format_exc()
    return pickle.dumps({"result": result, "traceback": trace, "calls": nccl_rules.calls})


def local(communicator, everyone):
    """This process's part of an array that has a row for each node, shaped as a user's tensor."""
    tensor = torch.as_tensor(everyone).clone()
    return tensor if communicator.stacked else tensor[communicator.rank].clone()


def rows(communicator, tensor):
    """The inverse of `local`: a copy with a leading axis of local nodes."""
    return tensor.detach().clone() if communicator.stacked else tensor.detach().clone()[None]
