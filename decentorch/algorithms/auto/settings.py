"""The candidate settings of `dt.auto` for a model and a network."""

import math

from decentorch.algorithms.auto.rule import Setting
from decentorch.algorithms.sparse_relay.drift import Schedule
from decentorch.algorithms.sparse_relay.updates import schedule_within, sent_bytes
from decentorch.mixing.drift.shared_model import spans_of
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Net
from decentorch.topology.flooding import busiest_load, flood

# Denser packets than the first cost more work than they gain in quality.
_BUDGETS = [1 / round(12 * 2 ** (power / 2)) for power in range(20)]
_LOCAL_STEPS = 1, 2, 4, 8, 16
# The cap on `Setting.wait`. A longer wait saves time, but a typical run ends with a worse model.
_LONGEST_WAIT = 256


def dense_setting(x: Flat, nodes: int) -> Setting:
    """Return the setting of a ring all-reduce."""
    nbytes = 2 * (nodes - 1) / nodes * sum(part[0].nbytes for part in x)
    return Setting(None, 1, False, nbytes, 2 * (nodes - 1), 1, 0.5, 0)


def sparse_settings(x: Flat, net: Net) -> dict[Setting, Schedule]:
    spans, load = spans_of(net.slots), busiest_load(net.context.graph)
    is_one_hop = len(flood(net.context.topology, net.context.members, 0)[0]) == 1
    model_bytes = 4 * max(sum(part.shape[1] for part in x), 1)
    budgets: dict[Schedule, float] = {}
    for steps in _LOCAL_STEPS:
        for budget in _BUDGETS:
            schedule = schedule_within(spans, budget * model_bytes / load, steps)
            if schedule.interval == steps and schedule.wait <= _LONGEST_WAIT:
                budgets.setdefault(schedule, budget)
        if not budgets:  # The model is so small that a packet's metadata exceeds every budget.
            budgets[Schedule(1, steps)] = (sent_bytes(spans, 1) + 0.5) * load / model_bytes / steps

    def setting(schedule: Schedule, overlap: bool) -> Setting:
        # Per entry, adding a packet costs ten times as much as a dense pass.
        work = 1 + 10 * net.size / schedule.group
        nbytes, hidden = load * sent_bytes(spans, schedule.group), overlap * (1 + is_one_hop) / 2
        budget = budgets[schedule]
        return Setting(budget, schedule.interval, overlap, nbytes, 1, schedule.wait, work, hidden)

    return {setting(each, overlap): each for each in budgets for overlap in (False, True)}


def rounds_between_reviews(setting: Setting, round_seconds: float, latency: float) -> int:
    """Return the steps until the next review: max(2 s, 100 latencies), within 4 to 256 steps."""
    rounds = max(max(2, 100 * latency) / round_seconds, 4)
    return math.ceil(min(rounds, 256) / setting.local_steps) * setting.local_steps
