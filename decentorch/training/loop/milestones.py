"""The steps after which all ranks evaluate, save or stop together."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import torch

from decentorch.comm import Communicator
from decentorch.optim import DecentralizedOptimizer
from decentorch.training.loop.stopping import StopRequests
from decentorch.training.options.config import TrainConfig


class Due(NamedTuple):
    evaluating: bool = False
    saving: bool = False
    is_last: bool = False
    signal: int = 0
    logging: bool = False


class Milestones:
    """Asynchronous ranks go by their mean number of steps, which may pass over a milestone."""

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
        """If anything is due, all ranks are inside together, unless they follow examples."""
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
