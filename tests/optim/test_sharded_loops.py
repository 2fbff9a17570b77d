"""What training loops do, and what goes wrong in them, on sharded nodes."""

import warnings
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import (
    CPUOffloadPolicy,
    MixedPrecisionPolicy,
    fully_shard,
)
from torch.distributed.tensor import DTensor

import decentorch as dt
from tests.support.sharded import (
    Model,
    Training,
    adamw,
    assert_equal,
    between_replicas,
    loss_of,
    new_mesh,
    pair,
    sgd,
    split,
    whole,
)

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("fresh_workers_afterwards")


def _poison(run, value):
    """One entry of node 0's gradient, which lies in its second shard."""
    if 1 in run.ranks:
        gradient = run.model.block[0].weight.grad
        (gradient.to_local() if isinstance(gradient, DTensor) else gradient)[-1, -1] = value


def _skipping(_, names, value, as_on_a_gpu):
    mesh = new_mesh()
    # A gradient of 1e308 is finite, but twice that is not.
    inner = partial(torch.optim.SGD, lr=2.0, momentum=0.5) if value == 1e308 else sgd
    for name in names:
        runs, ends = pair(mesh, getattr(dt, name), inner), []
        for run in runs:
            run.opt._replica._guard._is_on_cpu = not as_on_a_gpu
            run.steps(1)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                run.steps(1, partial(_poison, value=value))
                ends.append(run.steps(2))
            is_hit = dist.get_rank() < 2
            assert run.opt.stats.skipped_updates == is_hit, name
            assert any("of node 0 is not finite" in str(w.message) for w in caught) == is_hit
        assert ends[0].isfinite().all()
        if name != "SparseRelay":
            assert_equal(*ends, name)


@pytest.mark.parametrize(
    ("names", "value", "as_on_a_gpu"),
    [
        (["DTGO"], torch.nan, False),
        pytest.param(["DTGO"], 1e308, False, marks=slow),
        pytest.param(["DTGO"], 1e308, True, marks=slow),
        pytest.param(["FROST", "AllReduce", "SparseRelay"], torch.nan, False, marks=slow),
    ],
)
def test_a_fault_in_one_shard_makes_the_whole_node_skip(ranks, names, value, as_on_a_gpu):
    ranks.run(_skipping, 4, names, value, as_on_a_gpu)


def _a_rank_without_entries(_):
    mesh = new_mesh()
    relay = partial(dt.SparseRelay, budget=1)
    for wrap in dt.AllReduce, dt.FROST, partial(dt.for_link, "slow"), relay:
        torch.manual_seed(0)
        model = fully_shard(nn.Linear(6, 1), mesh=mesh["shard"])
        assert all(p.to_local().numel() == 0 for p in model.parameters()) == dist.get_rank() % 2
        opt = wrap(sgd(model.parameters()), communicator=between_replicas(mesh), max_grad_norm=9)
        for step in range(20):
            opt.zero_grad()
            loss = (model(torch.eye(6)) - 1).square().mean()
            (loss * (torch.nan if (step, dist.get_rank()) == (1, 0) else 1)).backward()
            opt.step()
        opt.load_state_dict(opt.state_dict())
        with opt.averaged(model), torch.no_grad():
            assert (model(torch.eye(6)) - 1).square().mean() < 0.1, wrap
        opt.close()


@slow
def test_a_rank_may_hold_no_entry_at_all(ranks):
    ranks.run(_a_rank_without_entries, 4)


def _clipping_and_accumulating(_):
    sharded, unsharded = pair(new_mesh(), dt.FROST, adamw)
    for step in range(3):
        for run in sharded, unsharded:
            run.opt.zero_grad()
            for part in range(2):
                sharded.model.set_requires_gradient_sync(part == 1)
                loss_of(run.model, 2 * step + part, run.ranks).backward()
        assert nn.utils.clip_grad_norm_(sharded.model.parameters(), 0.1) > 0.1
        # torch 2.9 clips DTensors to a norm that differs from plain tensors' by about a millionth.
        clipped = nn.utils.get_total_norm(
            [p.grad.full_tensor() for p in sharded.model.parameters()]
        )
        assert clipped.item() == pytest.approx(0.1, rel=1e-5)
        gradients = [each.grad for each in unsharded.model.parameters()]
        torch._foreach_mul_(gradients, clipped / nn.utils.get_total_norm(gradients))
        sharded.opt.step()
        unsharded.opt.step()
    assert_equal(whole(sharded.model), whole(unsharded.model))


def _scaling(_):
    mesh = new_mesh()
    ends = []
    for kind in "sharded", "whole":
        run = Training(mesh, kind, dt.DTGO, model=Model(dtype=torch.float32))
        scaler = torch.amp.GradScaler("cpu")
        for step in range(3):
            run.opt.zero_grad()
            scaler.scale(loss_of(run.model, step, run.ranks)).backward()
            if step == 1:
                _poison(run, torch.inf)
            scaler.step(run.opt)
            scaler.update()
        assert scaler.get_scale() == 2 ** (15 if dist.get_rank() < 2 else 16)
        ends.append(whole(run.model))
    torch.testing.assert_close(*ends)


def _mixed_precision(_):
    mesh = new_mesh()
    policy = MixedPrecisionPolicy(param_dtype=torch.bfloat16, reduce_dtype=torch.float32)
    wrap = partial(dt.DTGO, topology="complete")
    run = Training(mesh, "sharded", wrap, model=Model(dtype=torch.float32), mp_policy=policy)
    hsdp = split(Model(dtype=torch.float32), mesh, mp_policy=policy)
    opt = sgd(hsdp.parameters())
    for step in range(3):
        opt.zero_grad()
        loss_of(hsdp, step, run.ranks).backward()
        opt.step()
    assert run.model(torch.arange(2)).dtype == torch.bfloat16
    run.model.reshard()
    torch.testing.assert_close(run.steps(3), whole(hsdp))


def _freezing(_):
    mesh = new_mesh()
    ends = []
    for kind in "sharded", "whole":
        model = Model(seed=dist.get_rank() // 2)
        model.block.requires_grad_(False)
        model.gain.requires_grad_(False)
        run = Training(mesh, kind, dt.DTGO, adamw, model)
        run.steps(2)
        if kind == "sharded":  # Of the embedding 6 rows, and 3 + 3 of the norm with a gap.
            assert run.opt.stats.bytes_sent == 2 * (30 + 7) * 8
        model.block.requires_grad_(True)
        run.steps(2)
        model.norm.requires_grad_(False)
        run.steps(2)
        with run.opt.averaged(model):
            ends.append(whole(model))
    assert_equal(*ends)


def _from_the_meta_device(_):
    mesh = new_mesh()
    with torch.device("meta"):
        model = split(Model(), mesh["shard"])
    with pytest.raises(dt.UsageError, match="to_empty"):
        dt.DTGO(sgd(model.parameters()), communicator=between_replicas(mesh))
    model.to_empty(device="cpu")
    torch.manual_seed(dist.get_rank())
    for parameter in model.parameters():
        parameter.detach().to_local().normal_()
    inner = sgd(model.parameters())
    with torch.no_grad():
        loss_of(model, 0, [0])  # Its gathered copy is stale once the nodes share a start.
    opt = dt.AllReduce(inner, communicator=between_replicas(mesh))
    central = Training(mesh, "central")
    shards = inner.param_groups[0]["params"]
    for target, parameter in zip(central.model.parameters(), shards, strict=True):
        target.detach().copy_(parameter.full_tensor())
    loss_of(model, 0, [dist.get_rank()]).backward()
    opt.step()
    assert_equal(whole(model), central.steps(1))


def _loading_weights(_):
    mesh = new_mesh()
    ends = []
    for run in pair(mesh, partial(dt.DTGO, overlap=True)):
        run.steps(2)
        run.model.gain.detach().fill_(2)  # Only the first shard has an entry of it.
        ends.append(run.steps(2))
    assert_equal(*ends)


def _uneven_steps(_):
    mesh = new_mesh()
    ends = []
    for run in pair(mesh, dt.FROST):
        with run.opt.join():
            run.steps(1 + 2 * run.opt.communicator.rank)
        ends.append(whole(run.model))
    assert_equal(*ends)


def _one_node_or_one_shard(_):
    for shards in 4, 1:
        mesh = new_mesh(shards)
        sharded, unsharded = pair(mesh, partial(dt.DTGO, max_grad_norm=0.1))
        assert_equal(sharded.steps(2), unsharded.steps(2))


def _other_fsdp_options(_):
    mesh = new_mesh()
    expected = Training(mesh, "whole", dt.FROST, adamw).steps(3)
    fused = partial(torch.optim.AdamW, lr=0.02, fused=True)
    run = Training(mesh, "sharded", dt.FROST, fused, reshard_after_forward=False)
    run.model.set_reshard_after_backward(False)
    assert_equal(run.steps(3), expected)
    offload = CPUOffloadPolicy(pin_memory=False)
    assert_equal(
        Training(mesh, "sharded", dt.FROST, adamw, offload_policy=offload).steps(3), expected
    )


def _monitoring(_, folder):
    run = Training(new_mesh(), "sharded", dt.DTGO)
    with dt.Monitor(run.opt, folder) as monitor:
        run.steps(1)
        monitor.log(loss=1)
        monitor.log_mean(loss=1)


@slow
def test_a_monitor_writes_one_log_for_each_node(ranks, tmp_path):
    ranks.run(_monitoring, 4, tmp_path)
    assert sorted(each.parent.name for each in tmp_path.glob("*/*")) == ["mean", "rank0", "rank1"]


def _a_frozen_base_that_all_nodes_share(world):
    """Each rank is a node, with an adapter of its own."""
    base = split(Model().requires_grad_(False), new_mesh(4)["shard"])
    adapter = nn.Linear(11, 1).double()
    opt, before = dt.DTGO(sgd(adapter.parameters())), whole(base)
    adapter(base(torch.tensor([world.rank]))).sum().backward()
    opt.step()
    with opt.averaged(nn.Sequential(base, adapter)):
        assert torch.equal(whole(base), before)


@slow
@pytest.mark.parametrize(
    "task",
    [
        *(_clipping_and_accumulating, _scaling, _mixed_precision, _freezing, _from_the_meta_device),
        *(_loading_weights, _uneven_steps, _one_node_or_one_shard, _other_fsdp_options),
        _a_frozen_base_that_all_nodes_share,
    ],
)
def test_what_loops_do(ranks, task):
    ranks.run(task, 4)
