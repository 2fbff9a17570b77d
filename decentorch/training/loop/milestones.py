"""Deciding when all ranks evaluate, save, or stop because one of them got SIGTERM or Ctrl-C."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from types import FrameType
from typing import NamedTuple, Self

import torch

from decentorch.comm import Communicator
from decentorch.comm.open import OpenNetwork
from decentorch.optim import DecentralizedOptimizer
from decentorch.training.options.config import TrainConfig

_SECONDS_BETWEEN_POLLS = 1.0


class StoppedError(Exception):
    """A signal has ended the run, after a checkpoint."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.exit_code = 128 + signal_number


class SignalListener:
    """A context manager that records SIGTERM and Ctrl-C in `received`, instead of exiting."""

    def __enter__(self) -> Self:
        self.received: list[int] = []
        on_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGTERM, signal.SIGINT) if on_main_thread else ()
        self._handlers = {number: signal.signal(number, self._note) for number in numbers}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.received.append(number)


class StopRequests(SignalListener):
    """Tells all ranks when one of them has received a signal.

    The ranks all-reduce their signals about once a second. Each all-reduce also fixes the number of
    steps until the next.
    """

    def __init__(self, network: Communicator) -> None:
        self._network = network
        self._gap = self._steps_left = 1
        self._polled_at = time.monotonic()

    def after_step(self) -> int:
        """Return the signal that some rank has received, or 0. All ranks must call it.

        On an open network it returns only the signal of this node's first rank.
        """
        if isinstance(self._network, OpenNetwork):  # Only this node stops; the others go on.
            return self._network.on_first_rank("polling", lambda: max(self.received, default=0))
        self._steps_left -= 1
        if self._steps_left:
            return 0
        own = [max(self.received, default=0), time.monotonic() - self._polled_at]
        news = torch.tensor([own] * len(self._network.nodes), dtype=torch.float64)
        self._network.all_reduce(news, "max")
        received, seconds = news[0].tolist()
        growth = min(_SECONDS_BETWEEN_POLLS / max(seconds, 1e-9), 4)
        self._gap = self._steps_left = max(int(self._gap * growth), 1)
        self._polled_at = time.monotonic()
        return int(received)

    def _note(self, number: int, frame: FrameType | None) -> None:
        is_only_process = len(self._network.nodes) == self._network.size
        if number == signal.SIGINT and self.received and is_only_process:
            raise KeyboardInterrupt
        super()._note(number, frame)


class Due(NamedTuple):
    evaluating: bool = False
    saving: bool = False
    is_last: bool = False
    signal: int = 0
    logging: bool = False


class Milestones:
    """Decides what is due after each step.

    Asynchronous ranks use their mean step count, which may jump past a multiple of an interval.
    """

    def __init__(
        self,
        config: TrainConfig,
        steps: int,
        optimizer: DecentralizedOptimizer,
        network: Communicator,
        stop: StopRequests,
    ) -> None:
        self._optimizer, self._network, self._stop = optimizer, network, stop
        self._steps, self._is_asynchronous = steps, config.asynchronous
        tenth = math.ceil(steps / 10)
        self._intervals = config.run.eval_every or tenth, config.run.save_every or min(tenth, 1000)
        self._last_met, self._round = optimizer.mean_round, optimizer.round
        self._log_every = config.run.log_every

    @contextmanager
    def after_step(self) -> Iterator[Due]:
        """Yield what is due after this step.

        If an evaluation or a checkpoint is due, all ranks are in the block at the same time, so it
        may use collectives. With `network.follows_examples`, nodes synchronize at the last step
        only.
        """
        before, self._round = self._round, self._optimizer.round
        with self._meeting(before) as due:
            yield due._replace(logging=self._round // self._log_every > before // self._log_every)

    @contextmanager
    def _meeting(self, before: int) -> Iterator[Due]:
        optimizer, network = self._optimizer, self._network
        signal = self._stop.after_step() if network.is_open else max(self._stop.received, default=0)
        if network.follows_examples:
            due = self._due(before, signal, optimizer.round)
            with optimizer.synchronized() if due.is_last else nullcontext():
                yield due
        elif not self._is_asynchronous:
            is_last = optimizer.round >= self._steps
            yield self._due(optimizer.round - 1, 0 if is_last else self._stop.after_step())
        elif signal and network.is_open:  # This rank leaves, and the others go on.
            yield Due(saving=True, signal=signal)
        elif not (any(self._due(self._last_met, signal)) or optimizer.is_awaited):
            yield Due()
        else:
            with optimizer.synchronized():
                news = torch.tensor([[self._last_met, signal]] * len(network.nodes), device="cpu")
                network.all_reduce(news, "max")
                self._last_met = optimizer.mean_round
                yield self._due(*news[0].tolist())

    def _due(self, before: int, signal: int, step: int | None = None) -> Due:
        step = self._optimizer.mean_round if step is None else step
        evaluating, saving = (step // every > before // every for every in self._intervals)
        if step >= self._steps:
            return Due(evaluating=True, is_last=True)
        return Due(evaluating, saving or bool(signal), False, signal)
