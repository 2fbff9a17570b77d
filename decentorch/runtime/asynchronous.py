"""The asynchronous runtime: communication rounds run in the background, and steps do not wait."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from multiprocessing.util import Finalize
from typing import Any

import numpy as np
import torch

from decentorch import _exits
from decentorch.errors import DecentorchError, UsageError
from decentorch.runtime.base import Replica, Runtime, whole_steps
from decentorch.runtime.pace import Counted, ExamplePace, Pace
from decentorch.runtime.paced import resting_nodes
from decentorch.runtime.shadow import Shadow

# The most seconds that a node without a new update delays its neighbors' communication round.
_LONGEST_PAUSE = 1.0


class AsynchronousRuntime(Runtime):
    """Runs a synchronous runtime on a `Shadow` copy of the model, in step with the neighbors.

    On real ranks a thread does that, from the first step until all ranks wait in `synchronized`.
    In the simulator each call of `step` runs one communication round.

    With an invitation the machines are independent: updates are weighted by their examples, and
    each machine evaluates and saves while the others keep training.
    """

    is_asynchronous = True

    def __init__(self, kind: type[Runtime], *arguments: Any) -> None:
        super().__init__(*arguments)
        algorithm, options, network, *rest = arguments
        self._is_independent = network.follows_examples
        self._pace = (ExamplePace if self._is_independent else Pace)(len(network.nodes))
        self._lock = threading.Condition()
        counted = Counted(algorithm, self._pace, self._lock)
        self._background = kind(counted, options, network.in_background(), *rest)
        self._thread: threading.Thread | None = None
        self._error: BaseException | None = None
        self._staleness = self._bytes_counted = 0
        self._is_synchronized = self._is_stopping = self._is_gradient_stale = False
        self._at_exit: Finalize | None = None

    @property
    def topology_description(self) -> str:
        return self._background.topology_description

    @property
    def gamma(self) -> float:
        return self._background.gamma

    @property
    def run_step(self) -> int:
        return whole_steps(self._pace.run_step)

    @property
    def is_awaited(self) -> bool:
        return bool(self._pace.waiting.any())

    def start(self, replica: Replica) -> None:
        self._replica, on_host = replica, not self.communicator.stacked
        self._shadow = Shadow(replica, self._pace, self._lock, on_host, not self._is_independent)

    def enter(self, may_hold_gradient: bool) -> None:
        if self.has_entered:
            return
        network, loaded = self.communicator, self.step_count
        self._pace.begin(network)
        if not network.is_open:
            self._agree_on_parameters()
        self._reset_shadow()
        self._background.step_count = self.run_step
        self._background.start(self._shadow)
        self._catch_up()
        self._count_bytes()
        self.has_entered, self._stepped_at = True, time.monotonic()
        self._is_gradient_stale = may_hold_gradient and self.step_count != loaded
        if not network.stacked:  # Stop at exit before an open network is left, at priority 2.
            _exits.watch()
            self._at_exit = Finalize(None, self._stop_at_exit, exitpriority=3)
        self._warn_if_set_back(loaded)
        self._keep_serving()

    def lay_out_again(self) -> None:
        if self.communicator.is_open:
            raise UsageError(
                "An asynchronous run on an open network cannot freeze or unfreeze parameters. "
                "Do that before wrapping."
            )
        self._agree_on_parameters()
        self._reset_shadow()
        self._background.restart(self._background.step_count)

    def restart(self, step_count: int) -> None:
        if not self.has_entered:
            self.step_count = self.exchange_start = self._pace.run_step = step_count
            return
        counts = torch.full(
            (len(self.communicator.nodes), 1), step_count, dtype=torch.float64, device="cpu"
        )
        self.step_count = self.exchange_start = step_count
        self._pace.run_step = float(self.communicator.mean(counts))
        self._reset_shadow()
        self._background.restart(self.run_step)

    def prepare(self) -> None:
        if self._is_synchronized:
            raise UsageError("Cannot step inside opt.synchronized(), where the rounds have paused.")
        self._replica.rest(resting_nodes(self.communicator, self.step_count))

    def step(self) -> None:
        resting, shadow, pace = (
            resting_nodes(self.communicator, self.step_count),
            self._shadow,
            self._pace,
        )
        with self._lock:
            if not self._begin_step():
                return
            self._run_in_background()
        with shadow.stepping:  # The communication rounds continue meanwhile.
            shadow.step_real()
        with self._lock:
            pace.steps += 1 if resting is None else ~resting.numpy()
            self.step_count = pace.count_after_step(self.step_count)
            self._staleness, self._stepped_at = self._staleness + 1, time.monotonic()
            if self._staleness > self.options.max_staleness:
                self._wait(lambda: shadow.is_ready)
            if shadow.is_ready and shadow.received is None:
                shadow.exchange(self._replica.read(), resting)
                self._staleness, self.stats.exchanges = 0, self.stats.exchanges + 1
            self._replica.write_back()
            self._lock.notify_all()
        if self.communicator.stacked:
            self._round()
        self._count_bytes()

    @contextmanager
    def synchronized(self) -> Iterator[None]:
        outer = self._is_synchronized
        if self.has_entered and not (outer or self._is_stopping or self.communicator.stacked):
            with self._lock:
                self._pace.is_waiting = True
                self._run_in_background()
                self._lock.notify_all()
                try:
                    self._wait(lambda: self._thread is None)
                finally:
                    self._pace.is_waiting = False
                # Take the latest mixed model, since a stale one would hold the mean model back.
                if not self._catch_up() and self._shadow.is_ready:
                    self._replica.change_between_steps(partial(self._shadow.exchange, resting=None))
            self._count_bytes()
        self._is_synchronized = True
        try:
            yield
        finally:
            self._is_synchronized = outer
        if self.has_entered:
            self._keep_serving()

    def is_on_its_own(self) -> bool:
        return self._is_independent and not (self.has_entered and self._is_synchronized)

    def note_write(self, *, is_load: bool = False) -> None:
        if self._counts_as_load(is_load):
            with self._lock:
                self._shadow.load(self._replica.read())

    def free_scratch(self) -> None:
        self._background.free_scratch()

    def accept_write(self) -> None:
        self._shadow.accept(self._replica.read())

    def drain(self) -> None:
        if self._thread is None:
            self._background.drain()

    def close(self) -> None:
        """Stop communicating. On a process group, first forward messages until all ranks finish.

        A rank that has failed stops at once.
        """
        if self._at_exit is not None:
            self._at_exit.cancel()
        error = sys.exception()  # Set if this is called in a `finally` while an error propagates.
        has_failed = _exits.is_failure(error) and not isinstance(error, StopIteration)
        with nullcontext() if self.communicator.is_open or has_failed else self.synchronized():
            self._stop()
        self._background.close()

    def drop_exchange(self, replica: Replica) -> None:
        super().drop_exchange(replica)
        self._background.drop_exchange(replica)
        self.start(replica)

    def _agree_on_parameters(self) -> None:
        self._replica.agree_on_layout(self.communicator, self.topology.presence(0))
        self._replica.share_start(self.communicator, self.options.broadcast_init)

    def _reset_shadow(self) -> None:
        self._staleness = 0
        self._replica.begin_exchange(self._shadow.reset())

    def _begin_step(self) -> bool:
        """Load any received snapshot, and return whether the step's gradient is still valid."""
        is_stale, self._is_gradient_stale = self._is_gradient_stale, False
        self._raise_error()
        return not (self._catch_up() or is_stale)

    def _keep_serving(self) -> None:
        """Run the rounds now if the others do not wait for this node's next step."""
        if self._is_independent and not (self._is_synchronized or self._is_stopping):
            with self._lock:
                self._run_in_background()

    def _catch_up(self) -> bool:
        if self._shadow.received is None:
            return False
        self._shadow.catch_up()
        self.step_count = self._pace.count_after_joining(self.step_count)
        return True

    def _count_bytes(self) -> None:
        own, theirs = self.stats, self._background.stats
        own.warmup_rounds, own.warmup_bytes = theirs.warmup_rounds, theirs.warmup_bytes
        own.other_bytes, theirs.other_bytes = own.other_bytes + theirs.other_bytes, 0
        sent = theirs.bytes_sent
        own.bytes_sent, self._bytes_counted = own.bytes_sent + sent - self._bytes_counted, sent

    def _wait(self, is_done: Callable[[], bool]) -> None:
        """Block until `is_done()`, without a timeout: communication rounds have their own."""
        started = time.perf_counter()
        self._lock.wait_for(lambda: is_done() or self._error is not None)
        self.stats.wait_seconds += time.perf_counter() - started
        self._raise_error()

    def _raise_error(self) -> None:
        if self._error is not None:
            raise self._error

    def _run_in_background(self) -> None:
        if self._thread is None and self._error is None and not self.communicator.stacked:
            self._pace.waiting = np.zeros(1, dtype=bool)
            self._thread = threading.Thread(target=self._run, name="decentorch-rounds", daemon=True)
            self._thread.start()

    def _run(self) -> None:
        try:
            while not (self._is_stopping or self._pace.waiting.all()):
                started = time.monotonic()
                self._round()
                self._pause(started)
        except BaseException as error:
            self._error = error
        with self._lock:
            self._thread, self._pace.waiting = None, np.zeros(1, dtype=bool)
            self._lock.notify_all()

    def _round(self) -> None:
        with self._lock:
            is_loaded = self._shadow.take_load()
        if is_loaded:
            self._background.note_write(is_load=True)
        self._background.step()

    def _pause(self, started: float) -> None:
        """Wait for a local update before the next communication round.

        The wait lasts at most one step of the fastest node, which needs this node's messages.
        """
        pace = self._pace
        with self._lock:
            is_late = time.monotonic() - self._stepped_at >= pace.most_idle_seconds
            is_stuck, pace.is_idle = pace.is_idle and pace.waiting.any() and is_late, False
            pause = min(pace.step_seconds, _LONGEST_PAUSE) - (time.monotonic() - started)
            self._lock.wait_for(
                lambda: (
                    pace.is_waiting
                    or self._is_stopping
                    or (pace.steps.any() if is_stuck else self._shadow.has_update)
                ),
                # If others wait and no node steps, block, so that they time out if this lasts.
                None if is_stuck else max(pause, 0),
            )

    def _stop(self) -> None:
        with self._lock:
            self._is_stopping = True
            self._lock.notify_all()
            self._lock.wait_for(lambda: self._thread is None)

    def _stop_at_exit(self) -> None:
        with suppress(DecentorchError):
            if not _exits.is_failure(_exits.error_at_exit()):
                self.close()
        self._stop()
