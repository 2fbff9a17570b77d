"""Runs as their organiser sees them: own data, one experiment, `status` and `pull`."""

import contextlib
import io
import json
import logging
import os
import time
from contextlib import ExitStack, closing
from functools import partial

import pytest
import torch
from torch import nn
from torch.distributed.fsdp import fully_shard

import decentorch as dt
from decentorch.cli import main
from decentorch.sockets.client import Client
from tests.support import machines
from tests.support.endpoints import SOON, serving, wait_for
from tests.support.machines import Job


def _fit(target, examples, pause, kind="SGD", steps=150):
    x = torch.zeros(600, requires_grad=True)
    opt, rates = dt.auto(getattr(torch.optim, kind)([x], 1), examples=examples), {"SGD": 0.1}
    noise = torch.Generator().manual_seed(int(target))
    while opt.round < steps:
        opt.param_groups[0]["lr"] = rates.get(kind, 0.3) * min(1, 2.05 - 2 * opt.round / steps)
        x.grad = x.detach() - target + torch.randn(600, generator=noise)
        time.sleep(pause)
        opt.step()
    with opt.synchronized(), opt.averaged():
        result = x.mean().item(), opt.round
    opt.close()
    return result


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["SGD", "Adam"])
@pytest.mark.parametrize("pauses", [(0.001, 0.008), (0.008, 0.001)], ids=["small", "large"])
def test_a_machines_weight_follows_its_data_whichever_is_faster(ranks, kind, pauses):
    sites = zip((0.0, 10.0), (200, 800), pauses, strict=True)
    jobs = (Job(partial(_fit, *site, kind, 250)) for site in sites)
    (small,), (large,) = machines.run(ranks, *jobs, own_data=True)
    assert small == large == (pytest.approx(8, abs=0.35), 250)


def _with_a_warning(examples):
    with pytest.warns(match="from 200 to 800 examples.*--own-data"):
        _fit(0.0, examples, 0, steps=2)


def _under_gossip():
    dt.DTGO(torch.optim.SGD([torch.zeros(1)], 1), communicator=dt.OpenNetwork())


def test_data_sizes_that_would_be_ignored_are_named(ranks):
    machines.run(ranks, *(Job(partial(_with_a_warning, size)) for size in (200, 800)))
    for task, message in (partial(_fit, 0.0, None, 0), "examples=len"), (_under_gossip, "dt.auto"):
        ((error,),) = machines.outcomes(ranks, Job(task), own_data=True)
        assert isinstance(error, dt.UsageError)
        assert message in str(error)


def _experiment(path, lr, steps, target):
    x = torch.zeros(8, requires_grad=True)
    opt = dt.auto(torch.optim.SGD([x], lr))
    opt.communicator._timeouts = 10, 3  # Nobody comes in place of a machine that is refused.
    if path.exists():
        x.data.copy_((saved := torch.load(path))["x"])
        opt.load_state_dict(saved["opt"])
    with closing(opt):
        while opt.round < steps:
            x.grad = x.detach() - target
            opt.step()
            time.sleep(0.005)
        with opt.synchronized(), opt.averaged():
            torch.save({"x": x.detach().clone(), "opt": (state := opt.state_dict())}, path)
    return state["decentorch"]["experiment"]["run"], opt._own_steps


@pytest.mark.slow
def test_only_a_checkpoint_of_the_same_experiment_starts_a_run(ranks, tmp_path):
    def run(names, *settings):
        jobs = (Job(partial(_experiment, tmp_path / name, *settings)) for name in names)
        return [each for (each,) in machines.outcomes(ranks, *jobs)]

    (first, _), (same, _) = run("ab", 0.1, 30, -5)
    (second, _), _ = run("cd", 0.1, 20, 5)
    assert first == same != second
    stale, clean = run("ae", 0.2, 60, 5)
    assert "from another experiment" in str(stale)
    assert "lr=0.1" in str(stale)
    assert "lr=0.2" in str(stale)
    assert isinstance(clean, dt.PeerError)
    assert f"is from the run {first}, but 2 other" in str(run("acd", 0.1, 60, 5)[0])
    # A longer run, for which one machine has lost its checkpoint, and one with new settings.
    for names, lr, steps in ("af", 0.1, 60), ("af", 0.2, 90):
        resumed = run(names, lr, steps, -5)
        assert [name for name, _ in resumed] == [first, first]
        assert sum(own for _, own in resumed) < 2 * 45


def _with_adapters(alpha, folder):
    from peft import LoraConfig, get_peft_model

    torch.manual_seed(0)
    config = LoraConfig(r=2, lora_alpha=alpha, target_modules=["0"])
    model = get_peft_model(nn.Sequential(nn.Linear(4, 4)), config)
    opt = dt.auto(torch.optim.SGD([p for p in model.parameters() if p.requires_grad], 0.1), model)
    try:
        while opt.round < 5:
            model(torch.randn(4) + os.getpid() % 7).sum().backward()
            opt.step()
    except dt.MismatchError:
        (folder / "refused").touch()
        raise
    with closing(opt), opt.synchronized():
        return opt.round


@pytest.mark.slow
def test_the_one_machine_with_other_adapters_is_refused_and_the_others_wait(ranks, tmp_path):
    jobs = [Job(partial(_with_adapters, alpha, tmp_path)) for alpha in (32, 8, 8)]
    late = Job(partial(_with_adapters, 8, tmp_path), after=tmp_path / "refused")
    (odd,), *others = machines.outcomes(ranks, *jobs, late)
    assert "its adapter setting lora_alpha is 32, but the others' is 8" in str(odd)
    assert all(steps >= 5 for (steps,) in others)


def test_a_machine_that_comes_after_the_end_learns_it_at_once(caplog):
    with serving(2) as server, ExitStack() as stack:
        with closing(Client(server.invitation, 600)) as client:
            client.wait_for_rank(SOON)
            client.report(activity="training", step=20)
            wait_for(lambda: server.overview.state == "training")
        with caplog.at_level(logging.WARNING):
            stack.enter_context(closing(Client(server.invitation, 600)))
            wait_for(lambda: "has ended: it finished at step 20" in caplog.text)


class _Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.convolution = nn.Conv2d(3, 120, 7).to(memory_format=torch.channels_last)
        self.norm, self.frozen = nn.BatchNorm2d(120), nn.Linear(120, 2).requires_grad_(False)
        self.first, self.second = nn.Linear(2, 2).bfloat16(), nn.Linear(2, 2).bfloat16()
        self.second.weight = self.first.weight

    def forward(self, x):
        hidden = self.frozen(self.norm(self.convolution(x)).mean((2, 3)))
        return self.second(self.first(hidden.bfloat16())).float()


def _command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*map(str, arguments)]) == 0
    return output.getvalue()


def _pull_when_idle(folder):
    def has_trained():
        return json.loads(_command("status", "--json"))["step"] >= 10

    wait_for(has_trained)
    try:
        _command("pull", folder / "pulled.pt")
    finally:
        (folder / "done").touch()


def _train_and_idle(folder, is_sharded):
    """With a rate of 0, the shared model stands still although the steps go on."""
    torch.manual_seed(0)
    model, inputs = _Tied(), torch.randn(2, 3, 7, 7)
    if is_sharded:
        torch.distributed.init_process_group("gloo")
        model = nn.Sequential(
            nn.Flatten(), nn.Linear(147, 5).requires_grad_(False), nn.Linear(5, 3)
        )
        fully_shard(model)
    opt = dt.auto(torch.optim.SGD([p for p in model.parameters() if p.requires_grad], 0.1), model)
    is_done = torch.zeros(1)
    while not is_done:
        if opt.round == 5:
            opt.param_groups[0]["lr"] = 0
            model.eval()
            opt._replica.read().copy_(opt._runtime.common_model())  # No drift is left to send.
            opt._replica.write_back()
            opt._accept_write()
        opt.zero_grad()
        model(inputs).square().sum().backward()
        opt.step()
        time.sleep(0.01)
        is_done += (folder / "done").exists()
        if is_sharded:
            torch.distributed.all_reduce(is_done)
    with closing(opt), opt.synchronized(), opt.averaged(model):
        state = model.state_dict().items()
        return {name: each.full_tensor() if is_sharded else each.clone() for name, each in state}


@pytest.mark.slow
@pytest.mark.parametrize("is_sharded", [False, True], ids=["whole", "sharded"])
def test_pull_gives_the_state_dict_with_the_shared_model(ranks, tmp_path, is_sharded):
    trainer = Job(partial(_train_and_idle, tmp_path, is_sharded), 1 + is_sharded)
    (expected, *_), _ = machines.run(
        ranks, trainer, Job(partial(_pull_when_idle, tmp_path), after=tmp_path)
    )
    pulled = torch.load(tmp_path / "pulled.pt", weights_only=True)
    torch.testing.assert_close(pulled, expected)
    if not is_sharded:
        torch.manual_seed(0)
        assert not torch.equal(pulled["convolution.weight"], _Tied().convolution.weight)
        assert pulled["norm.num_batches_tracked"] == 5


def test_pull_says_why_there_is_no_model(monkeypatch, tmp_path, capsys):
    with serving(2) as server:
        monkeypatch.setenv("DECENTORCH_INVITE", server.invitation.text())
        assert main(["pull", str(tmp_path / "model.pt")]) == 1
        assert "No machine is training" in capsys.readouterr().err
        assert main(["pull", str(tmp_path / "missing/model.pt")]) == 2
    assert not list(tmp_path.iterdir())


def _train_on_a_file(path, out):
    flags = "--algorithm auto --model linear --epochs 30 --label y --lr 0.02"
    _command("train", "--data", path, "--out", out, *flags.split())
    return json.loads((out / "summary.json").read_text()), torch.load(out / "model.pt")


@pytest.mark.slow
def test_the_trainer_scales_each_sites_table_as_the_pooled_one(ranks, tmp_path):
    torch.manual_seed(0)
    jobs, everything = [], []
    for name, rows, shift in ("small", 200, 5.0), ("large", 800, 0.0):
        everything.append(x := torch.randn(rows, 2) + shift)
        lines = [f"{a},{b},{3 * a - b + 1.5}" for a, b in x.tolist()]
        (path := tmp_path / f"{name}.csv").write_text("\n".join(["a,b,y", *lines]))
        jobs.append(Job(partial(_train_on_a_file, path, tmp_path / name)))
    ((small, model),), ((large, other),) = machines.run(ranks, *jobs, own_data=True)
    torch.testing.assert_close(model, other, rtol=0, atol=0)
    assert (small["input"], small["output"]) == (large["input"], large["output"])
    assert small["input"]["mean"] == pytest.approx(torch.cat(everything).mean(0).tolist(), abs=0.1)
    assert min(small["r2"], large["r2"]) > 0.99
