"""With an invitation, all ranks of a job are one node."""

import json
import os
import time
from contextlib import closing
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import decentorch as dt
from decentorch.cli import main
from tests.support import machines
from tests.support.machines import Job

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("fresh_workers_afterwards")]
_RANDOM = partial(torch.randn, generator=torch.Generator().manual_seed(0))
# Each of three ranks has inputs of its own, and one linear map fits them all.
INPUTS, TRUTH = _RANDOM(3, 16, 20), _RANDOM(7, 20) / 4


def _loss(model, inputs):
    return (model(inputs) - inputs @ TRUTH.T).square().mean()


def _model(seed=0):
    torch.manual_seed(seed)
    return nn.Linear(20, 7)


def _whole(tensor):
    return (tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor).detach().clone()


def _in_step(first, wrap, with_ddp):
    with closing(dt.OpenNetwork(timeout=30)) as network:
        rank = int(os.environ.get("RANK", 0))
        plain = _model(seed=rank)
        model = DistributedDataParallel(plain) if with_ddp and dist.is_initialized() else plain
        inner = torch.optim.SGD(model.parameters(), 0.1, momentum=0.5)
        opt = wrap(inner, "complete", communicator=network)
        for _ in range(12):
            opt.zero_grad()
            _loss(model, INPUTS[first + rank]).backward()
            opt.step()
        with opt.averaged(plain):
            mean = _whole(plain.weight)
        return _whole(plain.weight), mean, opt.round, opt.consensus_distance(), network.size


@pytest.mark.parametrize(("wrap", "with_ddp"), [(dt.FROST, False), (dt.DTGO, True)])
def test_a_machine_trains_as_one_node_with_its_ranks_mean_gradient(ranks, wrap, with_ddp):
    large, small = machines.run(
        ranks,
        Job(partial(_in_step, 0, wrap, with_ddp), 2),
        Job(partial(_in_step, 2, wrap, with_ddp)),
    )
    model = (simulator := dt.Simulator(2)).replicate(_model())
    inner = torch.optim.SGD(model.parameters(), 0.1, momentum=0.5)
    opt = wrap(inner, "complete", communicator=simulator)
    for _ in range(12):
        opt.zero_grad()
        (
            2 * _loss(model, torch.stack([INPUTS[:2].flatten(0, 1), INPUTS[2].repeat(2, 1)]))
        ).backward()
        opt.step()
    weights = model.module.weight.detach()
    for node, (own, mean, round, distance, size) in zip((0, 0, 1), large + small, strict=True):
        torch.testing.assert_close((own, mean), (weights[node], weights.mean(0)))
        assert (round, size) == (12, 2)
        assert distance == pytest.approx(opt.consensus_distance(), abs=1e-7)


def _at_its_own_pace(first, wrap, is_sharded, marker=None):
    with closing(dt.OpenNetwork(timeout=30)) as network:
        rank, model = int(os.environ.get("RANK", 0)), _model(seed=first)
        if is_sharded:
            fully_shard(model)
        inner = torch.optim.AdamW(model.parameters(), 0.02, weight_decay=0)
        opt = wrap(inner, communicator=network, asynchronous=True, max_grad_norm=10)
        joined_at, joined_with = opt.mean_round, _whole(model.weight)
        while opt.mean_round < 400:
            inner.param_groups[0]["lr"] = 0.02 * min(2 - opt.mean_round / 200, 1)
            opt.zero_grad()
            _loss(model, INPUTS[(first + rank + opt.round) % 3]).backward()
            opt.step()
            if marker and opt.mean_round > 150:
                machines.die(marker)
            time.sleep(0.002 if len(network.live) == 2 else 0.02)
        with opt.averaged(model):
            mean = _whole(model.weight)
        opt.close()
        return mean, joined_at, (joined_with - TRUTH).abs().max()


@pytest.mark.parametrize("wrap", [partial(dt.SparseRelay, budget=0.2), dt.DTGO])
def test_a_sharded_machine_joins_and_hands_over_to_one_that_is_not(ranks, tmp_path, wrap):
    train, marker = partial(_at_its_own_pace, wrap=wrap), tmp_path / "killed"
    first, _, late = machines.run(
        ranks,
        Job(partial(train, 0, is_sharded=True), 2),
        Job(partial(train, 2, is_sharded=False, marker=marker)),
        Job(partial(train, 1, is_sharded=wrap is dt.DTGO), 2, after=marker),
    )
    assert (first[0][0] - TRUTH).abs().max() < 0.02
    assert all(torch.equal(mean, first[0][0]) for mean, *_ in first + late)
    assert all(joined_at > 150 and error < 0.2 for _, joined_at, error in late)


def _push(place, batch, steps):
    """Each machine's gradient is 1 in an entry of its own."""
    with closing(network := dt.OpenNetwork(timeout=30)):
        network.follows_examples, x = True, torch.zeros(2, requires_grad=True)
        opt = dt.DTGO(torch.optim.SGD([x], 0.01), communicator=network)
        network.count_examples(batch)
        for _ in range(steps):
            x.grad = torch.eye(2)[place]
            opt.step()
        with opt.synchronized():  # It hands in the last updates.
            pass
        with opt.synchronized(), opt.averaged():
            result = x.tolist(), opt.mean_round
        opt.close()
        return result


def test_under_a_framework_a_machines_say_follows_its_examples(ranks):
    large, small = machines.run(
        ranks, Job(partial(_push, 0, 6, 50), 2), Job(partial(_push, 1, 2, 90))
    )
    # Under DDP, each of these 480 examples would move its entry by lr / 8.
    for weights, steps in large + small:
        assert weights == pytest.approx([-0.01 * 300 / 8, -0.01 * 180 / 8], rel=1e-4)
        assert steps == 60


def _descend(marker, is_late):
    x = torch.zeros(2000, requires_grad=True)
    opt, farthest = dt.auto(torch.optim.SGD([x], 0.02)), 0
    while not marker.with_name("joined").exists():
        x.grad = x.detach() - 10
        opt.step()
        if is_late and opt.round:
            farthest = max(farthest, (x - 10).abs().max())
            marker.with_name("joined").touch()
        elif (x - 10).abs().max() < 0.01:
            marker.touch()
        time.sleep(0.002)
    opt.close()
    return farthest


def test_a_machine_that_joins_in_its_first_step_drops_that_gradient(ranks, tmp_path):
    train = partial(_descend, marker := tmp_path / "converged")
    _, (farthest,) = machines.run(
        ranks, Job(partial(train, False)), Job(partial(train, True), after=marker)
    )
    assert farthest < 0.05


def _misuse(kind):
    with closing(dt.OpenNetwork(timeout=30)) as network:
        model = fully_shard(_model()) if kind == "sharded" else _model()
        ddp = DistributedDataParallel(model) if kind == "alone" else model
        opt = dt.DTGO(torch.optim.SGD(ddp.parameters(), 0.1), communicator=network)
        _loss(model, INPUTS[0]).backward()
        if kind == "frozen":
            model.bias.requires_grad_(False)
        if kind == "alone" and dist.get_rank() == 0:
            opt.restart()
        if kind == "error":
            opt.optimizer.step = mock.Mock(side_effect=dt.UsageError("long " * 200 + "cause"))
        opt.step()


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("sharded", "Add asynchronous=True"),
        ("frozen", "before wrapping"),
        ("alone", "another rank of this machine is not"),
        ("error", "long cause"),
    ],
)
def test_what_a_machine_cannot_do_is_an_error_on_all_its_ranks(ranks, kind, text):
    (errors,) = machines.outcomes(ranks, Job(partial(_misuse, kind), 2))
    assert all(isinstance(each, dt.DecentorchError) and text in str(each) for each in errors), (
        errors
    )


def _train(folder, flags):
    assert main(["train", "--model", "logistic", "--out", str(folder), *flags.split()]) == 0


@pytest.mark.parametrize("algorithm", ["sparse-relay", "frost"])
def test_the_trainer_runs_on_unequal_machines(ranks, tmp_path, algorithm):
    flags, folders = f"--algorithm {algorithm} --epochs 30", [tmp_path / "a", tmp_path / "b"]
    machines.run(
        ranks, *(Job(partial(_train, each, flags), 2 - i) for i, each in enumerate(folders))
    )
    summaries = [json.loads((each / "summary.json").read_text()) for each in folders]
    # FROST needs every node in each round, and counts a machine as one batch.
    batches = 2 if algorithm == "frost" else 3
    for summary in summaries:
        assert summary["steps"] == 30 * (summary["train_examples"] // (64 * batches))
        assert summary["accuracy"] > 0.93
    torch.testing.assert_close(*(torch.load(each / "model.pt") for each in folders), rtol=0, atol=0)
