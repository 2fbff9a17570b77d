"""Whoever takes part, the model is about as good as central training's, or everybody is told."""

import math
import random
import warnings
from functools import cache, partial

import pytest
import torch
from torch import nn

import decentorch as dt
from tests.support.virtual_streams import Links, World, training

INNER = {
    "adamw": partial(torch.optim.AdamW, lr=3e-3),
    "sgd": partial(torch.optim.SGD, lr=0.03, momentum=0.9),
}
BATCH = 16
each_inner = pytest.mark.parametrize("inner", INNER)
_TEACHER = torch.randn(2, 24, 24, generator=torch.Generator().manual_seed(0)) / 3


def model_at_the_start(width=48):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(24, width), nn.ReLU(), nn.Linear(width, 24))


def loss_on(model, examples, generator):
    x = torch.randn(examples, 24, generator=generator)
    labels = ((x @ _TEACHER[0]).tanh() @ _TEACHER[1]).argmax(1)
    return nn.functional.cross_entropy(model(x), labels)


def held_out_loss(model):
    return loss_on(model, 4000, torch.Generator().manual_seed(99)).item()


def falling(done):
    return min(1, 2 * (1 - done)) + 0.01


@cache
def central(inner, nodes, steps, rate_at=falling, width=48):
    model, generator = model_at_the_start(width), torch.Generator().manual_seed(98)
    opt = INNER[inner](model.parameters())
    for step in range(steps):
        opt.param_groups[0]["lr"] = opt.defaults["lr"] * rate_at(step / steps)
        opt.zero_grad()
        loss_on(model, nodes * BATCH, generator).backward()
        opt.step()
    return held_out_loss(model)


class Run:
    def __init__(self, inner, nodes, steps, rate_at=falling, links=None, width=48):
        self.world, self.inner, self.steps, self.rate_at = (
            World(nodes, links=links),
            inner,
            steps,
            rate_at,
        )
        self.models, self.width = {}, width

    def add(self, seconds=0.1, factor=lambda machine: 1, uplink=1e9):
        model, seed = model_at_the_start(self.width), len(self.models)
        generator, chance = torch.Generator().manual_seed(seed), random.Random(seed)

        def find_gradient(machine):
            model.zero_grad()
            (factor(machine) * loss_on(model, BATCH, generator)).backward()

        def duration():
            return seconds * chance.uniform(0.95, 1.05)

        program = training(find_gradient, self.steps, duration, self.rate_at)
        machine = self.world.add(INNER[self.inner](model.parameters()), program, uplink)
        self.models[machine] = model
        return machine

    def loss(self):
        """Of the model with which all machines that stay end."""
        self.world.finish()
        first, *others = (each for each in self.models if each.result is not None)
        assert all(torch.equal(each.result, first.result) for each in others)
        first.replica.read().copy_(first.model.packets.shared.values)
        return held_out_loss(self.models[first])


@each_inner
def test_a_survivor_learns_as_much_as_all_would_have(inner):
    run = Run(inner, 5, 100)
    machines = [run.add() for _ in range(5)]
    run.world.run_until(lambda: machines[0].member.packets)
    for each in machines[1:]:
        each.kill()
    assert run.loss() < central(inner, 5, 90)


@each_inner
def test_many_that_join_do_not_spoil_the_model(inner):
    run = Run(inner, 1, 600)
    first = run.add()
    run.world.run_until(lambda: first.member.packets)
    joiners = [run.add() for _ in range(5)]
    assert run.loss() < central(inner, 1, 300)
    assert all(each.node.status.own_steps > 80 for each in joiners)


@each_inner
def test_a_machine_that_is_fifty_times_slower_does_no_harm(inner):
    run = Run(inner, 3, 150)
    for seconds in 0.1, 0.1, 5:
        run.add(seconds)
    assert run.loss() < central(inner, 3, 135)


def constant(done):
    return 1


@each_inner
@pytest.mark.parametrize("steps", [10, 120])
def test_a_run_that_ends_at_the_full_learning_rate_loses_no_work(inner, steps):
    run = Run(inner, 2, steps, constant)
    run.add(), run.add()
    assert run.loss() < central(inner, 2, int(0.85 * steps), constant)


@each_inner
def test_steps_that_are_not_finite_do_not_count_and_their_machine_is_named(inner):
    run = Run(inner, 3, 80)
    healthy = [run.add(), run.add()]
    run.add(0.04, lambda _: math.nan)
    with warnings.catch_warnings(record=True, action="always") as said:
        assert run.loss() < central(inner, 3, 72)
    assert sum(each.node.status.own_steps for each in healthy) >= 3 * 80
    assert sum("Node 2 has skipped" in str(each.message) for each in said) == 3


@pytest.mark.filterwarnings("ignore:.*not finite")
def test_a_run_in_which_no_gradient_is_finite_ends_with_an_error():
    run = Run("adamw", 2, 80)
    machines = [run.add(factor=lambda _: math.nan) for _ in range(2)]
    run.world.finish()
    assert all(isinstance(each.error, dt.DivergenceError) for each in machines)


@pytest.mark.filterwarnings("ignore:.*not finite")
@pytest.mark.parametrize(("nodes", "first_step"), [(2, 30), (3, 0)])
@each_inner
def test_a_machine_with_huge_updates_is_contained_and_named_on_all(inner, nodes, first_step):
    def go_wrong(machine):
        if machine.round >= first_step:  # Adam would divide a factor on the loss away.
            machine.inner.param_groups[0]["lr"] *= 1000
        return 1

    run = Run(inner, nodes, 100)
    for _ in range(nodes - 1):
        run.add()
    run.add(0.06, go_wrong)
    with warnings.catch_warnings(record=True, action="always") as said:
        assert run.loss() < central(inner, nodes, 60)
    named = [str(each.message)[:15] for each in said if "has sent" in str(each.message)]
    assert named == [f"Node {nodes - 1} has sent"] * nodes


@pytest.mark.parametrize("is_late", [False, True], ids=["asleep", "joining"])
def test_nobody_ends_alone_with_another_model(is_late):
    run = Run("adamw", 2, 40)
    first, absent = run.add(), run.add()
    run.world.run_until(lambda: first.member.step > 30)
    if is_late:
        absent = run.add()
        run.world.run_until(lambda: absent.node.status.phase == "joining")
    absent.sleep(60)
    run.loss()
    assert first.error is None
    assert "went on without" in str(absent.error)


def test_machines_that_all_missed_the_end_do_not_wait_for_each_other():
    run = Run("adamw", 4, 40)
    first, _, *absent = (run.add() for _ in range(4))
    run.world.run_until(lambda: first.member.step > 30)
    for each in absent:
        each.sleep(60)
    run.loss()
    assert all("went on without" in str(each.error) for each in absent)


def test_the_majority_goes_on_if_one_machine_has_ended_without_it():
    run = Run("adamw", 4, 40)
    alone, *others = (run.add() for _ in range(4))
    run.world.run_until(lambda: alone.member.step > 30)
    for each in others:
        each.sleep(60)
    with pytest.warns(UserWarning, match="1 machine.* lost touch with the other 3"):
        run.world.finish()
    assert all(torch.equal(each.result, others[0].result) for each in others)


@pytest.mark.parametrize("event", ["join", "kill", "sleep"])
@pytest.mark.parametrize("nodes", [2, 3])
def test_the_others_do_not_wait_when_a_machine_comes_or_goes(event, nodes):
    run = Run("adamw", nodes, 200, links=Links(latency=0.05))
    *others, last = (run.add(0.05) for _ in range(nodes))
    run.world.run_until(lambda: last.member.step > 20)
    {"join": run.add, "kill": last.kill, "sleep": partial(last.sleep, 7)}[event]()
    run.world.run_until(lambda: others[0].member.step > 190)
    assert [each.longest_wait for each in others] == [0] * len(others)


def test_only_the_machine_with_a_slow_uplink_sends_smaller_packets():
    def groups(*uplinks):
        run = Run("adamw", 3, 200, width=8000)
        machines = [run.add(0.2, uplink=each) for each in uplinks]
        run.world.run_until(lambda: machines[0].member.step > 60)
        assert all(each.longest_wait == 0 for each in machines[:2])
        return [each.engine.schedule.wait for each in machines]

    usual, (*fast, slow) = groups(6e5, 6e5, 6e5), groups(6e5, 6e5, 3e4)
    assert fast == usual[:2]
    assert slow >= 2 * usual[2]


@pytest.mark.slow
@each_inner
def test_machines_with_skewed_data_find_the_optimum_of_all(inner):
    """Without offsets, Adam would end near the targets' median."""
    world, targets = World(3), torch.tensor([0.0, 0.0, 6.0])

    def add(target):
        x, noise = torch.zeros(500, requires_grad=True), torch.Generator().manual_seed(0)

        def find_gradient(_):
            x.grad = x.detach() - target + 0.1 * torch.randn(500, generator=noise)

        settings = {"lr": 0.03, "weight_decay": 0} if inner == "adamw" else {"lr": 0.003}
        return world.add(INNER[inner]([x], **settings), training(find_gradient, 1000, 0.1, falling))

    machines = [add(each) for each in targets]
    world.finish()
    assert (machines[0].result - 2).square().mean().sqrt() < 0.3
