"""Turning SIGTERM and Ctrl-C on any rank into a stop of all ranks after the same step."""

import signal
import threading
import time
from types import FrameType
from typing import Self

import torch

from decentorch.comm import Communicator
from decentorch.comm.open import OpenNetwork

_SECONDS_BETWEEN_POLLS = 1.0


class StoppedError(Exception):
    """A signal has ended the run, after a checkpoint."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.exit_code = 128 + signal_number


class SignalListener:
    """Inside, SIGTERM and Ctrl-C are only noted in `received`."""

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
    """The ranks poll each other about once a second, in steps that they agree on beforehand."""

    def __init__(self, network: Communicator) -> None:
        self._network = network
        self._gap = self._steps_left = 1
        self._polled_at = time.monotonic()

    def after_step(self) -> int:
        """The signal that some rank has received, or 0. It is the same on all ranks."""
        if isinstance(self._network, OpenNetwork):  # There, a node leaves and the others go on.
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
