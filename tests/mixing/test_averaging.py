import networkx as nx
import numpy as np
import pytest
import torch

import decentorch as dt
from tests.support import graphs
from tests.support.ranks import local, rows, slow_on_ranks

VALUES = np.random.default_rng(1).normal(size=(graphs.N, 2, 3))
GRAPHS = ["unbalanced", "delayed", "two-phase", "delayed-phases", "drops", "delayed-drops"]


def _average(communicator, method, graph, rounds):
    values = local(communicator, VALUES).mT  # Not contiguous.
    result = method(values, graphs.topology(graph), rounds=rounds, communicator=communicator)
    assert torch.equal(values, local(communicator, VALUES).mT)
    return rows(communicator, result.mT).numpy()


@pytest.mark.parametrize(
    ("graph", "rounds"), list(zip(GRAPHS, [60, 150, 250, 300, 150, 400], strict=True))
)
@pytest.mark.parametrize("method", [dt.corrected_gossip, dt.push_sum])
@slow_on_ranks
def test_the_true_mean_is_reached(network, method, graph, rounds):
    result = np.concatenate(network(_average, graphs.N, method, graph, rounds))
    assert np.abs(result - VALUES.mean(0)).max() < 1e-10


@pytest.mark.parametrize("graph", GRAPHS)
def test_gossip_follows_the_dense_products(network, graph):
    net = graphs.dense(graph)
    expected = VALUES[net.origin]
    for k in range(9):
        expected = np.tensordot(net.row(k), expected, 1)
    result = np.concatenate(network(_average, graphs.N, dt.gossip, graph, 9))
    assert np.abs(result - expected[: graphs.N]).max() < 1e-12


def test_plain_gossip_reaches_the_weighted_mean_and_can_be_traced():
    values = torch.tensor([8.0, 0, 0, 0, 16])
    trace = dt.gossip(values, "dtgo-fig1", rounds=60, communicator=dt.Simulator(5), trace=True)
    assert trace.shape == (61, 5)
    assert trace[0].tolist() == values.tolist()
    assert trace[1].tolist() == [4, 0, 6, 0, 8]
    assert trace[-1].tolist() == pytest.approx([3] * 5)


@pytest.mark.parametrize("method", [dt.gossip, dt.corrected_gossip, dt.push_sum])
def test_a_network_of_one_keeps_its_value(method):
    assert method(torch.tensor(3.0), rounds=4).item() == 3


def _warm_up(communicator, graph):
    return dt.warm_up(graphs.topology(graph), communicator=communicator)


@pytest.mark.parametrize("graph", graphs.PERIODIC)
def test_the_warmup_learns_n_and_pi_for_each_phase(network, graph):
    learned = network(_warm_up, graphs.N, graph)
    weights = torch.cat([each.weights for each in learned], 1).numpy()
    expected = graphs.dense(graph).stationary(len(graphs.PERIODIC[graph]))
    assert [each.size for each in learned] == [graphs.N] * len(learned)
    assert np.abs(weights - expected).max() < 1e-12
    assert np.abs(learned[0].totals[:, 0].numpy() - expected.sum(1)).max() < 1e-12


def test_the_warmup_copes_with_a_slowly_mixing_graph():
    graph = nx.cycle_graph(32, nx.DiGraph)
    graph.add_edge(0, 2)
    expected = dt.Topology(graph).diagnose().stationary_weights
    learned = dt.warm_up(graph, communicator=dt.Simulator(32))
    np.testing.assert_allclose(learned.weights, expected, rtol=1e-10)


def test_a_warmup_too_large_for_memory_is_refused():
    with pytest.raises(dt.UsageError, match="above the limit"):
        dt.warm_up("star", communicator=dt.Simulator(9000))


def _mismatched(communicator, what):
    extra = {what: communicator.rank}
    method = [dt.gossip, dt.push_sum][extra.get("activity", 0)]
    method(torch.zeros(1 + extra.get("tensor", 0)), rounds=3 + extra.get("number of rounds", 0))


@pytest.mark.parametrize("what", ["tensor", "number of rounds", "activity"])
def test_ranks_that_disagree(ranks, what):
    for outcome in ranks.outcomes(_mismatched, 2, what):
        assert isinstance(outcome, dt.MismatchError)
        assert f"disagree on the {what}" in str(outcome)


@pytest.mark.parametrize(
    ("values", "rounds", "message"),
    [
        (torch.arange(3), 1, r"int64.*\.float\(\)"),
        ([1.0, 2.0, 3.0], 1, "not list"),
        (torch.zeros(2), 1, "leading axis of 3"),
        (torch.zeros(3), -1, "rounds must be"),
    ],
)
def test_bad_arguments(values, rounds, message):
    with pytest.raises(dt.UsageError, match=message):
        dt.gossip(values, rounds=rounds, communicator=dt.Simulator(3))
