"""One rank of `decentorch run`: it meets the others, patches torch, and runs the script."""

import atexit
import logging
import os
import runpy
import socket
import sys
import time
from contextlib import suppress
from datetime import timedelta

import torch.distributed as dist

from decentorch import _exits
from decentorch.comm.open.rendezvous import Invited, Rendezvous
from decentorch.comm.open.store import Store
from decentorch.errors import DecentorchError, UsageError
from decentorch.launcher import libraries
from decentorch.launcher.job import Job
from decentorch.launcher.launch import Launch
from decentorch.launcher.training import NO_DDP, Training
from decentorch.launcher.world import DEFAULT_TIMEOUT, World
from decentorch.sockets.invitation import VARIABLE, invitation_from_environment

_log = logging.getLogger("decentorch")


def main(launch: Launch) -> None:
    try:
        rendezvous, job = _meet(launch)
    except DecentorchError as error:
        print(f"decentorch run: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
    world, training = World(job, rendezvous, _local_store(launch, job)), None
    _set_variables(job, launch)
    if len(job.machines) > 1:
        world.install()
        libraries.install(world)
        (training := Training(world)).install()
    # Registered first, so that it runs after the script's own handlers.
    atexit.register(_finish, world)
    try:
        _run_script(launch)
        if training is not None and not training.has_model:
            raise UsageError(NO_DDP)
    except BaseException as error:
        atexit.unregister(_finish)
        _fail(world, error)
        raise


def _meet(launch: Launch) -> tuple[Rendezvous, Job]:
    rendezvous: Rendezvous
    order, machines = f"{socket.gethostname()} {os.getcwd()}", launch.machines
    if (invitation := invitation_from_environment()) is None:
        rendezvous, order = Store(DEFAULT_TIMEOUT), launch.machine
    else:
        rendezvous = Invited(invitation, 10, DEFAULT_TIMEOUT, is_first=launch.local_rank == 0)
        order, machines = f"{order} {invitation.key_pair().public}", rendezvous.size
        rendezvous.client.report(batch_size=launch.local_ranks)
    job = Job(rendezvous.enter(), launch, order)
    job.before_exit = lambda: _close(rendezvous, has_failed=True)
    try:
        if job.endpoint.directory.own_data:
            raise UsageError(
                "`decentorch run` gives all ranks equal weight, as DDP does. Start `serve` without "
                "--own-data, or wrap the optimizer with dt.auto instead."
            )
        job.rendezvous(machines, DEFAULT_TIMEOUT)
    except BaseException:
        time.sleep(0.3)  # The others then come to the same verdict.
        _close(rendezvous, has_failed=True)
        raise
    if launch.local_rank == 0:
        ranks = job.local_ranks
        own = f"rank {ranks[0]}" if len(ranks) == 1 else f"ranks {ranks[0]} to {ranks[-1]}"
        where = "here" if job.machine == 0 else job.describe(0).removeprefix("rank 0 ")
        text = "decentorch run: this machine has %s of %d, on %d machine(s). Rank 0 is %s."
        _log.warning(text, own, len(job.tokens), len(job.machines), where)
    return rendezvous, job


def _local_store(launch: Launch, job: Job) -> dist.Store:
    if launch.store_file:
        return dist.FileStore(launch.store_file, -1)
    address = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
    shared = dist.TCPStore(*address, timeout=timedelta(seconds=DEFAULT_TIMEOUT))
    return dist.PrefixStore(f"decentorch/{job.name}/{job.machine}", shared)


def _set_variables(job: Job, launch: Launch) -> None:
    """Set torchrun's variables, and unset the invitation to prevent a second join."""
    os.environ.pop(VARIABLE, None)
    ranks = {"RANK": job.rank, "WORLD_SIZE": len(job.tokens)}
    numbers = ranks | {f"ROLE_{name}": value for name, value in ranks.items()}
    numbers |= {"LOCAL_RANK": launch.local_rank, "LOCAL_WORLD_SIZE": launch.local_ranks}
    numbers |= {"GROUP_RANK": job.machine, "GROUP_WORLD_SIZE": len(job.machines)}
    os.environ.update({name: str(value) for name, value in numbers.items()})
    os.environ.update(TORCHELASTIC_RUN_ID=job.name, ROLE_NAME="default")
    if launch.store_file:  # gloo and NCCL stay inside this machine, so they need no open port.
        for _, interface in socket.if_nameindex():
            if interface in ("lo", "lo0"):
                os.environ["GLOO_SOCKET_IFNAME"] = os.environ["NCCL_SOCKET_IFNAME"] = interface


def _run_script(launch: Launch) -> None:
    """Run it as `python` would. An exit with the code 0 is no error."""
    sys.argv, name = list(launch.script), launch.script[0]
    try:
        if launch.is_module:
            sys.path.insert(0, os.getcwd())
            runpy.run_module(name, run_name="__main__", alter_sys=True)
        else:
            sys.path.insert(0, os.path.dirname(os.path.realpath(name)))
            runpy.run_path(os.path.abspath(name), run_name="__main__")
    except SystemExit as request:
        if _exits.is_failure(request):
            raise


def _finish(world: World) -> None:
    with world.waits.own_calls(), world.waits.waiting():
        others = [rank for rank in range(len(world.job.tokens)) if rank != world.job.rank]
        while not (world.streams.is_idle() or all(map(world.job.is_done, others))):
            time.sleep(0.005)
        world.job.finish()
    _close(world.rendezvous, has_failed=False)


def _fail(world: World, error: BaseException) -> None:
    job, cause = world.job, f"{type(error).__name__}: {error}".removesuffix(": ")
    job.fail(f"{job.describe(job.rank)} has failed: {cause[:1000]}")
    _close(world.rendezvous, has_failed=True)


def _close(rendezvous: Rendezvous, has_failed: bool) -> None:
    if rendezvous.client is not None:
        rendezvous.client.has_failed = has_failed
    with suppress(DecentorchError):
        rendezvous.close()


if __name__ == "__main__":
    main(Launch.take_from_environment())
