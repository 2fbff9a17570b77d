"""Time each contender's whole job on test hosts: the start, the steps, two evaluations and a save.

    python recipes/benchmarks/time_to_loss.py --out FOLDER

It needs root, pip install '.[benchmark]', and Debian's dict-gcide, dataset-fashion-mnist, iproute2
and vde2. `suites.py` lists the links, and each contender's tuned settings for each of them.
"""

import io
import json
import os
import sys
import time
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import contenders
import hosts
import torch
import torch.distributed as dist
import tyro
from runs import Run
from suites import LINKS, TIMED, Link
from tasks import TASKS, Task
from timed_report import report
from torch import nn

import decentorch as dt

_WRAPPERS: dict[str, Any] = {
    "alone": lambda plain: plain,
    "auto": dt.auto,
    "relay": partial(dt.SparseRelay, topology="complete"),
    "diloco": dt.AllReduce,
}
# Their servers may listen on every interface, so they run on test hosts only.
_SERVING = "torchft", "hivemind"
METHODS = "ddp", "powersgd", *_SERVING, *_WRAPPERS


@dataclass(frozen=True)
class Flags:
    """Train once with each contender on each link, against the clock."""

    task: Literal["blocks", "lora", "resnet", "small"] = "blocks"
    links: tuple[str, ...] = ()
    """By default, all for which the task has tuned runs."""
    runs: tuple[str, ...] = ()
    """In place of the tuned ones. With timed=N a run takes N steps, and the rest is calculated."""
    ranks: int = 2
    loopback: bool = False
    """Make no test hosts, and so no caps."""
    out: Path = Path("runs", "timed")
    """The folder for timed.jsonl and the picture. What it holds already is reported too."""


def parse(words: str, flags: Flags) -> Run:
    method, *pairs = words.split()
    return Run.parse(" ".join([method, TASKS[flags.task][1], *pairs, f"nodes={flags.ranks}"]))


def contender_for(run: Run, model: nn.Module) -> contenders.Contender:
    inner, options = partial(run.optimizer, fused=True), run.options
    if run.method == "ddp":
        return contenders.ddp(model, inner=inner, **options)
    if run.method == "powersgd":
        return contenders.PowerSGD(model, inner=inner, **options)
    if run.method == "torchft":
        from torchft_diloco import TorchftDiLoCo

        return TorchftDiLoCo(model, inner, **options)
    if run.method == "hivemind":
        from hivemind_diloco import HivemindDiLoCo

        return HivemindDiLoCo(model, inner, **options)
    return contenders.Contender(model, partial(_WRAPPERS[run.method], **options), inner=inner)


def evaluate(contender: contenders.Contender, task: Task, saves: bool) -> float:
    rank, size = dist.get_rank(), dist.get_world_size()
    with getattr(contender.opt, "averaged", nullcontext)(task.model), torch.no_grad():
        losses = [task.model.eval()(each) for each in task.held_out[rank::size]]
        if saves:
            torch.save(task.model.state_dict(), io.BytesIO())
    task.model.train()
    dist.all_reduce(loss := torch.stack(losses).sum() / len(task.held_out))
    return loss.item()


def job(run: Run, task: Task, link: Link) -> dict[str, Any]:
    timed, in_steps = run.options.pop("timed", run.steps), 0.0
    hosts.cap(link.rate)
    dist.barrier()
    started, sent = time.perf_counter(), hosts.bytes_sent()
    contender = contender_for(run, task.model)
    for step, batch in enumerate(task.batches[:timed, dist.get_rank()]):
        if step == timed // 2:
            evaluate(contender, task, saves=False)
            hosts.cap(link.later_rate or link.rate)
        before, done = time.perf_counter(), step / run.steps
        contender.step(batch, None, run.lr * min(10 * (done + 1 / run.steps), 1, 2 * (1 - done)))
        in_steps += time.perf_counter() - before
    loss = evaluate(contender, task, saves=True)
    seconds, sent = time.perf_counter() - started, hosts.bytes_sent() - sent
    contender.close()
    return {
        "steps": run.steps,
        "seconds": seconds + in_steps / timed * (run.steps - timed),
        "step_seconds": in_steps / timed,
        "bytes": sent / timed * run.steps,
        "loss": loss if timed == run.steps else None,
    }


def on_a_rank(flags: Flags, results: Path) -> None:
    # Left to itself, the scheduler puts ranks that share a few cores unevenly on them.
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(os.environ["RANK"]) % len(cores)]})
    torch.set_flush_denormal(True)
    dist.init_process_group("gloo")
    link = os.environ["LINK"]
    for words in flags.runs or TIMED[flags.task][link]:
        run = parse(words, flags)
        if run.method in _SERVING:  # Imports are no part of a job.
            __import__(f"{run.method}_diloco")
        row = {"task": flags.task, "link": link, "run": words}
        row |= job(run, TASKS[flags.task][0](run), LINKS[link])
        if dist.get_rank() == 0:
            with results.open("a", encoding="utf-8") as file:
                file.write(json.dumps(row) + "\n")
    dist.destroy_process_group()


def check(flags: Flags, links: tuple[str, ...]) -> None:
    if not (flags.loopback or hosts.can_make_hosts()):
        raise SystemExit("Test hosts need root and iproute2. Without them, pass --loopback.")
    known = LINKS if flags.runs else TIMED[flags.task]
    if unknown := set(links) - set(["uncapped"] if flags.loopback else known):
        raise SystemExit(f"Cannot run on {', '.join(unknown)}. The links are: {', '.join(known)}.")
    methods = [each for each in METHODS if not (flags.loopback and each in _SERVING)]
    for words in flags.runs:
        if not words.split() or words.split()[0] not in methods:
            raise SystemExit(f"The run {words!r} must begin with one of: {', '.join(methods)}.")


def main(flags: Flags) -> None:
    results = flags.out / "timed.jsonl"
    if "RANK" in os.environ:
        return on_a_rank(flags, results)
    links = flags.links or (("uncapped",) if flags.loopback else tuple(TIMED[flags.task]))
    check(flags, links)
    if flags.task in ("blocks", "lora"):  # The test hosts cannot download.
        TASKS["blocks"][0](parse("alone", flags))
    flags.out.mkdir(parents=True, exist_ok=True)
    for link in links:
        os.environ |= {"LINK": link, "HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_PROGRESS_BARS": "1"}
        command = [sys.executable, *sys.argv]
        hosts.run_ranks(command, flags.ranks, not flags.loopback, LINKS[link].delay)
    rows = map(json.loads, results.read_text("utf-8").splitlines())
    report([row for row in rows if row["task"] == flags.task], flags.out / f"{flags.task}.png")


if __name__ == "__main__":
    main(tyro.cli(Flags))
