"""The cost model that picks the setting to reach DDP's loss soonest, from measurements alone."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from decentorch.files.wording import significant

# Switch only if the cost falls below this share of the present one. Nearer 1, noise flips it.
_WORTH_A_SWITCH = 0.95
# The penalty on a sparse setting's cost, whose quality is an estimate and lower in a short run.
_DOUBT = 1.2
# The seconds of an all-reduce that count as free, since saving them is not worth any quality.
_NEGLIGIBLE = 0.025
# The share of extra steps that a sparse setting needs, roughly fitted to docs/benchmarks.md: per
# √(wait × nodes), per step of wait (which a short run cannot make up for), and per step of lag.
_COST_OF_NODES, _COST_OF_WAITING, _COST_OF_LAG = 0.004, 0.0003, 0.012
# Until a step is timed, it is guessed as the longer of these seconds and exchange passes.
_GUESSED_STEP, _GUESSED_PASSES = 0.2, 3
# Until then, an all-reduce under this many seconds is chosen, since a long step may justify it.
_WORTH_A_TRY = 0.5
FIRST_REVIEW = 4


class Measurements(NamedTuple):
    """The timings of the slowest node, in seconds.

    Attributes:
        step: The time from one `step()` to the next, during which a message can travel.
        update: The inner optimizer's step.
        work: One pass of the sparse exchange over the model.
        latency: The time for a few bytes to reach all nodes.
        per_byte: The time for each further byte that a node sends.
    """

    step: float
    update: float
    work: float
    latency: float
    per_byte: float


# The initial measurements. The simulator has no link, and never replaces them.
UNMEASURED = Measurements(0, 0, 0, 0, 0)


class Setting(NamedTuple):
    """`SparseRelay`'s arguments, or an all-reduce if `budget` is None, and the resulting costs.

    Attributes:
        nbytes: The bytes that a node sends in one exchange.
        hops: How many times one exchange pays the latency.
        wait: The number of steps in which each entry is sent about once.
        work: The multiple of `Measurements.work` that one exchange takes.
        hidden: The share of an exchange's time that can overlap with the next step.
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
    """Return the predicted seconds per step spent waiting for the network."""
    travel = setting.hops * measured.latency + setting.nbytes * measured.per_byte
    return (travel - min(setting.hidden * travel, measured.step)) / setting.local_steps


def cost(setting: Setting, measured: Measurements, nodes: int) -> float:
    """Return the estimated seconds to make as much progress as one step of DDP."""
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
    """Return the cheapest setting, or `present` if switching would gain too little."""

    def cost_of(setting: Setting) -> float:
        return cost(setting, measured, nodes)

    best = min(settings, key=cost_of)
    if present is None:
        return best
    margin = _WORTH_A_SWITCH
    if best.budget is None:  # Switch to an all-reduce more readily, since it protects quality.
        margin **= 0.5
    elif present.budget is None:  # Leave it less readily: returning must average optimizer states.
        margin **= 4
    return best if cost_of(best) < margin * cost_of(present) else present


def guessed_step(measured: Measurements) -> float:
    return measured.step or max(_GUESSED_STEP, _GUESSED_PASSES * measured.work)


def first_choice(settings: Sequence[Setting], measured: Measurements, nodes: int) -> Setting:
    """Return the initial setting.

    If no step has been timed, prefer one whose exchange finishes before the first review.
    """
    if not measured.step:
        if settings[-1].budget is None and waiting_seconds(settings[-1], measured) < _WORTH_A_TRY:
            return settings[-1]
        quick = [each for each in settings if each.local_steps <= FIRST_REVIEW and not each.overlap]
        settings = quick or settings
    return choose(settings, measured._replace(step=guessed_step(measured)), nodes)


def describe(setting: Setting, measured: Measurements, topology: str = "complete") -> str:
    """Return a message with the measurements, the choice, and the equivalent fixed wrapper."""
    cause = (
        f"A step takes {_in_ms(measured.step + measured.update)}, and the link carries "
        f"{significant(8e-6 / measured.per_byte)} Mbit/s with a latency of "
        f"{_in_ms(measured.latency)}"
    )
    if setting.budget is None:
        return f"{cause}, so whole gradients are averaged, as by dt.AllReduce(opt)."
    budget = f"1 / {1 / setting.budget:.0f}" if setting.budget < 0.1 else f"{setting.budget:.4g}"
    arguments = [f"budget={budget}", 'send="updates"']
    arguments += [f"local_steps={setting.local_steps}"] * (setting.local_steps > 1)
    arguments += ["overlap=True"] * setting.overlap
    return (
        f"{cause}, so packets of {significant(setting.nbytes / 1000)} kB are sent, as by "
        f'dt.SparseRelay(opt, "{topology}", {", ".join(arguments)}).'
    )


def describe_stream(setting: Setting, measured: Measurements) -> str:
    """Return the message for a machine in an invited run, which times only its own packets."""
    often = "step" if setting.local_steps == 1 else f"{setting.local_steps} steps"
    return (
        f"A step takes {_in_ms(measured.step)}, and packets reach the others at "
        f"{significant(8e-6 / measured.per_byte)} Mbit/s or more, with a latency of "
        f"{_in_ms(measured.latency)}. This machine sends "
        f"{significant(setting.nbytes / 1000)} kB every {often}, "
        f"which is one entry in {setting.wait // setting.local_steps}."
    )


def _in_ms(seconds: float) -> str:
    milliseconds = 1000 * seconds
    if milliseconds < 0.1:
        return "under 0.1 ms"
    return f"{milliseconds:.{0 if milliseconds >= 10 else 1}f} ms"
