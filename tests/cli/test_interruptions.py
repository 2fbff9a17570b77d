"""Real signals and real kills."""

import os
import re
import signal
import sys

import pytest
import torch

from decentorch.cli.app import parse
from tests.support import agents, commands
from tests.training.test_trainer import train

pytestmark = pytest.mark.slow
FLAGS = ["--algorithm", "frost", "--model", "logistic"]
# The trainer, except that rank 1 is killed in the middle of writing its second checkpoint.
DYING = """
import os, signal, sys, torch
from decentorch.cli import main

def save(content, file, real=torch.save):
    place = os.environ["RANK"], os.environ["TORCHELASTIC_RESTART_COUNT"], content.get("step")
    if place == ("1", "0", 20):
        file.write(b"PK, and then nothing")
        file.flush()
        os.kill(os.getpid(), signal.SIGKILL)
    real(content, file)

torch.save = save
sys.exit(main())
"""


def test_torchrun_restarts_and_resumes_after_a_kill_during_a_save(ranks, tmp_path):
    (tmp_path / "dying.py").write_text(DYING)
    flags = ["train", *FLAGS, "--steps", "40", "--save-every", "10", "--eval-every", "40"]
    (output,) = agents.run(tmp_path, [*agents.flags(2, "--max-restarts=1"), "dying.py", *flags])
    assert "Resuming after step 10 of 40" in output
    assert output.count("frost on 2 ranks") == 1
    (run,) = (tmp_path / "runs").iterdir()
    ranks.run(train, 2, parse([*flags, "--out", str(tmp_path / "calm")]))
    models = [torch.load(folder / "model.pt") for folder in (run, tmp_path / "calm")]
    torch.testing.assert_close(*models, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("send", "number"),
    [(os.kill, signal.SIGTERM), (os.killpg, signal.SIGTERM), (os.killpg, signal.SIGINT)],
    ids=["sigterm", "sigterm-to-the-group", "ctrl-c"],
)
def test_a_signal_leaves_a_checkpoint_and_no_process(tmp_path, send, number):
    flags = [*FLAGS, "--nodes", "2", "--steps", "10000000", "--out", "run"]
    with commands.started([sys.executable, "-m", "decentorch", "train", *flags], tmp_path) as job:
        commands.wait_for(lambda: (tmp_path / "run/rank1").exists(), job)
        send(job.pid, number)
        # The pipe closes only when the last process that inherited it has gone.
        output, _ = job.communicate(timeout=60)
    assert job.returncode == 128 + number, output
    assert "Traceback" not in output
    (step,) = re.findall(r"Stopped after step (\d+) of 10000000", output)
    files = sorted(tmp_path.glob(f"run/checkpoints/*step{step}-*/*"))
    assert [torch.load(path)["optimizer"]["decentorch"]["round"] for path in files] == [
        int(step)
    ] * 2
