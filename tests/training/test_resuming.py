"""The trainer's checkpoints, without processes of their own: `tests/cli` has the signals."""

import signal
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest
import torch

import decentorch as dt
from decentorch.training.loop.milestones import StoppedError, StopRequests
from decentorch.training.options.config import OptimizerOptions, RunOptions, TrainConfig
from decentorch.training.options.links import LinkOptions
from decentorch.training.options.methods import MethodOptions
from decentorch.training.saving import outputs
from decentorch.training.trainer import TrainingLoop
from tests.support import events

CONFIG = TrainConfig(
    algorithm="push-sum",
    overlap=True,
    hidden=(8,),
    method=MethodOptions(top_k=0.2),
    links=LinkOptions(delay=1),
    optimization=OptimizerOptions(steps=20, batch_size=128),
    run=RunOptions(save_every=4, eval_every=20),
)


def train(communicator, out, stop_after=None, config=CONFIG):
    config = replace(config, run=replace(config.run, out=out))
    trainer = TrainingLoop(config, communicator, torch.device("cpu"))
    # The random stream must resume too.
    trainer._work.models.trained.register_forward_hook(
        lambda module, _, output: torch.dropout(output, 0.1, module.training)
    )
    first = trainer._optimizer.round

    def after_step(_):
        return signal.SIGTERM * (trainer._optimizer.round == stop_after)

    with mock.patch.object(StopRequests, "after_step", after_step):
        try:
            return first, trainer.run()
        except StoppedError:
            return first, None


def model_in(folder):
    return torch.load(folder / "model.pt", weights_only=True)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_stopped_run_resumes_bit_for_bit(network, tmp_path):
    whole, cut = tmp_path / "whole", tmp_path / "cut"
    network(train, 2, whole)
    assert [network(train, 2, cut, stop)[0][0] for stop in (7, 13, None)] == [0, 7, 13]
    torch.testing.assert_close(model_in(cut), model_in(whole), rtol=0, atol=0)
    curves = [events.read(folder / "rank1")[0]["train/loss"] for folder in (cut, whole)]
    assert curves[0] == curves[1]
    assert len(list((cut / "checkpoints").iterdir())) == 2


def _with_a_full_disk(communicator, out):
    real = outputs.save_atomically

    def save(content, path):
        if communicator.rank == 1 and content["step"] == 12:
            raise OSError("No space left on device")
        real(content, path)

    with mock.patch("decentorch.training.saving.checkpoints.save_atomically", save):
        train(communicator, out)


def test_a_step_that_one_rank_did_not_save_is_passed_over(ranks, tmp_path):
    for outcome in ranks.outcomes(_with_a_full_disk, 2, tmp_path):
        assert "No space left" in str(outcome)
    assert [first for first, _ in ranks.run(train, 2, tmp_path)] == [8, 8]


def _in_own_folder(communicator, out, stop_after):
    return train(communicator, out / f"host{communicator.rank}", stop_after)[0]


def test_hosts_need_not_share_their_folders(ranks, tmp_path):
    assert [ranks.run(_in_own_folder, 2, tmp_path, stop) for stop in (5, None)] == [[0, 0], [5, 5]]


def _model_at_the_start(communicator, out):
    config = replace(CONFIG, run=replace(CONFIG.run, out=out))
    trainer = TrainingLoop(config, communicator, torch.device("cpu"))
    state = outputs.plain_state(trainer._work.models.plain(len(communicator.nodes) - 1))
    return state, trainer._schedule.get_last_lr()[0], trainer.run().steps


def test_another_world_size_restarts_from_the_averaged_model(ranks, network, tmp_path, capsys):
    ranks.run(train, 2, tmp_path, 15)
    own = [torch.load(path)["model"] for path in tmp_path.glob("checkpoints/*step15*/*.pt")]
    mean = {name: (own[0][name] + own[1][name]) / 2 for name in own[0]}
    results = network(_model_at_the_start, 3, tmp_path)
    for state, lr, steps in results:
        torch.testing.assert_close(dict(state), mean)
        assert (lr, steps) == (0.025, 20)
    if len(results) == 1:
        assert "after step 15 of 20 from its averaged model" in capsys.readouterr().err


def _flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[content.rindex(b"/data/0") + 200] ^= 1
    content[content.index(b"/data/0") + 200] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:999]), "rank0.pt is damaged"),
        (_flip_a_byte, "rank0.pt is damaged"),
        (lambda path: torch.save({"weights": 1}, path), "rank0.pt is not a checkpoint"),
        (lambda path: torch.save(Path(), path), "rank0.pt is not a checkpoint"),
        (lambda path: torch.save(torch.load(path) | {"format": 99}, path), "Upgrade decentorch"),
        (lambda path: torch.save(torch.load(path) | {"data": "?"}, path), "from another run"),
        (lambda path: torch.save(torch.load(path) | {"flags": 1}, path), "is damaged"),
        (lambda path: torch.save(torch.load(path) | {"model": {}}, path), "is damaged"),
        (lambda path: (path.parents[1] / "epoch=3.ckpt").touch(), "ckpt is not one of"),
    ],
)
def test_a_damaged_or_foreign_checkpoint_is_named_and_kept(tmp_path, spoil, message):
    train(dt.Simulator(2), tmp_path, 1)
    spoil(*tmp_path.glob("checkpoints/*/rank0.pt"))
    before = contents(tmp_path)
    with pytest.raises(dt.UsageError, match=message):
        train(dt.Simulator(2), tmp_path)
    assert contents(tmp_path) == before


def test_other_flags_make_it_another_run(tmp_path):
    train(dt.Simulator(2), tmp_path, 1)
    with pytest.raises(dt.UsageError, match=r"it has --hidden \(8,\), and this one has \(9,\)"):
        train(dt.Simulator(2), tmp_path, config=replace(CONFIG, hidden=(9,)))
