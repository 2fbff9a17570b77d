"""Saving and resuming, for every algorithm."""

import io
import warnings

import pytest
import torch

import decentorch as dt
from tests.support import warm_ups
from tests.support.cases import CASES, Run
from tests.support.graphs import N
from tests.support.ranks import slow_on_ranks

SAVED_AFTER, MORE = 7, 6


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def interrupted(communicator, name):
    """The model and the state in mid-run, and the model that the run ends with."""
    run = Run(communicator, name)
    return through_a_file([run.steps(SAVED_AFTER), run.opt.state_dict()]), run.steps(MORE), run


@warm_ups.shared()
def resumed(run, x, state):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The (state dict|parameters)")
        run.opt.load_state_dict(through_a_file(state))
        run.x.copy_(x)
        return run.steps(MORE)


def _resume(communicator, name):
    saved, expected, old = interrupted(communicator, name)
    sent, new = old.opt.stats.bytes_sent, Run(communicator, name)
    # Into a new optimizer, and back into one that has messages of its own on their way.
    for run in new, old:
        assert torch.equal(resumed(run, *saved), expected)
        assert (run.opt.round, run.opt.stats.bytes_sent) == (SAVED_AFTER + MORE, sent)


@slow_on_ranks
@pytest.mark.parametrize("name", CASES)
def test_resuming_is_bit_exact(network, name):
    network(_resume, N, name)


def _saved_by_one_rank(communicator, saver):
    run = Run(communicator, "frost-overlap")
    for _ in range(4):
        run.steps(2)
        if communicator.rank == saver:
            run.opt.state_dict()
    return run.x.tolist()


def test_one_rank_can_save_alone_and_nothing_changes(ranks):
    assert ranks.run(_saved_by_one_rank, N, 2) == ranks.run(_saved_by_one_rank, N, None)


def _load(communicator, name, states):
    run = Run(communicator, name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run.opt.load_state_dict(states[communicator.rank])
        momentum = run.opt.state[run.x]["momentum_buffer"].clone()
        run.steps(MORE)
    return [str(each.message) for each in caught], momentum, run.opt.round


def _state_after(communicator, name, steps):
    run = Run(communicator, name)
    run.steps(steps)
    return run.opt.state_dict()


@pytest.fixture(scope="module")
def states(ranks):
    return ranks.run(_state_after, N, "frost-overlap", 5)


@pytest.mark.parametrize(
    ("name", "owners", "reason"),
    [
        ("frost-overlap", [0] * N, "rank 1 was saved with node 0, and now that is 1"),
        ("push-sum-top-k-overlap", range(N), "saved with algorithm FROST"),
        ("frost", range(N), "saved with topology checksum"),
        ("frost-overlap", range(N), "parameters are not those"),
    ],
)
def test_another_nodes_or_setups_state_restarts_the_exchange(ranks, states, name, owners, reason):
    given = [states[owner] for owner in owners]
    for state, (said, momentum, round) in zip(given, ranks.run(_load, N, name, given), strict=True):
        assert any(reason in text for text in said)
        assert torch.equal(momentum, state["state"][0]["momentum_buffer"])
        assert round == 5 + MORE


def changed(state, **entries):
    return state | {"decentorch": state["decentorch"] | entries}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda state: changed(state, round=4), "disagree on the round of the saved state"),
        (lambda state: changed(state, format=99), "Upgrade decentorch"),
        (lambda state: changed(state, shapes=[[3]]), "for other parameters"),
        (lambda state: changed(state, exchange={}), "is damaged"),
        (lambda state: state | {"param_groups": [{"params": [0]}]}, "is not from SGD"),
        (lambda state: {"weight": torch.ones(1)}, "not an optimizer's state dict"),
    ],
)
def test_a_bad_state_on_one_rank_stops_all(ranks, states, spoil, message):
    for outcome in ranks.outcomes(_load, N, "frost-overlap", [*states[:-1], spoil(states[-1])]):
        assert isinstance(outcome, dt.DecentorchError)
        assert message in str(outcome)


def test_plain_and_wrapped_optimizers_load_each_others_state():
    run = Run(dt.Simulator(N), "dtgo")
    run.steps(2)
    plain, fresh = torch.optim.SGD([run.x.clone()]), Run(dt.Simulator(N), "dtgo")
    plain.load_state_dict(run.opt.state_dict())
    fresh.opt.load_state_dict(plain.state_dict())
    torch.testing.assert_close(fresh.opt.state[fresh.x], run.opt.state[run.x])
