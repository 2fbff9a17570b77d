"""How bytes, CPU time and quality grow with the number of machines on one invitation.

    python recipes/benchmarks/many_machines.py --nodes 2 4 16

The machines are processes on loopback, which sleep in each step as if a GPU were working. They
train the small transformer on the same number of tokens as central training. It needs Debian's
dict-gcide.
"""

import gc
import logging
import multiprocessing
import os
import socket
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import tyro
from runs import Run
from workloads import lr_factor

import decentorch as dt


@dataclass(frozen=True)
class Flags:
    """Print a row for each number of machines."""

    nodes: tuple[int, ...] = (2, 4, 16, 32)
    run: str = "steps=200 width=32 layers=1 lr=0.01"
    """The settings, as in runs.py."""
    windows: int = 64
    """Of text, in one of the run's steps."""
    seconds_per_node: float = 0.04
    """A step sleeps this long for each machine, so that all of them fit on a few cores."""


def train(run: Run, seed: int, pause: float | None) -> list[float]:
    """Central training without a `pause`. Returns the loss, and a step's bytes and CPU time."""
    text = run.workload()
    model, steps = text.model(None), 0
    text.generator.manual_seed(seed)
    opt: Any = run.optimizer(model.parameters())
    opt, started = opt if pause is None else dt.auto(opt, model), time.process_time()
    while (step := getattr(opt, "round", steps)) < run.steps:
        opt.param_groups[0]["lr"] = run.lr * lr_factor(step, run.steps)
        opt.zero_grad()
        model(text.batch()).backward()
        time.sleep(pause or 0)
        opt.step()
        steps += 1
    seconds = (time.process_time() - started) / steps
    if pause is None:
        return [text.score(model), 0, seconds]
    with opt.synchronized(), opt.averaged(model), torch.no_grad():
        loss = text.score(model) if opt.communicator.leads else 0
    opt.close()
    return [loss, opt.stats.total_bytes / steps, seconds]


def _machine(invitation: str, run: Run, seed: int, pause: float) -> list[float]:
    os.environ["DECENTORCH_INVITE"] = invitation
    logging.disable(logging.WARNING)
    return train(run, seed, pause)


def on_one_invitation(run: Run, nodes: int, pause: float) -> np.ndarray:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        flags = f"serve --nodes {nodes} --address 127.0.0.1:{probe.getsockname()[1]}".split()
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "decentorch", *flags, "--out", folder]
        variables, quiet = os.environ | {"XDG_STATE_HOME": folder}, subprocess.DEVNULL
        with subprocess.Popen(command, stdout=-1, stderr=quiet, env=variables, text=True) as server:
            try:
                assert server.stdout is not None
                invitation = server.stdout.readline().strip()
                with multiprocessing.get_context("fork").Pool(nodes) as pool:
                    jobs = [(invitation, run, seed, pause) for seed in range(nodes)]
                    return np.array(pool.starmap(_machine, jobs, chunksize=1))
            finally:
                server.terminate()


def main(flags: Flags) -> None:
    if any(flags.windows % nodes for nodes in flags.nodes):
        raise SystemExit("Each number of --nodes must divide --windows.")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)

    def run_for(nodes: int) -> Run:
        return Run.parse(
            f"auto {flags.run} precision=float32 nodes=1 windows={flags.windows // nodes}"
        )

    print(f"Central training reaches {train(run_for(1), 0, None)[0]:.3f}.\n")
    print("| machines | loss | kB sent in a step | ms of CPU in a step |\n" + "| --- " * 4 + "|")
    gc.freeze()  # Or each process would copy all of this one's memory.
    for nodes in flags.nodes:
        pause = max(flags.seconds_per_node * nodes, 0.1)
        losses, nbytes, seconds = on_one_invitation(run_for(nodes), nodes, pause).T
        cells = f"{losses.max():.3f} | {nbytes.mean() / 1000:.1f} | {1000 * seconds.mean():.1f}"
        print(f"| {nodes} | {cells} |", flush=True)


if __name__ == "__main__":
    main(tyro.cli(Flags))
