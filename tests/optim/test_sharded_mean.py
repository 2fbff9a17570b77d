"""The mean model of sharded nodes, and torch's distributed checkpoints."""

from functools import partial

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint import state_dict as full

import decentorch as dt
from tests.support.sharded import (
    Model,
    Training,
    adamw,
    assert_equal,
    loss_of,
    new_mesh,
    split,
    whole,
)

# These nodes drift apart, since they do not exchange before the hundredth step.
DRIFTING = partial(dt.DTGO, local_steps=100)
slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("fresh_workers_afterwards")


def _mean_of_nodes(mesh, tensor):
    dist.all_reduce(total := tensor.clone(), group=mesh["replicate"].get_group())
    return total / mesh["replicate"].size()


def _averaged(_, pass_model):
    mesh = new_mesh()
    run, undisturbed = (Training(mesh, "sharded", DRIFTING) for _ in range(2))
    plain, own = Model(), run.steps(2)
    parameters = [each.full_tensor() for each in run.model.parameters()]
    with torch.no_grad():
        for target, parameter in zip(plain.parameters(), parameters, strict=True):
            target.copy_(_mean_of_nodes(mesh, parameter))
        assert (whole(plain) - own).abs().max() > 1e-3
        loss_of(run.model, 0, [0])  # The root now keeps a gathered copy of the local model,
        with run.opt.averaged(run.model if pass_model else None):
            assert_equal(loss_of(run.model, 0, [0]), loss_of(plain, 0, [0]))  # and now of the mean.
    assert torch.equal(run.steps(2), undisturbed.steps(4))


@pytest.mark.parametrize("pass_model", [True, pytest.param(False, marks=slow)])
def test_evaluating_the_mean_model_leaves_no_trace(ranks, pass_model):
    ranks.run(_averaged, 4, pass_model)


def _buffers_and_ema(_):
    mesh = new_mesh()
    run = Training(mesh, "sharded", DRIFTING, model=Model(norm=nn.BatchNorm1d))
    run.steps(2)
    buffer = run.model.norm.running_mean
    dist.all_reduce(total := buffer.clone())
    own = buffer.clone()
    with run.opt.averaged(run.model):
        assert_equal(buffer, total / 4)
    assert torch.equal(buffer, own)

    ema = split(Model(seed=dist.get_rank() // 2), mesh["shard"])
    expected = _mean_of_nodes(mesh, whole(ema))
    with torch.no_grad():
        loss_of(ema, 0, [0])
    with run.opt.averaged(ema):
        assert_equal(whole(ema), expected)


@slow
def test_buffers_are_averaged_over_all_ranks_and_a_copy_by_shard(ranks):
    ranks.run(_buffers_and_ema, 4)


def _checkpoints_of_the_mean(_, folder):
    mesh = new_mesh()
    run = Training(mesh, "sharded", DRIFTING, adamw)
    mean = _mean_of_nodes(mesh, run.steps(2))
    with run.opt.averaged(run.model):
        dcp.save(run.model.state_dict(), checkpoint_id=folder / "mean")
        options = full.StateDictOptions(full_state_dict=True, cpu_offload=True)
        gathered = full.get_model_state_dict(run.model, options=options)
    if dist.get_rank() == 0:
        (plain := Model(seed=1)).load_state_dict(gathered)
        assert_equal(whole(plain), mean)

    other = split(Model(seed=1), new_mesh(4)["shard"])
    dcp.load(other.state_dict(), checkpoint_id=folder / "mean")
    assert_equal(whole(other), mean)

    options = full.StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    full.set_model_state_dict(run.model, gathered, options=options)
    assert_equal(whole(run.model), mean)


def _checkpoints_of_each_node(_, folder):
    mesh = new_mesh()
    run, resumed = (Training(mesh, "sharded", dt.DTGO, adamw) for _ in range(2))
    run.steps(2)
    where = {"checkpoint_id": folder / f"node{run.opt.communicator.rank}"}
    where["process_group"] = mesh["shard"].get_group()
    dcp.save(dict(enumerate(full.get_state_dict(run.model, run.opt.optimizer))), **where)
    state = dict(enumerate(full.get_state_dict(resumed.model, resumed.opt.optimizer)))
    dcp.load(state, **where)
    full.set_state_dict(
        resumed.model, resumed.opt.optimizer, model_state_dict=state[0], optim_state_dict=state[1]
    )
    resumed.opt.restart(round=2)
    resumed.step = 2
    assert torch.equal(resumed.steps(2), run.steps(2))


@slow
@pytest.mark.parametrize("task", [_checkpoints_of_the_mean, _checkpoints_of_each_node])
def test_torchs_distributed_checkpoints(ranks, tmp_path, task):
    ranks.run(task, 4, tmp_path)
