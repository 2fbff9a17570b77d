"""Averaging on sparse messages, with the default consensus steps."""

import numpy as np
import pytest
import torch

import decentorch as dt
from tests.support import graphs, sparse_reference
from tests.support.ranks import local, rows

# Small entries are what top-k by magnitude would never send.
VALUES = np.random.default_rng(0).normal(size=(graphs.N, 50)) * np.logspace(-3, 0, 50)
compressors = pytest.mark.parametrize("compressor", [dt.TopK(0.08), dt.RandK(0.2)], ids=repr)


def average(communicator, method, graph, rounds, options):
    values, topology = local(communicator, VALUES), graphs.topology(graph)
    result = method(values, topology, rounds=rounds, communicator=communicator, **options)
    return rows(communicator, result).numpy()


@pytest.mark.slow
@compressors
@pytest.mark.parametrize(
    ("method", "graph"),
    [
        *((dt.push_sum, graph) for graph in ("delayed", "one-peer-exp", "pairing", "complete")),
        *((dt.surplus_gossip, graph) for graph in ("unbalanced", "one-peer-exp")),
    ],
)
def test_the_defaults_reach_the_mean(method, graph, compressor):
    result = average(dt.Simulator(graphs.N), method, graph, 2500, {"compressor": compressor})
    assert np.abs(result - VALUES.mean(0)).max() < 1e-8


@pytest.mark.parametrize("compressor", [None, dt.TopK(0.08)], ids=repr)
def test_surplus_gossip_is_di_cs_ac(network, compressor):
    options = {"compressor": compressor, "gamma": 0.1, "window": 2}
    actual = np.concatenate(network(average, graphs.N, dt.surplus_gossip, "two-phase", 30, options))
    net = graphs.dense("two-phase")
    *_, expected = sparse_reference.surplus(net, VALUES, np.zeros_like, np.copy, 15, **options)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", [dt.push_sum, dt.surplus_gossip])
def test_half_precision_keeps_the_mean(method):
    values, options = torch.tensor(VALUES + 3).bfloat16(), {"compressor": dt.RandK(0.2)}
    result = method(values, "dtgo-fig1", rounds=600, communicator=dt.Simulator(5), **options)
    assert (result - values.double().mean(0)).abs().max() <= 2**-7


def test_the_default_gamma_suits_a_ring_on_which_a_constant_diverges():
    values, settings = torch.arange(8.0, dtype=torch.float64), {"communicator": dt.Simulator(8)}
    default = dt.surplus_gossip(values, "directed-ring", rounds=2000, **settings)
    constant = dt.surplus_gossip(values, "directed-ring", rounds=2000, gamma=0.2, **settings)
    assert (default - 3.5).abs().max() < 1e-6
    assert (constant - 3.5).abs().max() > 1


@pytest.mark.parametrize(
    ("topology", "gamma"),
    [
        (dt.topology.one_peer_exponential(4), 0.08),
        (dt.topology.one_peer_exponential(4).with_drops(0.1).every(2), 0.08),
        (dt.topology.one_peer_exponential(4).with_delays(1), 0.02),
        (dt.topology.one_peer_exponential(2), 0.02),
        (dt.topology.ring(4, directed=True).every(2), 0.02),
        (dt.topology.exponential(4), 0.02),
    ],
    ids=repr,
)
def test_the_consensus_step_is_bolder_only_where_peers_take_turns(topology, gamma):
    inner, nodes = torch.optim.SGD([torch.zeros(topology.size, 100)]), dt.Simulator(topology.size)
    assert dt.PushSum(inner, topology, communicator=nodes, compressor=dt.TopK(0.01)).gamma == gamma


@pytest.mark.parametrize(
    ("method", "graph", "options", "message"),
    [
        (dt.push_sum, "ring", {"gamma": 0.1}, "under a compressor"),
        (dt.push_sum, "ring", {"compressor": 0.1}, r"dt\.TopK\(fraction\)"),
        (dt.push_sum, "ring", {"compressor": dt.TopK(0.1), "gamma": 2}, "gamma must"),
        (dt.surplus_gossip, "delayed", {}, "do not support delays"),
        (dt.surplus_gossip, "ring", {"window": 0}, "window must"),
    ],
)
def test_bad_settings_are_refused(method, graph, options, message):
    with pytest.raises(dt.UsageError, match=message):
        average(dt.Simulator(graphs.N), method, graph, 1, options)
