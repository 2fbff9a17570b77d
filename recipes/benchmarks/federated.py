"""The three sites of recipes/own_data.py, beside the pooled data and federated averaging.

    PYTHONPATH=recipes python recipes/benchmarks/federated.py

The sites run on test hosts with capped links, which needs root. Federated averaging (McMahan et
al., 2017) is tuned in one process first, and its best setting then runs on the same hosts.
"""

import itertools
import logging
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import internet
import own_data
import torch
import torch.distributed as dist
import torch.nn.functional as F
import tyro
from own_data import BATCH_SIZE, SITES, Classifier, accuracy, lr_factor
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils.data import TensorDataset

DEFAULTS = own_data.Flags()


@dataclass(frozen=True)
class Flags:
    rate: str = "10mbit"
    """What each site can send."""
    lrs: tuple[float, ...] = (0.001, 0.003, 0.01)
    rounds: tuple[int, ...] = (1, 4, 16)
    """Of federated averaging, in an epoch."""


class Learner:
    """One model under Adam, which takes each example once in an epoch."""

    def __init__(self, data: TensorDataset, lr: float, batch_size: int = BATCH_SIZE) -> None:
        torch.manual_seed(0)
        self.model, self._data, self._lr = Classifier(lr).layers, data, lr
        self._optimizer = torch.optim.Adam(self.model.parameters(), lr)
        orders = (torch.randperm(len(data)).split(batch_size) for _ in range(DEFAULTS.epochs))
        self._batches, self._taken = list(itertools.chain(*orders)), 0

    def train_until(self, done: float) -> None:
        while self._taken < round(done * len(self._batches)):
            inputs, labels = self._data[self._batches[self._taken]]
            factor, self._taken = lr_factor(self._taken / len(self._batches)), self._taken + 1
            self._optimizer.param_groups[0]["lr"] = self._lr * factor
            self._optimizer.zero_grad()
            F.cross_entropy(self.model(inputs), labels).backward()
            self._optimizer.step()

    def weighted(self) -> Tensor:
        return parameters_to_vector(self.model.parameters()).detach() * len(self._data) / sum(SITES)

    def score(self) -> float:
        return accuracy(self.model, *own_data.read(DEFAULTS.folder, "t10k").tensors).item()


def alone(data: TensorDataset, lr: float, batch_size: int) -> float:
    (learner := Learner(data, lr, batch_size)).train_until(1)
    return learner.score()


def federated(data: list[TensorDataset], lr: float, rounds: int) -> float:
    """Train these sites. In a process group, the other ranks have the other sites."""
    learners, total = [Learner(each, lr) for each in data], rounds * DEFAULTS.epochs
    for round in range(total):
        for each in learners:
            each.train_until((round + 1) / total)
        mean = torch.stack([each.weighted() for each in learners]).sum(0)
        if dist.is_initialized():
            dist.all_reduce(mean)
        for each in learners:
            vector_to_parameters(mean.clone(), each.model.parameters())
    return learners[0].score()


def _federated_site(address: str, lr: float, rounds: int, site: int) -> float:
    os.environ["GLOO_SOCKET_IFNAME"] = "eth0"
    dist.init_process_group("gloo", f"tcp://{address}", rank=site, world_size=len(SITES))
    return federated([own_data.sites(DEFAULTS.folder)[site][0]], lr, rounds)


def _invited_site(invitation: str, lr: float, site: int) -> float:
    os.environ.update(DECENTORCH_INVITE=invitation, OMP_NUM_THREADS="1")
    logging.disable(logging.WARNING)
    with open(os.devnull, "w") as sys.stdout:
        return own_data.main(own_data.Flags(site, lr=lr))  # type: ignore[arg-type]


def _on_host(name: str, work: Callable[[int], float], site: int) -> float:
    internet.enter(name)
    return work(site)


def row(title: str, hosts: internet.Internet, work: Callable[[int], float]) -> str:
    started, before = time.monotonic(), sum(map(hosts.bytes_sent, range(len(SITES))))
    with multiprocessing.get_context("fork").Pool(len(SITES)) as pool:
        jobs = [(name, work, site) for site, name in enumerate(hosts.names)]
        score = pool.starmap(_on_host, jobs, chunksize=1)[0]
    megabytes = (sum(map(hosts.bytes_sent, range(len(SITES)))) - before) / 1e6
    return f"| {title} | {100 * score:.1f} | {megabytes:.0f} | {time.monotonic() - started:.0f} |"


def rows(flags: Flags) -> Iterator[str]:
    data = [train for train, _ in own_data.sites(DEFAULTS.folder)]
    pooled = TensorDataset(*map(torch.cat, zip(*(each.tensors for each in data), strict=True)))
    for title, (own, sites) in {"largest site": (data[-1], 1), "pooled": (pooled, 3)}.items():
        score, lr = max((alone(own, lr, sites * BATCH_SIZE), lr) for lr in flags.lrs)
        yield f"| {title}, lr {lr} | {100 * score:.1f} | | |"
    grid = itertools.product(flags.lrs, flags.rounds)
    _, best_lr, rounds = max((federated(data, *each), *each) for each in grid)
    with internet.Internet(["public"] * len(SITES)) as hosts:
        hosts.cap(flags.rate)
        address = f"{hosts.address(0)}:{internet.PORT}"
        title = f"federated averaging, lr {best_lr}, {rounds} rounds an epoch"
        yield row(title, hosts, partial(_federated_site, address, best_lr, rounds))
        serve = f"-m decentorch serve --nodes 3 --own-data --address {address}".split()
        command, quiet = [*hosts.command(0), sys.executable, *serve], subprocess.DEVNULL
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=quiet, text=True) as server:
            try:
                assert server.stdout is not None
                invitation = server.stdout.readline().strip()
                yield row(f"`dt.auto`, lr {lr}", hosts, partial(_invited_site, invitation, lr))
            finally:
                server.terminate()


def main(flags: Flags) -> None:
    torch.set_num_threads(1)
    print("| method | accuracy, % | MB sent | seconds |\n" + "| --- " * 4 + "|")
    with tempfile.TemporaryDirectory() as os.environ["XDG_STATE_HOME"]:
        os.chdir(os.environ["XDG_STATE_HOME"])
        for each in rows(flags):
            print(each, flush=True)


if __name__ == "__main__":
    main(tyro.cli(Flags))
