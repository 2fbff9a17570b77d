"""Hosts of two ranks must act as single nodes that see the mean of their ranks' gradients."""

from dataclasses import replace

import pytest
import torch

import decentorch as dt
from decentorch.training.options.config import RunOptions, TrainConfig
from tests.optim.test_state_dicts import MORE, SAVED_AFTER, resumed, through_a_file
from tests.support.cases import CASES, Run
from tests.support.graphs import N
from tests.training import test_resuming

# One for each way in which messages travel or gradients are taken.
NAMES = [
    *("dtgo-overlap", "frost-overlap", "push-sum-top-k-overlap", "slow-link"),
    *("svrg", "daeron-churn", "dsgd-churn", "cdgd-printed", "all-reduce", "custom"),
]


class Halved(Run):
    """The two ranks of a host err in opposite directions."""

    def find_gradient(self, batch=None, factor=1):
        super().find_gradient(batch, factor)
        self.x.grad += 1 if self.opt.communicator.is_first_in_node else -1


def _on_hosts(_, names):
    hosts, ends = dt.TwoLevel(2), {}
    for name in names:
        run = Halved(hosts, name)
        run.steps(2)
        if hosts.leads:
            run.opt.state_dict()  # This stays local.
        saved = through_a_file([run.steps(SAVED_AFTER - 2), run.opt.state_dict()])
        ends[name] = run.steps(MORE), run.opt.stats.bytes_sent
        assert torch.equal(resumed(Halved(hosts, name), *saved), ends[name][0]), name
    return ends


@pytest.mark.slow
def test_hosts_follow_the_simulator_and_resume(ranks):
    everyone = ranks.run(_on_hosts, 2 * N, NAMES)
    for name in NAMES:
        simulated = Run(dt.Simulator(N), name)
        models, sent = zip(*(ends[name] for ends in everyone), strict=True)
        first, second = torch.cat(models[::2]), torch.cat(models[1::2])
        assert torch.equal(first, second), name
        assert CASES[name].dtype == torch.float64
        expected = simulated.steps(SAVED_AFTER + MORE)
        torch.testing.assert_close(first, expected, rtol=0, atol=1e-10, msg=name)
        assert (sum(sent[::2]), sum(sent[1::2])) == (simulated.opt.stats.bytes_sent, 0), name


def _uneven_and_overflowing(world, per_host):
    x = torch.tensor([float(world.rank)], requires_grad=True)
    hosts, scaler = dt.TwoLevel(per_host), torch.amp.GradScaler("cpu")
    opt = dt.DTGO(torch.optim.SGD([x], lr=1.0), communicator=hosts, broadcast_init=False)
    with opt.join():
        for step in range(1 + world.rank):
            opt.zero_grad()
            scaler.scale(x.sum() * (torch.inf if (step, world.rank) == (0, 1) else 1)).backward()
            scaler.step(opt)
            scaler.update()
    return x.item()


@pytest.mark.parametrize(("per_host", "expected"), [(2, 1 - 8 / 4), (4, 0 - 6 / 4)])
def test_a_hosts_ranks_start_skip_and_finish_together(ranks, per_host, expected):
    # Of 10 gradients of 1, those of rank 1's host in the first step are dropped.
    assert ranks.run(_uneven_and_overflowing, 4, per_host) == [expected] * 4


def _with_a_count(world, counts):
    dt.TwoLevel(counts[world.rank])


@pytest.mark.parametrize(
    ("counts", "message"), [([3] * 4, "do not fill hosts"), ([2, 2, 2, 1], "disagree")]
)
def test_hosts_must_be_full_and_alike(ranks, counts, message):
    assert all(message in str(each) for each in ranks.outcomes(_with_a_count, 4, counts))


def _join_with_closures(_):
    x = torch.zeros(2, requires_grad=True)
    opt = dt.DiCSSVRG(torch.optim.SGD([x]), communicator=dt.TwoLevel(2), full_closure=print)
    with opt.join():
        pass


def test_a_join_is_refused_where_it_would_hang(ranks):
    assert all("equally many" in str(each) for each in ranks.outcomes(_join_with_closures, 2))


def test_the_trainer_on_two_hosts_equals_all_reduce_and_resumes(ranks, tmp_path):
    # Two nodes average completely in each step.
    base = TrainConfig(hidden=(8,), optimization=test_resuming.CONFIG.optimization)
    two_level = replace(base, run=RunOptions(per_host=2))
    central, cut = tmp_path / "central", tmp_path / "cut"
    ranks.run(test_resuming.train, 4, central, None, replace(base, algorithm="all-reduce"))
    ranks.run(test_resuming.train, 4, cut, 7, two_level)
    first, result = ranks.run(test_resuming.train, 4, cut, None, two_level)[0]
    assert (first, result.nodes) == (7, 2)
    torch.testing.assert_close(test_resuming.model_in(cut), test_resuming.model_in(central))
    assert {each.name for each in cut.glob("rank*")} == {"rank0", "rank1"}
