"""The benchmarks of quality measure and report. No time is asserted."""

import importlib
import json
import random
import sys

import pytest
import torch

import decentorch as dt
from recipes.benchmarks import internet
from tests.support import commands

FOLDER = commands.ROOT / "recipes" / "benchmarks"


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    return importlib.import_module


@pytest.fixture
def text(tmp_path):
    words = random.Random(0).choices(["ring ", "star ", "torus ", "grid "], k=30_000)
    (path := tmp_path / "words.txt").write_text("".join(words))
    return path


def test_the_transformer_learns_within_the_budget_and_no_run_is_made_twice(load, text, tmp_path):
    quality, results = load("quality"), tmp_path / "quality.jsonl"
    results.touch()
    run = load("runs").Run.parse(f"relay data={text} nodes=3 width=32 windows=1 steps=60 lr=0.02")
    row = quality.measure(run, results)
    assert row["score"] < 2  # An untrained model has log(128), which is 4.85.
    assert 1 / 30 < row["sent"] <= 1 / 24
    assert quality.measure(run, results) == row
    assert len(results.read_text().splitlines()) == 1


def test_the_simulated_peers_reduce_to_the_methods_that_they_extend(load):
    peers, simulator = load("simulated_peers"), dt.Simulator(3)
    gradients = torch.randn(8, 3, 4, 4, generator=torch.Generator().manual_seed(0))

    def end(wrap, **options):
        x = torch.zeros(3, 4, 4)
        opt = wrap(torch.optim.SGD([x], 0.1, 0.5), **options)
        for gradient in gradients:
            x.grad = gradient.clone()
            opt.step()
        return x

    outer = {"local_steps": 4, "outer_lr": 0.7, "outer_momentum": 0.9}
    whole = end(peers.StreamingDiLoCo, **outer, fragments=1, delay=0, alpha=0)
    torch.testing.assert_close(whole, end(dt.AllReduce, communicator=simulator, **outer))
    full_rank = end(peers.PowerSGD, rank=4)
    torch.testing.assert_close(full_rank, end(dt.AllReduce, communicator=simulator))


@pytest.mark.slow
def test_the_timed_runs_work_on_loopback(text, tmp_path):
    methods = "ddp", "auto", "relay", "powersgd", "ddp half timed=4"
    runs = [f"{method} data={text} width=32 windows=2 steps=30" for method in methods]
    flags = ["--loopback", "--task", "small", "--out", "out", "--runs", *runs]
    output = commands.run([sys.executable, FOLDER / "time_to_loss.py", *flags], tmp_path)
    rows = list(map(json.loads, (tmp_path / "out" / "timed.jsonl").read_text().splitlines()))
    assert [row["run"] for row in rows] == runs
    *whole, calculated = rows
    assert all(row["steps"] == 30 and row["loss"] < 4 for row in whole)
    assert calculated["loss"] is None
    assert all(f"| {run} |" in output for run in runs)
    assert (tmp_path / "out" / "small.png").stat().st_size


@pytest.mark.slow
@pytest.mark.skipif(not internet.is_available(), reason="needs root, iproute2 and nftables")
def test_two_invited_machines_are_timed_against_one_alone(text, tmp_path):
    runs = [f"{link} data={text} width=32 windows=2 steps=30" for link in ("alone", "10mbit")]
    flags = ["--task", "small", "--repeats", "1", "--out", "out", "--runs", *runs]
    output = commands.run([sys.executable, FOLDER / "by_invitation.py", *flags], tmp_path)
    alone, two = map(json.loads, (tmp_path / "out" / "invited.jsonl").read_text().splitlines())
    assert max(alone["loss"], two["loss"]) < 4
    assert alone["megabytes"] < 0.01 < two["megabytes"]
    assert all(f"| {run} |" in output for run in runs)
    assert (tmp_path / "out" / "small.png").stat().st_size


@pytest.mark.slow
def test_many_machines_learn_as_central_training_does(text, tmp_path):
    flags = ["--nodes", "4", "--windows", "8", "--run", f"data={text} width=32 layers=1 steps=40"]
    output = commands.run([sys.executable, FOLDER / "many_machines.py", *flags], tmp_path)
    central = float(output.split("reaches ")[1].split(".\n")[0])
    _, loss, kilobytes, _ = map(float, output.splitlines()[-1].strip("| ").split("|"))
    assert loss < central + 0.1 * (4.85 - central)  # An untrained model has log(128).
    assert kilobytes > 0


def test_every_tuned_run_is_understood(load):
    timing, suites = load("time_to_loss"), load("suites")
    for task, links in suites.TIMED.items():
        for link, runs in links.items():
            assert link in suites.LINKS
            for run in (timing.parse(words, timing.Flags(task)) for words in runs):
                assert run.method in timing.METHODS
                # A rival is judged right after an exchange. Fragments take turns at those.
                interval = run.options.get("local_steps", 1) // run.options.get("fragments", 1)
                assert run.steps % interval == 0 or run.method == "relay"
