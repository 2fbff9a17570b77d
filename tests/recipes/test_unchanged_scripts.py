"""Short forms of the benchmark of `decentorch run`, on test hosts with one behind NAT."""

import importlib.util

import pytest

from recipes.benchmarks import internet
from tests.support import commands

pytestmark = [
    pytest.mark.slow,
    pytest.mark.frameworks,
    pytest.mark.skipif(not internet.is_available(), reason="needs root, iproute2 and nftables"),
]
NAMES = ["plain", "trainer", "lightning", "accelerate"]


def test_each_script_ends_near_its_loss_under_torchrun(tmp_path, monkeypatch):
    """One launch runs all scripts in turn, since the imports take most of the time."""
    monkeypatch.syspath_prepend(commands.ROOT / "recipes/benchmarks")
    unchanged_scripts = importlib.import_module("unchanged_scripts")
    names = NAMES + ["sft"] * bool(importlib.util.find_spec("trl"))
    monkeypatch.setenv("PYTHONPATH", commands.environment()["PYTHONPATH"])
    text = commands.ROOT / "decentorch/optim/base.py"
    script = ["-m", "tests.recipes.scripts_in_turn", str(text), str(tmp_path), *names]
    ours = unchanged_scripts.under_decentorch([*script], "10mbit", delay="")
    losses = [float((tmp_path / name).read_text()) for name in names]
    ddp = unchanged_scripts.under_torchrun(script[: -len(names) + 1])
    assert max(losses) < 1.05 * ddp.loss, dict(zip(names, losses, strict=True))
    assert ours.megabytes / len(names) < ddp.megabytes / 10
