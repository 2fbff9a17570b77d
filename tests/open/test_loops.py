"""Loops with an invitation: of unequal length, on equal batches, and with several optimizers."""

import os
import sys
import time
import warnings
from contextlib import nullcontext
from functools import partial

import pytest
import torch
from torch import nn

import decentorch as dt
from tests.open.test_streams import wait_for_file
from tests.support import machines
from tests.support.machines import Job


def step(opt, model, target, x=None):
    opt.zero_grad()
    (model(torch.randn(32, 4) if x is None else x) - target).square().mean().backward()
    opt.step()
    time.sleep(0.003)


def noting_warnings(task, *arguments):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return task(*arguments), " ".join(str(each.message) for each in said)


def _the_readmes_loop(batches, meets):
    torch.manual_seed(batches)
    model = nn.Linear(4, 1)
    opt = dt.auto(torch.optim.SGD(model.parameters(), 0.1), model)
    for _ in range(batches):
        step(opt, model, 3)
    with opt.synchronized() if meets else nullcontext(), opt.averaged(model):
        bias = model.bias.item()
    opt.close()
    return bias


def test_loops_of_any_length_end_with_the_same_trained_model(ranks):
    jobs = (Job(partial(noting_warnings, _the_readmes_loop, n, True)) for n in (0, 20, 150))
    results = [result for (result,) in machines.run(ranks, *jobs)]
    assert results == [(pytest.approx(3, abs=0.05), "")] * 3
    assert len(set(results)) == 1


def test_a_machine_that_takes_the_model_and_leaves_is_named_there_and_on_the_others(ranks):
    jobs = (Job(partial(noting_warnings, _the_readmes_loop, n, False)) for n in (20, 300))
    for ((_, said),) in machines.run(ranks, *jobs):
        assert said.count("left without waiting") == 1


def test_a_machine_that_has_never_joined_is_told_that_its_model_is_untrained(ranks):
    (((_, said),),) = machines.run(
        ranks, Job(partial(noting_warnings, _the_readmes_loop, 0, False))
    )
    assert "without having taken a step" in said


def _evaluating_first(folder, is_late):
    torch.manual_seed(int(is_late))
    model = nn.Linear(4, 1)
    opt = dt.auto(torch.optim.SGD(model.parameters(), 0.1), model)
    assert opt.state_dict()["state"] == {}
    with opt.synchronized(), opt.averaged(model):
        bias = model.bias.item()
    while not (folder / "joined").exists():
        step(opt, model, 3)
        if is_late or opt.round > 50:
            (folder / ("joined" if is_late else "begun")).touch()
    opt.close()
    return bias


def test_a_late_machine_that_evaluates_before_its_first_step_does_not_wait(ranks, tmp_path):
    _, (bias,) = machines.run(
        ranks,
        Job(partial(_evaluating_first, tmp_path, False)),
        Job(partial(_evaluating_first, tmp_path, True), after=tmp_path / "begun"),
    )
    assert bias == pytest.approx(3, abs=0.1)


def _on_batches(model_seed, data_seed, passes_model):
    torch.manual_seed(model_seed)
    model, data = nn.Linear(4, 1), torch.Generator().manual_seed(data_seed)
    opt = dt.auto(torch.optim.AdamW(model.parameters()), model if passes_model else None)
    for _ in range(10):
        step(opt, model, 0, torch.randn(8, 4, generator=data))
        time.sleep(0.03)
    with opt.synchronized():
        assert not model._forward_pre_hooks
    opt.close()


@pytest.mark.parametrize(
    ("second", "passes_model", "is_told"),
    [((0, 0), False, 1), ((1, 0), True, 1), ((0, 1), True, 0)],
)
def test_machines_on_the_same_batches_are_told_in_ten_steps(ranks, second, passes_model, is_told):
    jobs = (Job(partial(noting_warnings, _on_batches, *s, passes_model)) for s in ((0, 0), second))
    for ((_, said),) in machines.run(ranks, *jobs):
        assert said.count("train on the same batches") == is_told


def _twin_critics(folder, seed):
    torch.manual_seed(seed + int(os.environ.get("RANK", 0)))
    both = nn.ModuleList([nn.Linear(4, 1), nn.Linear(4, 1)])
    opts = [dt.auto(torch.optim.SGD(each.parameters(), 0.1), both) for each in both]
    while opts[0].round < 100 or not (folder / "joined").exists():
        for index in 1, 0:
            step(opts[index], both[index], 1 - 2 * index)
        if seed == 20 or opts[0].round > 20:
            (folder / ("joined" if seed == 20 else "begun")).touch()
    with opts[0].synchronized(), opts[1].synchronized(), opts[0].averaged(), opts[1].averaged():
        result = [each.bias.item() for each in both], {each.communicator.rank for each in opts}
    for opt in opts:
        opt.close()
    return result


@pytest.mark.slow
def test_two_optimizers_of_one_shape_train_two_models_on_one_place_in_the_run(ranks, tmp_path):
    first, second, late = machines.run(
        ranks,
        Job(partial(_twin_critics, tmp_path, 0)),
        Job(partial(_twin_critics, tmp_path, 10), 2),
        Job(partial(_twin_critics, tmp_path, 20), after=tmp_path / "begun"),
    )
    biases, places = zip(*first, *second, *late, strict=True)
    assert biases == (biases[0],) * 4
    assert biases[0] == pytest.approx([1, -1], abs=0.02)
    assert places in (({0}, {1}, {1}, {2}), ({1}, {0}, {0}, {2}))


def _a_gan(steps):
    """It resumes, its models hold their wrappers, and a backward pass spans the other's step."""
    torch.manual_seed(steps)
    models = [nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4)) for _ in range(2)]
    for model in models:
        model.opt = dt.auto(torch.optim.SGD(model.parameters(), 0.01), model)
        saved = model.opt.state_dict()
        saved["decentorch"]["round"] = 7
        model.opt.load_state_dict(saved)
    generator, critic = models
    for _ in range(steps):
        fake = generator(torch.randn(32, 4) + 10)
        step(critic.opt, critic, 1, fake.detach())
        generator.opt.zero_grad()
        critic(fake).square().mean().backward()
        generator.opt.step()
    with generator.opt.synchronized(), critic.opt.synchronized(), generator.opt.averaged(generator):
        mean = generator.eval()(torch.randn(4000, 4) + 10).mean(0) - generator[1].bias
    for model in models:
        model.opt.close()
    return mean.abs().max().item()


def test_a_machine_without_data_neither_stalls_a_gan_nor_spoils_its_statistics(ranks):
    for (error,) in machines.run(ranks, *(Job(partial(_a_gan, steps)) for steps in (0, 150))):
        assert error < 0.5


def _in_a_notebook(folder, cure):
    def cell(model, steps):
        opt = dt.auto(torch.optim.SGD(model.parameters(), 0.1), model)
        while opt.round < steps:
            step(opt, model, 3)
        return opt

    torch.manual_seed(1)
    old = cell(model := nn.Linear(4, 1), 10)
    if cure == "dropped":
        del old
    elif cure == "interrupted":
        sys.last_value = KeyboardInterrupt()
    else:
        new = cell(model := model if cure == "the same model" else nn.Linear(4, 1), 200)
        with pytest.raises(dt.UsageError, match="taken this one's place"):
            old.step()
        with new.synchronized(), new.averaged(model):
            return model.bias.item(), new.close()
    wait_for_file(folder / "ended")
    vars(sys).pop("last_value", None)
    return None if cure == "dropped" else old.close()


def _beside_the_notebook(folder):
    bias = _the_readmes_loop(300, meets=True)
    (folder / "ended").touch()
    return bias


@pytest.mark.parametrize("cure", ["dropped", "interrupted", "the same model", "a new model"])
def test_a_cell_that_was_stopped_or_run_again_holds_nobody_up(ranks, tmp_path, cure):
    (bias,), (again,) = machines.run(
        ranks,
        Job(partial(_beside_the_notebook, tmp_path)),
        Job(partial(_in_a_notebook, tmp_path, cure)),
    )
    assert bias == pytest.approx(3, abs=0.05)
    assert again == ((bias, None) if "model" in cure else None)
