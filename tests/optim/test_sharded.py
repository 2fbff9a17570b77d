"""Nodes that `fully_shard` has split must train as whole ones do."""

import warnings
from functools import partial

import networkx as nx
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint import state_dict as full
from torch.distributed.fsdp import (
    CPUOffloadPolicy,
    MixedPrecisionPolicy,
    fully_shard,
)
from torch.distributed.tensor import DTensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import decentorch as dt
from tests.optim.test_state_dicts import through_a_file
from tests.support import graphs
from tests.support.cases import CASES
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

# One-way links, with unequal shares in the consensus.
DIRECTED = nx.DiGraph([(0, 1), (1, 2), (2, 0), (0, 2)])
# These nodes drift apart, since they do not exchange before the hundredth step.
DRIFTING = partial(dt.DTGO, local_steps=100)
slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("fresh_workers_afterwards")


def _complete_graph(_):
    mesh = new_mesh()
    for wrap, inner in [
        (partial(dt.DTGO, topology="complete"), sgd),
        (partial(dt.PushSum, topology="complete"), sgd),
        (dt.AllReduce, adamw),
    ]:
        sharded = Training(mesh, "sharded", wrap, inner)
        assert_equal(sharded.steps(4), Training(mesh, "central", inner=inner).steps(4))


def test_the_complete_graph_follows_central_training(ranks):
    ranks.run(_complete_graph, 4)


def _directed_graph(_):
    mesh = new_mesh()
    for algorithm in dt.DTGO, dt.FROST:
        sharded, unsharded = pair(mesh, partial(algorithm, topology=DIRECTED, max_grad_norm=0.5))
        assert_equal(sharded.steps(4), unsharded.steps(4))
        distance = sharded.opt.consensus_distance()
        assert distance == pytest.approx(unsharded.opt.consensus_distance())
        assert distance > 1e-6


@slow
def test_sharded_nodes_equal_whole_ones_on_a_directed_graph(ranks):
    ranks.run(_directed_graph, 6)


def padded_shard(tensor):
    shard, rows = tensor.detach().to_local(), -(-len(tensor) // 2)
    return torch.cat([shard, shard.new_zeros(rows - len(shard), *shard.shape[1:])])


def _case(mesh, kind, name):
    case, options = CASES[name], dict(CASES[name].options)
    if "snapshot_every" in options:
        options["full_closure"] = lambda: loss_of(run.model, 99, run.ranks).backward()
    wrap = partial(case.algorithm, topology=graphs.topology(case.graph), **options)
    inner = partial(torch.optim.SGD, lr=0.02, momentum=0 if "printed" in options else 0.5)
    run = Training(mesh, kind, wrap, inner, Model(dtype=case.dtype))
    return run, wrap, inner


def _closure_steps(run, count):
    for _ in range(count):
        run.opt.step(run.backward)
        run.step += 1
    return whole(run.model)


def _one_case(_, name):
    mesh = new_mesh()
    case, (run, wrap, inner) = CASES[name], _case(mesh, "sharded", name)
    _closure_steps(run, 3)
    saved = through_a_file([run.model.state_dict(), run.opt.state_dict()])
    end = _closure_steps(run, 3)
    resumed, *_ = _case(mesh, "sharded", name)
    assert torch.equal(_resumed(resumed, *saved, 3), end)

    is_lossy = {"compressor", "wire", "budget"} & set(case.options)
    if not is_lossy and case.dtype == torch.float64:
        assert_equal(end, _closure_steps(_case(mesh, "whole", name)[0], 6))
    elif "snapshot_every" not in case.options:
        _assert_each_shard_is_compressed_like_a_model(mesh, name, wrap, inner)


def _assert_each_shard_is_compressed_like_a_model(mesh, name, wrap, inner):
    run, *_ = _case(mesh, "sharded", name)
    plain = [padded_shard(each) for each in run.model.parameters()]
    opt = wrap(inner(plain), communicator=between_replicas(mesh))

    def follow(run):
        for tensor, parameter in zip(plain, run.model.parameters(), strict=True):
            tensor.grad = padded_shard(parameter.grad)
        opt.step()

    run.steps(5, follow)
    for tensor, parameter in zip(plain, run.model.parameters(), strict=True):
        assert torch.equal(tensor, padded_shard(parameter)), name
    assert run.opt.stats.bytes_sent == opt.stats.bytes_sent


def _resumed(run, model_state, optimizer_state, steps):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The (state dict|parameters)")
        run.model.load_state_dict(model_state)
        run.opt.load_state_dict(optimizer_state)
        run.step = run.opt.round
        return _closure_steps(run, steps)


# One for each way in which messages travel or gradients are taken.
NAMES = [
    *("dtgo-overlap", "frost-overlap", "push-diging", "push-sum-top-k-overlap", "slow-link"),
    *("relay-gradients-overlap", "relay-updates", "half-relay", "diloco", "daeron-churn"),
    *("dtgo-churn", "cdgd-printed", "half-svrg", "incremental-routed"),
]


@slow
@pytest.mark.parametrize("name", NAMES)
def test_each_algorithm_equals_its_unsharded_run_and_resumes(ranks, name):
    ranks.run(_one_case, 2 * graphs.N, name)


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


def _resuming(_):
    mesh = new_mesh()
    wrap = partial(dt.SparseRelay, budget=0.5, overlap=True)
    run, resumed = (Training(mesh, "sharded", wrap, adamw) for _ in range(2))
    run.steps(2)
    saved = through_a_file([run.model.state_dict(), run.opt.state_dict()])
    assert torch.equal(run.steps(2), _resumed(resumed, *saved, 2))

    # One shard cannot go on, so none may.
    if dist.get_rank() == 3:
        saved[1]["decentorch"]["setup"]["budget"] = "0.25"
    with pytest.warns(UserWarning, match="on node 1 was saved with budget 0.25"):
        resumed.opt.load_state_dict(saved[1])
    assert resumed.steps(1).isfinite().all()


def test_resuming_is_bit_exact_or_all_shards_start_afresh(ranks):
    ranks.run(_resuming, 4)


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


class _Largest(TorchDispatchMode):
    """The bytes of the largest storage that an operation has returned."""

    nbytes = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if DTensor in types:
            return NotImplemented  # It comes back here with the shards, and with any all-gather.
        result = op(*args, **kwargs or {})
        for each in tree_leaves(result):
            if type(each) is torch.Tensor and not each.is_meta:
                self.nbytes = max(self.nbytes, each.untyped_storage().nbytes())
        return result


def _memory(_):
    mesh = new_mesh(4)
    for wrap in dt.DTGO, dt.FROST, dt.SparseRelay:
        # One tensor, so that gathering any parameter would show.
        model = fully_shard(nn.Linear(200, 400, bias=False).double(), mesh=mesh["shard"])
        largest, nbytes = _Largest(), 200 * 400 * 8
        with largest:
            opt = wrap(
                sgd(model.parameters()), communicator=between_replicas(mesh), max_grad_norm=1
            )
        for _ in range(2):
            model(torch.randn(200).double()).sum().backward()
            with largest:
                opt.step()
        with largest:
            with opt.averaged(model):
                opt.consensus_distance()
            opt.load_state_dict(opt.state_dict())
        assert nbytes / 4 <= largest.nbytes < nbytes / 3, (wrap, largest.nbytes / nbytes)
        with largest:
            model.weight.full_tensor()
        assert largest.nbytes >= nbytes


@slow
def test_no_rank_holds_the_whole_model(ranks):
    ranks.run(_memory, 8)
