"""Timing work on a device without waiting for it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


class Stopwatch:
    """A timer that uses CUDA events on a GPU, because the host only queues the work.

    By the host's clock, the time of a kernel or of an NCCL message would count for whichever later
    call waits for it.
    """

    def __init__(self, device: torch.device) -> None:
        self._device, self._spans = device, list[tuple[Any, Any]]()
        self._started: Any = None

    def start(self) -> None:
        self._started = self._now()

    def stop(self) -> None:
        """End the current span, if one was started."""
        if self._started is not None:
            self._spans.append((self._started, self._now()))
        self._started = None

    @contextmanager
    def running(self) -> Iterator[None]:
        self.start()
        yield
        self.stop()

    def take(self) -> list[float]:
        """Return the seconds of each span since the last call. On a GPU, wait for the last span."""
        spans, self._spans = self._spans, []
        if self._device.type != "cuda":
            return [end - start for start, end in spans]
        for _, end in spans[-1:]:
            end.synchronize()
        return [start.elapsed_time(end) / 1000 for start, end in spans]

    def _now(self) -> Any:
        if self._device.type != "cuda":
            return time.perf_counter()
        (event := torch.cuda.Event(enable_timing=True)).record(
            torch.cuda.current_stream(self._device)
        )
        return event
