"""The pool's ranks as the machines of one invitation, each with a job of its own."""

import os
import secrets
import signal
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch.distributed as dist

from decentorch.sockets.addresses import Address
from decentorch.sockets.invitation import SERVER_SECRET_BYTES, Invitation
from decentorch.sockets.server import Server
from tests.support import commands


class Job(NamedTuple):
    """`task()` runs on each of its ranks, once the file `after` exists."""

    task: Callable
    ranks: int = 1
    after: Path | None = None


@contextmanager
def invitation_for(nodes, own_data=False):
    def serve():
        while not stop.is_set():
            server.serve_for(0.05)

    address, stop = Address("127.0.0.1", commands.free_port()), threading.Event()
    server = Server(
        address, secret := secrets.token_bytes(SERVER_SECRET_BYTES), nodes, own_data=own_data
    )
    (thread := threading.Thread(target=serve)).start()
    try:
        yield Invitation.shared(address, secret).text()
    finally:
        stop.set()
        thread.join()
        server.close()


def outcomes(pool, *jobs, own_data=False):
    """For each job, each rank's result or exception. The run starts with those that do not wait."""
    with invitation_for(sum(job.after is None for job in jobs), own_data) as invitation:
        places = [
            (job, rank, port)
            for job, port in zip(jobs, iter(commands.free_port, None), strict=False)
            for rank in range(job.ranks)
        ]
        results = iter(pool.outcomes(_in_its_job, len(places), invitation, places))
    return [[next(results) for _ in range(job.ranks)] for job in jobs]


def run(pool, *jobs, own_data=False):
    """The same, where only a machine that is killed may fail. It gets None."""
    results = outcomes(pool, *jobs, own_data=own_data)
    for each in (result for ranks in results for result in ranks):
        is_killed = isinstance(each, ChildProcessError) and each.args == (-signal.SIGKILL,)
        assert is_killed or not isinstance(each, Exception), getattr(each, "__notes__", [each])[-1]
    return [None if isinstance(ranks[0], Exception) else ranks for ranks in results]


def die(marker):
    marker.touch()
    os.kill(os.getpid(), signal.SIGKILL)


def _in_its_job(world, invitation, places):
    job, rank, port = places[world.rank]
    dist.barrier()
    dist.destroy_process_group()
    variables = {"DECENTORCH_INVITE": invitation, "HF_HUB_OFFLINE": "1", "OMP_NUM_THREADS": "1"}
    if job.ranks > 1:
        variables |= commands.launcher_variables(rank, job.ranks, port)
        variables |= {"LOCAL_RANK": str(rank), "LOCAL_WORLD_SIZE": str(job.ranks)}
        variables |= {"GROUP_RANK": "0", "TORCHELASTIC_RUN_ID": "test"}
    deadline, handler = time.monotonic() + 60, signal.getsignal(signal.SIGTERM)
    while job.after and not job.after.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)
    with mock.patch.dict(os.environ, variables):
        try:
            return job.task()
        except Exception as error:
            error.add_note(traceback.format_exc())
            raise
        finally:
            signal.signal(signal.SIGTERM, handler)
