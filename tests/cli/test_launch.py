"""The trainer and the recipe as users start them, in processes of their own."""

import re
import sys

import pytest
import torch

from decentorch.cli import main
from tests.support import commands

pytestmark = pytest.mark.slow
FLAGS = ["--algorithm", "frost", "--topology", "star", "--steps", "20", "--model", "logistic"]
TRAIN = ["-m", "decentorch", "train", *FLAGS]


@pytest.mark.parametrize("launcher", ["torchrun", "--nodes"])
def test_launched_ranks_save_the_simulators_model(tmp_path, launcher):
    if launcher == "torchrun":
        output = commands.run([*commands.torchrun(3), *TRAIN], tmp_path)
    else:
        output = commands.run([sys.executable, *TRAIN, "--nodes", "3"], tmp_path)
    assert output.count("frost on 3 ranks over star") == 1
    (run,) = (tmp_path / "runs").iterdir()
    assert {"mean", "rank0", "rank1", "rank2"} < {each.name for each in run.iterdir()}
    assert main(["train", *FLAGS, "--simulate", "--nodes", "3", "--out", str(tmp_path)]) == 0
    models = [torch.load(folder / "model.pt", weights_only=True) for folder in (run, tmp_path)]
    torch.testing.assert_close(*models, rtol=0, atol=1e-5)


def test_every_launched_rank_reports_a_failure(tmp_path):
    command = [sys.executable, *TRAIN, "--nodes", "3", "--warmup-rounds", "2"]
    output = commands.run(command, tmp_path, code=1)
    assert sorted(re.findall(r"rank (\d)\): The warm-up has not converged", output)) == list("012")
    assert "Traceback" not in output


def test_the_ranks_do_not_outlive_a_killed_launcher(tmp_path):
    command = [sys.executable, "-m", "decentorch", "train", "--nodes", "2", "--steps", "10000000"]
    with commands.started(command, tmp_path, TMPDIR=str(tmp_path)) as launcher:
        commands.wait_for(lambda: list(tmp_path.glob("runs/*/rank1")), launcher)
        launcher.kill()
        # The pipe closes only when the last process that inherited it has gone.
        output, _ = launcher.communicate(timeout=30)
    assert "test accuracy" not in output


def test_the_recipe(tmp_path):
    recipe = commands.ROOT / "recipes" / "torchrun_loop.py"
    output = commands.run([*commands.torchrun(2), recipe], tmp_path)
    (accuracy,) = re.findall(r"mean model: ([\d.]+)%", output)
    assert float(accuracy) > 95
