"""The time that each contender takes to reach DDP's final loss, on real ranks over capped links.

    python recipes/benchmarks/time_to_loss.py --out FOLDER

It needs Debian's dict-gcide and, for the caps, root and iproute2. To add torchft's DiLoCo, run
pip install '.[benchmark]'. `suites.py` lists the runs, and the first sets the loss to be reached.
"""

import json
import os
import re
import sys
import time
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import contenders
import hosts
import torch
import torch.distributed as dist
import tyro
from runs import Run
from suites import TIMED
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from workloads import lr_factor

import decentorch as dt

# The model is put aside this often in a run's last third, and judged after the clock has stopped.
_STEPS_BETWEEN_SAMPLES = 40
_WRAPPERS: dict[str, Any] = {
    "alone": lambda plain: plain,
    "auto": dt.auto,
    "relay": dt.SparseRelay,
    "diloco": dt.AllReduce,
    "momentum": partial(dt.DTGO, gossip_momentum=True, wire=torch.bfloat16),
    "slow": partial(dt.for_link, "slow"),
}
METHODS = "ddp", "powersgd", "post-local", "torchft", *_WRAPPERS


@dataclass(frozen=True)
class Flags:
    """Train the transformer once with each contender, against the clock."""

    ranks: int = 4
    rate: str = "100mbit"
    runs: tuple[str, ...] = TIMED
    loopback: bool = False
    """Make no test hosts, and so no caps, even as root."""
    out: Path | None = None
    """The folder for timed.jsonl. What it holds already is reported too."""


def contender_for(run: Run, model: nn.Module) -> contenders.Contender:
    inner, options = partial(run.optimizer, fused=True), run.options
    if run.method in ("ddp", "powersgd"):
        options = options | ({"hook": "power"} if run.method == "powersgd" else {})
        return contenders.ddp(model, one_bucket=True, inner=inner, **options)
    if run.method == "post-local":
        return contenders.post_local(model, options["local_steps"], inner)
    if run.method == "torchft":
        from torchft_diloco import TorchftDiLoCo

        return TorchftDiLoCo(model, inner, **options)
    wrap = partial(_WRAPPERS[run.method], **options)
    if run.method == "relay":
        wrap = partial(wrap, topology=run.topology)
    return contenders.Contender(model, wrap, inner=inner)


def timed(words: str) -> dict[str, Any]:
    """The slowest rank's clock and the mean model's loss, at each sample."""
    rank, size = dist.get_rank(), dist.get_world_size()
    run = Run.parse(f"{words} nodes={size}")
    workload, samples = run.workload(), []
    model = workload.model(None)
    contender = contender_for(run, model)
    batches = [workload.batch()[rank, None] for _ in range(run.steps)]
    dist.barrier()
    started, sent = time.perf_counter(), hosts.bytes_sent()
    for step, batch in enumerate(batches):
        contender.step(batch, None, run.lr * lr_factor(step, run.steps))
        left = run.steps - 1 - step
        if left % _STEPS_BETWEEN_SAMPLES == 0 and left < run.steps / 3:
            weights = parameters_to_vector(model.parameters()).detach()
            samples.append((step + 1, time.perf_counter() - started, weights))
    sent = hosts.bytes_sent() - sent
    contender.drain()

    steps, clocks, models = zip(*samples, strict=True)
    dist.all_reduce(seconds := torch.tensor(clocks), dist.ReduceOp.MAX)
    dist.all_reduce(means := torch.stack(models) / size)
    judge, losses = workload.model(None), torch.zeros(len(samples))
    for index in range(rank, len(samples), size):
        vector_to_parameters(means[index], judge.parameters())
        with torch.no_grad():
            losses[index] = workload.score(judge)
    dist.all_reduce(losses)
    curve = {"steps": steps, "seconds": seconds.tolist(), "losses": losses.tolist()}
    return {"run": words, "ranks": size, "bytes": sent / run.steps, **curve}


def on_a_rank(flags: Flags, results: Path) -> None:
    # Left to itself, the scheduler puts ranks that share a few cores unevenly on them.
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(os.environ["RANK"]) % len(cores)]})
    torch.set_flush_denormal(True)
    dist.init_process_group("gloo")
    hosts.cap(flags.rate)
    for words in flags.runs:
        # torchft's servers listen on every interface, so they run on test hosts only.
        if words.startswith("torchft") and not (hosts.is_test_host() and find_spec("torchft")):
            continue
        row = timed(words)
        if dist.get_rank() == 0:
            with results.open("a", encoding="utf-8") as file:
                file.write(json.dumps(row) + "\n")
    dist.destroy_process_group()


def report(rows: list[dict[str, Any]]) -> None:
    goal, baseline = rows[0]["losses"][-1], rows[0]["seconds"][-1]
    print(f"The loss to reach is {goal:.4f}.\n")
    print("| run | ms a step | kB sent a step | final loss | seconds to the loss | times sooner |")
    print("| --- " * 6 + "|")
    for row in rows:
        curve, whole = zip(row["seconds"], row["losses"], strict=True), row["seconds"][-1]
        reached = next((seconds for seconds, loss in curve if loss <= goal), None)
        cells = [
            row["run"],
            f"{1000 * whole / row['steps'][-1]:.1f}",
            f"{row['bytes'] / 1000:.0f}",
            f"{row['losses'][-1]:.4f}",
            f"{reached:.1f}" if reached else f"not in {whole:.1f}",
            f"{baseline / reached:.1f}" if reached else "",
        ]
        print(f"| {' | '.join(cells)} |")


def main(flags: Flags) -> None:
    out = flags.out or Path("runs", f"{time.strftime('%Y%m%d-%H%M%S')}-timed")
    results = out / "timed.jsonl"
    if "RANK" in os.environ:
        return on_a_rank(flags, results)
    if flags.ranks < 1 or not re.fullmatch(r"uncapped|[1-9]\d*[mg]bit", flags.rate):
        raise SystemExit("--ranks must be at least 1, and --rate uncapped or such as 100mbit.")
    for words in flags.runs:
        if not words.split() or words.split()[0] not in METHODS:
            raise SystemExit(f"The run {words!r} must begin with one of: {', '.join(METHODS)}.")
    capped = hosts.can_make_hosts() and not flags.loopback
    print("Measuring on", f"test hosts at {flags.rate}" if capped else "loopback", flush=True)
    out.mkdir(parents=True, exist_ok=True)
    results.touch()
    hosts.run_ranks([sys.executable, *sys.argv, "--out", str(out)], flags.ranks, capped)
    rows = map(json.loads, results.read_text("utf-8").splitlines())
    if own := [row for row in rows if row["ranks"] == flags.ranks]:
        report(own)


if __name__ == "__main__":
    main(tyro.cli(Flags))
