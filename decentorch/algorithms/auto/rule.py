"""Which setting reaches DDP's loss soonest. It is a pure function of the measurements."""

import math
from collections.abc import Sequence
from typing import NamedTuple

# A setting must promise this share of the present one's time, or noise would swing the choice.
_WORTH_A_SWITCH = 0.95
# DDP's quality is certain. That of a sparse setting is an estimate, and lower in a short run.
_DOUBT = 1.2
# An exchange of so few seconds is not worth any of the model's quality.
_NEGLIGIBLE = 0.025
# Extra steps, as rough fits to docs/benchmarks.md: for each √(wait × nodes), for each step of the
# wait, which a short run has no time to make up for, and for each step that an update lags.
_COST_OF_NODES, _COST_OF_WAITING, _COST_OF_LAG = 0.004, 0.0003, 0.012
# Before a step has been timed: its least length, in seconds and in passes of the exchange.
_GUESSED_STEP, _GUESSED_PASSES = 0.2, 3
# Until then an all-reduce of so many seconds is taken, which a long step may well keep.
_WORTH_A_TRY = 0.5
FIRST_REVIEW = 4


class Measurements(NamedTuple):
    """In seconds, on the slowest node.

    Attributes:
        step: From one `step()` to the next, during which a message can travel.
        update: The inner optimizer's step.
        work: One pass of the sparse exchange over the model.
        latency: For a few bytes to reach all nodes.
        per_byte: For each further byte that a node sends.
    """

    step: float
    update: float
    work: float
    latency: float
    per_byte: float


# The simulator has no link, and keeps these for good.
UNMEASURED = Measurements(0, 0, 0, 0, 0)


class Setting(NamedTuple):
    """`SparseRelay`'s arguments, or with no `budget` an all-reduce; and what follows from them.

    Attributes:
        nbytes: What a node sends for one exchange, in `hops` times the latency.
        wait: The steps in which each entry gets through about once.
        work: The multiple of `Measurements.work` that one exchange takes.
        hidden: The share of an exchange's time that can pass during the next step.
    """

    budget: float | None
    local_steps: int
    overlap: bool
    nbytes: float
    hops: float
    wait: int
    work: float
    hidden: float


def waiting_seconds(setting: Setting, measured: Measurements) -> float:
    """For the network, in each step."""
    travel = setting.hops * measured.latency + setting.nbytes * measured.per_byte
    return (travel - min(setting.hidden * travel, measured.step)) / setting.local_steps


def cost(setting: Setting, measured: Measurements, nodes: int) -> float:
    """The time for as much progress as one step of DDP makes."""
    alone, work = measured.step + measured.update, setting.work * measured.work
    exchange = waiting_seconds(setting, measured) + work / setting.local_steps
    if setting.budget is None:
        return alone + max(exchange - _NEGLIGIBLE, 0)
    lag, wait = setting.local_steps + setting.overlap, setting.wait
    extra = _COST_OF_NODES * math.sqrt(wait * nodes) + _COST_OF_WAITING * wait + _COST_OF_LAG * lag
    return (alone + exchange) * _DOUBT * (1 + extra)


def choose(
    settings: Sequence[Setting],
    measured: Measurements,
    nodes: int,
    present: Setting | None = None,
) -> Setting:
    def cost_of(setting: Setting) -> float:
        return cost(setting, measured, nodes)

    best = min(settings, key=cost_of)
    if present is None:
        return best
    margin = _WORTH_A_SWITCH
    if best.budget is None:  # What is at stake there is quality, and not time.
        margin **= 0.5
    elif present.budget is None:  # Coming back would cost an average of the optimizers' states.
        margin **= 4
    return best if cost_of(best) < margin * cost_of(present) else present


def guessed_step(measured: Measurements) -> float:
    return measured.step or max(_GUESSED_STEP, _GUESSED_PASSES * measured.work)


def first_choice(settings: Sequence[Setting], measured: Measurements, nodes: int) -> Setting:
    """While the step is a guess, a whole exchange must be over by the first review."""
    if not measured.step:
        if settings[-1].budget is None and waiting_seconds(settings[-1], measured) < _WORTH_A_TRY:
            return settings[-1]
        quick = [each for each in settings if each.local_steps <= FIRST_REVIEW and not each.overlap]
        settings = quick or settings
    return choose(settings, measured._replace(step=guessed_step(measured)), nodes)


def describe(setting: Setting, measured: Measurements) -> str:
    """What was chosen and why, and the fixed settings that would do the same."""
    cause = (
        f"A step takes {1000 * (measured.step + measured.update):.0f} ms, and the link carries "
        f"{8e-6 / measured.per_byte:,.0f} Mbit/s with a latency of {1000 * measured.latency:.1f} ms"
    )
    if setting.budget is None:
        return f"{cause}, so whole gradients are averaged, as by dt.AllReduce(opt)."
    budget = f"1 / {1 / setting.budget:.0f}" if setting.budget < 0.1 else f"{setting.budget:.4g}"
    arguments = [f"budget={budget}", 'send="updates"']
    arguments += [f"local_steps={setting.local_steps}"] * (setting.local_steps > 1)
    arguments += ["overlap=True"] * setting.overlap
    return (
        f"{cause}, so packets of {setting.nbytes / 1000:,.1f} kB are sent, as by "
        f'dt.SparseRelay(opt, "complete", {", ".join(arguments)}).'
    )


def describe_stream(setting: Setting, measured: Measurements) -> str:
    """The same for a machine of an invitation, which has only timed its own packets."""
    often = "step" if setting.local_steps == 1 else f"{setting.local_steps} steps"
    return (
        f"A step takes {1000 * measured.step:.0f} ms, and packets reach the others at "
        f"{8e-6 / measured.per_byte:,.1f} Mbit/s or more, with a latency of "
        f"{1000 * measured.latency:.1f} ms. This machine sends {setting.nbytes / 1000:,.1f} kB "
        f"every {often}, which is one entry in {setting.wait // setting.local_steps}."
    )
