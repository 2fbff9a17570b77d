"""The benchmark measures and reports. No time is asserted."""

import importlib
import json
import math
import shutil
import subprocess
import sys
from unittest import mock

import pytest
import torch

from tests.support import commands

FOLDER = commands.ROOT / "recipes" / "benchmarks"
ENTRIES = 669_706
# A third of the model in every second step, at a byte an entry and four more for each 256.
SLOW_BYTES = ENTRIES / 6 * (1 + 4 / 256)
PRIVATE_LOOPBACK = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


@pytest.mark.slow
def test_it_runs_on_loopback_and_reports(tmp_path):
    # The machine's own loopback also counts the traffic of other programs.
    is_private = shutil.which("unshare") and not subprocess.call([*PRIVATE_LOOPBACK, "true"])
    flags = "--loopback --ranks 2 --blocks 1 --resnet-rates --only bucket slow --out out"
    command = [sys.executable, FOLDER / "links.py", *flags.split()]
    output = commands.run(PRIVATE_LOOPBACK + command if is_private else command, tmp_path)
    rows = map(json.loads, (tmp_path / "out" / "results.jsonl").read_text().splitlines())
    sent = {row["name"]: row["bytes"] for row in rows}
    for name, payload in ("DDP, one bucket", 4 * ENTRIES), ('for_link("slow")', SLOW_BYTES):
        assert payload < sent[name] < (1.25 * payload if is_private else math.inf)
    assert all(f"| {name} |" in output for name in sent)
    assert (tmp_path / "out" / "links.png").stat().st_size


def _bytes_a_step_on_a_slow_link(_):
    with mock.patch.object(sys, "path", [str(FOLDER), *sys.path]):
        contenders, measuring = map(importlib.import_module, ["contenders", "measuring"])
    contender = contenders.CONTENDERS[contenders.SLOW](measuring.build_model("mlp"))
    sent = []
    for _ in range(8):
        contender.step(torch.ones(1, 784), torch.tensor([0]), 0.01)
        sent.append(contender.opt.stats.bytes_sent)
    return (sent[7] - sent[1]) / 6


def test_the_slow_links_contender_compresses(ranks):
    assert ranks.run(_bytes_a_step_on_a_slow_link, 2) == pytest.approx([SLOW_BYTES] * 2, rel=0.01)


def test_the_cost_model_on_cases_worked_out_by_hand(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    model = importlib.import_module("cost_model")
    central, fast, _ = model.MODELLED
    whole = 224.07  # 2,678,824 bytes with their frames, at 100 Mbit/s
    assert model.step_ms(central, 4, "100mbit", 5, 1) == pytest.approx(5 + 1.5 * whole + 4, 1e-4)
    assert model.step_ms(fast, 64, "1gbit", 5) == pytest.approx(whole / 20, 1e-4)
    assert model.step_ms(fast, 64, "1gbit", 50) == 50
