"""Every iterate of every algorithm, on ranks and in the simulator, against dense NumPy."""

import numpy as np
import pytest

from tests.support import graphs, reference
from tests.support.least_squares import START, gradient, trajectory
from tests.support.ranks import slow_on_ranks

STEPS = 40
INNER = {
    "momentum": (("SGD", {"lr": 0.01, "momentum": 0.8}), lambda: reference.Momentum(0.01, 0.8)),
    "adam": (("Adam", {"lr": 0.02}), lambda: reference.Adam(0.02)),
}
DIRECTED = ["unbalanced", "delayed", "two-phase", "delayed-phases", "one-peer-exp"]
BALANCED = ["one-peer-exp", "pairing", "lossy-ring"]

modes = pytest.mark.parametrize(
    ("inner", "overlap"), [("momentum", False), ("momentum", True), ("adam", False)]
)


def assert_follows(actual, expected):
    np.testing.assert_allclose(actual, np.array(list(expected)), rtol=0, atol=1e-10)


@modes
@pytest.mark.parametrize("graph", [*DIRECTED, "pairing"])
@slow_on_ranks
def test_dtgo(network, graph, inner, overlap):
    settings, update = INNER[inner]
    net = graphs.dense(graph)
    expected = reference.dtgo(net, START, gradient, update(), overlap, net.stationary(STEPS + 1))
    assert_follows(trajectory(network, "DTGO", graph, settings, STEPS, overlap=overlap), expected)


@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize(("graph", "phases"), [("drops", 1), ("delayed-drops", 3)])
@slow_on_ranks
def test_dtgo_averages_warmups_by_phase_under_drops(network, graph, phases, overlap):
    settings, update = INNER["momentum"]
    net = graphs.dense(graph)
    by_phase = net.stationary(24).reshape(-1, phases, graphs.N).mean(0)
    pi = by_phase[np.arange(STEPS + 1) % phases]
    actual = trajectory(network, "DTGO", graph, settings, STEPS, overlap=overlap, warmup_samples=24)
    assert_follows(actual, reference.dtgo(net, START, gradient, update(), overlap, pi))


@modes
@pytest.mark.parametrize("graph", [*DIRECTED, "pairing"])
@slow_on_ranks
def test_frost(network, graph, inner, overlap):
    settings, update = INNER[inner]
    net = graphs.dense(graph)
    expected = reference.frost(net, START, gradient, update(), net.stationary(STEPS + 1))
    assert_follows(trajectory(network, "FROST", graph, settings, STEPS, overlap=overlap), expected)


def test_frost_with_a_step_size_for_each_node(network):
    settings, update = INNER["momentum"]
    net, scales = graphs.dense("delayed"), np.array([0, 1, 0.5, 0, 2])
    pi = net.stationary(STEPS + 1)
    expected = reference.frost(net, START, gradient, update(), pi, scales[:, None])
    actual = trajectory(network, "FROST", "delayed", settings, STEPS, lr_scales=scales.tolist())
    assert_follows(actual, expected)


def test_frost_online_is_the_printed_algorithm(network):
    matrix = graphs.dense("unbalanced").row(0)
    expected = reference.frost_as_printed(matrix, START, gradient, 0.02 / graphs.N, STEPS)
    actual = trajectory(network, "FROST", "unbalanced", ("SGD", {"lr": 0.02}), STEPS, online=True)
    assert_follows(actual, expected)


@modes
@pytest.mark.parametrize("graph", [*DIRECTED, "drops", "delayed-drops"])
@slow_on_ranks
def test_push_sum(network, graph, inner, overlap):
    settings, update = INNER[inner]
    expected = reference.push_sum(graphs.dense(graph), START, gradient, update(), overlap, STEPS)
    actual = trajectory(network, "PushSum", graph, settings, STEPS, overlap=overlap)
    assert_follows(actual, expected)


@modes
@pytest.mark.parametrize("graph", [*BALANCED, "star"])
@slow_on_ranks
def test_dsgd(network, graph, inner, overlap):
    settings, update = INNER[inner]
    net = graphs.dense(graph, metropolis=graph == "star")
    expected = reference.dsgd(net, START, gradient, update(), overlap, STEPS)
    assert_follows(trajectory(network, "DSGD", graph, settings, STEPS, overlap=overlap), expected)


@pytest.mark.parametrize("inner", INNER)
def test_all_reduce_is_centralized_training_from_node_0(network, inner):
    settings, update = INNER[inner]
    expected = reference.centralized(START[[0] * graphs.N], gradient, update(), STEPS)
    actual = trajectory(network, "AllReduce", "delayed", settings, STEPS, broadcast_init=True)
    assert_follows(actual, expected)
