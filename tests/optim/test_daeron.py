import numpy as np
import pytest
import torch

import decentorch as dt
from tests.support import graphs, reference
from tests.support.least_squares import START, gradient, trajectory
from tests.support.ranks import RankPool

N = graphs.N


def in_ball(x):
    return x * np.minimum(1, 1.5 / np.linalg.norm(x, axis=1, keepdims=True))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"projection": dt.Box(-0.5, 1)}, {"project": lambda x: x.clip(-0.5, 1)}),
        ({"projection": dt.Ball(1.5)}, {"project": in_ball}),
        ({"projection": torch.relu}, {"project": lambda x: x.clip(0)}),
        ({"agents": 2}, {"rate": lambda t, heard: 1 / 2}),
        ({"step_rule": "present"}, {"rate": lambda t, heard: (t * N * N) ** -0.5}),
        ({"step_rule": "clock", "agents": 8}, {"rate": lambda t, heard: 1 / (8 * t**0.5)}),
        ({"step_rule": "count"}, {"rate": lambda t, heard: (N * heard) ** -0.5}),
    ],
)
def test_projections_and_step_rules(network, options, expected):
    inner, net = ("SGD", {"lr": 0.1}), graphs.dense("delayed")
    actual = trajectory(network, "DAERON", "delayed", inner, 15, broadcast_init=True, **options)
    wanted = reference.daeron(net, START[0], gradient, lambda g: -0.1 * g, False, 15, **expected)
    np.testing.assert_allclose(actual, list(wanted), rtol=0, atol=1e-10)


def test_nodes_that_start_apart_end_together():
    last = trajectory(RankPool.simulate, "DAERON", "delayed", ("SGD", {"lr": 0.0}), 12)[-1]
    np.testing.assert_array_equal(last, START[[0] * N])


def test_it_solves_the_papers_regression():
    problem = dt.problems.daeron_regression(16, 50, 5)
    x, options = problem.zeros(), {"communicator": dt.Simulator(16), "step_rule": "count"}
    opt = dt.DAERON(torch.optim.SGD([x], lr=3.0), "grid", **options)
    for _ in range(1000):
        x.grad = problem.gradients(x)
        opt.step()
    assert 0 <= problem.objective(x).max() - problem.minimum < 0.01


def test_a_row_travels_only_to_those_who_lack_it():
    x = torch.zeros(4, 10)
    opt = dt.DAERON(torch.optim.SGD([x]), "complete", communicator=dt.Simulator(4))
    opt.step()
    before = opt.stats.bytes_sent
    opt.step()
    assert opt.stats.bytes_sent - before == 12 * 10 * 4


def test_departed_agents_cost_no_memory_once_all_have_their_rows():
    topology = dt.topology.complete(6).with_random_churn(0.3, every=2)
    opt = dt.DAERON(torch.optim.SGD([torch.zeros(6)]), topology, communicator=dt.Simulator(6))
    for _ in range(300):
        opt.step()
    joins = sum(len({*topology.present(k + 1)} - {*topology.present(k)}) for k in range(300))
    assert joins > 100
    assert opt.state_dict()["decentorch"]["exchange"]["table"]["rows"][0].shape[1] <= 2 + 2 * 6


@pytest.mark.parametrize(
    ("nodes", "width", "message"), [(2048, 1024, "a model for each agent"), (4097, 1, "is 4,096")]
)
def test_a_table_that_would_not_fit_is_refused(nodes, width, message):
    inner = torch.optim.SGD([torch.zeros(nodes, width)])
    with pytest.raises(dt.UsageError, match=message):
        dt.DAERON(inner, communicator=dt.Simulator(nodes))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"step_rule": "sqrt"}, "Choose from constant"),
        (lambda: {"agents": 0}, "agents must"),
        (lambda: {"projection": (0, 1)}, "projection must"),
        (lambda: {"projection": torch.sum}, r"It returned shape \(\)"),
        (lambda: {"projection": dt.Box(1, 0)}, "is empty"),
        (lambda: {"projection": dt.Box(torch.zeros(2))}, "has 2 numbers"),
        (lambda: {"projection": dt.Ball(0)}, "radius must"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(dt.UsageError, match=message):
        dt.DAERON(torch.optim.SGD([torch.zeros(3)]), **options()).step()
