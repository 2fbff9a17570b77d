"""The recipes and the README's loop as they are written, on stand-in GPUs."""

import io
import os
import runpy
from contextlib import chdir, redirect_stdout
from unittest import mock

import pytest
import torch
import torch.distributed as dist

from tests.support import commands
from tests.support.stand_in_nccl import nccl
from tests.test_docs import PAGES, blocks

RECIPES = commands.ROOT / "recipes"


def _as_under_torchrun(world):
    return mock.patch.dict(os.environ, LOCAL_RANK=str(world.rank), LOCAL_WORLD_SIZE=str(world.size))


def _readme(world):
    model, batch = torch.nn.Linear(2, 1), (torch.ones(4, 2), torch.full((4, 1), 9.0 * world.rank))
    names = {"model": model, "loader": [batch] * 3, "loss_fn": torch.nn.MSELoss(), "evaluate": id}
    with nccl(), _as_under_torchrun(world):
        exec(*blocks(PAGES[0], "python"), names)
        return str(model.weight.device), names["opt"].round


def test_the_readmes_loop_takes_a_gpu_for_each_rank(ranks):
    assert ranks.run(_readme, 2) == [("cuda:0", 3), ("cuda:1", 3)]


def _torchrun_loop(world, folder):
    with nccl(), _as_under_torchrun(world), chdir(folder):
        names = runpy.run_path(RECIPES / "torchrun_loop.py")
        return str(names["model"][0].weight.device), names["accuracy"] > 0.9


@pytest.mark.slow
def test_the_torchrun_recipe_takes_a_gpu_for_each_rank(ranks, tmp_path):
    assert ranks.run(_torchrun_loop, 2, tmp_path) == [("cuda:0", True), ("cuda:1", True)]


def _gpu_check(world, folder, is_faulty):
    compare = runpy.run_path(RECIPES / "gpu_check.py")["compare"]
    compare.__globals__["STEPS"] = 4
    with nccl("gloo"), redirect_stdout(io.StringIO()) as output:
        real = dist.batch_isend_irecv

        def batch(ops):
            if is_faulty and ops[-1].tensor.is_cuda and ops[-1].tensor.dtype == torch.bfloat16:
                ops[-1].tensor.zero_()
            return real(ops)

        dist.destroy_process_group()
        with mock.patch.object(dist, "batch_isend_irecv", batch):
            compare(world.rank, world.size, folder)
    return output.getvalue()


@pytest.mark.slow
def test_gpu_check_passes(ranks, tmp_path):
    output = ranks.run(_gpu_check, 4, tmp_path, False)[0]
    assert output.endswith("NCCL gives what gloo gives.\n")
    assert output.count(" ok\n") == 14


@pytest.mark.slow
def test_gpu_check_sees_a_faulty_link(ranks, tmp_path):
    for outcome in ranks.outcomes(_gpu_check, 2, tmp_path, True):
        assert str(outcome) == 'NCCL and gloo differ in: for_link("fast").'


def test_gpu_check_says_what_it_needs():
    with mock.patch("torch.cuda.device_count", return_value=1), pytest.raises(SystemExit) as stop:
        runpy.run_path(RECIPES / "gpu_check.py", run_name="__main__")
    assert "two GPUs" in str(stop.value)
