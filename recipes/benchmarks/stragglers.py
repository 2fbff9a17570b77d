"""Asynchronous rounds against DDP and synchronous gossip, where ranks or links are slow.

    python recipes/benchmarks/stragglers.py --data FOLDER

Most of a step's computing is a sleep, so that ranks which share cores do not hide the waiting.
The slow link needs root and iproute2, and the latency also vde-switch and vde-wirefilter.
"""

import os
import random
import shutil
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fashion
import hosts
import torch
import torch.distributed as dist
import tyro
from measuring import BATCH, GOAL, LR, STEPS
from torch import Tensor, nn

import decentorch as dt

RANKS, SLEEP = 4, 0.025
ALONE, DDP, SYNCHRONOUS, ASYNCHRONOUS = "alone", "DDP", "synchronous", "asynchronous"
SLOW_RANK, SLOW_LINK, LATENCY = "one rank 4x slower", "one link at a tenth", "50 ms of latency"
# The factor on a step's sleep, from the rank and a random number.
SLOWNESS: dict[str, Callable[[int, float], float]] = {
    "even": lambda rank, luck: 1,
    SLOW_RANK: lambda rank, luck: 4 if rank == 1 else 1,
    "5% of steps 10x slower": lambda rank, luck: 10 if luck < 0.05 else 1,
    SLOW_LINK: lambda rank, luck: 1,
    LATENCY: lambda rank, luck: 1,
}


@dataclass(frozen=True)
class Flags:
    """Measure the share of its own pace that each rank keeps, and the time to 88%."""

    data: Path | None = None
    """The folder with Fashion-MNIST's four .gz files. Without it, accuracy is not measured."""
    steps: int = 300
    """The steps over which the asynchronous pace is measured. The others take a fifth."""
    loopback: bool = False
    """Make no test hosts, even as root."""


class Contender:
    def __init__(self, name: str, situation: str) -> None:
        torch.manual_seed(0)
        layers = nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 128), nn.ReLU(), nn.Linear(128, 10)
        self.model = nn.Sequential(*layers)
        self.trained: nn.Module = self.model
        self.opt: Any = torch.optim.SGD(self.model.parameters(), LR, momentum=0.9)
        if name == DDP:
            self.trained = nn.parallel.DistributedDataParallel(self.model)
        elif name != ALONE:
            self.opt = dt.for_link("fast", self.opt, asynchronous=name == ASYNCHRONOUS)
        self._slowness, self._luck = SLOWNESS[situation], random.Random(dist.get_rank())
        self.steps, self.slept = 0, 0.0

    @property
    def mean_steps(self) -> int:
        return getattr(self.opt, "mean_round", self.steps)

    def step(self, inputs: Tensor, labels: Tensor, lr: float) -> None:
        self.opt.param_groups[0]["lr"] = lr
        self.opt.zero_grad()
        time.sleep(sleep := SLEEP * self._slowness(dist.get_rank(), self._luck.random()))
        nn.functional.cross_entropy(self.trained(inputs), labels).backward()
        self.opt.step()
        self.steps, self.slept = self.steps + 1, self.slept + sleep

    def close(self) -> None:
        if isinstance(self.opt, dt.DecentralizedOptimizer):
            self.opt.close()


def paces(situation: str, steps: int) -> None:
    """Alone, a rank's steps would take their sleeps and the measured rest of a step."""
    inputs, labels = torch.randn(BATCH, 784), torch.randint(10, (BATCH,))
    rest, cells = 0.0, []
    for name in ALONE, DDP, SYNCHRONOUS, ASYNCHRONOUS:
        contender = Contender(name, situation)
        for _ in range(2):  # The first steps open connections and load code.
            contender.step(inputs, labels, 0)
        dist.barrier()
        started, taken, slept = time.perf_counter(), contender.steps, contender.slept
        while contender.mean_steps < 2 + (steps if name == ASYNCHRONOUS else steps // 5):
            contender.step(inputs, labels, 0)
        seconds = time.perf_counter() - started
        taken, slept = contender.steps - taken, contender.slept - slept
        contender.close()
        rest = (seconds - slept) / taken if name == ALONE else rest
        shares = _gathered((slept + rest * taken) / seconds)
        cells += [f"{shares.min():.0%} to {shares.max():.0%}"] * (name != ALONE)
    _report(situation, *cells)


def training(name: str, folder: Path) -> None:
    """Each evaluation stops the clock."""
    (images, labels), test = (fashion.read(folder, part) for part in ("train", "t10k"))
    rank, contender = dist.get_rank(), Contender(name, SLOW_RANK)
    shard = torch.randperm(len(labels))[rank::RANKS]
    order = torch.cat([shard[torch.randperm(len(shard))] for _ in range(20)])
    seconds, arrival, accuracy, batches = 0.0, None, 0.0, iter(order.split(BATCH))
    for milestone in range(STEPS // 2 + 15, STEPS + 1, 30):
        dist.barrier()
        started = time.perf_counter()
        while (done := contender.mean_steps) < milestone:
            batch = next(batches)
            lr = LR * min(1, 2 - 2 * done / STEPS)
            contender.step(fashion.scaled(images[batch]), labels[batch], lr)
        seconds += float(_gathered(time.perf_counter() - started).max())
        accuracy = _accuracy(contender, *(each[rank::RANKS] for each in test))
        arrival = seconds if arrival is None and accuracy >= GOAL else arrival
    contender.close()
    _report(name, f"{arrival:.1f}" if arrival else "never", f"{seconds:.1f}", f"{accuracy:.2%}")


@torch.no_grad()
def _accuracy(contender: Contender, images: Tensor, labels: Tensor) -> float:
    with getattr(contender.opt, "averaged", torch.no_grad)():
        guesses = contender.model(fashion.scaled(images)).argmax(1)
    return float(_gathered(float((guesses == labels).float().mean())).mean())


def _gathered(own: float) -> Tensor:
    everyone = torch.zeros(RANKS)
    everyone[dist.get_rank()] = own
    dist.all_reduce(everyone)
    return everyone


def _report(*cells: str) -> None:
    if dist.get_rank() == 0:
        print("|", " | ".join(cells), "|", flush=True)


def on_a_rank(flags: Flags) -> None:
    dist.init_process_group("gloo")
    if os.environ.get("WITH_LATENCY"):
        paces(LATENCY, flags.steps)
    else:
        _report("share of its own pace", DDP, SYNCHRONOUS, ASYNCHRONOUS)
        for situation in list(SLOWNESS)[: 4 if hosts.is_test_host() else 3]:
            if situation == SLOW_LINK:
                hosts.cap("100mbit" if dist.get_rank() == 1 else "1gbit")
            paces(situation, flags.steps)
        hosts.cap("uncapped")
        if flags.data:
            _report(SLOW_RANK, "seconds to 88%", "seconds in all", "final accuracy")
            for name in DDP, ASYNCHRONOUS:
                training(name, flags.data)
    dist.destroy_process_group()


def main(flags: Flags) -> None:
    if "RANK" in os.environ:
        return on_a_rank(flags)
    if flags.steps < 5:
        raise SystemExit("--steps must be at least 5.")
    fashion.check_folder(flags.data)
    command, has_hosts = [sys.executable, *sys.argv], hosts.can_make_hosts() and not flags.loopback
    hosts.run_ranks(command, RANKS, has_hosts)
    if has_hosts and all(map(shutil.which, ["vde_switch", "wirefilter"])):
        hosts.run_ranks(["env", "WITH_LATENCY=1", *command], RANKS, True, delay="25+5")


if __name__ == "__main__":
    main(tyro.cli(Flags))
