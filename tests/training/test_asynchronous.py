"""The trainer shares a total of steps out among asynchronous ranks."""

import os
import signal
import time
from dataclasses import replace

import pytest
import torch

import decentorch as dt
from decentorch.training.loop.milestones import StoppedError
from decentorch.training.loop.optimization import build_optimizer, runs_at_own_pace
from decentorch.training.options.algorithms import ALGORITHMS
from decentorch.training.options.config import OptimizerOptions, RunOptions, TrainConfig
from decentorch.training.options.methods import MethodOptions
from decentorch.training.trainer import TrainingLoop
from tests.support import events

CONFIG = TrainConfig(
    asynchronous=True, max_staleness=2, hidden=(32,), optimization=OptimizerOptions(steps=120)
)


def train(communicator, out, stop_after=None):
    config = replace(CONFIG, run=RunOptions(out=out, eval_every=60, save_every=1000, log_every=5))
    trainer = TrainingLoop(config, communicator, torch.device("cpu"))
    opt, first = trainer._optimizer, trainer._optimizer.mean_round

    def on_rank_1(*_):
        # Whatever the machine's load, rank 0 gets several steps in, if the rounds go on meanwhile.
        enough = opt.mean_round + 3
        time.sleep(0.05)
        while opt.mean_round < enough and not opt.is_awaited:
            time.sleep(0.005)
        if opt.round == stop_after:
            os.kill(os.getpid(), signal.SIGTERM)

    if communicator.rank == 1:
        opt.optimizer.register_step_pre_hook(on_rank_1)
    try:
        result = trainer.run()
    except StoppedError:
        result = None
    opt.close()
    return first, opt.round, opt.mean_round, result


@pytest.mark.slow
def test_a_slow_rank_takes_fewer_steps_and_a_signal_to_it_stops_all(ranks, tmp_path):
    _, own, stopped_at, results = zip(*ranks.run(train, 2, tmp_path, 4), strict=True)
    assert (own[1], results) == (5, (None, None))
    assert stopped_at == (sum(own) // 2,) * 2
    first, own, mean, results = zip(*ranks.run(train, 2, tmp_path), strict=True)
    assert first == stopped_at
    assert own[1] < 120 <= mean[0] == sum(own) // 2 < own[0]
    assert results[0].accuracy == results[1].accuracy > 0.85
    curves = [events.read(tmp_path / f"rank{rank}")[0] for rank in (0, 1)]
    fastest = [max(each["time/steps_per_second"].values()) for each in curves]
    assert fastest[1] < min(20, fastest[0])
    assert all(1 <= value <= 5 for each in curves for value in each["network/staleness"].values())


@pytest.mark.parametrize(
    ("algorithm", "method"),
    [
        *((name, {}) for name in ALGORITHMS if name not in ("cdgd", "di-cs-svrg")),
        ("dtgo", {"local_steps": 4}),
        ("dtgo", {"gossip_momentum": True}),
        ("sparse-relay", {"local_steps": 4}),
        ("sparse-relay", {"send": "gradients"}),
    ],
)
def test_invited_machines_have_their_own_pace_exactly_if_the_wrapper_allows_it(algorithm, method):
    config = TrainConfig(algorithm=algorithm, method=MethodOptions(**method))
    network, x = dt.Simulator(2), torch.zeros(2, 3, requires_grad=True)
    network.follows_examples = True
    arguments = config, [x], dt.topology.complete(2), network
    if runs_at_own_pace(config):
        assert build_optimizer(*arguments).is_asynchronous
    else:
        with pytest.raises(dt.UsageError, match=r"(?i)asynchronous"):
            build_optimizer(*arguments)
