"""Asynchronous ranks that pause, speed up, load weights or give up."""

import sys
import threading
import time

import numpy as np
import pytest
import torch
import torch.distributed as dist

import decentorch as dt
from decentorch import _exits
from tests.support import commands
from tests.support.stand_in_nccl import nccl


def _moves(*phases):
    """How far the mean model goes for each step of a node, in each round of the last phase."""
    x, network = torch.zeros(2, 1, dtype=torch.float64), dt.Simulator(2, paces=[1, 1])
    opt = dt.DSGD(torch.optim.SGD([x], 1), "complete", asynchronous=True, communicator=network)
    for rounds, pace in phases:
        network.paces[0], places = pace, []
        for _ in range(rounds):
            x.grad = -torch.ones_like(x)
            opt.step()
            places.append(x[1].item())
    return np.diff(places) * 2 / (1 + pace)


@pytest.mark.parametrize("before", [1, 10, 100])
@pytest.mark.parametrize("pause", [30, 280])
def test_a_node_that_is_back_from_a_pause_takes_steps_of_the_usual_size(before, pause):
    np.testing.assert_allclose(_moves((before, 1), (pause, 0), (40, 1)), 1)


def test_a_node_that_pauses_does_not_shrink_the_others_steps():
    np.testing.assert_allclose(_moves((100, 1), (20, 0), (100, 0)), 1)


def test_a_slow_node_that_speeds_up_soon_loses_its_weight():
    assert _moves((256, 1 / 8), (16, 1), (40, 1)).max() < 1.1


def _one_is_done_early(communicator, loaded):
    x = torch.zeros(1, dtype=torch.float64)
    opt = dt.DSGD(torch.optim.SGD([x], 1), "complete", asynchronous=True, max_staleness=1)
    for _ in range(1 + 39 * communicator.rank):
        x.grad = -torch.ones_like(x)
        opt.step()
    if loaded is not None:
        x.fill_(loaded)
    with opt.averaged():
        mean = x.item()
    opt.close()
    return mean


def test_the_old_model_of_a_rank_that_has_waited_is_not_in_the_mean(ranks):
    assert ranks.run(_one_is_done_early, 2, None) == pytest.approx([41 / 2] * 2, abs=1e-9)


def test_weights_that_were_loaded_before_the_wait_are_kept(ranks):
    assert ranks.run(_one_is_done_early, 2, 7.0) == [7, 7]


def _starts_apart(world):
    with nccl() as layer:
        device = torch.device("cuda", world.rank)
        x = torch.full((64,), float(world.rank), device=device)
        network, inner = dt.ProcessGroup(device=device), torch.optim.SGD([x])
        opt = dt.SparseRelay(
            inner, budget=8, broadcast_init=False, asynchronous=True, communicator=network
        )
        layer.threads.clear()
        opt.step()
        with opt.averaged():
            mean = x[0].item()
        opt.close()
        return mean, layer.threads == {threading.current_thread()}


def test_the_rounds_average_unequal_models_without_nccl(ranks):
    assert ranks.run(_starts_apart, 2) == [(0.5, True)] * 2


def _gives_up_and_closes(communicator):
    opt = dt.DTGO(torch.optim.SGD([torch.zeros(1)]), communicator=communicator, asynchronous=True)
    try:
        for step in range(1000):
            if step == 3 and dist.get_rank() == 1:
                raise OSError("no data")
            opt.step()
            time.sleep(0.005)
    finally:
        opt.close()


def test_closing_on_the_way_out_of_an_error_ends_the_job(ranks):
    outcomes = ranks.outcomes(_gives_up_and_closes, 2, timeout=5)
    assert [type(each) for each in outcomes] == [dt.PeerError, OSError]


WATCHED = """
import atexit, os, sys, threading, types

os.environ["RANK"] = "0"
_exits = types.ModuleType("_exits")
exec(open(sys.argv[1]).read(), vars(_exits))  # The package would import torch, which is slow.
atexit.register(lambda: print("failed:", _exits.is_failure(_exits.error_at_exit())))
"""


@pytest.mark.parametrize(
    ("ending", "code"),
    [
        ("pass", 0),
        ("sys.exit()\npass", 0),
        ("exit(0)\npass", 0),
        ("def main(): raise SystemExit(0)\nmain()\npass", 0),
        ("threading.Thread(target=sys.exit, args=[1]).start()", 0),
        ("try: sys.exit(2)\nexcept SystemExit: pass", 0),
        ("sys.exit(3)", 3),
        ("sys.exit('no data')", 1),
        ("def main(): exit(4)\ntry: main()\nfinally: pass", 4),
        ("1 / 0", 1),
    ],
)
def test_exit_handlers_learn_how_a_script_has_ended(tmp_path, ending, code):
    (tmp_path / "script.py").write_text(f"{WATCHED}{ending}\n")
    output = commands.run([sys.executable, "script.py", _exits.__file__], tmp_path, code)
    assert f"failed: {bool(code)}" in output


GIVES_UP = """
import sys, time, torch, decentorch as dt

opt = dt.DTGO(torch.optim.SGD([torch.zeros(1)]), asynchronous=True)
for step in range(1000):
    if step == 3 and opt.communicator.rank == 1:
        sys.exit(1)
    opt.step()
    time.sleep(0.02)
print("steps:", opt.round)
"""


@pytest.mark.slow
def test_a_rank_that_exits_with_an_error_code_ends_the_job(tmp_path):
    (tmp_path / "script.py").write_text(GIVES_UP)
    output = commands.run([*commands.torchrun(2), "script.py"], tmp_path, code=1)
    assert "steps: 1000" not in output
    assert "lost its connection to rank 1" in output or "exitcode  : 1" in output
