"""Asynchronous rounds in which a machine's say, and the run's step, follow its examples.

The machines then never meet by themselves: each evaluates and saves while the others train on.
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
    """A step is `share` of one of the run's steps, and has that much say, however fast it is."""

    share = 1.0

    def forget(self, size: int) -> None:
        super().forget(size)
        self.weight = self._progress_a_step = self.share * size

    def round_after_step(self, round: int) -> int:
        """`mean_round`, and what this node has done that it does not have yet."""
        own = (self._in_count + self.steps[0]) * self.share
        return max(round, int(self.mean_round + own + 1e-6))

    def _weigh(self, nodes: range) -> None: ...


class _OwnSchedules(Shadow):
    """Each machine's lr schedule follows the run's progress, so it takes none from a peer."""

    def catch_up(self) -> None:
        if self.received is not None:
            self.received = Snapshot(self.received.header | {"groups": None}, self.received.tensors)
        super().catch_up()

    def schedules(self) -> dict[str, Any]:
        return {}

    def follow_schedules(self, theirs: dict[str, Any]) -> None: ...


class FollowingRuntime(AsynchronousRuntime):
    """It meets the others in `enter`, and from then on its rounds pause only in `synchronized`."""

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
        self._run_in_background()  # The first step may be a long way off, or under way.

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
