"""The recipes and the README's loop as they are written, on stand-in GPUs."""

import io
import os
import runpy
from contextlib import ExitStack, chdir, redirect_stdout
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import decentorch as dt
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


def _as_a_machine(world, arguments, gpus, is_faulty):
    take_part = runpy.run_path(RECIPES / "gpu_check.py")["take_part"]
    # DDP makes its buckets in C++, where the stand-in cannot put them on a GPU.
    take_part.__globals__["DistributedDataParallel"] = lambda model: model
    with nccl("gloo") as layer, mock.patch.dict(os.environ), ExitStack() as stack:
        if is_faulty:
            take_part.__globals__["MOST_STEPS"] = 140
            stack.enter_context(mock.patch.object(dt.OpenNetwork, "average_within_node"))
        dist.barrier()
        dist.destroy_process_group()
        layer.host.gpus = gpus
        take_part(world.rank, *arguments)
        return sorted(layer.host.used), bool(layer.threads)


def _check_machines(ranks, gpus, is_faulty=False, runs=slice(None)):
    """The recipe's `main`, with the pool's ranks for the processes that it would start."""
    names, used = runpy.run_path(RECIPES / "gpu_check.py")["main"].__globals__, []
    names["RUNS"] = dict([*names["RUNS"].items()][runs])

    def spawn(task, arguments, count):
        if task is names["take_part"]:
            used.append(ranks.run(_as_a_machine, count, arguments, gpus, is_faulty))
        else:
            used.append((task.__name__, count))

    with (
        mock.patch("torch.multiprocessing.spawn", spawn),
        mock.patch("torch.cuda.device_count", return_value=gpus),
        mock.patch.object(dist, "is_nccl_available", return_value=True),
    ):
        names["main"]()
    return used


@pytest.mark.slow
def test_gpu_check_runs_three_machines_on_a_single_gpu(ranks, capsys):
    assert _check_machines(ranks, 1) == [[([0], False)] * 3 + [([], False)]] * 3
    output = capsys.readouterr().out
    assert output.count(" ok\n") == 3
    assert "NCCL was not checked" in output


@pytest.mark.slow
def test_gpu_check_takes_nccl_where_there_are_two_gpus(ranks):
    machines, then = _check_machines(ranks, 2, runs=slice(1, 2))
    assert machines == [([0], True), ([1], True), ([0], False), ([], False)]
    assert then == ("compare", 2)


@pytest.mark.slow
def test_gpu_check_sees_a_rank_whose_gradient_is_lost(ranks):
    with pytest.raises(RuntimeError, match="do not end at the optimum in: DTGO, in step"):
        _check_machines(ranks, 1, is_faulty=True, runs=slice(1))


def test_gpu_check_says_what_it_needs():
    with mock.patch("torch.cuda.device_count", return_value=0), pytest.raises(SystemExit) as stop:
        runpy.run_path(RECIPES / "gpu_check.py", run_name="__main__")
    assert "needs a CUDA GPU" in str(stop.value)
