"""What `dt.auto` prints and logs about its choices."""

import logging
import math
import time
import weakref
from functools import cache

from decentorch.algorithms.auto.rule import (
    FIRST_REVIEW,
    Measurements,
    Setting,
    describe,
    describe_stream,
)
from decentorch.comm.open.network import OpenNetwork
from decentorch.mixing.drift import native
from decentorch.optim.base import DecentralizedOptimizer
from decentorch.optim.model.inner import parameters_of
from decentorch.streams.engine import Engine


class Reporter:
    """Prints `dt.auto`'s choices, and records them as scalars for logging.

    It refers to the wrapper weakly, because garbage-collecting the wrapper frees the connections.
    """

    wrapper: "weakref.ref[DecentralizedOptimizer]"

    def __init__(self) -> None:
        self.scalars: dict[str, float] = {}
        self._said: Setting | None = None
        # For streams: the last printed `schedule.wait`, and the last report's (time, wait_seconds).
        self._said_wait, self._reported = 0, (-math.inf, 0.0)

    def __call__(self, setting: Setting, measured: Measurements, waiting: float) -> None:
        if (wrapper := self.wrapper()) is None:
            return
        self._log(wrapper, setting, measured, waiting)
        if setting != self._said and (wrapper.communicator.leads or wrapper.communicator.is_open):
            _say(wrapper, describe(setting, measured, wrapper.topology.name))
        self._said = setting

    def on_stream_step(self, engine: Engine) -> None:
        """Log a stream's settings, at most every two seconds.

        They are printed only if `schedule.wait` has halved or doubled since it was last printed.
        """
        wrapper, now, (then, waited) = self.wrapper(), time.monotonic(), self._reported
        if wrapper is None or now - then < 2 or engine.node.status.own_steps <= FIRST_REVIEW:
            return
        self._reported, schedule = (now, wrapper.stats.wait_seconds), engine.schedule
        nbytes, (rate, round_trip) = engine.model.nbytes(schedule.group), engine.link_speed()
        setting = Setting(None, schedule.interval, True, nbytes, 1, schedule.wait, 0, 1)
        measured = Measurements(engine.node.pacing.step_seconds, 0, 0, round_trip / 2, 1 / rate)
        self._log(wrapper, setting, measured, (self._reported[1] - waited) / (now - then))
        if rate < math.inf and not self._said_wait / 2 < schedule.wait < 2 * self._said_wait:
            self._said_wait = schedule.wait
            _say(wrapper, describe_stream(setting, measured))

    def _log(
        self,
        wrapper: DecentralizedOptimizer,
        setting: Setting,
        measured: Measurements,
        waiting: float,
    ) -> None:
        self.scalars = {
            "auto/bytes_per_step": setting.nbytes / setting.local_steps,
            "auto/local_steps": setting.local_steps,
            "auto/overlap": setting.overlap,
            "auto/link_mbit_per_s": 8e-6 / measured.per_byte if measured.per_byte else 0,
            "auto/latency_ms": 1000 * measured.latency,
            "auto/share_waiting": waiting,
        }
        if isinstance(network := wrapper.communicator, OpenNetwork):  # Even without a `Monitor`.
            for tag, value in self.scalars.items():
                network.reports.log(tag, value, wrapper.mean_round)
        sends_packets = setting.budget is not None or wrapper.is_asynchronous
        if sends_packets and parameters_of(wrapper)[0].is_cpu and not native.is_available():
            _say_once_that_packets_are_slow()


@cache
def _say_once_that_packets_are_slow() -> None:
    logging.getLogger("decentorch").warning(
        "dt.auto: decentorch was installed without its C library, so packets take over ten times "
        "as long on this CPU. Install a C compiler, and then decentorch again."
    )


def _say(wrapper: DecentralizedOptimizer, text: str) -> None:
    logging.getLogger("decentorch").warning("dt.auto, step %d: %s", wrapper.round, text)
