"""The tutorial shows its scripts as they are, and they train under its commands."""

import difflib
import re
import shlex

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.support import agents, commands

PAGE = (commands.ROOT / "docs/tutorial.md").read_text("utf-8")
DDP, DECENTORCH = (
    (commands.ROOT / f"recipes/tutorial/train_{name}.py").read_text("utf-8")
    for name in ("ddp", "decentorch")
)
(CONVERSION,) = re.findall(r"^```diff\n(.*?)^```", PAGE, re.M | re.S)


def test_the_diff_leads_from_one_script_to_the_other():
    lines = difflib.unified_diff(DDP.splitlines(), DECENTORCH.splitlines(), n=1)
    expected = [" ..." if line.startswith("@@") else line.rstrip() for line in lines]
    assert CONVERSION.splitlines() == expected[3:]


def on_two_hosts(script, folder):
    """Runs the page's two commands on loopback, and returns the accuracy after each epoch."""
    (folder / "train.py").write_text(script, "utf-8")
    launches = re.findall(r"^torchrun (--nnodes .*) \S+\.py$", PAGE, re.M)
    assert len(launches) == 2
    port = f"--master-port={commands.free_port()}"
    hosts = (shlex.split(launch.replace("10.0.0.1", "127.0.0.1")) for launch in launches)
    outputs = agents.run(folder, *([*agents.flags(1, *each, port), "train.py"] for each in hosts))
    return [float(each) for each in re.findall(r"test accuracy ([\d.]+)%", outputs[0])]


def curves(run):
    events = EventAccumulator(str(run)).Reload()
    return {tag: [each.value for each in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


@pytest.mark.slow
def test_the_ddp_script_trains(tmp_path):
    assert on_two_hosts(DDP, tmp_path)[-1] > 95


@pytest.mark.slow
def test_the_converted_script_trains_and_logs_the_curves_that_the_page_reads(tmp_path):
    assert on_two_hosts(DECENTORCH, tmp_path)[-1] > 95
    logged = curves(tmp_path / "runs/digits/rank1") | curves(tmp_path / "runs/digits/mean")
    read = set(re.findall(r"`((?:train|test|time|network|auto)/\w+)`", PAGE))
    assert len(read) > 5
    assert read <= set(logged)
