"""The asynchronous runtime that weights updates, and counts the run's steps, by examples.

Machines never synchronize implicitly: each evaluates and saves while the others keep training.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from decentorch.comm.open import OpenNetwork
from decentorch.comm.open.handover import Snapshot
from decentorch.runtime.asynchronous import AsynchronousRuntime
from decentorch.runtime.base import Replica
from decentorch.runtime.pace import Pace
from decentorch.runtime.shadow import Shadow


class _SharedPace(Pace):
    """Weights each step by `share`, its fraction of a run's step, whatever the machine's speed."""

    share = 1.0

    def forget(self, size: int) -> None:
        super().forget(size)
        self.weight = self._progress_a_step = self.share * size

    def round_after_step(self, round: int) -> int:
        """Return the run's step: `mean_round`, plus this node's progress that it lacks so far."""
        own = (self._in_count + self.steps[0]) * self.share
        return max(round, int(self.mean_round + own + 1e-6))

    def _weigh(self, nodes: range) -> None: ...


class _OwnSchedules(Shadow):
    """A `Shadow` that takes no lr schedule from a peer, since schedules follow the run's step."""

    def catch_up(self) -> None:
        if self.received is not None:
            self.received = Snapshot(self.received.header | {"groups": None}, self.received.tensors)
        super().catch_up()

    def schedules(self) -> dict[str, Any]:
        return {}

    def follow_schedules(self, theirs: dict[str, Any]) -> None: ...


class FollowingRuntime(AsynchronousRuntime):
    """Joins the run in `enter`, and from then on pauses communication only in `synchronized`."""

    _pace: _SharedPace
    _pace_class, _shadow_class = _SharedPace, _OwnSchedules
    _has_just_joined = False

    def start(self, replica: Replica) -> None:
        self._attach(replica)

    def enter(self) -> None:
        if self.has_entered:
            return
        network, own = self.communicator, self.round
        assert isinstance(network, OpenNetwork)
        self._pace.share = network.count_examples().share
        self._pace.forget(network.size)
        self._most_idle_seconds = network.timeout
        self._meet()
        self._has_just_joined = self.round != own
        self._run_in_background()  # Start now: the first step may be far off, or already running.

    @contextmanager
    def synchronized(self) -> Iterator[None]:
        with super().synchronized():
            yield
        if self.has_entered and not (self._is_synchronized or self._is_stopping):
            with self._lock:
                self._run_in_background()

    def is_on_its_own(self) -> bool:
        return not (self.has_entered and self._is_synchronized)

    def _begin_step(self) -> bool:
        has_just_joined, self._has_just_joined = self._has_just_joined, False
        return super()._begin_step() and not has_just_joined

    def _round_after_joining(self) -> int:
        return self.mean_round
