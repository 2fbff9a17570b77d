"""Nodes that `fully_shard` has split must train as whole ones do."""

import warnings
from functools import partial

import networkx as nx
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import (
    fully_shard,
)
from torch.distributed.tensor import DTensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import decentorch as dt
from tests.optim.test_state_dicts import through_a_file
from tests.support import graphs, warm_ups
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
    whole,
)

# One-way links, with unequal shares in the consensus.
DIRECTED = nx.DiGraph([(0, 1), (1, 2), (2, 0), (0, 2)])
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


@warm_ups.shared()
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
