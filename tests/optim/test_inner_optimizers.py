"""Other people's optimizers work, or are refused with what to write instead."""

import copy

import pytest
import schedulefree
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.optim import ZeroRedundancyOptimizer

import decentorch as dt
from tests.support.ranks import local, rows


class Sharp(torch.optim.Optimizer):
    """Sharpness-aware minimization, with the usual interface."""

    def __init__(self, parameters, lr):
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def first_step(self):
        for each in self.param_groups[0]["params"]:
            self.state[each]["origin"] = each.clone()
            each.add_(0.1 * each.grad / each.grad.norm())
        self.zero_grad()

    @torch.no_grad()
    def second_step(self):
        for each in self.param_groups[0]["params"]:
            each.data = self.state[each]["origin"].sub(each.grad, alpha=self.defaults["lr"])

    def step(self, closure=None):
        self.first_step()
        with torch.enable_grad():
            closure()
        self.second_step()


def _sharp(communicator, backward_first):
    x, calls = nn.Parameter(torch.ones(2, dtype=torch.float64)), []
    opt = dt.DTGO(Sharp([x], 0.1), "complete")

    def closure():
        calls.append(None)
        (x - torch.tensor([4.0 * communicator.rank, 0])).square().sum().backward()

    for _ in range(3):
        opt.zero_grad()
        if backward_first:
            closure()
        opt.step(closure)
    return x.detach(), len(calls)


@pytest.mark.parametrize("backward_first", [True, False])
def test_sam_gets_its_closure(ranks, backward_first):
    x, targets = torch.ones(2, dtype=torch.float64), torch.tensor([[0, 0], [4.0, 0]])
    for _ in range(3):
        ahead = x + 0.1 * nn.functional.normalize(x - targets)
        x = x - 0.1 * 2 * (ahead - targets).mean(0)
    for actual, calls in ranks.run_shared(_sharp, 2, backward_first):
        torch.testing.assert_close(actual, x)
        assert calls == 6


def test_sam_is_refused_where_it_would_not_work():
    x = nn.Parameter(torch.ones(2))
    with pytest.raises(dt.UsageError, match=r"never mix.*opt\.step\(closure\)"):
        dt.DTGO(Sharp([x], 0.1)).first_step()
    with pytest.raises(dt.UsageError, match=r"gradients of its own.*dt\.DTGO"):
        dt.FROST(Sharp([x], 0.1))
    with pytest.raises(dt.UsageError, match="couple the nodes"):
        dt.DTGO(Sharp([x], 0.1), communicator=dt.Simulator(2))


class Asking(torch.optim.SGD):
    """It calls the closure as most optimizers do, after whatever `first` does."""

    def step(self, closure=None):
        self.first()
        closure()
        super().step()


@pytest.mark.parametrize(("clears", "expected"), [(False, 1), (True, 2)])
def test_the_closure_runs_again_only_if_the_inner_optimizer_needs_that(clears, expected):
    x, calls = nn.Parameter(torch.ones(1)), []
    inner = Asking([x], 0.25)
    inner.first = lambda: clears and inner.zero_grad(set_to_none=False)
    dt.DTGO(inner).step(lambda: calls.append(x.square().backward()))
    assert (x.item(), len(calls)) == (0.5, expected)
    if clears:
        with pytest.raises(dt.UsageError, match="gradients of its own"):
            dt.FROST(inner).step(lambda: x.square().backward())


def _around_zero(_):
    dt.DTGO(ZeroRedundancyOptimizer([nn.Parameter(torch.zeros(3))], torch.optim.SGD, lr=0.1))


def test_an_optimizer_with_collectives_of_its_own_is_refused(ranks):
    for outcome in ranks.outcomes(_around_zero, 2):
        assert isinstance(outcome, dt.UsageError)
        assert "Wrap the plain optimizer" in str(outcome)


def test_schedule_free_is_refused_under_gossip_and_reaches_the_optimum_under_frost():
    x, four = nn.Parameter(torch.zeros(4)), dt.Simulator(4)
    inner = schedulefree.AdamWScheduleFree([x], lr=0.05)
    with pytest.raises(dt.UsageError, match=r"dt\.FROST"):
        dt.DTGO(inner, communicator=four)
    opt = dt.FROST(inner, communicator=four)
    opt.train()
    for _ in range(1000):
        x.grad = x.detach() - torch.tensor([0, 1, 2, 5.0])
        opt.step()
    opt.eval()
    assert not opt.param_groups[0]["train_mode"]
    assert x.tolist() == pytest.approx([2] * 4, abs=0.1)
    with pytest.raises(AttributeError, match="'FROST' object has no attribute 'evaluate'"):
        opt.evaluate()


def _with_an_average(communicator):
    model = nn.Linear(1, 1, bias=False)
    opt = dt.for_link("slow", torch.optim.SGD(model.parameters(), lr=0.1))
    averages = [torch.optim.swa_utils.AveragedModel(model) for _ in range(2)]
    averages[1].requires_grad_(False)
    for _ in range(5):
        model.weight.grad = model.weight.detach() - 10 * communicator.rank
        opt.step()
        for average in averages:
            average.update_parameters(model)
    results = []
    for average in averages:
        own = average.module.weight.item()
        with opt.averaged(average):
            results.append((own, average.module.weight.item()))
        assert average.module.weight.item() == own
    return results


def test_averaged_takes_an_ema_or_swa_copy(ranks):
    for (one, inside), (other, also) in zip(*ranks.run_shared(_with_an_average, 2), strict=True):
        assert abs(one - other) > 0.5
        assert inside == also == pytest.approx((one + other) / 2)


def _clipped(communicator, algorithm, steps):
    xs = [local(communicator, torch.zeros(3, width, dtype=torch.float64)) for width in (1, 2)]
    targets = local(communicator, torch.tensor([[0], [0], [15.0]]))
    inner = torch.optim.SGD(xs, lr=0.2)
    opt = algorithm(inner, "complete", communicator=communicator, max_grad_norm=1)
    for _ in range(steps):
        for x in xs:
            x.grad = x - targets
        opt.step()
    return rows(communicator, torch.cat(xs, -1))


def test_clipping_acts_on_the_networks_gradient(network):
    # As under DDP, each step has the length lr until the gradient's norm falls below 1.
    after_ten = torch.cat(network(_clipped, 3, dt.AllReduce, 10))
    torch.testing.assert_close(after_ten, torch.full_like(after_ten, 2 / 3**0.5), atol=1e-6, rtol=0)
    assert (_clipped(dt.Simulator(3), dt.FROST, 300) - 5).abs().max() < 1e-8


def test_under_gossip_each_node_clips_its_own_gradient():
    assert _clipped(dt.Simulator(3), dt.DTGO, 1).unique() == pytest.approx(0.2 / 3**1.5)
    with pytest.raises(dt.UsageError, match="max_grad_norm"):
        dt.DTGO(torch.optim.SGD([torch.zeros(1)]), max_grad_norm=0)


def _closed(communicator):
    x = torch.full((2,), float(communicator.rank))
    groups = len(dist.distributed_c10d._world.pg_map)
    opt = dt.for_link("fast", torch.optim.SGD([x]), broadcast_init=False)
    opt.step()
    before = copy.deepcopy(opt.state_dict()["decentorch"]["exchange"])
    opt.close(), opt.close()
    assert len(dist.distributed_c10d._world.pg_map) == groups
    torch.testing.assert_close(opt.state_dict()["decentorch"]["exchange"], before)
    with pytest.raises(dt.UsageError, match=r"after opt\.close"):
        opt.step()
    with opt.averaged():
        return x.tolist()


def test_close_releases_the_group_and_keeps_the_state(ranks):
    assert ranks.run(_closed, 2) == [[0.5, 0.5]] * 2


class SharpByItself(Sharp):
    """It takes both of its gradients through the closure."""

    def step(self, closure=None):
        with torch.enable_grad():
            loss = closure()
        super().step(closure)
        return loss


def test_gradients_left_from_the_step_before_do_not_stand_in_for_the_closure():
    def train(wrap):
        x = nn.Parameter(torch.ones(2))
        opt = wrap(SharpByItself([x], 0.7))

        def closure():
            opt.zero_grad()
            (loss := x.square().sum()).backward()
            return loss.item()

        return [opt.step(closure) for _ in range(4)]

    assert train(dt.DTGO) == train(lambda opt: opt)


class Nested(torch.optim.SGD):
    """It saves under keys of its own, as Lookahead does."""

    def state_dict(self):
        return {"base": super().state_dict()}

    def load_state_dict(self, state_dict):
        super().load_state_dict(state_dict["base"])


def test_a_state_dict_with_keys_of_its_own_is_loaded():
    first, second = (dt.DTGO(Nested([torch.zeros(1)], lr)) for lr in (0.25, 0.5))
    first.step()
    second.load_state_dict(first.state_dict())
    assert (second.round, second.param_groups[0]["lr"]) == (1, 0.25)


@pytest.mark.filterwarnings("ignore:The gradient of node")
def test_a_node_that_skips_its_first_step_keeps_its_second_copy_of_the_weights():
    x = nn.Parameter(torch.full((2, 3), 10.0))
    opt = dt.FROST(schedulefree.SGDScheduleFree([x], lr=0.1), communicator=dt.Simulator(2))
    opt.train()
    for first in torch.inf, 0, 0:
        x.grad = torch.tensor([[first], [0.0]]).repeat(1, 3)
        opt.step()
    assert x.unique().tolist() == [10]
