"""One table of promises, `tests/support/contracts.py`, and the same tests for every row."""

import numpy as np
import pytest
import torch

import decentorch as dt
from decentorch.training.options.algorithms import ALGORITHMS
from tests.support import graphs, reference, warm_ups
from tests.support.contracts import CONTRACTS
from tests.support.least_squares import OPTIMUM, PROBLEM, START, gradient

STEPS = 24


def rows_where(condition):
    return pytest.mark.parametrize("name", [n for n, row in CONTRACTS.items() if condition(row)])


def start_of(row):
    return START[[0] * graphs.N] if row.shared_start else START


def train(communicator, name, graph, steps, lr, momentum=0.0):
    """The local nodes' parameters after every step."""
    row = CONTRACTS[name]
    problem = PROBLEM.local(communicator, row.options.get("code"))
    x = torch.tensor(start_of(row)[communicator.nodes])
    with warm_ups.shared():
        opt = row.algorithm(
            torch.optim.SGD([x], lr, momentum),
            graphs.topology(graph),
            communicator=communicator,
            broadcast_init=False,
            **row.options,
        )
    history = []
    for _ in range(steps):
        x.grad = problem.gradients(x)
        opt.step()
        history.append(x.clone())
    opt.drain()
    return torch.stack(history).numpy(), opt.stats.bytes_sent


def final_errors(name, lr, steps):
    """The largest error in the last tenth of a run, and that at its end."""
    history, _ = train(dt.Simulator(graphs.N), name, CONTRACTS[name].graphs[0], steps, lr)
    return np.abs(history[-steps // 10 :] - OPTIMUM).max(), np.abs(history[-1] - OPTIMUM).max()


def test_the_table_has_every_algorithm():
    exported = {getattr(dt, name) for name in dt.__all__}
    base = dt.DecentralizedOptimizer
    algorithms = {each for each in exported if isinstance(each, type) and issubclass(each, base)}
    assert {row.algorithm for row in CONTRACTS.values()} == algorithms - {base, dt.CustomAlgorithm}
    # That one switches between two of them, and has tests of its own.
    flags = {each.build for name, each in ALGORITHMS.items() if name != "auto"}
    assert flags == algorithms - {base, dt.CustomAlgorithm}


def _on_each_graph(communicator, name):
    return [train(communicator, name, graph, STEPS, 0.01, 0.8) for graph in CONTRACTS[name].graphs]


@rows_where(lambda row: True)
def test_ranks_equal_the_simulator_and_the_dense_reference(ranks, name):
    row = CONTRACTS[name]
    real = zip(*ranks.run_shared(_on_each_graph, graphs.N, name), strict=True)
    simulated = _on_each_graph(dt.Simulator(graphs.N), name)
    code = row.options["code"].matrix if "code" in row.options else np.eye(graphs.N)

    def local_gradients(x):
        return np.array([code[i] @ gradient(x[[i] * graphs.N]) for i in range(graphs.N)])

    for graph, parts, (history, sent) in zip(row.graphs, real, simulated, strict=True):
        net, update = graphs.dense(graph, row.metropolis), reference.Momentum(0.01, 0.8)
        expected = list(row.reference(net, start_of(row), local_gradients, update, steps=STEPS))
        on_ranks = np.concatenate([part for part, _ in parts], axis=1)
        np.testing.assert_allclose(history, expected, rtol=0, atol=1e-10, err_msg=graph)
        np.testing.assert_allclose(on_ranks, history, rtol=0, atol=1e-11, err_msg=graph)
        assert sum(count for _, count in parts) == sent


def _random_setup(row, seed):
    n, phases = graphs.random_phases(seed, undirected=row.metropolis, most_phases=row.most_phases)
    net = reference.DenseNetwork(n, lambda k: phases[k % len(phases)], row.metropolis)
    random = np.random.default_rng(seed)
    x = torch.tensor(random.normal(size=(n, 9)))
    topology = [graphs.graph(edges, n) for edges in phases]
    options = row.options | {"broadcast_init": row.shared_start, "communicator": dt.Simulator(n)}
    return net, random, x, row.algorithm(torch.optim.SGD([x], lr=0.1), topology, **options)


@rows_where(lambda row: row.conserved or row.tracked)
@pytest.mark.filterwarnings("ignore:A node has so little weight")
def test_the_invariant_holds_on_random_graphs(name):
    row = CONTRACTS[name]
    for seed in range(8):
        net, random, x, opt = _random_setup(row, seed)
        pi = net.stationary(STEPS + 1)
        expected = row.conserved(opt, x.numpy(), pi[0]) if row.conserved else 0
        for step in range(1, STEPS + 1):
            x.grad = torch.tensor(random.normal(size=x.shape))
            mean_gradient = x.grad.mean(0).numpy()
            opt.step()
            expected = expected - 0.1 * mean_gradient
            for quantity, wanted in (row.conserved, expected), (row.tracked, mean_gradient):
                if quantity:
                    actual = quantity(opt, x.numpy(), pi[step])
                    assert np.abs(actual - wanted).max() < 1e-9, f"seed {seed}"


@rows_where(lambda row: row.exact)
@pytest.mark.slow
def test_exact_methods_reach_the_optimum(name):
    assert final_errors(name, CONTRACTS[name].lr, CONTRACTS[name].steps)[1] < CONTRACTS[name].floor


@pytest.mark.slow
@rows_where(lambda row: not row.exact)
def test_inexact_methods_get_closer_as_the_step_shrinks(name):
    lr, steps = CONTRACTS[name].lr, CONTRACTS[name].steps
    coarse, fine = final_errors(name, lr, steps)[0], final_errors(name, lr / 3, 3 * steps)[0]
    assert fine < coarse / 2
