"""Nodes that leave and join on a schedule that all of them know."""

import numpy as np
import pytest
import torch

import decentorch as dt
from tests.support import graphs, reference
from tests.support.contracts import CONTRACTS
from tests.support.least_squares import START
from tests.support.ranks import slow_on_ranks

N = graphs.N
TARGETS = torch.tensor([0.0, 1, 4, 9, 16], dtype=torch.float64)[:, None]
PLANNED = dt.topology.complete(N).with_churn({0: [0, 1, 2], 300: [2, 3, 4]})


def train(communicator, algorithm, schedule, overlap, steps):
    x = torch.zeros(len(communicator.nodes), 1, dtype=torch.float64)
    inner, history = torch.optim.SGD([x], lr=0.03), []
    opt = algorithm(
        inner,
        PLANNED if schedule is None else graphs.topology(schedule),
        communicator=communicator,
        overlap=overlap,
    )
    for _ in range(steps):
        x.grad = x - TARGETS[communicator.nodes]
        opt.step()
        history.append(x.clone())
    with opt.averaged():
        return torch.stack(history)[..., 0], x[0].item()


@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize(
    ("algorithm", "schedule"),
    [(dt.DAERON, "churning-pairs"), (dt.DAERON, "delayed-churn"), (dt.DSGD, "churning-pairs")],
)
def test_ranks_equal_the_simulator(ranks, algorithm, schedule, overlap):
    arguments = algorithm, schedule, overlap, 30
    real = torch.cat([history for history, _ in ranks.run_shared(train, N, *arguments)], dim=1)
    torch.testing.assert_close(real, train(dt.Simulator(N), *arguments)[0], rtol=0, atol=1e-12)


@pytest.mark.parametrize("algorithm", [dt.DAERON, dt.DSGD])
def test_those_present_find_their_own_optimum(algorithm):
    history, mean = train(dt.Simulator(N), algorithm, None, False, 900)
    # Nodes 3 and 4 have just been handed the model of the first three.
    np.testing.assert_allclose(history[299, 2:], 5 / 3, atol=1e-3)
    np.testing.assert_allclose(history[-1, 2:], 29 / 3, atol=1e-6)
    assert mean == pytest.approx(29 / 3)


@pytest.mark.parametrize("seed", range(5))
def test_daeron_counts_every_update_once(seed):
    topology = dt.topology.complete(7).with_random_churn(0.4, every=2, seed=seed)
    x, random = torch.zeros(7, dtype=torch.float64), np.random.default_rng(seed)
    opt, total = dt.DAERON(torch.optim.SGD([x], 1), topology, communicator=dt.Simulator(7)), 0
    for round in range(60):
        x.grad = torch.tensor(random.normal(size=7))
        total -= x.grad[topology.present(round)].mean().item()
        opt.step()
        np.testing.assert_allclose(x[topology.present(round + 1)], total, atol=1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("junk", [5, torch.nan])
@pytest.mark.parametrize("algorithm", [dt.DAERON, dt.DSGD])
def test_what_a_node_computes_while_absent_never_counts(algorithm, junk):
    x, away = torch.zeros(4), dt.topology.complete(4).with_churn({2: [0, 1, 2], 6: range(4)})
    opt = algorithm(torch.optim.SGD([x], 0.1, 0.9), away, communicator=dt.Simulator(4))
    for round in range(10):
        x.grad = torch.tensor([0, 0, 0, junk if 2 <= round < 6 else 0]).float()
        opt.step()
    assert x.tolist() == [0] * 4


def test_pairwise_gossip_averages_pairs_of_those_present():
    topology = dt.topology.random_pairing(6).with_churn({0: [0, 2, 3, 5]})
    x = torch.arange(6.0) ** 3
    start, options = x.clone(), {"communicator": dt.Simulator(6), "broadcast_init": False}
    dt.DSGD(torch.optim.SGD([x]), topology, **options).step()
    pairs = list(topology.graph(0).edges)
    assert sorted(u for u, _ in pairs) == [0, 2, 3, 5]
    assert all(x[u] == (start[u] + start[v]) / 2 for u, v in pairs)
    assert x[[1, 4]].tolist() == [1, 64]


def test_a_split_among_those_present_is_reported():
    halves = dt.topology.ring(6).with_churn({0: [0, 1, 3, 4]})
    with pytest.warns(UserWarning, match="cannot all reach each other"):
        dt.DAERON(torch.optim.SGD([torch.zeros(6)]), halves, communicator=dt.Simulator(6))


# Nodes 0 to 2 and nodes 2 to 4 each form an unbalanced graph. Node 2 alone stays, and hands over.
_TRIANGLE, _CHANGE = {(0, 1): 0, (1, 2): 0, (2, 0): 0, (0, 2): 0}, 8
RESTARTING = [
    name
    for name, row in CONTRACTS.items()
    if row.algorithm not in (dt.DAERON, dt.CDGD, dt.AllReduce, dt.IncrementalGradient)
    and not isinstance(row.options.get("compressor"), dt.TopK | dt.RandK)
    # Its rows' budgets fit their own graphs only. test_sparse_relay.py has its churn.
    and row.algorithm is not dt.SparseRelay
]


def _edges(row):
    return dict.fromkeys([(0, 1), (1, 0), (1, 2), (2, 1)], 0) if row.metropolis else _TRIANGLE


def _two_groups(communicator, name, lr, change, steps):
    row = CONTRACTS[name]
    edges = _edges(row) | {(u + 2, v + 2): 0 for u, v in _edges(row)}
    topology = dt.Topology(graphs.graph(edges)).with_churn({0: [0, 1, 2], change: [2, 3, 4]})
    x = torch.tensor(START[communicator.nodes])
    options = row.options | {"communicator": communicator, "broadcast_init": False}
    opt = row.algorithm(torch.optim.SGD([x], lr), topology, **options)
    for _ in range(steps):
        x.grad = x - TARGETS[communicator.nodes]
        opt.step()
    return x


def _all_on_two_groups(communicator):
    return [_two_groups(communicator, name, 0.05, _CHANGE, 2 * _CHANGE) for name in RESTARTING]


@slow_on_ranks
def test_a_change_hands_the_model_over_and_starts_the_algorithm_afresh(network):
    for name, *parts in zip(RESTARTING, *network(_all_on_two_groups, N), strict=True):
        row, x = CONTRACTS[name], START[:3]
        net = reference.DenseNetwork(3, lambda k, row=row: _edges(row), row.metropolis)
        for targets in TARGETS[:3].numpy(), TARGETS[2:].numpy():
            problem = x, lambda x, targets=targets: x - targets, reference.Momentum(0.05)
            *_, end = row.reference(net, *problem, steps=_CHANGE)
            x = end[[2, 2, 2]]
        np.testing.assert_allclose(torch.cat(parts)[2:], end, rtol=0, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("name", ["frost", "push-diging", "di-cs-svrg-top-k"])
def test_the_tracking_methods_are_exact_for_those_present(name):
    assert (_two_groups(dt.Simulator(N), name, 0.05, 50, 600)[2:] - 29 / 3).abs().max() < 1e-8


def test_sparse_push_sum_keeps_the_mean_of_those_present():
    x = _two_groups(dt.Simulator(N), "choco", 0.05, 50, 500)
    assert (x[2:].mean(0) - 29 / 3).abs().max() < 1e-8


def test_an_algorithm_that_starts_afresh_ties_a_split_together():
    x, halves = torch.arange(6.0), dt.topology.ring(6).with_churn({0: [0, 1, 3, 4]})
    with pytest.warns(UserWarning, match="a ring through them is added"):
        opt = dt.DTGO(
            torch.optim.SGD([x]), halves, communicator=dt.Simulator(6), broadcast_init=False
        )
    for _ in range(30):
        opt.step()
    assert x.tolist() == pytest.approx([2, 2, 2, 2, 2, 5], abs=1e-5)


@pytest.mark.parametrize("algorithm", [dt.AllReduce, dt.IncrementalGradient])
def test_the_other_algorithms_refuse_churn(algorithm):
    inner = torch.optim.SGD([torch.zeros(N)])
    with pytest.raises(dt.TopologyError, match="cannot follow nodes that leave"):
        algorithm(inner, PLANNED, communicator=dt.Simulator(N))


def test_random_churn_has_the_papers_rates():
    topology = dt.topology.ring(200).with_random_churn()
    presence = np.array([np.isin(range(200), topology.present(k)) for k in range(1001)])
    flips = presence[1:] != presence[:-1]
    assert presence[0].sum() == 100
    assert np.flatnonzero(flips.any(1)).tolist() == list(range(19, 1000, 20))
    assert flips[19::20].mean() == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ring: ring.with_churn([0, 1]), "maps rounds"),
        (lambda ring: ring.with_churn({3: [7]}), "from 0 to 3"),
        (lambda ring: ring.with_churn({3: [0], 5: [1]}), "no node is left"),
        (lambda ring: ring.with_random_churn(2), "churn probability"),
        (lambda ring: ring.with_random_churn().with_drops(0.1), "once, and last"),
    ],
)
def test_bad_schedules_are_refused(change, message):
    with pytest.raises(dt.UsageError, match=message):
        change(dt.topology.ring(4))
