"""Starting, sharing and leaving NCCL groups, on the stand-in."""

import os
import sys
from datetime import timedelta
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import decentorch as dt
from decentorch.cli import main
from tests.support import commands
from tests.support.stand_in_nccl import nccl


def _own_rank_on(device=None):
    rank = dist.get_rank()
    return torch.tensor([float(rank)], device=device or f"cuda:{rank}")


def _mean_by_gossip(communicator, x, **options):
    inner = torch.optim.SGD([x])
    opt = dt.DSGD(inner, "complete", communicator=communicator, broadcast_init=False, **options)
    opt.step()
    return opt


def _in_a_sub_group(world):
    with nccl(device_id=True):
        group, x = dist.new_group([0, 2]), _own_rank_on()
        if world.rank != 1:
            _mean_by_gossip(dt.ProcessGroup(group), x)
        assert dist.group.WORLD.bound_device_id == x.device
        dist.all_reduce(total := x.clone(), group=dist.new_group())
        return x.item(), total.item()


def test_a_sub_group_does_not_wait_for_a_world_that_is_bound_to_devices(ranks):
    assert ranks.run(_in_a_sub_group, 3) == [(1, 3)] * 3


def _two_wrappers_and_their_means(_):
    with nccl():
        xs = _own_rank_on(), _own_rank_on() * 3
        first, second = (_mean_by_gossip(None, x, overlap=True) for x in xs)
        first.step()
        with second.averaged():
            return xs[1].item(), first.consensus_distance()


def test_one_group_runs_at_a_time(ranks):
    assert ranks.run(_two_wrappers_and_their_means, 2) == [(1.5, 0)] * 2


def _without_set_device(world, make, variables):
    variables = {name: str(world.rank) for name in variables}
    with mock.patch.dict(os.environ, variables), nccl(device_id=make == "bound"):
        network = dt.ProcessGroup(timeout=30) if make == "plain" else dt.TwoLevel(1)
        _mean_by_gossip(network, x := _own_rank_on())
        return x.item()


@pytest.mark.parametrize(
    ("make", "variables"), [("plain", []), ("bound", []), ("two-level", ["LOCAL_RANK"])]
)
def test_each_rank_finds_its_own_gpu(ranks, make, variables):
    assert ranks.run(_without_set_device, 2, make, variables) == [0.5] * 2


def _timeouts_seen(_):
    with nccl() as layer:
        for seconds in 1234, 4321:
            network, x = dt.ProcessGroup(timeout=seconds), _own_rank_on()
            layer.timeouts.clear()
            with _mean_by_gossip(network, x).averaged():
                dt.gossip(x, rounds=1, communicator=network)
            assert layer.timeouts == {seconds}
        layer.timeouts.clear()
        dist.all_reduce(x)
        return layer.timeouts.isdisjoint({1234, 4321})


def test_the_timeout_covers_all_of_our_calls_and_none_of_the_users(ranks):
    assert ranks.run(_timeouts_seen, 2) == [True] * 2


def _all_on_one_gpu(world):
    with nccl():
        if world.rank:
            _mean_by_gossip(None, _own_rank_on("cuda:0"))


def test_an_error_of_nccl_keeps_its_text(ranks):
    message = str(ranks.outcomes(_all_on_one_gpu, 2)[1])
    assert "Duplicate GPU detected" in message
    assert "crashed" not in message


def _on_different_devices(world, port):
    with nccl("gloo" if port else "cpu:gloo,cuda:nccl"):
        x = _own_rank_on("cpu" if world.rank else "cuda:0")
        if not port:
            _mean_by_gossip(None, x)
        dist.destroy_process_group()
        with (
            mock.patch.dict(os.environ, commands.launcher_variables(world.rank, 2, port)),
            mock.patch.object(dist, "is_nccl_available", return_value=True),
            mock.patch("warnings.warn") as warn,
        ):
            _mean_by_gossip(None, x)
        return x.item(), dist.get_backend(), "all ranks use gloo" in str(warn.call_args_list)


def test_a_gpu_and_a_cpu_meet_on_gloo(ranks):
    results = ranks.run(_on_different_devices, 2, commands.free_port())
    assert results == [(0.5, "gloo", True), (0.5, "gloo", False)]


def test_a_group_that_would_mix_backends_is_refused(ranks):
    for outcome in ranks.outcomes(_on_different_devices, 2, None):
        assert isinstance(outcome, dt.MismatchError)
        assert "rank 0 has nccl, but rank 1 has gloo" in str(outcome)


def _fail_in_the_trainer(world):
    if world.rank:
        return None
    failure = mock.patch("decentorch.cli.train.TrainingLoop", side_effect=dt.DivergenceError("NaN"))
    with nccl(), failure:
        return main(["train"]), dist.is_initialized()


def test_the_trainer_aborts_its_group_when_it_fails(ranks):
    assert ranks.outcomes(_fail_in_the_trainer, 2)[0] == (1, False)


# The stand-in stays on until the process ends. Rank 0 outlasts rank 1 without touching the group.
CRASH = """
import os, sys, time, torch, torch.distributed as dist, decentorch as dt
sys.path.insert(0, sys.argv[1])
from tests.support.stand_in_nccl import nccl

network = dt.ProcessGroup(timeout=600, device="cpu")
(layer := nccl()).__enter__()
opt = dt.DTGO(torch.optim.SGD([torch.zeros(1, device=f"cuda:{network.rank}")]), overlap=True)
opt.step()
if network.rank == 0:
    opt.drain()
    time.sleep(600)
raise KeyError("the cause")
"""


@pytest.mark.slow
def test_a_rank_that_crashes_does_not_wait_for_the_others(tmp_path):
    (tmp_path / "crash.py").write_text(CRASH)
    port, command = commands.free_port(), [sys.executable, "crash.py", commands.ROOT]
    whole_exit = commands.launcher_variables(1, 2, port) | {"PYTHONPATH": ""}  # No quick_start.
    with commands.started(command, tmp_path, **commands.launcher_variables(0, 2, port)):
        output = commands.run(command, tmp_path, 1, **whole_exit)
    assert "KeyError: 'the cause'" in output


def _break_rule(world, rule):
    with nccl():
        x, other = _own_rank_on(), dist.new_group(timeout=timedelta(seconds=30))
        work = dist.all_reduce(x, async_op=True)
        try:
            if rule == "in flight":
                dist.all_reduce(x, group=other)
            dist.all_reduce(x.cpu() if rule == "CPU tensors" else x.short())
        finally:
            work.wait()


@pytest.mark.parametrize("rule", ["in flight", "CPU tensors", "no such type"])
def test_the_stand_in_catches_bad_calls(ranks, rule):
    assert all(rule in str(outcome) for outcome in ranks.outcomes(_break_rule, 2, rule))


def _split_without_the_world(world):
    with nccl(device_id=True):
        if world.rank:
            dist.new_group([1, 2], use_local_synchronization=True)


def test_the_stand_in_catches_a_split_that_leaves_a_rank_out(ranks):
    with pytest.raises(AssertionError, match="would deadlock"):
        ranks.run(_split_without_the_world, 3)
