"""`dt.auto`'s rule on the `Measurements` of each review in real runs of time_to_loss.py."""

import itertools
import json
from pathlib import Path

import pytest
import torch

import decentorch as dt
from decentorch.algorithms.auto import rule
from decentorch.algorithms.auto.settings import dense_setting, sparse_settings
from decentorch.mixing.flat import Flat
from decentorch.mixing.slots import Slot

TRACES = json.loads(Path(__file__).with_name("auto_traces.json").read_text("utf-8"))
ENTRIES = {"blocks": 42_527_232, "resnet": 11_181_642, "lora": 1_179_648, "small": 119_000}


def replayed(name):
    """The setting after each review, with the share of a step that it then waits for the link."""
    opt = dt.auto(torch.optim.AdamW([torch.zeros(2, 10)]), communicator=dt.Simulator(2))
    x = Flat([torch.empty(2, ENTRIES[name.split()[0]], device="meta")])
    (net := opt._runtime.state._net).slots = [Slot(0, 0, 1, x.parts[0].shape[1])]
    settings = [*sparse_settings(x, net), dense_setting(x, 2)]
    chosen, shares = [None], []
    for measured in map(rule.Measurements._make, TRACES[name]):
        chosen.append(rule.choose(settings, measured, 2, present=chosen[-1]))
        shares.append(rule.waiting_seconds(chosen[-1], measured) / measured.step)
    return chosen[1:], shares


def switches(chosen):
    return [index for index, (a, b) in enumerate(itertools.pairwise(chosen), 1) if a != b]


def test_without_a_cap_whole_gradients_are_kept():
    assert all(each.budget is None for each in replayed("blocks uncapped")[0])


@pytest.mark.parametrize(
    "name", ["blocks 1gbit", "blocks far", "blocks 10mbit", "resnet far", "lora far", "small far"]
)
def test_on_a_steady_link_the_first_choice_holds_and_hardly_waits(name):
    chosen, shares = replayed(name)
    assert not switches(chosen)
    assert max(shares) < 0.15


def test_a_drop_is_followed_in_the_review_that_measures_it():
    chosen, shares = replayed("blocks dropping")
    slow = [rule.Measurements(*each).per_byte > 8e-6 / 20 for each in TRACES["blocks dropping"]]
    assert switches(chosen) == [slow.index(True)]
    assert max(shares) < 0.1


def test_a_choice_made_on_slow_first_steps_is_put_right_once():
    chosen, shares = replayed("blocks 10mbit, slow at first")
    assert len(switches(chosen)) == 1
    assert chosen[-1].nbytes < chosen[0].nbytes
    assert shares[-1] < 0.05
