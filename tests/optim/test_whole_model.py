"""`dt.auto(optimizer, model)` under torchrun: order, buffers and frozen parameters, beside DDP."""

import copy
import warnings
from contextlib import nullcontext
from unittest import mock

import pytest
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import decentorch as dt
from decentorch.algorithms.auto import rule
from tests.support.setups import Features, Quantizer, clusters, teacher_loss, two_layers


def always(is_dense):
    """The choice must not depend on how busy this machine is."""

    def choose(settings, *_):
        return settings[-1] if is_dense and settings[-1].budget is None else settings[0]

    return mock.patch.multiple(rule, choose=choose, first_choice=choose)


def _in_an_order(world, knowledge):
    model = two_layers()
    pretrained, named = copy.deepcopy(model), list(model.named_parameters())
    named = named[::-1] if world.rank else named
    inner = torch.optim.AdamW(named if knowledge == "names" else [p for _, p in named], 0.003)
    forward = DistributedDataParallel(model) if knowledge == "ddp" else model
    with always(is_dense=True):
        opt = (
            inner if knowledge == "ddp" else dt.auto(inner, model if knowledge == "model" else None)
        )
        torch.manual_seed(world.rank)
        for step in range(12):
            opt.zero_grad()
            teacher_loss(forward, pretrained).backward()
            opt.step()
            if step == 5:
                opt.load_state_dict(copy.deepcopy(opt.state_dict()))
    assert [*map(id, inner.param_groups[0]["params"])] == [id(each) for _, each in named]
    getattr(opt, "close", lambda: None)()
    return model.state_dict()


@pytest.mark.parametrize("knowledge", ["model", "names"])
def test_parameters_in_another_order_train_as_under_ddp(ranks, knowledge):
    ours, ddp = (ranks.run(_in_an_order, 2, each) for each in (knowledge, "ddp"))
    torch.testing.assert_close(ours, ddp)


def test_without_names_equal_weights_in_another_order_are_refused(ranks):
    for error in ranks.outcomes(_in_an_order, 2, "nothing"):
        assert isinstance(error, dt.MismatchError)
        assert "dt.auto(optimizer, model)" in str(error)


def test_the_second_argument_must_be_the_optimizers_model():
    inner = torch.optim.SGD(nn.Linear(2, 2).parameters())
    with pytest.raises(dt.UsageError, match="takes no topology"):
        dt.auto(inner, "ring")
    with pytest.raises(dt.UsageError, match="no parameter of this Linear"):
        dt.auto(inner, nn.Linear(2, 2))


def _from_its_own_seed(world):
    torch.manual_seed(world.rank)
    model = nn.Sequential(nn.Linear(1, 1).requires_grad_(False), Features())
    before = copy.deepcopy(model.state_dict())
    dt.auto(torch.optim.SGD(model[1].parameters()), model).close()
    return before, model.state_dict()


def test_buffers_and_frozen_parameters_start_as_rank_0s(ranks):
    (first, _), (own, wrapped) = ranks.run(_from_its_own_seed, 2)
    assert not any(torch.equal(first[name], own[name]) for name in first)
    torch.testing.assert_close(wrapped, first, rtol=0, atol=0)


def _with_a_codebook(world, how):
    torch.manual_seed(0)
    model = forward = Quantizer()
    opt = torch.optim.SGD(model.parameters(), lr=0.5)
    with always(is_dense=how != "packets"), warnings.catch_warnings(record=True) as said:
        if how == "ddp":
            forward = DistributedDataParallel(model)
        else:
            opt = dt.auto(opt, None if how == "no model" else model)
        torch.manual_seed(1 + world.rank)
        for _ in range(80):
            opt.zero_grad()
            forward(clusters(64)).backward()
            opt.step()
        with nullcontext() if how == "ddp" else opt.averaged(model):
            error = model.eval()(clusters(4096)).item()
    getattr(opt, "close", lambda: None)()
    return error, [str(each.message) for each in said]


def test_a_codebook_is_shared_as_under_ddp_or_else_named(ranks):
    (ddp, _), *ours, (_, said) = (
        ranks.run(_with_a_codebook, 2, how)[0] for how in ("ddp", "dense", "packets", "no model")
    )
    for error, unexpected in ours:
        assert error < 1.2 * ddp
        assert not unexpected
    assert any("The buffer codes" in each for each in said)


def _counting_batches(world):
    model = nn.Linear(1, 1)
    model.register_buffer("batches", torch.zeros(2))
    with always(is_dense=True):
        opt = dt.auto(torch.optim.SGD(model.parameters()), model)
        with opt.join():
            for _ in range(2 + 300 * world.rank):
                model.batches += 1
                model(torch.ones(1)).backward()
                opt.step()
    opt.close()
    return model.batches.tolist()


def test_a_rank_that_has_run_out_of_data_does_not_hold_the_buffers_back(ranks):
    done, busy = ranks.run(_counting_batches, 2)
    assert busy == [302, 302]
    assert done[0] > 290


def _with_own_state(world):
    model = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4))
    model.register_buffer("hidden", torch.zeros(1), persistent=False)
    model.register_buffer("cache", torch.zeros(1))
    opt = dt.auto(torch.optim.SGD(model.parameters(), 0.0), model)
    model.hidden += world.rank
    model.cache = torch.ones(1 + world.rank)
    for _ in range(3):
        model(torch.randn(8, 4) + 9 * world.rank).sum().backward()
        opt.step()
    opt.close()
    return model.hidden.item(), len(model.cache), model[1].running_mean


def test_statistics_and_caches_stay_each_ranks_own(ranks):
    first, second = ranks.run(_with_own_state, 2)
    assert (first[:2], second[:2]) == ((0, 1), (1, 2))
    assert not torch.equal(first[2], second[2])


class PerExampleClipping(torch.optim.SGD):
    """It takes each example's gradient from the parameter, as Opacus does, or else from itself."""

    def step(self, closure=None):
        for parameter in self.param_groups[0]["params"]:
            examples = getattr(parameter, "each_example", getattr(self, "each_example", None))
            parameter.grad = examples.clamp(-5, 5).mean(0)
        super().step()


def _privately(world, wrap, is_marked):
    """The ranks' targets are 0 and 2. The raw gradient is a number that a test can spot."""
    weight = nn.Parameter(torch.ones(64))
    with always(is_dense=True), warnings.catch_warnings(record=True) as said:
        opt = wrap(inner := PerExampleClipping([weight], lr=0.05))
        for _ in range(300):
            weight.grad = torch.full((64,), 1234.0)
            owner = weight if is_marked else inner
            owner.each_example = 2 * (weight.detach() - 2 * world.rank)[None]
            opt.step()
        with opt.averaged():
            result = weight.detach().clone()
    opt.close()
    return result, opt.stats.bytes_sent, [str(each.message) for each in said]


def _watching_what_leaves(world):
    real, sent = dt.ProcessGroup.all_reduce, []

    def all_reduce(self, values, *arguments):
        sent.append(bool((values == 1234 / 2).any()))
        real(self, values, *arguments)

    with mock.patch.object(dt.ProcessGroup, "all_reduce", all_reduce):
        return [(_privately(world, dt.auto, is_marked), any(sent)) for is_marked in (True, False)]


def test_an_optimizer_that_sets_its_own_gradients_mixes_and_keeps_the_raw_ones(ranks):
    for ((marked, _, quiet), has_leaked), ((hidden, _, said), can_see) in ranks.run(
        _watching_what_leaves, 2
    ):
        assert (has_leaked, can_see, quiet) == (False, True, [])
        assert any("sets its own gradients" in each for each in said)
        for weight in marked, hidden:
            assert (weight - 1).abs().max() < 0.1


def _privately_with_one_number(world):
    opt = dt.auto(PerExampleClipping([weight := nn.Parameter(torch.ones(1))], lr=0.1))
    for _ in range(20):
        weight.grad = 2 * (weight.detach() - 2 * world.rank)
        weight.each_example = weight.grad[None]
        opt.step()
    opt.close()
    return weight.item()


def test_such_an_optimizer_also_mixes_a_model_that_is_smaller_than_a_packets_notes(ranks):
    assert ranks.run(_privately_with_one_number, 2) == pytest.approx([1, 1], abs=0.5)


@pytest.mark.parametrize("wrap", [dt.AllReduce, dt.FROST, dt.SparseRelay])
def test_methods_that_send_gradients_refuse_such_an_optimizer(ranks, wrap):
    for error in ranks.outcomes(_privately, 2, wrap, True):
        assert isinstance(error, dt.UsageError)
        assert "sets its own gradients" in str(error)


class EightBit(torch.optim.SGD):
    """Its momentum is in integers, and its step size grows in the group."""

    def step(self, closure=None):
        group = self.param_groups[0]
        for each in group["params"]:
            state = self.state[each]
            mean = 0.9 * state.get("codes", 0) * state.get("scale", 0) + 0.1 * each.grad
            state["scale"] = mean.abs().max() / 127 + 1e-12
            state["codes"] = (mean / state["scale"]).round().to(torch.int8)
            group["largest"] = max(group.get("largest", 0.0), float(mean.norm()))
            each.grad = mean / group["largest"]
        super().step()


def _back_to_whole_gradients(world):
    torch.manual_seed(world.rank)
    model = nn.Linear(32, 8)
    with always(is_dense=False):
        opt = dt.auto(EightBit(model.parameters(), lr=0.1), model)
    distances = []
    for is_dense in False, True:
        with always(is_dense):
            for _ in range(8):
                opt._runtime.state._review_at = opt.round
                opt.zero_grad()
                (model(torch.randn(8, 32)) - torch.randn(8, 8)).square().mean().backward()
                opt.step()
        distances.append(opt.consensus_distance())
    opt.close()
    return distances, opt.param_groups[0]["largest"], opt.state[model.weight]["codes"]


def test_state_in_integers_and_groups_is_equal_again_under_whole_gradients(ranks):
    ((apart, together), *first), (_, *second) = ranks.run(_back_to_whole_gradients, 2)
    assert apart > together == 0
    torch.testing.assert_close(first, second, rtol=0, atol=0)
