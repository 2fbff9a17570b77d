"""`auto`: the wrapper that chooses its own settings."""

import logging
import math
import os
import time
import weakref
from dataclasses import replace
from functools import cache

from torch.optim import Optimizer

from decentorch.algorithms import auto as choosing
from decentorch.algorithms.auto.rule import (
    FIRST_REVIEW,
    Measurements,
    Setting,
    describe,
    describe_stream,
)
from decentorch.algorithms.base import Algorithm
from decentorch.comm import Communicator
from decentorch.comm.open.network import OpenNetwork, at_own_pace, offered_network
from decentorch.mixing.drift import native
from decentorch.mixing.net import Options
from decentorch.optim.base import DecentralizedOptimizer
from decentorch.optim.model.inner import is_adaptive, parameters_of, takes_directions
from decentorch.optim.streaming.runtime import StreamRuntime
from decentorch.sockets.invitation import VARIABLE
from decentorch.streams.engine import Engine
from decentorch.topology.names import TopologyLike


def auto(
    optimizer: Optimizer,
    *,
    communicator: Communicator | None = None,
    max_grad_norm: float | None = None,
) -> DecentralizedOptimizer:
    """Wrap `optimizer`, and fit what is sent to the link for as long as training lasts.

    On a link that keeps up, the ranks average their gradients as under DDP. On a slower one they
    send `SparseRelay`'s packets, as large and as often as reaches DDP's loss soonest. Each choice
    is printed, with the fixed settings that would do the same.

    Under torchrun the ranks stay in step. With an invitation in DECENTORCH_INVITE, this machine
    joins that run at its own pace, and fits its packets to its own link. Alone, it is the plain
    optimizer.

    The other arguments are as for `DecentralizedOptimizer`.

    Examples:
        >>> import torch, decentorch as dt
        >>> x = torch.ones(3, requires_grad=True)
        >>> opt = dt.auto(torch.optim.SGD([x], lr=0.5))
        >>> x.sum().backward()
        >>> opt.step()
        >>> x.tolist()
        [0.5, 0.5, 0.5]
    """
    if communicator is None and VARIABLE in os.environ and offered_network.get() is None:
        communicator = at_own_pace()
    return Auto(optimizer, communicator=communicator, max_grad_norm=max_grad_norm)


class Auto(DecentralizedOptimizer):
    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike = "complete",
        *,
        communicator: Communicator | None = None,
        max_grad_norm: float | None = None,
    ) -> None:
        self._reporter = _Reporter()
        algorithm = choosing.Auto(choosing.Memory(self._reporter))
        super().__init__(
            optimizer,
            topology,
            algorithm=algorithm,
            communicator=communicator,
            max_grad_norm=max_grad_norm,
        )
        self._reporter.wrapper = weakref.ref(self)
        if isinstance(self._runtime, StreamRuntime):
            self._runtime.on_step = self._reporter.on_stream_step

    def _checked(self, algorithm: Algorithm, options: Options) -> Algorithm:
        assert isinstance(algorithm, choosing.Auto)
        inner, group = self.optimizer, self.optimizer.param_groups[0]
        retention = group["betas"][-1] if "betas" in group else group.get("alpha", 0)
        return replace(
            algorithm,
            adaptive=is_adaptive(inner),
            can_average=takes_directions(inner),
            retention=min(float(retention or 0), 0.9999) * is_adaptive(inner),
        )

    def _scalars(self) -> dict[str, float]:
        return self._reporter.scalars


class _Reporter:
    """It must not keep the wrapper alive, whose collection frees the connections."""

    wrapper: "weakref.ref[Auto]"

    def __init__(self) -> None:
        self.scalars: dict[str, float] = {}
        self._said: Setting | None = None
        # Under streams: the wait that it has last printed, and its last report's time and waiting.
        self._said_wait, self._reported = 0, (-math.inf, 0.0)

    def __call__(self, setting: Setting, measured: Measurements, waiting: float) -> None:
        if (wrapper := self.wrapper()) is None:
            return
        self._log(wrapper, setting, measured, waiting)
        if setting != self._said and (wrapper.communicator.leads or wrapper.communicator.is_open):
            _say(wrapper, describe(setting, measured))
        self._said = setting

    def on_stream_step(self, engine: Engine) -> None:
        """About every two seconds. It prints a choice only if that has changed by half or more."""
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

    def _log(self, wrapper: Auto, setting: Setting, measured: Measurements, waiting: float) -> None:
        self.scalars = {
            "auto/bytes_per_step": setting.nbytes / setting.local_steps,
            "auto/local_steps": setting.local_steps,
            "auto/overlap": setting.overlap,
            "auto/link_mbit_per_s": 8e-6 / measured.per_byte if measured.per_byte else 0,
            "auto/latency_ms": 1000 * measured.latency,
            "auto/share_waiting": waiting,
        }
        if isinstance(network := wrapper.communicator, OpenNetwork):  # It may have no `Monitor`.
            for tag, value in self.scalars.items():
                network.log_scalar(tag, value, wrapper.mean_round)
        sends_packets = setting.budget is not None or wrapper.is_asynchronous
        if sends_packets and parameters_of(wrapper)[0].is_cpu and not native.is_available():
            _say_once_that_packets_are_slow()


@cache
def _say_once_that_packets_are_slow() -> None:
    logging.getLogger("decentorch").warning(
        "dt.auto: decentorch was installed without its C library, so packets take over ten times "
        "as long on this CPU. Install a C compiler, and then decentorch again."
    )


def _say(wrapper: Auto, text: str) -> None:
    logging.getLogger("decentorch").warning("dt.auto, step %d: %s", wrapper.round, text)
