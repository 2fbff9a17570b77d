"""The quality that each method reaches for its bytes, on simulated nodes.

    python recipes/benchmarks/quality.py --suites transformer skewed --out FOLDER
    python recipes/benchmarks/quality.py --runs "relay budget=1/50 nodes=12" ddp

It needs Debian's dict-gcide and dataset-fashion-mnist. `suites.py` lists the suites' runs, and
`runs.py` the words that describe one.
"""

import json
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro
from runs import Run
from simulated_peers import PowerSGD, StreamingDiLoCo
from suites import SUITES
from workloads import lr_factor

import decentorch as dt

GOSSIP: dict[str, Callable[..., Any]] = {
    "relay": dt.SparseRelay,
    "momentum": partial(dt.DTGO, gossip_momentum=True, wire=torch.bfloat16),
    "dtgo": dt.DTGO,
    "frost": dt.FROST,
    "fast": partial(dt.for_link, "fast"),
    "slow": partial(dt.for_link, "slow"),
    "top-k": partial(dt.PushSum, compressor=dt.TopK(0.01), overlap=True),
}
SIMULATED: dict[str, Callable[..., Any]] = {"powersgd": PowerSGD, "streaming": StreamingDiLoCo}
METHODS = "ddp", "diloco", *GOSSIP, *SIMULATED


@dataclass(frozen=True)
class Flags:
    """Train on simulated nodes, and print a table of held-out loss or accuracy."""

    suites: tuple[str, ...] = ()
    runs: tuple[str, ...] = ()
    """Further runs, each a method and its settings."""
    seeds: tuple[int, ...] = (0, 1, 2)
    out: Path | None = None
    """The folder for quality.jsonl. A run that it holds already is not made again."""


def train(run: Run) -> dict[str, float]:
    """The mean model's score, and what a node sent in a step as a share of the float32 model."""
    workload, simulator = run.workload(), dt.Simulator(run.nodes)
    # Without BatchNorm, DDP is one model on all nodes' batches.
    copies = 1 if run.method == "ddp" and not run.cnn else run.nodes
    model = workload.model(copies)
    opt: Any = run.optimizer(model.parameters())
    group = opt.param_groups[0]
    if run.method in GOSSIP:
        opt = GOSSIP[run.method](opt, topology=run.topology, communicator=simulator, **run.options)
    elif run.method in SIMULATED:
        opt = SIMULATED[run.method](opt, **run.options)
    elif copies > 1:
        opt = dt.AllReduce(opt, communicator=simulator, **run.options)

    for step in range(run.steps):
        group["lr"] = run.lr * lr_factor(step, run.steps)
        model.zero_grad()
        batch = workload.batch()
        workload.loss(model, batch.view(copies, -1, *batch.shape[2:])).backward()
        opt.step()

    judge = workload.model(1)
    with torch.no_grad(), opt.averaged() if run.method == "relay" else nullcontext():
        for name, tensor in model.state_dict().items():
            judge.state_dict()[name].copy_(tensor.double().mean(0))
        score = workload.score(judge)
    whole = sum(each.nbytes for each in model.parameters()) * run.steps
    sent = opt.stats.bytes_sent / whole if copies > 1 else 2 * (run.nodes - 1) / run.nodes
    return {"score": score, "sent": sent}


def measure(run: Run, results: Path) -> dict[str, Any]:
    for row in map(json.loads, results.read_text("utf-8").splitlines()):
        if row["run"] == asdict(run):
            return row
    row = {"run": asdict(run), **train(run)}
    with results.open("a", encoding="utf-8") as file:
        file.write(json.dumps(row) + "\n")
    return row


def main(flags: Flags) -> None:
    if not (flags.suites or flags.runs) or set(flags.suites) - set(SUITES):
        raise SystemExit(f"Give --runs, or --suites from: {', '.join(SUITES)}.")
    listed = [*(words for name in flags.suites for words in SUITES[name]), *flags.runs]
    for words in listed:
        if not words.split() or words.split()[0] not in METHODS:
            raise SystemExit(f"The run {words!r} must begin with one of: {', '.join(METHODS)}.")
    out = flags.out or Path("runs", f"{time.strftime('%Y%m%d-%H%M%S')}-quality")
    out.mkdir(parents=True, exist_ok=True)
    (results := out / "quality.jsonl").touch()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    print("| run | sent | mean | seeds |\n| --- | --- | --- | --- |")
    for words in listed:
        seeded = [words] if "seed=" in words else [f"{words} seed={seed}" for seed in flags.seeds]
        rows = [measure(Run.parse(each), results) for each in seeded]
        scores = [row["score"] for row in rows]
        sent, each = rows[0]["sent"], ", ".join(f"{score:.4g}" for score in scores)
        share = f"1/{1 / sent:.1f}" if 0 < sent < 0.4 else f"{sent:.2f}"
        print(f"| {words} | {share} | {np.mean(scores):.4g} | {each} |", flush=True)


if __name__ == "__main__":
    main(tyro.cli(Flags))
