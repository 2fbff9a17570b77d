"""SGD with momentum, at an lr that central training bears but a capped momentum does not."""

import copy
import math
import random
import warnings
from functools import partial

import pytest
import torch
from torch import nn

from decentorch.streams.brake import Brake
from tests.support.virtual_streams import World, training

STEPS, BATCH = 288, 32
_CLASSES = torch.randn(10, 3, 8, 8, generator=torch.Generator().manual_seed(0))


def loss_on(model, examples):
    labels = torch.randint(10, (examples,))
    images = _CLASSES[labels] + 3 * torch.randn(examples, 3, 8, 8)
    return nn.functional.cross_entropy(model(images), labels, label_smoothing=0.1)


def held_out_loss(model):
    torch.manual_seed(5)
    return loss_on(model, 2000).item()


def rate_at(done):
    """Six epochs, with a jump after the first."""
    return 0.1 if done < 1 / 6 else (1 + math.cos(math.pi * (int(done * 6) - 1) / 5)) / 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This machine's gradient has jumped")
@pytest.mark.parametrize("seed", [0, 1])
def test_a_cnn_at_a_large_lr_ends_as_under_central_training(seed):
    torch.manual_seed(seed)
    first = nn.Conv2d(3, 8, 3, padding=1, bias=False), nn.BatchNorm2d(8), nn.ReLU()
    second = nn.Conv2d(8, 16, 3, 2, 1, bias=False), nn.BatchNorm2d(16), nn.ReLU()
    central = nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(256, 10))
    world, models = World(2), [copy.deepcopy(central) for _ in range(2)]

    def add(model):
        def find_gradient(_):
            model.zero_grad()
            loss_on(model, BATCH // 2).backward()

        inner = torch.optim.SGD(model.parameters(), 0.2, 0.9)
        duration = partial(random.Random(len(world.machines)).uniform, 0.09, 0.11)
        return world.add(inner, training(find_gradient, STEPS, duration, rate_at))

    machine, _ = map(add, models)
    world.finish()
    machine.replica.read().copy_(machine.model.packets.shared.values)
    opt = torch.optim.SGD(central.parameters(), 0.2, 0.9)
    for step in range(STEPS):
        opt.param_groups[0]["lr"] = 0.2 * rate_at(step / STEPS)
        opt.zero_grad()
        loss_on(central, BATCH).backward()
        opt.step()
    assert held_out_loss(models[0]) < 1.04 * held_out_loss(central)


def factors(gradients, rates=None, lr_increase=7.5):
    """The factor on the step after each of these gradients, and the warnings."""
    brake, found = Brake(), []
    with warnings.catch_warnings(record=True, action="always") as said:
        for size, lr in zip([*gradients, 1], [*(rates or [1] * len(gradients)), 1], strict=True):
            found.append(brake.factor(lr, lr_increase))
            brake.note_packet(size * lr)
    return found[1:], [str(each.message) for each in said]


def test_a_spike_shortens_the_steps_and_they_grow_back():
    found, said = factors([1, 1, 1, 1, 3, 1, *[1] * 30])
    assert found[:6] == pytest.approx([1, 1, 1, 1, 0.25, 0.25 * 1.05])
    assert (found[-1], said) == (1, [])


def test_a_lasting_spike_takes_back_only_the_increase_of_lr_and_warns_once():
    found, (said,) = factors([1, 1, 1, 100, 100, 100])
    assert found[3:] == pytest.approx([1 / 7.5] * 3)
    assert "lower lr" in said


def test_a_schedule_and_an_optimizer_without_an_increase_are_left_alone():
    assert factors([1] * 6, rates=[0, 0.01, 0.01, 0.01, 1, 1]) == ([1] * 6, [])
    assert factors([1, 1, 1, 100, 100], lr_increase=1) == ([1] * 5, [])
