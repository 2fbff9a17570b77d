"""Timing of the steps and the link, all-reduced so that all nodes get the same numbers."""

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace

import torch

from decentorch.algorithms.auto.rule import Measurements, Setting, guessed_step
from decentorch.algorithms.auto.stopwatch import Stopwatch
from decentorch.algorithms.base import Local
from decentorch.comm import Stats
from decentorch.comm.base import all_reduce_bytes
from decentorch.mixing.base import Context
from decentorch.mixing.flat import Flat
from decentorch.mixing.sparse.all_gather import AllGather
from decentorch.mixing.sparse.realignment import checksums
from decentorch.topology.flooding import busiest_load

# A probe's target duration, and its first and largest size in bytes. A shorter probe costs less,
# but fits in a rate limiter's burst and so overestimates the bandwidth.
_PROBE_SECONDS, _FIRST_PROBE, _LARGEST_PROBE = 0.15, 2**16, 2**23
# A probe that is this many times slower than the last is repeated.
_SURPRISE = 1.5
# Until it is timed, a pass of the sparse exchange is estimated as this many model checksums.
_PASSES = 8


class Meter:
    """Measures the steps and the link. All ranks must call its methods, except the contexts.

    Attributes:
        waiting: The share of the time since the last `read` in which even the slowest node waited.
        round_seconds: The mean time of a training step since then, with its communication.
        probe_seconds: The duration of the last probe.
        since_probe: The seconds since the last probe.
    """

    def __init__(self, context: Context, device: torch.device) -> None:
        self._context, self._device = context, device
        self.waiting = self.round_seconds = self.probe_seconds = self.since_probe = 0.0
        # The time between `step()` calls, inside them, in the inner update, and waiting for
        # packets.
        self._between, self._inside, self._updates, self._waits = (
            Stopwatch(device) for _ in range(4)
        )
        self._host_waited, self._is_first = 0.0, True
        # The last step's communication time, and the upper bound on seconds per byte that it gives.
        self._last_exchange, self._most_per_byte = 0.0, math.inf

    def begin(self, last: Measurements, x: Flat) -> Measurements:
        """Return the maximum of all nodes' `last` measurements. Probe the link if a node is new."""
        started = time.perf_counter()
        checksums(x).cpu()
        own = last._replace(work=last.work or _PASSES * (time.perf_counter() - started))
        *known, is_new = self.largest(*own, not last.per_byte)
        return self.probe(Measurements(*known)) if is_new else Measurements(*known)

    @contextmanager
    def timing(self, local: Local) -> Iterator[None]:
        self._between.stop()
        if self._is_first:  # Do not time the first step, which has one-time costs.
            self._is_first = False
            yield
            self._waits.take()
        else:
            stats, local.timing_update = self._context.stats, self._updates.running
            self._host_waited -= stats.wait_seconds
            with self._inside.running():
                yield
            self._host_waited += stats.wait_seconds
        self._between.start()

    def waiting_for_packets(self) -> AbstractContextManager[None]:
        return self._waits.running()

    def read(self, setting: Setting, last: Measurements) -> Measurements:
        """Return `last`, updated with the step times since the previous call.

        It takes their lower quartile, to ignore pauses such as evaluations and memory allocation.
        """
        between, inside, updates = self._between.take(), self._inside.take(), self._updates.take()
        rounds, exchanging = max(len(inside), 1), sum(inside) - sum(updates)
        waited, self._host_waited, waits = self._host_waited, 0.0, self._waits.take()
        if self._device.type == "cuda":  # NCCL does not block the host, so use the GPU's times.
            waited = max(waited, exchanging if setting.budget is None else sum(waits))
        if inside and updates:
            self._last_exchange = max(inside[-1] - updates[-1], 0)
        step, update = (sorted(t or [0])[len(t) // 4] for t in (between, updates))
        work = max(exchanging - waited, 0) / rounds * setting.local_steps / setting.work
        total, elapsed = step * rounds + sum(inside), sum(between) + sum(inside)
        step, update, work, total, elapsed, waited, exchange = self.largest(
            step, update, work, total, elapsed, -waited, self._last_exchange
        )
        self.round_seconds, self.since_probe = total / rounds, self.since_probe + elapsed
        self.waiting = -waited / max(total, 1e-9)
        self._most_per_byte = math.inf
        if setting.budget is None:  # Until the sparse exchange has run, its work is a guess.
            work, self._most_per_byte = last.work, exchange / max(setting.nbytes, 1) or math.inf
        return last._replace(step=step or guessed_step(last), update=update, work=work)

    def probe(self, last: Measurements) -> Measurements:
        """Measure the latency and bandwidth by all-gathering packets of growing size."""
        started, load = time.perf_counter(), busiest_load(self._context.graph)
        self._context.drain()
        latency = min(self.largest(*(self._time(1) for _ in range(3)))[1:])
        wanted = max(_PROBE_SECONDS, 12 * latency)  # TCP takes several round trips to speed up.
        size = wanted / (last.per_byte * load) if last.per_byte else _FIRST_PROBE
        while True:
            size = max(min(size, _LARGEST_PROBE / load), 2**10)
            (seconds,) = self.largest(self._time(int(size)))
            seconds = max(seconds - latency, seconds / 4)
            if seconds >= wanted / 2 or size * load >= _LARGEST_PROBE - 1:
                break
            size *= min(wanted / seconds, 8)
        if seconds > _SURPRISE * last.per_byte * size * load:  # A node may just have been busy.
            (again,) = self.largest(self._time(int(size)))
            seconds = min(seconds, max(again - latency, again / 4))
        per_byte = min(seconds / (size * load), self._most_per_byte)
        # On so fast a link, allocation may dominate the time.
        if size * load >= _LARGEST_PROBE - 1:
            per_byte = min(per_byte, self._all_reduce_seconds_per_byte())
        (self.probe_seconds,), self.since_probe = self.largest(time.perf_counter() - started), 0.0
        return last._replace(latency=latency, per_byte=per_byte)

    def largest(self, *numbers: float) -> list[float]:
        """Return each number's maximum over all ranks."""
        network = self._context.communicator
        rows = torch.tensor([numbers], dtype=torch.float64, device="cpu")
        network.all_reduce(rows, "max")
        if network.shards is not None:
            network.shards.all_reduce(rows, "max")
        return rows[0].tolist()

    @contextmanager
    def reviewing(self) -> Iterator[None]:
        """Exclude the time inside the context from the step times."""
        self._between.stop()
        yield

    def _time(self, size: int) -> float:
        context = replace(self._context, stats=Stats(), opened=[])
        all_gather = AllGather(context, size, self._device)
        started = time.perf_counter()
        all_gather.start(all_gather.own.clone())
        all_gather.finish()
        all_gather.packets[0, :, 0].cpu()  # Synchronize, since NCCL's wait does not block the host.
        self._context.stats.other_bytes += context.stats.bytes_sent
        return time.perf_counter() - started

    def _all_reduce_seconds_per_byte(self) -> float:
        network, times = self._context.communicator, []
        values = torch.zeros(1, _LARGEST_PROBE // 4, dtype=torch.float32, device=self._device)
        for _ in range(3):
            started = time.perf_counter()
            network.all_reduce(values, "sum")
            values[0, 0].cpu()
            times.append(time.perf_counter() - started)
        self._context.stats.other_bytes += 3 * (nbytes := all_reduce_bytes(values, network.size))
        return min(self.largest(*times)) / nbytes
