"""Where the algorithms end up, against the optimum from a direct solver."""

import numpy as np
import pytest
import torch

import decentorch as dt
from tests.support import graphs
from tests.support.least_squares import FEATURES, OPTIMUM, START, TARGETS
from tests.support.ranks import RankPool, slow_on_ranks


def _last_models(communicator, algorithm, graph, lr, steps, options):
    """Without autograd and a history, which would take most of the time of these long runs."""
    features, targets = FEATURES[communicator.nodes], TARGETS[communicator.nodes]
    hessians, slopes = features.swapaxes(1, 2) @ features, (targets[:, None] @ features)[:, 0]
    x = torch.tensor(START[communicator.nodes])
    options = options | {"communicator": communicator, "broadcast_init": False}
    opt = getattr(dt, algorithm)(torch.optim.SGD([x], lr), graphs.topology(graph), **options)
    for _ in range(steps):
        x.grad = torch.from_numpy((hessians @ x.numpy()[..., None])[..., 0] - slopes)
        opt.step()
    return x.numpy()


def final_error(network, algorithm, graph, lr, steps, **options):
    last = np.concatenate(network(_last_models, graphs.N, algorithm, graph, lr, steps, options))
    return np.abs(last - OPTIMUM).max()


@pytest.mark.parametrize(
    ("graph", "lr", "steps"),
    [
        ("unbalanced", 0.06, 800),
        ("delayed", 0.025, 2000),
        ("two-phase", 0.025, 2000),
        ("delayed-phases", 0.015, 3200),
        ("pairing", 0.06, 800),
    ],
)
@slow_on_ranks
def test_frost_reaches_the_optimum(network, graph, lr, steps):
    assert final_error(network, "FROST", graph, lr, steps) < 1e-8


def test_frost_online_reaches_the_optimum():
    assert final_error(RankPool.simulate, "FROST", "unbalanced", 0.05, 1000, online=True) < 1e-8


def _only_rank_2_steps(communicator):
    lr = 0.15 if communicator.rank == 2 else 0.0
    return _last_models(communicator, "FROST", "unbalanced", lr, 1300, {})


@pytest.mark.slow
def test_frost_needs_only_one_rank_with_a_step_size(ranks):
    assert np.abs(np.array(ranks.run(_only_rank_2_steps, graphs.N)) - OPTIMUM).max() < 1e-8


@pytest.mark.parametrize(
    ("algorithm", "graph"),
    [
        ("DTGO", "unbalanced"),
        ("DTGO", "delayed"),
        ("DTGO", "two-phase"),
        ("PushSum", "delayed"),
        ("DSGD", "star"),
    ],
)
@pytest.mark.slow
def test_the_error_of_inexact_methods_is_proportional_to_lr(algorithm, graph):
    coarse = final_error(RankPool.simulate, algorithm, graph, 0.01, 1500)
    fine = final_error(RankPool.simulate, algorithm, graph, 0.002, 7500)
    assert fine < coarse / 4


@pytest.mark.slow
def test_averaging_warmups_removes_most_of_the_bias_of_random_drops():
    def bias(seed, samples):
        x, targets = torch.zeros(5, requires_grad=True), torch.tensor([9.0, 0, 1, 2, 5.5])
        opt = dt.DTGO(
            torch.optim.SGD([x], lr=0.01),
            dt.topology.dtgo_fig1().with_drops(0.3, seed=seed),
            communicator=dt.Simulator(5),
            warmup_samples=samples,
        )
        means = []
        for _ in range(1200):
            x.grad = (x - targets).detach()
            opt.step()
            means.append(x.mean().item())
        return abs(np.mean(means[500:]) - 3.5)

    assert max(bias(seed, None) for seed in range(4)) < 0.25
    assert max(bias(seed, 1) for seed in range(4)) > 0.75


@pytest.mark.parametrize("algorithm", [dt.DTGO, dt.FROST, dt.PushSum, dt.AllReduce])
@pytest.mark.parametrize("graph", ["unbalanced", "delayed"])
def test_lr_is_a_step_along_the_mean_gradient(algorithm, graph):
    x = torch.zeros(5, dtype=torch.float64, requires_grad=True)
    inner = torch.optim.SGD([x], lr=0.1)
    opt = algorithm(inner, graphs.topology(graph), communicator=dt.Simulator(5))
    x.grad = torch.arange(5.0, dtype=torch.float64)
    for _ in range(400):
        before = x.detach().clone()
        opt.step()
    torch.testing.assert_close(x.detach() - before, torch.full_like(x, -0.2), rtol=0, atol=1e-9)


@pytest.mark.parametrize(("algorithm", "expected"), [(dt.DTGO, 0), (dt.FROST, 2.5)])
def test_under_adam_only_tracking_finds_the_mean_of_skewed_targets(algorithm, expected):
    x, targets = torch.ones(4, requires_grad=True), torch.tensor([0, 0, 0, 10.0])
    opt = algorithm(torch.optim.Adam([x], lr=0.003), "complete", communicator=dt.Simulator(4))
    for _ in range(2500):
        x.grad = x.detach() - targets
        opt.step()
    assert x.mean().item() == pytest.approx(expected, abs=0.3)
