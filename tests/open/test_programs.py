"""Users' loops on an open network. A rank is a thread here, so that a test can order events."""

import re
import threading
import time

import pytest
import torch
from torch.optim import lr_scheduler

import decentorch as dt
from tests.support.programs import DEADLINE, results, step, wrapped


def load(opt, x, round, value):
    saved = opt.state_dict()
    saved["decentorch"]["round"] = round
    x.data.fill_(value)
    opt.load_state_dict(saved)


@pytest.mark.parametrize("is_left_out", [False, True])
def test_a_checkpoint_that_one_rank_loads_late_wins(start, is_left_out):
    others_are_on, has_loaded = threading.Event(), threading.Event()

    def program(network):
        x, opt = wrapped(network)
        if network.rank == 0:
            others_are_on.wait(DEADLINE if is_left_out else 0.3)
            load(opt, x, 5, 7.0)
            has_loaded.set()
        # Only a step with all three can show whose state has won.
        together = 0
        while together < 10:
            step(opt)
            together += has_loaded.is_set() and len(network.live) == 3
            together += network.live != [0, 1, 2] and x.item() == 7
            if opt.round > 8:  # Even beyond the checkpoint's round.
                others_are_on.set()
        return x.item()

    patience = 1.5 if is_left_out else 30
    assert results([start(program, r, 3, peer_timeout=patience) for r in range(3)]) == [7] * 3


@pytest.mark.parametrize(("loaders", "expected"), [([0], 0), ([0, 1, 2], 7)])
def test_going_back_to_a_checkpoint_takes_most_ranks_but_not_the_same_moment(
    start, loaders, expected
):
    def program(network):
        (x, opt), has_loaded = wrapped(network), network.rank not in loaders
        while opt.round < 30:
            step(opt)
            if not has_loaded and opt.round >= 10 + 3 * network.rank:
                has_loaded = load(opt, x, 2, 7.0) or True
        return x.item()

    assert results([start(program, rank, 3) for rank in range(3)]) == [expected] * 3


@pytest.mark.parametrize("after_a_fault", [False, True])
def test_collectives_of_different_sizes_are_an_error_unless_a_fault_came_between(
    start, after_a_fault
):
    def program(network):
        _, opt = wrapped(network)
        step(opt)
        network.all_reduce(torch.zeros(1, 1), "max")
        everyone.wait(DEADLINE)
        if after_a_fault:
            network._participation.end_view()
        network.all_reduce(values := torch.ones(1, 1 + network.rank), "sum")
        step(opt)
        return values.tolist()

    everyone = threading.Barrier(2)
    ranks = [start(program, rank, 2) for rank in range(2)]
    if after_a_fault:
        assert results(ranks) == [[[1]], [[1, 1]]]
    else:
        with pytest.raises(dt.MismatchError, match="averages 2 numbers where rank 0 has 1"):
            results(ranks)


def with_a_late_joiner(start, make_rank, join_in):
    """Rank 2 joins after that round, and all end 12 rounds later. `make_rank` gives two calls."""
    is_time, end = threading.Event(), []

    def program(network):
        opt, train, finish = make_rank(network)
        if network.rank == 2:
            end.append(opt.round + 12)
        while not end or opt.round < end[0]:
            train()
            if opt.round >= join_in:
                is_time.set()
                time.sleep(0.01)
        return finish()

    ranks = [start(program, rank, 2) for rank in range(2)]
    assert is_time.wait(DEADLINE)
    return results([*ranks, start(program, 2, 2)])


def test_a_joiner_that_loads_an_older_checkpoint_is_told_that_it_was_replaced(start, caplog):
    def make_rank(network):
        x, opt = wrapped(network)
        if network.rank == 2:
            load(opt, x, 3, 7.0)
            step(opt)
        return opt, lambda: step(opt), x.item

    assert with_a_late_joiner(start, make_rank, 10) == [0] * 3
    assert "replaces the state of step 3 that it had loaded" in caplog.text


def test_a_joiners_fresh_statistics_stay_out_of_the_mean_model(start):
    def make_rank(network):
        model = torch.nn.BatchNorm1d(1, momentum=0.2)
        opt = dt.DSGD(torch.optim.SGD(model.parameters(), 1), "complete", communicator=network)

        def train():
            model(torch.tensor([[9.0], [11.0]]) + network.rank)
            step(opt, pause=0)

        def finish():
            with opt.averaged(model):
                return model.running_mean.item(), model.running_var.item(), len(network.live)

        return opt, train, finish

    for result in with_a_late_joiner(start, make_rank, 60):
        assert result[:2] == pytest.approx((10.5, 2), abs=1e-3)


def warm_up_and_cosine(opt):
    parts = [
        lr_scheduler.LinearLR(opt, 0.1, total_iters=12),
        lr_scheduler.CosineAnnealingLR(opt, 99),
    ]
    return lr_scheduler.SequentialLR(opt, parts, [12])


@pytest.mark.parametrize(
    "schedule",
    [
        lambda opt: lr_scheduler.StepLR(opt, 7, 0.9),
        lambda opt: lr_scheduler.MultiStepLR(opt.optimizer, range(0, 999, 5), 0.9),
        lambda opt: lr_scheduler.LambdaLR(opt, lambda step: 1 / (1 + step)),
        warm_up_and_cosine,
    ],
    ids=["StepLR", "MultiStepLR", "LambdaLR", "SequentialLR"],
)
def test_a_joiners_scheduler_is_in_phase(start, schedule):
    def make_rank(network):
        _, opt = wrapped(network)
        scheduler, used = schedule(opt), {}

        def train():
            step(opt)
            used[opt.round - 1] = opt.param_groups[0]["lr"]
            scheduler.step()

        return opt, train, lambda: used

    *_, joiner = with_a_late_joiner(start, make_rank, 8)
    plain = torch.optim.SGD([torch.zeros(1)], 1.0)
    plain.optimizer, expected = plain, []
    scheduler = schedule(plain)
    for _ in range(max(joiner) + 1):
        expected.append(plain.param_groups[0]["lr"])
        plain.step()
        scheduler.step()
    assert len(joiner) >= 10
    assert joiner == pytest.approx({round: expected[round] for round in joiner})


def until(stop, pause=0.02, began=None):
    def program(network):
        x, opt = wrapped(network)
        if began is not None:
            began.set()
        while not stop.is_set():
            step(opt, pause=pause)
        return x.item()

    return program


@pytest.mark.slow
def test_a_rank_that_is_always_too_slow_is_told_to_raise_peer_timeout(start, caplog):
    stop = threading.Event()
    fast = start(until(stop), 0, 2, peer_timeout=0.5)
    slow = start(until(stop, pause=1.5), 1, 2, peer_timeout=0.5)
    try:
        with pytest.raises(dt.PeerError, match=r"3 times in a row.*Raise peer_timeout"):
            slow.result(DEADLINE)
    finally:
        stop.set()
    fast.result(DEADLINE)
    assert "Ranks [1] were silent or busy for more than peer_timeout" in caplog.text
    assert "Rank 1 was left out because it spent" in caplog.text


def test_an_unrelated_run_is_turned_away_without_having_a_name(start):
    stop, began = threading.Event(), threading.Event()
    ours = start(until(stop, began=began), 0, 1)
    assert began.wait(DEADLINE)
    strangers = {
        "its WORLD_SIZE is 2": start(until(stop), 1, 2),
        "its run is other": start(until(stop), 3, 1, {"DECENTORCH_RUN": "other"}),
    }
    try:
        for message, stranger in strangers.items():
            with pytest.raises(dt.MismatchError, match=message):
                stranger.result(DEADLINE)
    finally:
        stop.set()
    ours.result(DEADLINE)


def test_a_joiner_with_another_lr_is_warned_and_takes_the_runs(start, caplog):
    stop, began = threading.Event(), threading.Event()
    ours = start(until(stop, began=began), 0, 1)
    assert began.wait(DEADLINE)
    joiner = start(lambda network: wrapped(network, lr=0.1)[1].param_groups[0]["lr"], 1, 1)
    try:
        assert joiner.result(DEADLINE) == 1
    finally:
        stop.set()
    ours.result(DEADLINE)
    assert re.search("built with .*lr=0.1.* a peer's with .*lr=1.0.*another run", caplog.text)


def test_a_named_run_admits_whoever_has_its_name_and_its_secret(start, caplog):
    def join(network):
        wrapped(network, lr=0.1)
        return network.live

    stop, secret = threading.Event(), {"DECENTORCH_SECRET": "words"}
    ours = start(until(stop, began=(began := threading.Event())), 0, 1, secret, run="ours")
    assert began.wait(DEADLINE)
    try:
        assert start(join, 1, 2, secret, run="ours").result(DEADLINE) == [0, 1]
        with pytest.raises(dt.PeerError, match=r"heard of ranks \[2\].*DECENTORCH_SECRET"):
            start(join, 2, 1, run="ours", timeout=1).result(DEADLINE)
    finally:
        stop.set()
    ours.result(DEADLINE)
    assert "Rank 2 cannot hear the processes" in caplog.text
