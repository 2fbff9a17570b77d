"""Starting the process group, and leaving it."""

import os
import sys
import time
from datetime import timedelta
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import decentorch as dt
from decentorch.comm import startup
from tests.support import commands
from tests.support.ranks import DEADLINE


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"RANK": "0", "WORLD_SIZE": "4"}, "missing: MASTER_ADDR, MASTER_PORT"),
        (commands.launcher_variables(0, "four", 1), "WORLD_SIZE must be"),
        (commands.launcher_variables(4, 4, 1), "RANK must be a whole number from 0 to 3"),
    ],
)
def test_broken_launcher_variables_never_train_alone(variables, message):
    with mock.patch.dict(os.environ, variables), pytest.raises(dt.UsageError, match=message):
        dt.ProcessGroup()


def test_cuda_parameters_choose_nccl():
    with mock.patch.object(dist, "is_nccl_available", return_value=True):
        assert startup.backend_for(torch.device("cuda", 1)) == "nccl"
        assert startup.backend_for(torch.device("cpu")) == "gloo"


def _join_without_the_third(communicator, port):
    dist.destroy_process_group()
    with mock.patch.dict(os.environ, commands.launcher_variables(communicator.rank, 3, port)):
        dt.ProcessGroup(timeout=2)


def test_a_rank_that_never_starts(ranks):
    for outcome in ranks.outcomes(_join_without_the_third, 2, commands.free_port()):
        assert isinstance(outcome, dt.PeerError)
        assert "could not meet all 3 ranks at 127.0.0.1" in str(outcome)


def _wait_under_the_users_timeout(communicator, folder):
    dist.destroy_process_group()
    url = (folder / "store").as_uri()
    dist.init_process_group("gloo", url, timedelta(seconds=2), 2, communicator.rank)
    try:
        if communicator.rank == 0:
            dt.gossip(torch.zeros(1), rounds=1)
        while not (folder / "done").exists():
            time.sleep(0.01)
    finally:
        (folder / "done").touch()


def test_the_timeout_of_the_users_group_holds(ranks, tmp_path):
    assert "after 2 s" in str(ranks.outcomes(_wait_under_the_users_timeout, 2, tmp_path)[0])


def _timeouts_of_sub_groups(_):
    groups = dist.new_group(), dist.new_group(timeout=timedelta(seconds=77))
    return [startup.timeout_of(each) for each in groups]


def test_a_sub_group_without_a_timeout_of_its_own_has_the_worlds(ranks):
    assert ranks.run(_timeouts_of_sub_groups, 2) == [[DEADLINE, 77]] * 2


LEAVE_EARLY = """
import time, torch, torch.distributed as dist, decentorch as dt

x = torch.zeros(2_000_000, requires_grad=True)
opt = dt.FROST(torch.optim.SGD([x]), dt.topology.ring(2).with_delays(3))
for step in range(3):
    time.sleep(opt.communicator.rank * 0.5)
    opt.step()
if opt.communicator.rank == 0:
    dist.destroy_process_group()
else:
    opt.drain()
    print("all messages arrived")
"""


@pytest.mark.slow
def test_a_rank_that_exits_with_messages_in_transit_does_not_break_its_peer(tmp_path):
    (tmp_path / "script.py").write_text(LEAVE_EARLY)
    port, command = commands.free_port(), [sys.executable, "script.py"]
    whole_exit = commands.launcher_variables(0, 2, port) | {"PYTHONPATH": ""}  # No quick_start.
    with commands.started(command, tmp_path, **whole_exit) as first:
        slow = commands.run(command, tmp_path, **commands.launcher_variables(1, 2, port))
        output, _ = first.communicate(timeout=commands.DEADLINE)
    assert "all messages arrived" in slow
    assert first.returncode == 0, output
