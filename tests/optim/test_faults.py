"""Gradients that are not finite, and ranks that run out of data, for every algorithm."""

import warnings
from contextlib import contextmanager, nullcontext
from unittest import mock

import pytest
import torch
from torch import nn

import decentorch as dt
from tests.support.cases import CASES, Run
from tests.support.graphs import N
from tests.support.ranks import local, rows

cases = pytest.mark.parametrize("name", CASES)


@contextmanager
def warnings_as_errors():
    with warnings.catch_warnings(action="error"):
        yield


def assert_equal_and_finite(actual, expected):
    assert expected.isfinite().all()
    tolerance = 1e-11 if expected.dtype == torch.float64 else 0.05
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)


def _with_faults(communicator, name):
    run = Run(communicator, name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # Node 2 holds the incremental method's model in the third step.
        for node, factor in (1, torch.nan), (0, 1), (2, torch.inf), (0, 1), (0, 1):
            factors = torch.ones(N, 1, dtype=run.x.dtype).index_fill(0, torch.tensor(node), factor)
            run.steps(1, factors[communicator.nodes])
    said = any("is not finite" in str(each.message) for each in caught)
    return run.steps(6), run.opt.stats.skipped_updates, said


@cases
def test_faults_stay_local(ranks, name):
    models, skipped, said = zip(*ranks.run_shared(_with_faults, N, name), strict=True)
    simulated, simulated_skips, _ = _with_faults(dt.Simulator(N), name)
    assert_equal_and_finite(torch.cat(models), simulated)
    assert sum(skipped) == simulated_skips
    assert [count > 0 for count in skipped] == list(said)
    assert skipped[0] == skipped[3] == skipped[4] == 0


def _uneven_steps(name):
    # A simulated node's full gradient becomes zero only with its next snapshot.
    return (4, 0, 6, 4, 6) if "snapshot_every" in CASES[name].options else (3, 0, 6, 5, 6)


def _without_momentum(communicator, name):
    """Then a rank that rests equals one that steps along a gradient of zero."""
    run = Run(communicator, name, True)
    run.opt.param_groups[0]["momentum"] = 0
    return run


def _with_uneven_steps(communicator, name):
    run = _without_momentum(communicator, name)
    with run.opt.join():
        run.steps(_uneven_steps(name)[communicator.rank])
    assert run.opt.round == 6
    joined, later = run.x.detach().clone(), run.steps(1).detach()
    if "updates" in (exchange := run.opt.state_dict()["decentorch"]["exchange"]):
        later = exchange["updates"]["drift"]["shared"]["values"]["parts"][0].to(later.dtype)
    with run.opt.averaged():
        return joined, later, run.x.detach().clone(), run.opt.topology.present(run.opt.round)


def _with_zero_gradients_in_place_of_a_join(name):
    run = _without_momentum(dt.Simulator(N), name)
    # A custom algorithm's rank also gets no descent, as after a gradient that is not finite.
    nothing = torch.nan if isinstance(run.opt, dt.CustomAlgorithm) else 0
    gradients = run.problem.gradients

    def while_there_are_data(*args):
        has_data = torch.tensor(_uneven_steps(name))[:, None] > run.opt.round
        return gradients(*args).where(has_data, nothing)

    with mock.patch.object(run.problem, "gradients", while_there_are_data):
        return run.steps(6).detach()


@cases
@pytest.mark.filterwarnings("ignore:The gradient of node")
@pytest.mark.slow
def test_uneven_ranks_end_as_if_their_gradients_were_zero(ranks, name):
    joined, later, means, present = zip(*ranks.run_shared(_with_uneven_steps, N, name), strict=True)
    assert_equal_and_finite(means[0][0], torch.cat(later)[present[0]].mean(0))
    assert_equal_and_finite(torch.cat(joined), _with_zero_gradients_in_place_of_a_join(name))


def _uneven(communicator, algorithm):
    """Rank r pushes x by -1 in each of its 2r steps; then the pushes spread."""
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    opt = algorithm(torch.optim.SGD([x], lr=1.0), "complete")
    with opt.join():
        for _ in range(2 * communicator.rank):
            x.grad = torch.ones_like(x)
            opt.step()
    x.grad = torch.zeros_like(x)
    for _ in range(3):
        opt.step()
    return x.item()


@pytest.mark.parametrize("algorithm", [dt.DTGO, dt.FROST, dt.PushSum, dt.DAERON, dt.AllReduce])
def test_a_rank_that_is_done_counts_as_a_gradient_of_zero(ranks, algorithm):
    assert ranks.run(_uneven, 3, algorithm) == pytest.approx([-(2 + 4) / 3] * 3)


def _two_joined(communicator):
    xs = [torch.zeros(1, requires_grad=True) for _ in range(2)]
    first, second = (
        dt.AllReduce(torch.optim.SGD(xs[:1], 1.0)),
        dt.DSGD(torch.optim.SGD(xs[1:], 1.0)),
    )
    schedule = torch.optim.lr_scheduler.ExponentialLR(first, 0.5)
    with first.join(second):
        for _ in range(1 + 2 * communicator.rank):
            xs[0].grad, xs[1].grad = torch.ones(2, 1)
            first.step()
            second.step()
            schedule.step()
        with pytest.raises(dt.UsageError, match="after the join"), first.averaged():
            pass
        with pytest.raises(dt.UsageError, match="nested"), second.join():
            pass
    return [x.item() for x in xs]


def test_a_join_serves_several_wrappers_and_leaves_all_reduce_equal(ranks):
    assert ranks.run(_two_joined, 2) == [[-(1 + 0.25 + 0.125), -2]] * 2


@warnings_as_errors()
def _under_a_scaler(communicator, algorithm, unscale_first):
    torch.manual_seed(0)
    model, scaler = nn.Linear(2, 1, bias=False), torch.amp.GradScaler("cpu", init_scale=1024)
    opt, history = algorithm(torch.optim.SGD(model.parameters(), lr=0.125)), []
    schedule = torch.optim.lr_scheduler.ExponentialLR(opt, 1.0)
    for step in range(3):
        opt.zero_grad()
        size = 1e4 if (step, communicator.rank) == (0, 1) else 1
        before = model.weight.detach().clone()
        with torch.autocast("cpu", torch.float16):
            scaler.scale(model(torch.full((1, 2), size).float()).float().sum()).backward()
        if unscale_first:
            scaler.unscale_(opt)
            nn.utils.clip_grad_value_(model.parameters(), 2)
        scaler.step(opt)
        scaler.update()
        schedule.step()
        history.append((before - model.weight)[0, 0].item())
    return history, scaler.get_scale()


@pytest.mark.parametrize("unscale_first", [False, True])
@pytest.mark.parametrize(("algorithm", "first_move"), [(dt.DTGO, 0.0625), (dt.AllReduce, 0)])
def test_a_rank_that_overflows_skips_its_update_and_still_exchanges(
    ranks, algorithm, first_move, unscale_first
):
    moves, scales = zip(*ranks.run(_under_a_scaler, 2, algorithm, unscale_first), strict=True)
    assert moves == (pytest.approx([first_move, 0.125, 0.125], abs=1e-6),) * 2
    assert scales == (1024, 512)


def _bad_update_and_bad_model(communicator, overlap):
    x = local(communicator, torch.ones(3, 2)).requires_grad_()
    opt = dt.DTGO(torch.optim.SGD([x], 10, 0.5), communicator=communicator, overlap=overlap)
    with (
        pytest.warns(UserWarning, match="not finite") if 1 in communicator.nodes else nullcontext()
    ):
        for step in range(6):
            x.grad = local(
                communicator, torch.tensor([[0], [3e38 * (step == 1)], [0]]).repeat(1, 2)
            )
            if step == 3:
                x.detach().add_(local(communicator, torch.tensor([[0], [torch.nan], [0]])))
            opt.step()
    return rows(communicator, x)


@pytest.mark.parametrize("overlap", [False, True])
def test_a_node_returns_to_its_last_finite_model(network, overlap):
    assert torch.cat(network(_bad_update_and_bad_model, 3, overlap)).tolist() == [[1, 1]] * 3


def test_what_cannot_be_mended_is_never_sent():
    x = torch.tensor([[1.0], [torch.nan]])
    opt = dt.DSGD(torch.optim.SGD([x]), communicator=dt.Simulator(2), broadcast_init=False)
    with pytest.raises(dt.DivergenceError, match="node 1 are not finite"):
        opt.step()
    assert x[0] == 1
