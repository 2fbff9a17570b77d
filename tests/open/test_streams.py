"""`dt.auto` with an invitation, on real sockets. tests/streams/ has its logic without them."""

import copy
import gc
import logging
import os
import re
import sys
import threading
import time
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch

import decentorch as dt
from decentorch.mixing.drift import native
from decentorch.streams.node import Node
from tests.support import commands, machines
from tests.support.machines import Job
from tests.support.stand_in_gpu import CPU, Host, device_of, gpus

OPTIMUM = torch.linspace(-1, 1, 3000)


def descend(opt, x, steps, seconds=0.005, after=lambda: None):
    while opt.round < steps:
        x.grad = x.detach() - OPTIMUM.to(x.device)
        opt.step()
        after()
        time.sleep(seconds)


def finish(opt, x):
    with opt.synchronized(), opt.averaged():
        result = x.detach().cpu().clone()
    opt.close()
    return result


def wait_for_file(path):
    deadline = time.monotonic() + 60
    while not path.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def _with_settings(folder, lr, weight_decay, schedule):
    x = torch.zeros(3000, requires_grad=True)
    opt, rates = dt.auto(torch.optim.AdamW([x], lr, weight_decay=weight_decay)), []
    group, is_first = opt.param_groups[0], not (folder / "begun").exists()
    group["history"] = [1, "two"] if is_first else []
    constant = torch.optim.lr_scheduler.ExponentialLR(opt, 1.0)

    def after():
        rates.append(group["lr"])
        if schedule == "from its own first rate":
            group["lr"] = lr
        else:
            constant.step()
        (folder / ("begun" if is_first else "joined")).touch()
        if is_first and opt.round > 5:
            wait_for_file(folder / "joined")  # It serves the joiner without taking a step.

    descend(opt, x, 60, after=after)
    finish(opt, x)
    return (
        set(rates),
        group["weight_decay"],
        group["history"],
        float(opt.state[x]["step"]) - len(rates),
    )


@pytest.mark.parametrize("schedule", ["from its own first rate", "from the last rate"])
def test_a_joiner_becomes_like_the_others(ranks, tmp_path, schedule):
    first, late = (
        partial(_with_settings, tmp_path, *each, schedule) for each in [(0.01, 0.1), (0.08, 9.0)]
    )
    _, ((rates, *settings, steps_taken_over),) = machines.run(
        ranks, Job(first), Job(late, after=tmp_path / "begun")
    )
    assert [*rates] == pytest.approx([0.01] * len(rates))
    assert settings == [0.1, [1, "two"]]
    assert steps_taken_over >= 0


def _on_a_gpu(folder):
    def note_copy(host, target, source, non_blocking, real=Host.note_copy):
        crossed.append(source.nbytes * ((device_of(target) == CPU) != (device_of(source) == CPU)))
        real(host, target, source, non_blocking)

    crossed, gradient = [], torch.randn(2**19)
    with gpus() as host, mock.patch.object(Host, "note_copy", note_copy):
        x, gradient = torch.zeros(2**19, device="cuda", requires_grad=True), gradient.cuda()
        opt = dt.auto(torch.optim.AdamW([x], fused=True))
        for step in range(12):
            if step == 4:
                crossed.clear()
                waits, packets = len(host.waits), opt.stats.exchanges
            x.grad = gradient.clone()
            opt.step()
            time.sleep(0.05)
        result = max(crossed) / x.nbytes, len(host.waits) - waits, opt.stats.exchanges - packets
        (folder / "done").touch()
        finish(opt, x)
        return *result, opt.state[x]["step"].device.type


def _on_a_cpu(folder):
    x = torch.zeros(2**19, requires_grad=True)
    opt = dt.auto(torch.optim.AdamW([x], fused=True))
    while not (folder / "done").exists():
        x.grad = torch.randn_like(x)
        opt.step()
        (folder / "begun").touch()
        time.sleep(0.1)
    finish(opt, x)


@pytest.mark.slow
def test_only_packets_leave_or_enter_a_gpu_and_a_step_waits_for_it_once(ranks, tmp_path):
    _, ((largest, waits, packets, device),) = machines.run(
        ranks,
        Job(partial(_on_a_cpu, tmp_path)),
        Job(partial(_on_a_gpu, tmp_path), after=tmp_path / "begun"),
    )
    assert 0 < largest < 1 / 12
    assert (waits, device) == (8, "cuda")
    assert packets >= 1


def _with_a_failing_thread():
    x = torch.zeros(3000, requires_grad=True)
    descend(opt := dt.auto(torch.optim.SGD([x], 0.1)), x, 2)
    with (
        mock.patch.object(Node, "send_due", side_effect=KeyError("a bug")),
        mock.patch("threading.excepthook"),
    ):
        try:
            descend(opt, x, 500)
        finally:
            opt.close()


def test_an_error_on_the_networks_thread_reaches_the_script(ranks):
    ((error,),) = machines.outcomes(ranks, Job(_with_a_failing_thread))
    assert isinstance(error, dt.PeerError)
    assert "KeyError('a bug')" in str(error)


def _saving(is_saver):
    x = torch.zeros(3000, requires_grad=True)
    descend(opt := dt.auto(torch.optim.AdamW([x], 0.01)), x, 10)
    if not is_saver:
        descend(opt, x, 80)
        return finish(opt, x)

    def checkpoint():
        with opt.averaged():
            return copy.deepcopy([x.detach(), opt.state_dict()["state"], opt.round])

    before = checkpoint()
    while not opt.is_awaited:
        time.sleep(0.01)
    torch.testing.assert_close(checkpoint(), before, rtol=0, atol=0)
    return finish(opt, x), before[0]


def test_packets_that_arrive_between_two_steps_cannot_tear_a_checkpoint(ranks):
    ((end, saved),), (other,) = machines.run(
        ranks, *(Job(partial(_saving, each)) for each in (True, False))
    )
    assert torch.equal(end, other)
    assert (end - OPTIMUM).norm() < 0.7 * (saved - OPTIMUM).norm()


def _loading_new_weights(by_state_dict):
    x = torch.zeros(3000, requires_grad=True)
    network = dt.OpenNetwork(timeout=30)
    opt = dt.SparseRelay(
        torch.optim.SGD([x], 0.01), budget=1, asynchronous=True, communicator=network
    )
    saved = copy.deepcopy(opt.state_dict())
    descend(opt, x, 10)
    with opt.synchronized():
        pass
    x.detach().fill_(5)
    if by_state_dict:
        opt.load_state_dict(saved)
    for _ in range(5):
        x.grad = torch.zeros_like(x)
        opt.step()
    return finish(opt, x), opt.round


@pytest.mark.parametrize(("by_state_dict", "round"), [(False, 15), (True, 5)])
def test_weights_that_all_machines_load_in_mid_run_count_once(ranks, by_state_dict, round):
    for ((x, steps),) in machines.run(
        ranks, *[Job(partial(_loading_new_weights, by_state_dict))] * 2
    ):
        assert (x.unique().tolist(), steps) == ([5], round)


def _in_bfloat16(seed):
    torch.manual_seed(seed)
    x = OPTIMUM.bfloat16().mul(2).requires_grad_()
    opt = dt.auto(torch.optim.AdamW([x], 0.02, weight_decay=0))

    def after():
        opt.param_groups[0]["lr"] = 0.02 * max(1 - opt.round / 250, 0)

    while opt.round < 250:
        x.grad = (x.detach() - OPTIMUM + 0.05 * torch.randn(3000)).bfloat16()
        opt.step()
        after()
        time.sleep(0.002)
    return finish(opt, x)


@pytest.mark.slow
def test_machines_in_bfloat16_end_with_one_model_at_the_optimum(ranks):
    (first,), (second,) = machines.run(
        ranks, *(Job(partial(_in_bfloat16, seed)) for seed in (0, 1))
    )
    assert torch.equal(first, second)
    assert (first - OPTIMUM).square().mean().sqrt() < 0.03


def _without_the_library():
    x = torch.zeros(3000, requires_grad=True)
    with (
        mock.patch.object(native, "is_available", return_value=False),
        mock.patch.object(logging.getLogger("decentorch"), "warning") as warning,
    ):
        descend(opt := dt.auto(torch.optim.SGD([x], 0.1)), x, 100, 0.025)
        error = (finish(opt, x) - OPTIMUM).abs().max()
    return error, sum("C library" in str(each) for each in warning.call_args_list)


@pytest.mark.slow
def test_without_the_c_library_it_trains_and_says_so_once(ranks):
    ranks.stop()  # Earlier tests' workers may have said it already.
    (((error, notices),),) = machines.run(ranks, Job(_without_the_library))
    assert (error < 0.05, notices) == (True, 1)


def _dropped(folder, is_dropper):
    x = torch.zeros(3000, requires_grad=True)
    descend(opt := dt.auto(torch.optim.SGD([x], 0.1)), x, 10)
    if is_dropper:
        del opt
        gc.collect()
        wait_for_file(folder / "done")
        return [each.name for each in threading.enumerate() if "decentorch-network" in each.name]
    finish(opt, x)
    (folder / "done").touch()


def test_a_wrapper_that_is_dropped_leaves_the_run(ranks, tmp_path):
    ranks.stop()  # Earlier tests may have left a network open.
    (threads,), _ = machines.run(
        ranks, *(Job(partial(_dropped, tmp_path, each)) for each in (True, False))
    )
    assert threads == []


FAULTY = """
import sys, time, torch, decentorch as dt
x = torch.ones(100, requires_grad=True)
opt = dt.auto(torch.optim.SGD([x], 0.01))
while opt.round < 30:
    x.grad = x.detach() * float(sys.argv[1])
    opt.step()
    time.sleep(0.02)
with opt.synchronized():
    pass
"""


@pytest.mark.slow
def test_serve_names_a_faulty_machine(tmp_path):
    (tmp_path / "script.py").write_text(FAULTY)
    with (
        commands.served(tmp_path, 2, f"127.0.0.1:{commands.free_port()}") as (_, invitation),
        mock.patch.dict(os.environ, DECENTORCH_INVITE=invitation),
        commands.started([sys.executable, "script.py", "nan"], tmp_path),
    ):
        said = commands.run([sys.executable, "script.py", "1"], tmp_path)
    (rank,) = {
        line.split()[0]
        for line in (tmp_path / "serve.log").read_text().splitlines()
        if " faulty " in line
    }
    assert f"Node {rank} has skipped" in said


def _peak_copies(folder, is_late):
    """Above the parameters, their gradient and AdamW's two states, which a lone machine has too."""

    def kilobytes(name):
        return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    before, count = kilobytes("RssAnon"), 2**23
    xs = [torch.full((count // 16,), float(is_late), requires_grad=True) for _ in range(16)]
    opt, steps = dt.auto(torch.optim.AdamW(xs, fused=True)), 0
    while not (folder / "done").exists():
        for x in xs:
            x.grad = torch.randn_like(x) if x.grad is None else x.grad.normal_()
        opt.step()
        if (steps := steps + 1) == 10:
            (folder / ("done" if is_late else "begun")).touch()
    peak = kilobytes("VmHWM") - kilobytes("RssFile")  # Without the libraries' code.
    opt.close()
    return 1024 * (peak - before) / (4 * count) - 4


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak of memory as Linux gives it")
def test_a_machine_needs_few_more_copies_of_the_model_also_while_another_joins(ranks, tmp_path):
    ranks.stop()  # For processes whose peak lies ahead of them.
    first, late = (partial(_peak_copies, tmp_path, each) for each in (False, True))
    copies = machines.run(ranks, Job(first), Job(late, after=tmp_path / "begun"))
    print("copies above a machine alone:", copies)
    assert all(0.9 < each < 3 for (each,) in copies)
