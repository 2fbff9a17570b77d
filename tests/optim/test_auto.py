"""`dt.auto`: its rule without a clock, and its switches against a known optimum."""

import copy
import itertools
import logging
from unittest import mock

import pytest
import torch

import decentorch as dt
from decentorch.algorithms.auto import rule
from decentorch.algorithms.auto.meter import Meter
from decentorch.algorithms.auto.rule import Measurements
from decentorch.algorithms.sparse_relay import drift
from decentorch.mixing.drift.shared_model import SharedModel
from decentorch.optim.model.comparing import differing
from tests.support import events, machines
from tests.support.machines import Job

# Seconds, as measured for the 43 million parameters of distilgpt2's blocks on one core.
STEP, UPDATE, WORK = 1.3, 0.2, 0.1


def link(mbit, latency=0.001, step=STEP):
    return Measurements(step, UPDATE, WORK, latency, 8e-6 / mbit)


def tuning_of(opt):
    return opt._runtime.state


@pytest.fixture(scope="module")
def settings():
    """Those of a model with a hundredth of the parameters, with their bytes scaled up."""
    opt = dt.auto(torch.optim.AdamW([torch.zeros(3, 430_000)]), communicator=dt.Simulator(3))
    return [each._replace(nbytes=100 * each.nbytes) for each in tuning_of(opt)._settings]


def followed(settings, trace):
    choices = [None]
    for measured in trace:
        choices.append(rule.choose(settings, measured, 3, present=choices[-1]))
    return choices[1:]


def test_a_link_that_keeps_up_gets_whole_gradients_and_a_slower_one_ever_less(settings):
    rates = 100_000, 1000, 100, 10, 1
    first, *others = (rule.choose(settings, link(mbit), 3) for mbit in rates)
    assert first.budget is None
    assert all(b.budget <= a.budget for a, b in itertools.pairwise(others))
    assert others[0].wait < others[-1].wait <= 256
    for mbit, setting in zip(rates[1:-1], others, strict=False):
        assert rule.waiting_seconds(setting, link(mbit)) < 0.1 * STEP


def test_an_all_reduce_of_milliseconds_is_kept_however_short_the_step(settings):
    assert rule.choose(settings, Measurements(1e-4, 1e-4, 1e-4, 0.003, 1e-11), 3).budget is None


def test_latency_that_a_step_cannot_hide_is_shared_between_steps(settings):
    quick = link(10**5, latency=0.05, step=0.005)._replace(update=0.001, work=0.0005)
    setting = rule.choose(settings, quick, 3)
    assert setting.local_steps >= 8
    assert setting.overlap


@pytest.mark.parametrize("mbit", [3, 10, 30, 100, 300, 1000, 3000, 10_000])
def test_noise_does_not_swing_the_choice(settings, mbit):
    noise = (0.08 * torch.randn(200, 2, generator=torch.Generator().manual_seed(0))).exp().tolist()
    choices = followed(settings, (link(mbit * a, step=STEP * b) for a, b in noise))
    assert len(list(itertools.groupby(choices))) <= 2


def test_it_follows_a_link_that_drops_and_comes_back(settings):
    fast, slow, again = followed(settings, map(link, [100, 10, 10**5]))
    assert rule.waiting_seconds(slow, link(10)) < 0.1 * STEP < rule.waiting_seconds(fast, link(10))
    assert again.budget is None


def test_a_large_model_begins_with_few_packets_and_is_timed_by_the_first_review(settings):
    untimed = link(100)._replace(step=0, update=0, work=0.3)
    setting = rule.first_choice(settings, untimed, 3)
    assert (setting.local_steps, setting.overlap) == (rule.FIRST_REVIEW, False)
    assert rule.first_choice(settings, untimed._replace(per_byte=1e-9), 3).budget is None


def _probed_while_busy(world):
    x = torch.zeros(100_000, requires_grad=True)
    opt = dt.auto(torch.optim.SGD([x], 0.1))
    meter, dense = tuning_of(opt)._meter, tuning_of(opt)._settings[-1]
    meter._last_exchange = 0.01
    measured = meter.read(dense, link(10))
    with mock.patch.object(meter, "_time", lambda size: 100.0 * (size > 1)):
        seconds = meter.probe(measured).per_byte * dense.nbytes
    opt.close()
    return seconds


def test_a_disturbed_probe_does_not_outweigh_the_all_reduce_that_has_just_run(ranks):
    assert ranks.run(_probed_while_busy, 2) == [pytest.approx(0.01)] * 2


def test_the_printed_settings_give_the_same_packets():
    x = torch.zeros(3, 20_000)
    tuning = tuning_of(dt.auto(torch.optim.AdamW([x]), communicator=dt.Simulator(3)))
    for setting, design in list(tuning._schedules.items())[::7]:
        call = rule.describe(setting, link(10)).rpartition("as by ")[2]
        names = {"dt": dt, "opt": torch.optim.AdamW([x]), "simulator": dt.Simulator(3)}
        exchange = eval(f"{call[:-2]}, communicator=simulator)", names)._runtime.state
        assert (exchange.schedule, exchange.overlap) == (design, setting.overlap)


@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize("steps", [1, 2, 4, 8, 16])
def test_a_step_without_a_packet_does_not_touch_the_shared_model(steps, overlap):
    x = torch.zeros(2, 3000)
    options = {"send": "updates", "local_steps": steps, "overlap": overlap}
    opt = dt.SparseRelay(torch.optim.SGD([x], 1), communicator=dt.Simulator(2), **options)
    with (
        mock.patch.object(SharedModel, "take", autospec=True, side_effect=SharedModel.take) as take,
        mock.patch.object(SharedModel, "add", autospec=True, side_effect=SharedModel.add) as add,
    ):
        for _ in range(3 * steps):
            x.grad = torch.ones_like(x)
            opt.step()
    assert (take.call_count, add.call_count) == (3, 3 - overlap)


def test_a_switch_loses_nothing_from_the_error_buffers():
    gradients = torch.randn(4, 3, 3000, generator=torch.Generator().manual_seed(0)).double()
    x = torch.zeros(3, 3000, dtype=torch.float64)
    opt = dt.auto(torch.optim.SGD([x], 1), communicator=dt.Simulator(3))
    tuning = tuning_of(opt)
    sparse = [each for each in tuning._schedules if each.local_steps == 1]
    order = [sparse[1], sparse[6], sparse[3], sparse[9], tuning._settings[-1]]
    assert {each.overlap for each in order[:4]} == {False, True}
    with mock.patch.dict(drift._FADING, {False: 0}):
        for step, setting in enumerate(order):
            tuning.switch(setting, opt._replica.read(), opt._replica, step)
            opt._layout.flat.note()
            if step < 4:
                x.grad = gradients[step].clone()
                opt.step()
                assert (x + gradients[: step + 1].mean(1).sum(0)).abs().max() > 0.1
    torch.testing.assert_close(x, -gradients.mean(1).sum(0).expand(3, -1))


def test_a_switch_takes_no_new_copy_of_the_model():
    opt = dt.auto(torch.optim.SGD([torch.zeros(5, 50_001)], 1), communicator=dt.Simulator(5))
    tuning, addresses = tuning_of(opt), set()
    for setting in tuning._settings[::5]:
        tuning.switch(setting, opt._replica.read(), opt._replica, 0)
        addresses.add(opt._runtime.common_model().parts[0].data_ptr() if setting.budget else None)
    assert len(addresses - {None}) == 1


def _on_a_changing_link(world, folder):
    """The link's measurements are made up, and everything else is real."""

    def probe(meter, last):
        rate = 10**6 if opt is not None and opt.round // 100 in (1, 3) else 0.3
        return last._replace(latency=0, per_byte=8e-6 / rate)

    def read(meter, setting, last):
        meter.since_probe, meter.round_seconds = 1, 0.1
        return last._replace(step=0.1, update=0, work=0.001)

    def train(steps):
        for _ in range(steps):
            inner.param_groups[0]["lr"] = 0.02 * min(2 - opt.round / 250, 1)
            noise = torch.randn(4000, generator=torch.Generator().manual_seed(opt.round))
            x.grad = x.detach() - optimum + 0.3 * noise.roll(world.rank)
            opt.step()
            kinds.append(tuning_of(opt).setting.budget is None)
            if kinds[-1] and opt.round % 20 == 0:
                assert not differing([x], world)

    optimum, kinds, opt = torch.linspace(-1, 1, 4000), [], None
    with (
        mock.patch.multiple(Meter, probe=probe, read=read),
        mock.patch.object(logging.getLogger("decentorch"), "warning") as said,
    ):
        x = torch.zeros(4000, requires_grad=True)
        opt = dt.auto(inner := torch.optim.AdamW([x], weight_decay=0))
        with dt.Monitor(opt, folder) as monitor:
            train(250)
            monitor.log(loss=0)
        saved = copy.deepcopy((x.detach(), opt.state_dict()))
        train(250)
        with opt.averaged():
            end = x.detach().clone()
        lines, switches = said.call_count, [kind for kind, _ in itertools.groupby(kinds)]

        opt.close()
        opt = None
        opt = dt.auto(inner := torch.optim.AdamW([x], weight_decay=0))
        x.data.copy_(saved[0])
        opt.load_state_dict(saved[1])
        train(250)
        with opt.averaged():
            assert torch.equal(x, end)
    return end - optimum, switches, lines


@pytest.mark.slow
def test_ranks_switch_together_reach_the_optimum_and_resume(ranks, tmp_path):
    errors, switches, lines = zip(*ranks.run(_on_a_changing_link, 3, tmp_path), strict=True)
    assert all(torch.equal(each, errors[0]) for each in errors)
    assert errors[0].square().mean().sqrt() < 0.025
    assert switches == ([False, True, False, True, False],) * 3
    assert lines == (5, 0, 0)
    assert events.read(tmp_path / "rank1")[0]["auto/link_mbit_per_s"][250] == pytest.approx(0.3)


def _with_real_clocks(_=None):
    """A busy machine is a slow link, so this must converge whatever is chosen."""
    x = torch.zeros(4000, requires_grad=True)
    opt, optimum = dt.auto(torch.optim.SGD([x], 0.01)), torch.linspace(-1, 1, 4000)
    while opt.round < 800:
        x.grad = x.detach() - optimum
        opt.step()
    with opt.synchronized(), opt.averaged():
        result = x.detach() - optimum, opt.is_asynchronous, opt.communicator.size
    opt.close()
    return result


@pytest.mark.slow
@pytest.mark.parametrize("is_invited", [False, True])
def test_one_line_is_enough_under_torchrun_and_with_an_invitation(ranks, is_invited):
    if is_invited:
        large, small = machines.run(ranks, Job(_with_real_clocks, 2), Job(_with_real_clocks))
    results = large + small if is_invited else ranks.run(_with_real_clocks, 2)
    for error, is_asynchronous, size in results:
        assert torch.equal(error, results[0][0])
        assert error.abs().max() < 0.02
        assert (is_asynchronous, size) == (is_invited, 2)
