"""Frozen parameters cost nothing and never change, and they can be unfrozen."""

import copy
import warnings
from functools import partial

import pytest
import torch
from torch import nn

import decentorch as dt
from tests.support import nccl_rules
from tests.support.ranks import local

N = 3
WRAPS = [
    partial(dt.for_link, "slow"),
    partial(dt.for_link, "fast"),
    partial(dt.PushSum, compressor=dt.TopK(0.1)),
    dt.FROST,
    dt.DAERON,
    dt.AllReduce,
]


def build(communicator, seed=0):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(3, 301), nn.Tanh(), nn.Linear(301, 1)).double()
    model[0].requires_grad_(False)
    if not communicator.stacked:
        return model, model
    replicas = communicator.replicate(model)
    return replicas, replicas.module


def take_steps(communicator, model, opt, steps):
    for step in steps:
        inputs = torch.randn(N, 4, 3, generator=torch.Generator().manual_seed(step)).double()
        opt.zero_grad()
        model(local(communicator, inputs)).square().mean((-2, -1)).sum().backward()
        opt.step()


def _as_if_left_out(communicator):
    for wrap in WRAPS:
        ends = []
        for given in slice(None), slice(2, None):
            model, layers = build(communicator)
            inner = torch.optim.AdamW(layers[given].parameters(), 0.01, weight_decay=0.1)
            opt = wrap(inner, communicator=communicator)
            take_steps(communicator, model, opt, range(5))
            ends.append((model.state_dict(), opt.stats.bytes_sent))
        torch.testing.assert_close(*ends, rtol=0, atol=0)


def test_frozen_parameters_in_the_optimizer_are_as_if_left_out(network):
    network(_as_if_left_out, N)


def _largest_collective(communicator):
    first, (model, _) = len(nccl_rules.calls), build(communicator)
    opt = dt.DTGO(torch.optim.SGD(model.parameters()))
    with opt.averaged(model), opt.averaged(copy.deepcopy(model)):
        opt.consensus_distance()
    calls = [call for call in nccl_rules.calls[first:] if call[-1] == torch.float64]
    return max(call[-2] for call in calls)


def test_neither_wrapping_nor_averaging_sends_them(ranks):
    assert max(ranks.run(_largest_collective, N)) < 310


def _from_different_seeds(communicator, given, broadcast_init):
    model, _ = build(communicator, seed=communicator.rank)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        inner = torch.optim.SGD(model[given:].parameters())
        with dt.DTGO(inner, broadcast_init=broadcast_init).averaged(model):
            inside = model[0].weight.clone()
    return model[0].weight.detach(), inside, [str(each.message) for each in caught]


def test_frozen_weights_that_differ_are_made_equal(ranks):
    for weight, _, said in ranks.run_shared(_from_different_seeds, N, 0, True):
        assert torch.equal(weight, build(dt.ProcessGroup())[0][0].weight)
        assert not said


@pytest.mark.parametrize(
    ("given", "broadcast_init", "message"), [(0, False, "stay so"), (2, True, "averaged too")]
)
def test_or_else_the_ranks_are_told(ranks, given, broadcast_init, message):
    results = ranks.run_shared(_from_different_seeds, N, given, broadcast_init)
    weights, insides, said = zip(*results, strict=True)
    assert all("2 frozen parameter(s)" in own[0] and message in own[0] for own in said)
    torch.testing.assert_close(insides[1], torch.stack(weights).mean(0))


def _central(frozen_in, steps):
    """SGD on the mean loss, on one model."""
    model, _ = build(dt.ProcessGroup())
    opt = torch.optim.SGD(model.parameters(), 0.01)
    for step in range(steps):
        model[0].requires_grad_(step not in frozen_in)
        inputs = torch.randn(N, 4, 3, generator=torch.Generator().manual_seed(step)).double()
        opt.zero_grad()
        model(inputs).square().mean().backward()
        opt.step()
    return model.state_dict()


def _toggled(communicator, frozen_in, steps):
    def start():
        model, layers = build(communicator)
        inner = torch.optim.SGD(model.parameters(), 0.01)
        return model, layers, dt.DTGO(inner, "complete", communicator=communicator)

    (model, layers, opt), sent = start(), []
    for step in range(steps):
        if step in (3, 6):  # A new model has the first layer frozen, whatever the saved one had.
            saved = copy.deepcopy([model.state_dict(), opt.state_dict()])
            model, layers, opt = start()
            model.load_state_dict(saved[0])
            opt.load_state_dict(saved[1])
        layers[0].requires_grad_(step not in frozen_in)
        before = opt.stats.bytes_sent
        take_steps(communicator, model, opt, [step])
        sent.append((opt.stats.bytes_sent - before) // (8 * (N - 1) * len(communicator.nodes)))
    return model.node_state_dict(1) if communicator.stacked else model.state_dict(), sent


@pytest.mark.filterwarnings("error")
def test_freezing_and_unfreezing_follow_central_training(network):
    frozen_in, head, whole = [0, 1, 4, 5, 8], 303, 1509
    for model, sent in network(_toggled, N, frozen_in, 9):
        torch.testing.assert_close(dict(model), dict(_central(frozen_in, 9)), rtol=0, atol=1e-12)
        # It leaves the exchange only once.
        assert sent == [head, head, whole, whole, head, head, whole, whole, whole]


def test_a_parameter_that_is_frozen_in_mid_run_takes_the_mean_and_stays():
    simulator = dt.Simulator(N)
    model, layers = build(simulator)
    inner = torch.optim.SGD(model.requires_grad_().parameters(), 0.01)
    opt = dt.for_link("slow", inner, communicator=simulator)
    take_steps(simulator, model, opt, range(3))
    mean = layers[0].requires_grad_(False).weight.mean(0)
    assert (layers[0].weight - mean).abs().max() > 1e-4
    take_steps(simulator, model, opt, range(8))
    assert (layers[0].weight - mean).abs().max() < 1e-15


def _frozen_on_one_rank(communicator):
    xs = [nn.Parameter(torch.zeros(1)) for _ in range(2)]
    xs[0].requires_grad_(communicator.rank == 1)
    opt = dt.DTGO(torch.optim.SGD(xs, 1.0), "complete")
    sum(xs).backward()
    opt.step()
    return [x.item() for x in xs]


def test_a_parameter_travels_if_any_rank_trains_it(ranks):
    assert ranks.run_shared(_frozen_on_one_rank, 2) == [[-0.5, -1]] * 2


def test_a_projection_sees_frozen_parameters_and_leaves_them():
    frozen, x = nn.Parameter(torch.full((2, 3), 5.0), False), nn.Parameter(torch.zeros(2, 2))
    box = dt.Box(high=torch.tensor([0, 0, 0, 1, 2.0]))
    opt = dt.DAERON(torch.optim.SGD([frozen, x], 1), projection=box, communicator=dt.Simulator(2))
    x.grad = torch.full_like(x, -9)
    opt.step()
    assert (frozen.unique().tolist(), x.tolist()) == ([5], [[1, 2]] * 2)


def _uneven_freezing(communicator, frozen_at_first, set_to_none):
    """Rank 1 alone uses the first parameter. The run resumes, and later all ranks freeze it."""

    def start():
        xs = [nn.Parameter(torch.zeros(1)) for _ in range(2)]
        xs[0].requires_grad_(communicator.rank == 1 or not frozen_at_first)
        return xs, dt.DTGO(torch.optim.SGD(xs, 1.0), "complete", communicator=communicator)

    xs, opt = start()
    for step in range(6):
        if step == 2:
            values, state = copy.deepcopy([xs, opt.state_dict()])
            xs, opt = start()
            for x, value in zip(xs, values, strict=True):
                x.data.copy_(value)
            opt.load_state_dict(state)
        if step == 4:
            xs[0].requires_grad_(False)
        opt.zero_grad(set_to_none)
        sum(xs[1 - communicator.rank :]).backward()
        opt.step()
    return [x.item() for x in xs]


@pytest.mark.parametrize(("frozen_at_first", "set_to_none"), [(True, True), (False, False)])
def test_ranks_that_see_a_freeze_differently_stay_in_step(ranks, frozen_at_first, set_to_none):
    results = ranks.outcomes(_uneven_freezing, 2, frozen_at_first, set_to_none, timeout=20)
    assert results == [[-2, -6]] * 2


def test_a_frozen_parameter_that_is_updated_by_hand_is_averaged_with_a_warning():
    xs = [nn.Parameter(torch.zeros(2, 1), is_trained) for is_trained in (False, True)]
    opt = dt.DTGO(torch.optim.SGD(xs), communicator=dt.Simulator(2))
    xs[0][1] = 4
    with pytest.warns(UserWarning, match="averaged too"), opt.averaged():
        assert xs[0].tolist() == [[2], [2]]


def test_a_custom_algorithm_sees_frozen_parameters_and_leaves_them():
    class Drift(dt.CustomAlgorithm):
        def update(self, x, gradient):
            return x + self.memory["drift"]

    xs = [nn.Parameter(torch.zeros(2, 1), is_trained) for is_trained in (False, True)]
    opt = Drift(torch.optim.SGD(xs), communicator=dt.Simulator(2))
    opt.memory["drift"] = torch.ones(2, 2)
    opt.step()
    xs[0].requires_grad_()
    opt.step()
    assert [x.unique().tolist() for x in xs] == [[1], [2]]


def test_the_incremental_methods_model_survives_an_unfreeze():
    xs = [nn.Parameter(torch.zeros(4, 1), is_trained) for is_trained in (False, True)]
    opt = dt.IncrementalGradient(torch.optim.SGD(xs, 1), "ring", communicator=dt.Simulator(4))
    for step in range(5):
        xs[0].requires_grad_(step >= 2)
        xs[1].grad = torch.ones(4, 1)
        opt.step()
    assert xs[1].min() == -5
