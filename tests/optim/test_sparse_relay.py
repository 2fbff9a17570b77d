"""SparseRelay's own promises: the budget, the links, the memory, and one model on all nodes."""

import gc
from functools import partial

import numpy as np
import pytest
import torch

import decentorch as dt
from decentorch.mixing.sparse.packets import PacketCodec
from decentorch.topology.flooding import flood, gathering
from tests.support import graphs, reference, relay_reference
from tests.support.contracts import relay_budget
from tests.support.graphs import N
from tests.support.least_squares import PROBLEM, START, gradient, trajectory
from tests.support.stand_in_gpu import gpus

FORMS = pytest.mark.parametrize("send", ["gradients", "updates"])


def wrapped(communicator, width=4000, inner=torch.optim.Adam, device="cpu", **options):
    x = torch.zeros(len(communicator.nodes), width, device=device)
    return x, dt.SparseRelay(inner([x], lr=0.01), communicator=communicator, **options)


def random_steps(x, opt, count):
    for _ in range(count):
        x.grad = torch.randn_like(x)
        opt.step()


@pytest.mark.parametrize(
    ("width", "group"), [(1, 1), (1, 9), (130, 1), (999, 3), (999, 64), (150_001, 42), (9000, 127)]
)
def test_a_packet_says_what_was_taken_and_never_adds_error(width, group):
    values = torch.randn(2, width, generator=torch.Generator().manual_seed(0)).double() ** 3
    values[1, width // 2 :] = 0
    codec = PacketCodec(width, group, values.device)
    left, said = torch.zeros(2, 2, codec.room, dtype=torch.float64)[..., :width]
    packets = codec.take(left.copy_(values))
    codec.add(packets[:, None], [(said, 1)])
    codec.write(written := torch.ones_like(values), packets[:, None], torch.ones(2, 1))
    assert torch.equal(written, said)
    assert packets.shape == (2, codec.nbytes)
    torch.testing.assert_close(left + said, values, rtol=0, atol=1e-12)
    assert (left.abs() <= values.abs()).all()
    expected = [relay_reference.packet(row, group) for row in values.numpy()]
    np.testing.assert_allclose(said, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", [*graphs.PERIODIC, "delayed-drops", "pairing"])
def test_a_flood_uses_only_links_and_packets_that_are_there(name):
    topology, first = graphs.topology(name), 0
    for _ in range(6):
        hops, following = flood(topology, np.ones(N, dtype=bool), first)
        held_from, round = {(node, node): first for node in range(N)}, first
        for hop in hops:
            messages = list(zip(*(each.tolist() for each in hop), strict=True))
            while not all(
                topology.graph(round).has_edge(u, v) and held_from[u, origin] <= round
                for u, v, origin in messages
            ):
                round += 1
                assert round < first + 200
            for u, v, origin in messages:
                assert (v, origin) not in held_from
                held_from[v, origin] = round + 1 + topology.graph(round)[u][v]["delay"]
            round += 1
        assert len(held_from) == N * N
        assert following == (round % topology.phases if topology.periodic else round)
        first = following


@pytest.mark.parametrize("name", [*graphs.PERIODIC, "delayed-drops", "pairing"])
def test_a_gathering_uses_only_links_and_brings_each_owner_every_share_once(name):
    topology, first = graphs.topology(name), 0
    for _ in range(4):
        hops, following = gathering(topology, np.ones(N, dtype=bool), first)
        held = {(node, owner): [node] for node in range(N) for owner in range(N)}
        ready, round = dict.fromkeys(held, first), first
        for hop in hops:
            messages = list(zip(*(each.tolist() for each in hop), strict=True))
            while not all(
                topology.graph(round).has_edge(u, v) and ready[u, owner] <= round
                for u, v, owner in messages
            ):
                round += 1
                assert round < first + 200
            for u, v, owner in messages:
                held[v, owner] += held.pop((u, owner))
                arrival = round + 1 + topology.graph(round)[u][v]["delay"]
                ready[v, owner] = max(ready[v, owner], arrival)
            round += 1
        expected = {(owner, owner): list(range(N)) for owner in range(N)}
        assert {key: sorted(shares) for key, shares in held.items()} == expected
        assert topology.periodic or round <= following
        first = following


def _with_owners(communicator, graph, width, options):
    targets = torch.randn(N, width, generator=torch.Generator().manual_seed(0)).double()
    x = torch.zeros(len(communicator.nodes), width, dtype=torch.float64)
    inner, steps = torch.optim.SGD([x], lr=0.05), options.pop("steps")
    opt = dt.SparseRelay(inner, graphs.topology(graph), communicator=communicator, **options)
    assert opt._runtime.state.design.has_owners
    for _ in range(steps):
        x.grad = x - targets[communicator.nodes]
        opt.step()
    opt.drain()
    return x, x - targets.mean(0), opt.stats.bytes_sent


@pytest.mark.slow
def test_owners_reach_the_optimum():
    options = {"budget": 0.2, "overlap": True, "steps": 500}
    assert _with_owners(dt.Simulator(N), "unbalanced", 333, options)[1].abs().max() < 1e-6


@pytest.mark.parametrize("graph", ["unbalanced", "delayed-drops"])
def test_with_owners_ranks_equal_the_simulator(ranks, graph):
    options = {"budget": 0.2, "overlap": graph == "unbalanced"}
    simulated, _, sent = _with_owners(dt.Simulator(N), graph, 333, options | {"steps": 8})
    real, _, counts = zip(
        *ranks.run_shared(_with_owners, N, graph, 333, options | {"steps": 8}), strict=True
    )
    torch.testing.assert_close(torch.cat(real), simulated, rtol=0, atol=1e-11)
    assert sum(counts) == sent


def test_large_slices_in_pieces_give_the_same_as_small_ones_at_once(monkeypatch):
    whole, *_ = _with_owners(dt.Simulator(N), "unbalanced", 9999, {"budget": 0.2, "steps": 5})
    monkeypatch.setattr("decentorch.mixing.sparse.sparse_mean._LARGE_SLICE", 1)
    for module in "slots", "sparse.packets":
        monkeypatch.setattr(f"decentorch.mixing.{module}.CACHED_ENTRIES", 1000)
    pieced, *_ = _with_owners(dt.Simulator(N), "unbalanced", 9999, {"budget": 0.2, "steps": 5})
    torch.testing.assert_close(pieced, whole, rtol=0, atol=1e-11)


def _with_matrices(send, overlap):
    torch.manual_seed(0)
    xs = [torch.zeros(2, *shape, dtype=torch.float64) for shape in [(50, 41), (3, 700), (1500,)]]
    options = {"send": send, "overlap": overlap, "communicator": dt.Simulator(2)}
    opt = dt.SparseRelay(torch.optim.AdamW(xs, lr=0.01), **options)
    for _ in range(6):
        for x in xs:
            x.grad = x + torch.randn_like(x)
        opt.step()
    return xs


@FORMS
@pytest.mark.parametrize("overlap", [False, True])
def test_parameters_in_pieces_give_the_same_as_whole_ones(monkeypatch, send, overlap):
    whole = _with_matrices(send, overlap)
    for module in "slots", "sparse.packets":
        monkeypatch.setattr(f"decentorch.mixing.{module}.CACHED_ENTRIES", 1000)
    torch.testing.assert_close(_with_matrices(send, overlap), whole, rtol=0, atol=1e-7)


def _share_sent(communicator, graph, budget):
    x, opt = wrapped(communicator, topology=graphs.topology(graph), budget=budget)
    random_steps(x, opt, 60)
    return opt.stats.bytes_sent / (60 * x.nbytes)


@pytest.mark.parametrize("budget", [1 / 2, 1 / 24, 1 / 300])
@pytest.mark.parametrize("graph", ["one-peer-exp", "star", "delayed-phases"])
@pytest.mark.slow
def test_the_busiest_rank_keeps_to_the_budget_and_uses_most_of_it(ranks, graph, budget):
    # The densest packets have groups of 1, 2 or 3 entries, and nothing in between.
    least = 0.65 if budget > 0.1 else 0.85
    assert least * budget < max(ranks.run(_share_sent, N, graph, budget)) <= budget


def _around_adam(communicator, options):
    x, history = torch.tensor(START[communicator.nodes]), []
    options = options | {"communicator": communicator, "broadcast_init": False}
    opt = dt.SparseRelay(torch.optim.Adam([x], lr=0.01), graphs.topology("ring"), **options)
    for _ in range(20):
        x.grad = PROBLEM.local(communicator).gradients(x)
        opt.step()
        history.append(x.clone())
    opt.drain()
    return torch.stack(history)


@pytest.mark.parametrize(
    ("send", "interval"), [("gradients", 1), ("updates", 1), ("updates", 3), ("updates", 8)]
)
@pytest.mark.parametrize("overlap", [False, True])
def test_around_adam_it_follows_the_reference(network, overlap, send, interval):
    options = {"send": send, "overlap": overlap, "local_steps": interval}
    options["budget"] = relay_budget("ring", send, interval)
    actual = torch.cat(network(_around_adam, N, options), 1)
    problem = graphs.dense("ring"), START, gradient, reference.Adam(0.01), 20, 3, overlap
    if send == "updates":
        expected = relay_reference.relayed_updates(*problem, interval, adam=True)
    else:
        expected = relay_reference.relayed_gradients(*problem, adam=True)
    np.testing.assert_allclose(actual, list(expected), rtol=0, atol=1e-9)


@pytest.mark.parametrize("overlap", [False, True])
def test_local_steps_around_sgd_follow_the_reference(overlap):
    x, history = torch.tensor(START), []
    options = {"budget": relay_budget("ring", "updates", 3), "local_steps": 3, "overlap": overlap}
    options |= {"communicator": (simulator := dt.Simulator(N)), "broadcast_init": False}
    opt = dt.SparseRelay(torch.optim.SGD([x], 0.01, 0.9), graphs.topology("ring"), **options)
    for _ in range(20):
        x.grad = PROBLEM.local(simulator).gradients(x)
        opt.step()
        history.append(x.clone())
    problem = graphs.dense("ring"), START, gradient, reference.Momentum(0.01, 0.9), 20, 3
    expected = relay_reference.relayed_updates(*problem, overlap, 3)
    np.testing.assert_allclose(torch.stack(history), list(expected), rtol=0, atol=1e-9)


def test_offsets_follow_the_reference():
    """They begin once a look at the notes has shown that the data are skewed."""
    x, history, steps = torch.tensor(START), [], 90
    options = {"budget": relay_budget("ring", "updates"), "send": "updates"}
    options |= {"communicator": (simulator := dt.Simulator(N)), "broadcast_init": False}
    opt = dt.SparseRelay(torch.optim.SGD([x], 0.02), graphs.topology("ring"), **options)
    for _ in range(steps):
        x.grad = PROBLEM.local(simulator).gradients(x)
        opt.step()
        history.append(x.clone())
    problem = graphs.dense("ring"), START, gradient, reference.Momentum(0.02), steps, 3, False, 1
    without, expected = (
        np.array([*relay_reference.relayed_updates(*problem, offsets_from=first)])
        for first in (None, 57)
    )
    np.testing.assert_allclose(torch.stack(history), expected, rtol=0, atol=1e-6)
    assert np.abs(expected - without).max() > 0.01


def test_gossiped_momentum_around_adam_follows_the_reference(network):
    actual = trajectory(network, "DTGO", "ring", ("Adam", {"lr": 0.01}), 20, gossip_momentum=True)
    problem = graphs.dense("ring"), START, gradient, reference.Adam(0.01), 20
    expected = relay_reference.gossiped_momentum(*problem, beta=0.9, gain=0.45)
    np.testing.assert_allclose(actual, list(expected), rtol=0, atol=1e-9)


def test_adam_finds_the_optimum_of_unequal_data_where_the_budget_allows():
    """Adam before the averaging would end near the targets' median, which is 0."""
    x, opt = wrapped(dt.Simulator(4), 200, budget=1 / 2)
    for step in range(800):
        opt.param_groups[0]["lr"] = 0.03 * (1 - step / 800)
        x.grad = x - torch.tensor([[0.0], [0], [0], [8]])
        opt.step()
    assert (x - 2).abs().max() < 0.01


def test_gradients_still_fit_into_the_smallest_budget_that_ever_took_them():
    x, opt = wrapped(dt.Simulator(2), 10, torch.optim.SGD, budget=0.1, send="gradients")
    for _ in range(1500):
        x.grad = x - torch.tensor([[0.0], [2]])
        opt.step()
    assert (x - 1).abs().max() < 0.01
    assert opt.stats.bytes_sent <= 0.1 * 1500 * x.nbytes


def _with_odd_parameters(communicator, send):
    kinds = torch.float32, torch.float64, torch.bfloat16, torch.float32, torch.float32
    rows = len(communicator.nodes)
    *trained, frozen, unused = (torch.ones(rows, 70, dtype=k, requires_grad=True) for k in kinds)
    groups = [{"params": trained}, {"params": [frozen.requires_grad_(False), unused], "lr": 1}]
    inner = torch.optim.Adam(groups, lr=0.05)
    opt = dt.SparseRelay(inner, budget=0.2, send=send, communicator=communicator)
    for _ in range(150):
        opt.zero_grad()
        sum((each - 2).square().sum() for each in trained).backward()
        opt.step()
    assert all((each - 2).abs().max() < 0.2 for each in trained)
    assert (frozen == 1).all()
    assert (unused == 1).all()


@FORMS
def test_mixed_dtypes_train_and_frozen_or_unused_parameters_stay(network, send):
    network(_with_odd_parameters, 2, send)


def _tensor_bytes():
    gc.collect()
    found = (each.untyped_storage() for each in gc.get_objects() if type(each) is torch.Tensor)
    return sum({each.data_ptr(): each.nbytes() for each in found}.values())


@FORMS
@pytest.mark.parametrize("nodes", [3, 17])
def test_it_keeps_at_most_four_models_and_one_step_of_packets(nodes, send):
    x = torch.zeros(nodes, 100_000)
    x.grad, before = torch.randn_like(x), _tensor_bytes()
    opt = dt.SparseRelay(torch.optim.SGD([x]), send=send, communicator=dt.Simulator(nodes))
    for _ in range(3):
        opt.step()
    assert (_tensor_bytes() - before) / x.nbytes < 4.15


@FORMS
def test_a_step_waits_for_a_gpu_at_most_three_times(send):
    with gpus() as host:
        lossy = graphs.topology("drops")
        x, opt = wrapped(
            dt.Simulator(N), 4000, torch.optim.SGD, "cuda", topology=lossy, budget=0.5, send=send
        )
        random_steps(x, opt, 63)
        before = len(host.waits)
        random_steps(x, opt, 2)  # One of them compares the nodes' checksums.
        assert len(host.waits) - before <= 3


def _with_a_write_on_one_node(communicator, send):
    x, opt = wrapped(communicator, 300, torch.optim.SGD, budget=1, send=send)
    for step in range(70):
        if step == 5 and 1 in communicator.nodes:
            x[communicator.nodes.index(1)] += 3
        x.grad = torch.zeros_like(x)
        opt.step()
    return x


@FORMS
def test_a_write_on_one_node_is_shared_out(network, send):
    torch.testing.assert_close(
        torch.cat(network(_with_a_write_on_one_node, 3, send)), torch.ones(3, 300)
    )


@FORMS
def test_clipping_the_weights_after_each_step_holds_them(send):
    x, opt = wrapped(
        dt.Simulator(3), 300, partial(torch.optim.SGD, momentum=0.5), budget=1, send=send
    )
    for target in [5] * 200 + [0.5] * 200:
        x.grad = x - target
        opt.step()
        x.clamp_(-1, 1)
    assert (x - 0.5).abs().max() < 0.02


def _through_churn(communicator, send):
    plan = dt.topology.exponential(4).with_churn({150: [0, 2, 3], 300: range(4)})
    inner, ends = partial(torch.optim.SGD, momentum=0.9), []
    x, opt = wrapped(communicator, 50, inner, topology=plan, budget=1, send=send, overlap=True)
    for step in range(1, 451):
        x.grad = x - torch.tensor([[0.0], [10], [2], [4]])[communicator.nodes]
        opt.step()
        if step % 150 == 149:
            ends.append(x[:, 0].clone())
    return torch.stack(ends, 1)


@FORMS
@pytest.mark.slow
def test_under_churn_it_finds_the_optimum_of_those_present(network, send):
    ends = torch.cat(network(_through_churn, 4, send))[[0, 2, 3]]
    torch.testing.assert_close(ends, torch.tensor([[4.0, 2, 4]] * 3), rtol=0, atol=0.01)


@pytest.mark.parametrize(
    ("algorithm", "options", "message"),
    [
        (dt.SparseRelay, {"budget": 0}, "budget"),
        (dt.SparseRelay, {"budget": "1/24"}, "budget"),
        (dt.SparseRelay, {"send": "weights"}, "Unknown send"),
        (dt.SparseRelay, {"send": "gradients", "budget": 1e-3}, "Raise the budget"),
        (dt.SparseRelay, {"send": "gradients", "local_steps": 2}, "in every step"),
        (dt.AllReduce, {"outer_lr": 0.7}, "only with local_steps"),
        (dt.AllReduce, {"local_steps": 0}, "local_steps"),
        (dt.AllReduce, {"local_steps": 2, "outer_momentum": 1}, "below 1"),
        (dt.DTGO, {"local_steps": 2, "gossip_momentum": True}, "not both"),
        (dt.DTGO, {"local_steps": 2, "overlap": True}, "cannot overlap"),
        (dt.DTGO, {"gossip_momentum": True, "overlap": True}, "cannot overlap"),
    ],
)
def test_bad_settings_are_refused(algorithm, options, message):
    with pytest.raises(dt.UsageError, match=message):
        algorithm(torch.optim.SGD([torch.zeros(4, 999)]), communicator=dt.Simulator(4), **options)
