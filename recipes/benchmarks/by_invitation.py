"""Time two invited machines against one machine alone, with one of the two behind NAT.

    python recipes/benchmarks/by_invitation.py --out FOLDER

It needs root, pip install '.[transformers]', and Debian's dict-gcide, iproute2, nftables and vde2.
"""

import io
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import hosts
import internet
import torch
import tyro
from matplotlib.figure import Figure
from measuring import kilobytes
from runs import Run
from suites import INVITED, LINKS, Link
from tasks import TASKS
from timed_report import NEAR

import decentorch as dt

Row = dict[str, Any]


@dataclass(frozen=True)
class Flags:
    """Train on each link against the clock, and print the medians and ranges."""

    task: Literal["blocks", "lora", "resnet", "small"] = "blocks"
    runs: tuple[str, ...] = ()
    """In place of the task's own, as "alone steps=110" or "10mbit steps=55 slower=3"."""
    repeats: int = 3
    out: Path = Path("runs", "invited")
    """The folder for invited.jsonl and the picture. What it holds already is reported too."""


def parse(words: str, task: str) -> Run:
    method, *pairs = words.split()
    return Run.parse(" ".join([method, TASKS[task][1], *pairs, "nodes=2"]))


def job(run: Run, task_name: str, machine: int) -> Row:
    """The clock covers the meeting at the start, the steps, the meeting at the end, and a save."""
    steps, slower = run.steps, run.options.get("slower", 1) if machine else 1
    # A machine takes more than half of the batches if the other is slower.
    task = TASKS[task_name][0](replace(run, steps=2 * steps))
    opt: Any = run.optimizer([p for p in task.model.parameters() if p.requires_grad], fused=True)
    task.model(task.batches[0, machine]).backward()  # The first pass takes several times as long.
    print("ready", flush=True)
    input()
    started, durations, in_step = time.perf_counter(), list[float](), list[float]()
    if run.method != "alone":
        opt = dt.auto(opt, task.model)
    while (step := getattr(opt, "round", len(durations))) < steps:
        before = time.perf_counter()
        done = step / steps
        opt.param_groups[0]["lr"] = run.lr * min(10 * (done + 1 / steps), 1, 2 * (1 - done))
        opt.zero_grad()
        task.model(task.batches[len(durations), machine]).backward()
        time.sleep((slower - 1) * (time.perf_counter() - before))
        stepped_at = time.perf_counter()
        opt.step()
        durations.append(time.perf_counter() - before)
        in_step.append(time.perf_counter() - stepped_at)
        if machine == 0 and step < steps // 2 <= getattr(opt, "round", len(durations)):
            print("halfway", flush=True)
    peak = kilobytes("VmHWM") - kilobytes("RssFile")  # Without code and the mapped checkpoint.
    with ExitStack() as stack, torch.no_grad():
        if run.method != "alone":
            stack.enter_context(opt.synchronized())
            stack.enter_context(opt.averaged(task.model))
        torch.save(task.model.state_dict(), io.BytesIO())
        seconds = time.perf_counter() - started
        loss = torch.stack([task.model.eval()(each) for each in task.held_out]).mean().item()
    getattr(opt, "close", lambda: None)()
    model_bytes = sum(4 * p.numel() for p in task.model.parameters() if p.requires_grad)
    return {
        "seconds": seconds,
        "loss": loss,
        "step_seconds": statistics.mean(durations[1:]),
        # Unlike the seconds, this share does not move with the speed of a shared processor.
        "computing": 1 - sum(in_step[1:]) / sum(durations[1:]),
        "peak_copies": 1024 * peak / model_bytes,
    }


@contextmanager
def invitation_on(network: internet.Internet) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        flags = f"serve --nodes 2 --address {network.address(0)}:{internet.PORT} --out {folder}"
        command = [*network.command(0), sys.executable, "-m", "decentorch", *flags.split()]
        variables, quiet = os.environ | {"XDG_STATE_HOME": folder}, subprocess.DEVNULL
        with subprocess.Popen(command, stdout=-1, stderr=quiet, env=variables, text=True) as server:
            try:
                assert server.stdout is not None
                yield server.stdout.readline().strip()
            finally:
                server.terminate()


def measure(words: str, task: str) -> Row:
    """Under "alone" both hosts train by themselves, so that both cores are as busy as otherwise."""
    name, cores = words.split()[0], sorted(os.sched_getaffinity(0))
    link = Link("", "uncapped") if name == "alone" else LINKS[name]
    with internet.Internet(["one port", "nat"]) as network, ExitStack() as stack:
        for host in range(2) if link.delay else []:
            stack.enter_context(hosts.delayed(network.switch, host, link.delay, "main"))
        if link.rate != "uncapped":
            network.cap(link.rate)
        invited = nullcontext("") if name == "alone" else invitation_on(network)
        variables = os.environ | {"OMP_NUM_THREADS": "1", "HF_HUB_OFFLINE": "1"}
        variables |= {"DECENTORCH_INVITE": text} if (text := stack.enter_context(invited)) else {}
        machines: list[Any] = []
        for host in range(2):
            pinned = ["taskset", "-c", str(cores[host % len(cores)]), sys.executable, __file__]
            command = [*network.command(host), *pinned, "--task", task, "--runs", words]
            own = variables | {"MACHINE": str(host)}
            machines.append(subprocess.Popen(command, stdin=-1, stdout=-1, env=own, text=True))
            stack.callback(machines[-1].kill)
        if not all(each.stdout.readline() for each in machines):
            raise SystemExit("A machine has failed.")
        for each in machines:
            print(file=each.stdin, flush=True)
        if machines[0].stdout.readline() and link.later_rate:
            network.cap(link.later_rate)
        lines = [each.stdout.readline() for each in machines]
        if any(each.wait() for each in machines):
            raise SystemExit("A machine has failed.")
        first, second = map(json.loads, lines)
        megabytes = max(map(network.bytes_sent, range(2))) / 1e6
    return first | {"seconds": max(first["seconds"], second["seconds"]), "megabytes": megabytes}


def report(rows: list[Row], picture: Path) -> None:
    """The first run alone is the baseline."""
    runs = defaultdict(list)
    for row in rows:
        runs[row["run"]].append(row)
    keys = "seconds", "loss", "step_seconds", "computing", "peak_copies", "megabytes"
    medians = {
        words: {key: statistics.median(row[key] for row in alike) for key in keys}
        for words, alike in runs.items()
    }
    alone = next((each for words, each in medians.items() if words.startswith("alone")), None)
    if alone is None:
        raise SystemExit('There is nothing to compare with. Add a run such as "alone steps=110".')
    print(
        "| run | seconds | times as fast | pace | added to step() | loss | more copies | MB sent |"
    )
    print("| --- " * 8 + "|")
    axes = Figure(figsize=(8, 0.4 * len(runs) + 1.1), layout="constrained").subplots()
    for place, (words, own) in enumerate(medians.items()):
        times, ratio = [row["seconds"] for row in runs[words]], alone["seconds"] / own["seconds"]
        print(
            f"| {words} | {own['seconds']:.1f} ({min(times):.1f} to {max(times):.1f}) "
            f"| {ratio:.2f} | {alone['step_seconds'] / own['step_seconds']:.0%} "
            f"| {1 - own['computing'] / alone['computing']:.0%} "
            f"| {own['loss']:.3f} "
            f"| {own['peak_copies'] - alone['peak_copies']:.1f} | {own['megabytes']:.0f} |"
        )
        spread = [[own["seconds"] - min(times)], [max(times) - own["seconds"]]]
        color = "#c3c9d0" if own is alone else "#1f6fb5"
        axes.barh(place, own["seconds"], xerr=spread, color=color)
        label = f"{own['seconds']:.0f} s" + f", {ratio:.2f} times as fast" * (own is not alone)
        label += ", but short of the loss" * (own["loss"] > alone["loss"] + NEAR)
        axes.text(1, place, label, va="center", color="black" if own is alone else "white")
    axes.set_yticks(range(len(runs)), list(map(_title, runs)))
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title("Seconds to one machine's loss; shorter is better", loc="left")
    axes.figure.savefig(picture, dpi=100)  # type: ignore[union-attr]


def _title(words: str) -> str:
    if (name := words.split()[0]) == "alone":
        return "one machine alone"
    return f"two, {LINKS[name].title}" + ", one slower" * ("slower=" in words)


def main(flags: Flags) -> None:
    runs, results = flags.runs or INVITED.get(flags.task, ()), flags.out / "invited.jsonl"
    if "MACHINE" in os.environ:
        torch.set_flush_denormal(True)
        row = job(parse(runs[0], flags.task), flags.task, int(os.environ["MACHINE"]))
        print(json.dumps(row), flush=True)
        return
    if not internet.is_available():
        raise SystemExit("Test hosts need root, iproute2 and nftables.")
    if not runs or any((words.split() or [""])[0] not in ("alone", *LINKS) for words in runs):
        raise SystemExit(f"Give --runs that begin with one of: alone, {', '.join(LINKS)}.")
    if flags.task in ("blocks", "lora"):  # The test hosts cannot download.
        TASKS["blocks"][0](parse("alone", "blocks"))
    flags.out.mkdir(parents=True, exist_ok=True)
    for words in runs * flags.repeats:
        row = {"task": flags.task, "run": words} | measure(words, flags.task)
        with results.open("a", encoding="utf-8") as file:
            file.write(json.dumps(row) + "\n")
    rows = map(json.loads, results.read_text("utf-8").splitlines())
    report([row for row in rows if row["task"] == flags.task], flags.out / f"{flags.task}.png")


if __name__ == "__main__":
    main(tyro.cli(Flags))
