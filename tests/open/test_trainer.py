"""`decentorch train --open`, as a user runs it."""

import json
import os
import re
import signal
import sys
from pathlib import Path

import pytest

from decentorch.cli import main
from tests.support import commands, events


def children_of(pid):
    return [int(each) for each in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="finds the ranks through /proc")
def test_a_run_outlives_rank_0_and_its_checkpoint_resumes(tmp_path, capsys):
    flags = ["train", "--algorithm", "daeron", "--model", "logistic", "--steps", "600"]
    command = [sys.executable, "-m", "decentorch", *flags, "--open", "--nodes", "3", "--out", "run"]
    with commands.started(command, tmp_path) as job:
        commands.wait_for(lambda: list(tmp_path.glob("run/checkpoints/*/rank0.pt")), job)
        # TensorBoard names a file after the process that writes it.
        (log,) = tmp_path.glob("run/rank0/events*")
        pid = int(log.name.split(".")[-2])
        assert pid in [each for child in children_of(job.pid) for each in children_of(child)]
        os.kill(pid, signal.SIGKILL)
        output, _ = job.communicate(timeout=commands.DEADLINE)
    assert job.returncode == 0, output
    assert len(re.findall(r"has lost ranks \[0\]", output)) == 2
    assert "600/600" in output
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (summary["nodes"], summary["accuracy"] > 0.94) == (2, True)
    live = list(events.read(tmp_path / "run/rank1")[0]["network/live_peers"].values())
    assert (live[0], live[-1]) == (3, 2)
    assert 600 in events.read(tmp_path / "run/mean")[0]["test/accuracy"]

    (tmp_path / "run/model.pt").unlink()
    assert main([*flags, "--simulate", "--out", str(tmp_path / "run")]) == 0
    assert "Restarting after step 540 of 600" in capsys.readouterr().err
