"""What the organiser is shown, from the machines' reports. No socket is opened."""

import json
import math

import pytest

from decentorch.cli.dashboard import Dashboard
from decentorch.cli.run_table import describe
from decentorch.comm.open.refusals import Refusals
from decentorch.errors import MismatchError
from decentorch.sockets import overview
from decentorch.sockets.directory import Registration
from decentorch.sockets.overview import Machine, Overview
from decentorch.sockets.totals import Totals
from tests.support import events


@pytest.fixture
def run(monkeypatch):
    """Three machines, and `report(rank, **fields)`. Its `now` is the server's clock."""

    def report(rank, **fields):
        registration = Registration("", 9, **{"activity": "training"} | fields)
        if str(rank) not in run.machines:
            run.add(str(rank), Machine(run.names[rank], True, rank, "192.0.2.1", registration))
        run.note_registration(str(rank), registration)

    run = Overview(3, own_data=True)
    run.report, run.now, run.names = report, 0.0, ["alice", "../\x1b[2J\n", "carol"]
    monkeypatch.setattr(overview, "time", type("Clock", (), {"monotonic": lambda: run.now}))
    return run


def test_each_machine_has_its_own_pace_and_share_and_the_run_a_time_left(run):
    for run.now in range(1, 6):
        # The second waits for half of its time, and the third has twice the batch size.
        for rank, (steps, busy, batch) in enumerate([(2, 1000, 8), (10, 500, 8), (4, 1000, 16)]):
            counts = {"own_steps": steps * run.now, "busy_ms": busy * run.now, "batch_size": batch}
            run.report(
                rank, step=5 * run.now, last_step=100, data_size=2 + 3 * (rank > 1), **counts
            )
    assert [each["share"] for each in run.summary()["machines"]] == [2 / 9, 2 / 9, 5 / 9]
    run.own_data = False
    summary = run.summary()
    assert [each["steps_per_second"] for each in summary["machines"]] == [2, 20, 4]
    assert [each["share"] for each in summary["machines"]] == [0.1, 0.5, 0.4]
    assert "is training at step 25 of 100, 0:00:15 left" in describe(summary)


@pytest.mark.parametrize(
    ("losses", "is_marked"),
    [([2.3] * 3, True), ([0.4, 0.4, 2.3], False), ([0.7] * 3, False), ([math.nan] * 3, True)],
)
def test_a_loss_is_marked_only_if_it_stays_far_from_the_others(run, losses, is_marked):
    for rank, own in enumerate([[0.4] * 3, [0.3] * 3, losses]):
        run.report(rank)
        run.note_scalars(str(rank), [(False, "train/loss", 1, each) for each in own])
    summary = json.loads(json.dumps(run.summary(), allow_nan=False))
    assert [each["loss_stands_out"] for each in summary["machines"]] == [False, False, is_marked]
    assert ("stays far" in describe(summary)) == is_marked


@pytest.mark.parametrize(
    ("ends", "state"),
    [
        ([("finished", 500), ("lost", 499)], "finished"),
        ([("finished", 10), ("failed", 500)], "failed"),
        ([("removed", 10), ("lost", 500)], "failed"),
    ],
)
def test_a_run_has_finished_only_if_a_machine_got_to_its_end(run, ends, state):
    assert run.state == "waiting"
    for rank, (_, step) in enumerate(ends):
        run.report(rank, step=step)
    first_name = run.run
    for rank, (how, _) in enumerate(ends):
        assert run.state == "training"
        run.note_end(str(rank), how)
    assert (run.state, run.step) == (state, 500)
    run.report(2, step=1)
    assert (run.state, run.step, len(run.machines)) == ("training", 1, 1)
    assert run.run not in ("", first_name)


def test_names_stay_text_and_metrics_are_pooled_by_size(run, tmp_path):
    dashboard = Dashboard(tmp_path / "curves", 3, own_data=True)
    for rank, size in enumerate([100, 300, 600]):
        run.report(rank, data_size=size)
    for rank, value in enumerate([1.0, 0.5, 0.25]):
        dashboard.write(run, run.machines[str(rank)], [(False, "accuracy", 7 + rank, value)])
    dashboard.close()
    assert events.read(tmp_path / "curves/pooled")[0]["accuracy"] == {9: pytest.approx(0.4)}
    folders = {
        str(each.parent.relative_to(tmp_path / "curves")) for each in tmp_path.rglob("events*")
    }
    assert folders == {"rank0-alice", "rank1-_____2J_", "rank2-carol", "pooled"}
    lines = describe(run.summary()).split("\n")
    assert len(lines) == 5
    assert all(map(str.isprintable, lines))


def test_a_total_is_kept_for_late_machines_and_survives_a_restart():
    totals = Totals(2)
    assert totals.answer("a", ["size", "", [1, 5], None]) is None
    answer = totals.answer("b", ["size", "", [2, 3], None])
    assert answer == ("size", ([3, 8], [2, 5])) == totals.answer("c", ["size", "", [9, 9], None])
    (restarted := Totals(2)).answer("a", ["size", "", [1, 5], answer[1]])
    assert restarted.answer("d", ["size", "", [9, 9], None]) == answer
    for token in "ab":
        totals.answer(token, ["checkpoints", "", [1], None])
    totals.keep_only("ac", has_begun=False)  # b was refused, and comes back without a checkpoint.
    assert totals.answer("c", ["checkpoints", "", [0], None])[1].sums == [1]
    totals.keep_only([])
    assert totals.answer("e", ["size", "", [1, 1], None]) is None


@pytest.mark.parametrize(
    ("models", "size", "turned_away"),
    [("aab", 3, [2]), ("baa", 3, [0]), ("ab", 3, []), ("ab", 2, [1]), ("abc", 3, [1, 2])],
)
def test_of_the_first_machines_only_those_that_differ_are_turned_away(models, size, turned_away):
    errors = {}
    for rank, own in enumerate(models):
        refusals = Refusals({"model": own})
        for other in (other for other, theirs in enumerate(models) if theirs != own):
            refusals.take(str(other), [{"model": models[other]}, False, other], 0)
        try:
            alike = [other for other, theirs in enumerate(models) if theirs == own]
            refusals.check(1, rank, alike, size, is_invited=True, is_overdue=False)
        except MismatchError as error:
            errors[rank] = str(error)
    assert list(errors) == turned_away
    assert all(f"its model is {models[rank]}, but" in text for rank, text in errors.items())
