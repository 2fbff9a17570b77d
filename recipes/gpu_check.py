"""Check in a few minutes that training on this machine's GPUs gives the right model.

    python recipes/gpu_check.py

With one GPU or more, three machines of an invitation, all on this one, must find a known optimum.
With two GPUs, or four if there are that many, each algorithm also fits a small model twice: on
the CPU over gloo, and on the GPUs over NCCL.
"""

import os
import socket
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist
import torch.multiprocessing
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

import decentorch as dt

STEPS = 20
TIMEOUT = timedelta(seconds=60)
# The machine of each process. Only the first has two ranks, and only the last is on the CPU.
MACHINES = "pair", "pair", "single", "cpu"
OPTIMUM = torch.randn(16, 32, generator=torch.Generator().manual_seed(0))
MOST_STEPS, MOST_ERROR = 1000, 1e-3


class Check(NamedTuple):
    wrap: Callable[[torch.optim.Optimizer], dt.DecentralizedOptimizer]
    # Where messages are rounded, a difference in the last bit can change a rounded value.
    tolerance: float = 1e-8


class Outcome(NamedTuple):
    parameters: Tensor  # The local model's, and then the mean model's.
    waits: int


def checks(size: int) -> dict[str, Check]:
    delayed = dt.topology.ring(size).with_delays(2)
    # The last rank trains by itself, unless that leaves the other alone too.
    parts = [list(range(size - 1)), [size - 1]] if size > 2 else [[0, 1]]
    some, _ = dist.new_subgroups_by_enumeration(parts)
    assert isinstance(some, dist.ProcessGroup)

    def on_some_ranks(inner: torch.optim.Optimizer) -> dt.DecentralizedOptimizer:
        return dt.DTGO(inner, communicator=dt.ProcessGroup(some))

    def on_hosts(inner: torch.optim.Optimizer) -> dt.DecentralizedOptimizer:
        return dt.DTGO(inner, communicator=dt.TwoLevel(2), overlap=True)

    plain = dt.AllReduce, dt.DTGO, dt.DSGD, dt.FROST, dt.PushDIGing, dt.AB, dt.DDGD, dt.DAERON
    return {algorithm.__name__: Check(algorithm) for algorithm in plain} | {
        "DTGO, overlap and delays": Check(partial(dt.DTGO, topology=delayed, overlap=True)),
        "PushSum, top-k": Check(partial(dt.PushSum, compressor=dt.TopK(0.25))),
        'for_link("fast")': Check(partial(dt.for_link, "fast"), 1e-2),
        'for_link("slow")': Check(partial(dt.for_link, "slow"), 1e-2),
        "DTGO, a sub-group": Check(on_some_ranks),
        "DTGO, TwoLevel": Check(on_hosts),
    }


def train(check: Check, device: torch.device) -> Outcome:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(16, 32), nn.Tanh(), nn.Linear(32, 1)).double().to(device)
    torch.manual_seed(1 + dist.get_rank())
    x, y = (torch.randn(64, width, dtype=torch.float64).to(device) for width in (16, 1))
    opt, waits = check.wrap(torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.5)), []
    for _ in range(STEPS):
        opt.zero_grad()
        nn.functional.mse_loss(model(x), y).backward()
        waits.append(count_waits(opt.step, device))
    local = nn.utils.parameters_to_vector(model.parameters()).detach()
    with opt.averaged(model):
        mean = nn.utils.parameters_to_vector(model.parameters()).detach()
    opt.close()
    return Outcome(torch.cat([local, mean]).cpu(), max(waits[1:]))


def count_waits(step: Callable[[], object], device: torch.device) -> int:
    """Take the step, and count how often the host waits for the GPU in it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if device.type == "cuda":
            torch.cuda.set_sync_debug_mode("warn")
        step()
        if device.type == "cuda":
            torch.cuda.set_sync_debug_mode("default")
    return sum("called a synchronizing" in str(each.message) for each in caught)


def compare(rank: int, size: int, folder: str) -> None:
    gpu, start = torch.device("cuda", rank), partial(dist.init_process_group, timeout=TIMEOUT)
    start("gloo", Path(folder, "gloo").as_uri(), world_size=size, rank=rank)
    expected = {name: train(check, torch.device("cpu")) for name, check in checks(size).items()}
    dist.destroy_process_group()

    torch.cuda.set_device(gpu)
    start("nccl", Path(folder, "nccl").as_uri(), world_size=size, rank=rank, device_id=gpu)
    say = partial(print, flush=True) if rank == 0 else lambda *_, **__: None
    say(f"torch {torch.__version__} on {size} GPUs\n{'':<28}{'difference':>10}{'host waits':>12}")
    failed = []
    for name, check in checks(size).items():
        say(f"{name:<28}", end="")  # First, so that a hang shows where it is.
        outcome = train(check, gpu)
        gap = (outcome.parameters - expected[name].parameters).abs().nan_to_num(torch.inf).max()
        dist.all_reduce(worst := torch.tensor([gap, outcome.waits], device=gpu), dist.ReduceOp.MAX)
        difference, waits = worst.tolist()
        failed += [name] * (difference > check.tolerance)
        say(f"{difference:>10.1e}{waits:>12.0f}  {'DIFFERS' if name in failed else 'ok'}")
    dist.destroy_process_group()
    if failed:
        raise RuntimeError(f"NCCL and gloo differ in: {'; '.join(failed)}.")
    say("NCCL gives what gloo gives.")


class Run(NamedTuple):
    wrap: Callable[..., dt.DecentralizedOptimizer]
    with_ddp: bool = False


relay = partial(dt.SparseRelay, budget=0.25)
RUNS = {
    "DTGO, in step": Run(dt.DTGO),
    "SparseRelay, own pace, DDP": Run(partial(relay, asynchronous=True), with_ddp=True),
    "SparseRelay, offload": Run(partial(relay, offload=True)),
}


@contextmanager
def invitation(folder: str) -> Iterator[str]:
    """`decentorch serve` runs on loopback inside."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "decentorch", "serve", "--address", address, "--nodes", "3"]
    command += ["--out", tempfile.mkdtemp(dir=folder)]
    variables, log = os.environ | {"XDG_STATE_HOME": folder}, Path(folder, "serve.log")
    with (
        log.open("w") as errors,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, env=variables) as server,
    ):
        try:
            assert server.stdout is not None
            if not (text := server.stdout.readline().decode().strip()):
                raise RuntimeError(f"decentorch serve did not start.\n{log.read_text()}")
            yield text
        finally:
            server.terminate()


def find_optimum(run: Run, process: int, device: torch.device) -> Tensor:
    """Each process has the data for a quarter of the weights, so all of them are needed."""
    torch.manual_seed(process)
    plain = nn.Linear(32, 16, bias=False).to(device)
    x = torch.eye(32)[process :: len(MACHINES)]
    x, y = x.to(device), (x @ OPTIMUM.T).to(device)
    model = DistributedDataParallel(plain) if run.with_ddp and dist.is_initialized() else plain
    network = dt.OpenNetwork(peer_timeout=TIMEOUT.seconds, timeout=TIMEOUT.seconds)
    opt = run.wrap(torch.optim.SGD(model.parameters(), lr=0.25), communicator=network)
    ranks = MACHINES.count(MACHINES[process])  # Their mean gradient is then that of all their data.
    for _ in range(MOST_STEPS // STEPS):
        for _ in range(STEPS):
            opt.zero_grad()
            (ranks * nn.functional.mse_loss(model(x), y, reduction="sum")).backward()
            opt.step()
        with opt.averaged(plain):
            mean = plain.weight.detach().to("cpu", copy=True)
        if (mean - OPTIMUM).abs().max() <= MOST_ERROR:
            break
    opt.close()
    return mean


def take_part(process: int, name: str, invitation: str, folder: str, with_nccl: bool) -> None:
    os.environ["DECENTORCH_INVITE"] = invitation
    device = torch.device("cpu" if MACHINES[process] == "cpu" else "cuda:0")
    if MACHINES[process] == "pair":  # NCCL refuses two ranks on one GPU.
        backend, device = ("nccl", torch.device("cuda", process)) if with_nccl else ("gloo", device)
        torch.cuda.set_device(device)
        dist.init_process_group(backend, Path(folder, "pair").as_uri(), TIMEOUT, 2, process)
    torch.save(find_optimum(RUNS[name], process, device), Path(folder, f"{process}.pt"))
    if dist.is_initialized():
        dist.destroy_process_group()


def check_machines(with_nccl: bool) -> None:
    pair = "on two GPUs over NCCL" if with_nccl else "that share it over gloo"
    print(f"torch {torch.__version__}. Machines: a GPU, two ranks {pair}, and the CPU")
    print(f"{'':<28}{'error':>10}{'spread':>12}")
    failed, processes = [], len(MACHINES)
    for name in RUNS:
        print(f"{name:<28}", end="", flush=True)
        with tempfile.TemporaryDirectory() as folder, invitation(folder) as text:
            torch.multiprocessing.spawn(take_part, (name, text, folder, with_nccl), processes)
            means = torch.stack([torch.load(Path(folder, f"{i}.pt")) for i in range(processes)])
        error, spread = (float((means - each).abs().max()) for each in (OPTIMUM, means[0]))
        failed += [] if error <= MOST_ERROR and spread <= MOST_ERROR / 100 else [name]
        print(f"{error:>10.1e}{spread:>12.1e}  {'WRONG' if name in failed else 'ok'}")
    if failed:
        raise RuntimeError(f"The machines do not end at the optimum in: {'; '.join(failed)}.")
    print("All machines end at the optimum.", flush=True)


def main() -> None:
    if not (gpus := torch.cuda.device_count()):
        raise SystemExit("This check needs a CUDA GPU, and torch sees none.")
    with_nccl = gpus >= 2 and dist.is_nccl_available()
    check_machines(with_nccl)
    if not with_nccl:
        print("NCCL was not checked. That needs two GPUs, and a torch that has NCCL.")
        return
    size = 4 if gpus >= 4 else 2
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(compare, (size, folder), size)


if __name__ == "__main__":
    main()
