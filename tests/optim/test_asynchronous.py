"""Rounds on their own clock: ranks step at any pace, and their data still count alike."""

import copy
import threading
import time
from functools import partial

import numpy as np
import pytest
import torch

import decentorch as dt
from tests.support import commands, graphs, reference
from tests.support.least_squares import FEATURES, OPTIMUM, PROBLEM, START, gradient
from tests.support.stand_in_nccl import nccl

N = graphs.N
PACES = np.array([1, 0.25, 1, 0.5, 1])
WRAPS = {
    "dtgo": (dt.DTGO, "unbalanced"),
    "dtgo-delayed": (partial(dt.DTGO, overlap=True, wire=torch.float32), "delayed"),
    "dsgd": (dt.DSGD, "ring"),
    "push-sum": (dt.PushSum, "unbalanced"),
    "top-k": (partial(dt.PushSum, compressor=dt.TopK(0.5)), "one-peer-exp"),
    "daeron": (dt.DAERON, "unbalanced"),
    "sparse-relay": (partial(dt.SparseRelay, budget=8), "unbalanced"),
}


def wrapped(communicator, name, x, lr, **options):
    wrap, graph = WRAPS[name]
    options |= {"communicator": communicator, "asynchronous": True}
    return wrap(torch.optim.SGD([x], lr), graphs.topology(graph), **options)


def simulated(name, lr, steps, **options):
    x, history = torch.tensor(START), []
    opt = wrapped(dt.Simulator(N, paces=PACES), name, x, lr, **options)
    for _ in range(steps):
        x.grad = PROBLEM.gradients(x)
        opt.step()
        history.append(x.clone())
    return torch.stack(history).numpy()


def dense_dtgo(net, seen, update, steps):
    """DT-GO on a shared copy. A node that steps adds its weighted update, and takes the copy."""
    pi, shared, counts, weight = net.stationary(steps), seen.copy(), np.zeros(N), np.ones((N, 1))
    for k in range(steps):
        stepping = (np.floor((k + 1) * PACES) > np.floor(k * PACES))[:, None]
        u = weight * update(gradient(seen)) * stepping
        seen = np.where(stepping, shared + u, seen)
        shared = net.row(k) @ (shared + u / (N * pi[k][:, None]))
        if k % 3 == 0:  # Five nodes take three rounds to count the steps that have been made.
            counts = np.floor((k + 1) * PACES)
        if k % 3 == 2 and k >= 16:
            weight = (counts.mean() / counts)[:, None]
        yield seen


@pytest.mark.parametrize("graph", ["unbalanced", "two-phase"])
def test_the_simulator_follows_the_dense_reference(graph, monkeypatch):
    monkeypatch.setitem(WRAPS, "dtgo", (dt.DTGO, graph))
    expected = list(dense_dtgo(graphs.dense(graph), START, reference.Momentum(0.01), 60))
    actual = simulated("dtgo", 0.01, 60, broadcast_init=False)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", WRAPS)
@pytest.mark.slow
def test_a_fast_node_does_not_outvote_a_slow_one(name):
    hessians = np.einsum("nsi,nsj->nij", *[FEATURES] * 2)
    outvoted = np.linalg.solve(
        np.einsum("n,nij->ij", PACES, hessians), -PACES @ gradient(np.zeros_like(START))
    )
    mean_model = simulated(name, 0.015, 1500)[-120:].mean((0, 1))
    assert np.abs(mean_model - OPTIMUM).max() < np.abs(outvoted - OPTIMUM).max() / 8


def _settled(opt, x):
    """The mean model, after steps without a gradient have passed every update on."""
    x.grad = torch.zeros_like(x)
    for _ in range(4):
        with opt.synchronized():
            pass
        opt.step()
    with opt.averaged():
        return x.clone()


def _unequal_steps(communicator, name):
    x = torch.zeros(3, dtype=torch.float64)
    opt = wrapped(communicator, name, x, 1.0)
    for _ in range(communicator.rank):
        x.grad = torch.ones_like(x)
        opt.step()
    with opt.averaged():
        counts = opt.round, opt.mean_round
    mean = _settled(opt, x)
    opt.close()
    assert "decentorch-rounds" not in [thread.name for thread in threading.enumerate()]
    return counts, mean[0].item(), opt.stats.bytes_sent > 0


@pytest.mark.parametrize("name", ["dsgd", "daeron"])
def test_ranks_take_different_numbers_of_steps_and_no_update_is_lost(ranks, name):
    for rank, (counts, mean, has_sent) in enumerate(ranks.run(_unequal_steps, N, name)):
        assert (counts, has_sent) == ((rank, 2), True)
        assert mean == pytest.approx(-2, abs=1e-9)


def _on_a_gpu(world, name):
    """The stand-in refuses GPU tensors on gloo, CPU tensors on NCCL, and any mix of the two."""
    with nccl() as layer:
        device = torch.device("cuda", world.rank)
        x = torch.zeros(3, dtype=torch.float64, device=device)
        opt = wrapped(dt.ProcessGroup(device=device), name, x, 1.0)
        layer.timeouts.clear()
        for step in range(12):
            with opt.synchronized():
                pass
            x.grad = torch.full_like(x, world.rank * (step == 0))
            opt.step()
        used_nccl = bool(layer.timeouts)
        with opt.averaged():
            mean = x[0].item()
        own = x[0].item()
        opt.close()
    return own, mean, used_nccl


@pytest.mark.parametrize(
    "name",
    [pytest.param(each, marks=() if each == "dsgd" else pytest.mark.slow) for each in WRAPS],
)
def test_on_gpus_the_rounds_go_by_gloo(ranks, name):
    for own, mean, used_nccl in ranks.run(_on_a_gpu, N, name):
        assert not used_nccl
        assert (own, mean) == pytest.approx((-2, -2), abs=0.01)


def _with_a_stalled_rank(communicator, folder):
    """Rank 1 takes its second step only once rank 0 has taken a hundred."""
    x = torch.zeros(1)
    opt = dt.DTGO(torch.optim.SGD([x]), asynchronous=True, max_staleness=3)
    opt.step()
    while communicator.rank == 1 and not (folder / "ahead").exists():
        time.sleep(0.01)
    for _ in range(100 * (communicator.rank == 0)):
        opt.step()
    (folder / "ahead").touch()
    opt.close()
    return opt.round, opt.stats.exchanges


def test_a_rank_runs_ahead_of_one_that_relays_but_not_of_its_own_rounds(ranks, tmp_path):
    (steps, exchanges), (slow_steps, _) = ranks.run(_with_a_stalled_rank, 2, tmp_path)
    assert (steps, slow_steps) == (101, 1)
    assert exchanges >= 100 // 4


def _skewed(communicator):
    x, target = torch.zeros(1), 10.0 * (communicator.rank == 1)
    opt = dt.DTGO(torch.optim.SGD([x], 0.02), "ring", asynchronous=True, max_staleness=2)
    while opt.mean_round < 350:
        time.sleep(0.02 if target else 0.004)
        x.grad = x - target
        opt.step()
    with opt.averaged():
        result = x.item(), opt.round
    opt.close()
    return result


@pytest.mark.slow
def test_on_real_ranks_a_slow_ranks_data_count_in_full(ranks):
    (mean, fast), (_, slow) = ranks.run(_skewed, 2)
    outvoted = 10 * slow / (slow + fast)
    assert slow < fast / 1.3
    assert abs(mean - 5) < (5 - outvoted) / 2


def _resumed(communicator):
    def build():
        x = torch.zeros(2)
        return x, dt.DSGD(torch.optim.SGD([x], 0.0, 0.9), asynchronous=True)

    x, opt = build()
    for _ in range(2 + 4 * communicator.rank):
        x.grad = torch.ones(2)
        opt.step()
    saved = copy.deepcopy(opt.state_dict())
    opt.close()
    x, opt = build()
    x.fill_(7 + 2 * communicator.rank)
    opt.load_state_dict(saved)
    torch.testing.assert_close(opt.state[x], saved["state"][0])
    result = opt.round, opt.mean_round, _settled(opt, x)[0].item()
    opt.close()
    return result


@pytest.mark.filterwarnings("error")
def test_each_rank_resumes_from_its_own_step(ranks):
    assert ranks.run(_resumed, 2) == [(2, 4, 8), (6, 4, 8)]


def test_loaded_weights_and_unfrozen_parameters_reach_the_rounds():
    xs = [torch.nn.Parameter(torch.zeros(4, 2), requires_grad) for requires_grad in (True, False)]
    opt = dt.DTGO(torch.optim.SGD(xs, 1), asynchronous=True, communicator=dt.Simulator(4))
    opt.step()
    xs[0].data.fill_(5)
    opt.step()
    xs[1].grad = torch.arange(4.0)[:, None].repeat(1, 2)
    for _ in range(5):
        opt.step()
        opt.zero_grad()
    assert [x.unique().tolist() for x in xs] == [[5], [-1.5]]


def _one_never_comes(communicator, folder):
    opt = dt.DTGO(torch.optim.SGD([torch.zeros(1)]), communicator=communicator, asynchronous=True)
    opt.step()
    while communicator.rank == 1 and not (folder / "done").exists():
        time.sleep(0.01)
    try:
        opt.consensus_distance()
    finally:
        (folder / "done").touch()


def test_waiting_for_a_rank_that_has_stalled_ends_in_an_error(ranks, tmp_path):
    outcomes = ranks.outcomes(_one_never_comes, 2, tmp_path, timeout=2)
    assert all(isinstance(each, dt.PeerError) for each in outcomes)
    assert "no answer from rank 1" in str(outcomes[0])


UNEQUAL_ENDS = """
import time, torch, decentorch as dt

x = torch.zeros(1000)
opt = dt.PushSum(torch.optim.SGD([x]), asynchronous=True, max_staleness=1)
for _ in range(1 + 40 * opt.communicator.rank):
    time.sleep(0.01)
    opt.step()
print("steps:", opt.round)
"""


@pytest.mark.slow
def test_a_rank_whose_script_ends_first_relays_until_all_are_done(tmp_path):
    (tmp_path / "script.py").write_text(UNEQUAL_ENDS)
    assert "steps: 41" in commands.run([*commands.torchrun(2), "script.py"], tmp_path)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda wrap: wrap(max_staleness=0), "max_staleness"),
        (lambda wrap: wrap(dt.topology.ring(4).with_random_churn()), "takes no churn"),
        (lambda wrap: wrap(gossip_momentum=True), "cannot be asynchronous"),
        (lambda wrap: dt.SparseRelay(*wrap.args, send="gradients", **wrap.keywords), "updates"),
        (lambda wrap: dt.Simulator(4, paces=[1, 1]), "each of the 4 nodes"),
        (lambda wrap: dt.Simulator(2, paces=[1, 2]), "at most 1"),
        (lambda wrap: _step_inside(wrap()), "inside opt.synchronized"),
    ],
)
def test_bad_settings_are_refused(build, message):
    inner = torch.optim.SGD([torch.zeros(4)])
    with pytest.raises(dt.UsageError, match=message):
        build(partial(dt.DTGO, inner, communicator=dt.Simulator(4), asynchronous=True))


def _step_inside(opt):
    with opt.synchronized():
        opt.step()
