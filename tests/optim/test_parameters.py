"""The flat buffers are invisible: to saving, to kernels, and to writes through `.data`."""

import copy
import io
import pickle

import pytest
import safetensors.torch
import torch
from accelerate.utils import save as accelerate_save
from torch import nn

import decentorch as dt
from tests.support.cases import Run
from tests.support.graphs import N
from tests.support.ranks import slow_on_ranks


def odd_model(seed=0):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Conv2d(2, 3, 2), nn.Flatten(), nn.Linear(3, 501), nn.Linear(501, 1))
    model.half_precision = nn.Parameter(torch.ones(3, dtype=torch.bfloat16))
    model.more = nn.Parameter(torch.ones(5, dtype=torch.bfloat16))
    return model.to(memory_format=torch.channels_last)


def saved_sizes(model):
    def size(thing):
        torch.save(thing, file := io.BytesIO())
        return file.tell()

    state = model.state_dict()
    copied = copy.deepcopy(state).values()
    return [
        *map(size, (model, state, model[-1].state_dict())),
        len(pickle.dumps(state)) // 100,  # A pickle has the storages' addresses in it.
        sum(each.untyped_storage().nbytes() for each in copied),
    ]


def test_saving_pickling_and_copying_give_what_they_give_without_the_wrapper(tmp_path):
    bare, model = odd_model(), odd_model()
    dt.DTGO(torch.optim.SGD(model.parameters())).step()
    assert saved_sizes(model) == pytest.approx(saved_sizes(bare), rel=0.02)
    assert model[0].weight.is_contiguous(memory_format=torch.channels_last)
    for save in (
        lambda path: safetensors.torch.save_file(model[2:].state_dict(), path),
        lambda path: safetensors.torch.save_model(model[2:], str(path)),
        lambda path: accelerate_save(model[2:].state_dict(), path, safe_serialization=True),
    ):
        save(tmp_path / "model")
        loaded = safetensors.torch.load_file(tmp_path / "model")
        torch.testing.assert_close(loaded, dict(bare[2:].state_dict()), rtol=0, atol=0)


def test_parameters_are_aligned_and_still_share_one_buffer():
    model, seen = odd_model(), []
    inner = torch.optim.SGD(model.parameters())
    inner.register_step_pre_hook(
        lambda *_: seen.extend(p.grad.data_ptr() for p in model.parameters())
    )
    opt = dt.FROST(inner)
    for parameter in model.parameters():
        parameter.grad = torch.zeros_like(parameter)
    opt.step()
    places = [each.data_ptr() for each in model.parameters()]
    assert [place % 16 for place in places + seen] == [0] * 16
    assert places[3] - places[2] == 24 * 4


def _train(communicator, change, steps=6):
    """Two ranks on different data. `change` is something done to the model on the way."""
    torch.manual_seed(0)
    model = nn.LSTM(2, 3).double()
    change(model, -1)
    opt = dt.DTGO(torch.optim.SGD(model.parameters(), 0.1), "ring", overlap=True)
    torch.manual_seed(communicator.rank)
    for step in range(steps):
        opt.zero_grad()
        model(torch.randn(4, 2).double())[0].square().sum().backward()
        opt.step()
        change(model, step, opt)
    return model


def _undisturbed(*_):
    pass


def _like_cudnn(model, step, opt=None):
    """It keeps an RNN's weights in a buffer of its own, and copies them in each call otherwise."""
    parameters = list(model.parameters())
    if step in (-1, 2):  # Before wrapping, and again as flatten_parameters() would.
        model.buffer = nn.utils.parameters_to_vector(parameters).detach()
        nn.utils.vector_to_parameters(model.buffer, parameters)
    assert torch.equal(nn.utils.parameters_to_vector(parameters), model.buffer)


def _swap_by_assignment(model, step, opt=None):
    if step < 0:
        return
    kept = [each.data for each in model.parameters()]
    for each in model.parameters():
        each.data = torch.ones_like(each)
    opt.state_dict(), opt.consensus_distance()
    with opt.averaged(model):
        assert all((each == 1).all() for each in model.parameters())
    for each, trained in zip(model.parameters(), kept, strict=True):
        each.data = trained


def _swap_by_copying(model, step, opt=None):
    kept = copy.deepcopy(model.state_dict())
    model.load_state_dict({name: each * 0 for name, each in kept.items()})
    opt and opt.state_dict()
    model.load_state_dict(kept)


def _keep_the_old_memory(model, step, opt=None):
    if step == 1:
        model.old = model.weight_ih_l0.data, model.weight_ih_l0.detach().clone()
        model.weight_ih_l0.data = model.weight_ih_l0.data.clone()
    if step > 1:
        assert torch.equal(*model.old)


def _equal_to_undisturbed(communicator, change):
    expected, actual = (_train(communicator, each).state_dict() for each in (_undisturbed, change))
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    "change", [_like_cudnn, _swap_by_assignment, _swap_by_copying, _keep_the_old_memory]
)
def test_moving_and_swapping_the_weights_changes_nothing(ranks, change):
    ranks.run_shared(_equal_to_undisturbed, 2, change)


class Assigning(torch.optim.Optimizer):
    def step(self, closure=None):
        for group in self.param_groups:
            for each in group["params"]:
                each.data = each.data - group["lr"] * each.grad


def _assigned_against_sgd(communicator):
    targets = torch.arange(3.0 * N).view(N, 3)[communicator.nodes]
    for algorithm in dt.DTGO, dt.FROST, dt.PushSum, dt.DDGD, dt.DAERON, dt.AllReduce:
        ends = []
        for inner in torch.optim.SGD, lambda xs, lr: Assigning(xs, {"lr": lr}):
            x = torch.zeros_like(targets, dtype=torch.float64)
            opt = algorithm(inner([x], lr=0.1), "ring", communicator=communicator)
            for _ in range(4):
                x.grad = x - targets
                opt.step()
            ends.append(x)
        torch.testing.assert_close(*ends, rtol=0, atol=1e-12)


def test_an_optimizer_that_assigns_data_mixes_like_any_other(network):
    network(_assigned_against_sgd, N)


def _after_a_load(communicator, name, assign, steps_before):
    run = Run(communicator, name, True)
    run.steps(steps_before)
    run.opt.param_groups[0]["lr"] = 0
    if assign:
        run.x.data = torch.full_like(run.x, 50)
    else:
        run.x.data.fill_(50)
    return max((run.steps(1) - 50).abs().max().item() for _ in range(12))


LOADED = [
    *("dtgo-overlap", "push-sum-top-k-overlap", "push-sum-rand-k", "push-sum-bfloat16"),
    *("dtgo-rotating", "push-diging-float32"),
]


def _after_loads(communicator, assign, steps_before):
    return {name: _after_a_load(communicator, name, assign, steps_before) for name in LOADED}


@pytest.mark.parametrize(("assign", "steps_before"), [(False, 9), (True, 9), (False, 0)])
@slow_on_ranks
def test_weights_written_through_data_are_not_undone(network, assign, steps_before):
    for errors in network(_after_loads, N, assign, steps_before):
        # Push-sum rounds the product of the weights and a weight that is not round.
        slack = {"push-sum-bfloat16": 1, "push-diging-float32": 1e-4, "dtgo-rotating": 1e-5}
        assert all(error < slack.get(name, 1e-9) for name, error in errors.items()), errors


def test_sparse_nodes_agree_again_after_only_one_has_loaded():
    x = torch.zeros(4, 40, dtype=torch.float64)
    opt = dt.PushSum(torch.optim.SGD([x]), compressor=dt.TopK(0.2), communicator=dt.Simulator(4))
    opt.step()
    x[0] = 8
    for _ in range(600):
        opt.step()
    assert (x - x.mean(0)).abs().max() < 1e-6
    assert 1 < x.min() < x.max() < 4


def test_two_wrappers_may_share_parameters():
    x, four = torch.arange(4.0)[:, None].repeat(1, 2), dt.Simulator(4)
    options = {"communicator": four, "broadcast_init": False}
    first, second = (dt.DSGD(torch.optim.SGD([x], 1), "complete", **options) for _ in range(2))
    for opt in first, second, first:
        x.grad = torch.ones_like(x)
        opt.step()
    assert x.tolist() == [[-1.5] * 2] * 4


@pytest.mark.parametrize("overlap", [False, True])
def test_a_write_to_one_parameter_leaves_the_sparse_mean_of_another_exact(overlap):
    torch.manual_seed(0)
    body, head = torch.randn(4, 60, dtype=torch.float64), torch.randn(4, 4, dtype=torch.float64)
    options = {"compressor": dt.TopK(0.1), "overlap": overlap, "broadcast_init": False}
    opt = dt.PushSum(torch.optim.SGD([body, head]), communicator=dt.Simulator(4), **options)
    mean = body.mean(0)
    for step in range(30):
        if step == 5:
            head.fill_(3)
        opt.step()
    torch.testing.assert_close(body.mean(0), mean, rtol=0, atol=1e-12)
    torch.testing.assert_close(head, torch.full_like(head, 3), rtol=0, atol=1e-12)


def test_channels_last_survives_where_only_the_strides_tell():
    model = nn.Conv2d(1, 4, 3).to(memory_format=torch.channels_last)
    strides = model.weight.stride()
    dt.DTGO(torch.optim.SGD(model.parameters()))
    assert model.weight.stride() == strides != nn.Conv2d(1, 4, 3).weight.stride()
