"""The settings that a model and a network allow."""

import math

from decentorch.algorithms.auto.rule import Setting
from decentorch.algorithms.sparse_relay.updates import Updates
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Net
from decentorch.mixing.sparse.sparse_mean import Design, designs, sent_bytes
from decentorch.topology.flooding import busiest_load, flood

# Denser packets than the first cost more work than they gain in quality.
_BUDGETS = [1 / round(12 * 2 ** (power / 2)) for power in range(20)]
_LOCAL_STEPS = 1, 2, 4, 8, 16
# Beyond this, a run of the usual length would end with a worse model, so it rather takes longer.
_LONGEST_WAIT = 256


def dense_setting(x: Flat, nodes: int) -> Setting:
    """A ring all-reduce."""
    nbytes = 2 * (nodes - 1) / nodes * sum(part[0].nbytes for part in x)
    return Setting(None, 1, False, nbytes, 2 * (nodes - 1), 1, 0.5, 0)


def sparse_settings(x: Flat, net: Net) -> dict[Setting, Design]:
    widths, load = [part.shape[1] for part in x], busiest_load(net.context.graph)
    is_one_hop = len(flood(net.context.topology, net.context.members, 0)[0]) == 1
    at_own_pace, notes = net.options.asynchronous, Updates.note_bytes(len(net.slots))
    budgets: dict[Design, float] = {}
    for steps in _LOCAL_STEPS[: 1 if at_own_pace else None]:
        for budget in _BUDGETS:
            allowance = budget * 4 * max(sum(widths), 1)
            design = designs(widths, net.size, load, allowance, steps, notes)[0]
            if not budgets or (design.interval == steps and design.wait <= _LONGEST_WAIT):
                budgets.setdefault(design, budget)

    def setting(design: Design, overlap: bool) -> Setting:
        hops, steps = 1 + design.has_owners, design.interval
        # Each packet that a node decodes costs ten times as much for an entry as a dense pass.
        decoded = 10 * (3 if design.has_owners else net.size) / design.group
        work = 1 + decoded + (Updates.busy_steps(steps, overlap) - 1) / 2
        nbytes, hidden = sent_bytes(widths, net.size, load, design), (1 + is_one_hop) / 2 / hops
        return Setting(
            budgets[design], steps, overlap, nbytes, hops, design.wait, work, overlap * hidden
        )

    overlaps = [False] if at_own_pace else [False, True]
    return {setting(design, overlap): design for design in budgets for overlap in overlaps}


def rounds_between_reviews(setting: Setting, round_seconds: float, latency: float) -> int:
    """About two seconds, unless a review's own latency would be felt."""
    rounds = max(max(2, 100 * latency) / round_seconds, 4)
    return math.ceil(min(rounds, 256) / setting.local_steps) * setting.local_steps
