"""Check in about a minute that training over NCCL gives what training over gloo gives.

    python recipes/gpu_check.py

It needs two GPUs, and uses four if there are that many. Each algorithm fits a small model twice:
on the CPU over gloo, and on the GPUs over NCCL.
"""

import tempfile
import warnings
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist
import torch.multiprocessing
from torch import Tensor, nn

import decentorch as dt

STEPS = 20
TIMEOUT = timedelta(seconds=60)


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


def main() -> None:
    if (gpus := torch.cuda.device_count()) < 2 or not dist.is_nccl_available():
        raise SystemExit(f"This check needs NCCL and two GPUs, and torch sees {gpus} GPU(s).")
    size = 4 if gpus >= 4 else 2
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(compare, (size, folder), size)


if __name__ == "__main__":
    main()
