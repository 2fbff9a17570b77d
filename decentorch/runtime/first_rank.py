"""The runtime for a machine with several ranks, whose first rank communicates for all of them."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from typing import Any, TypeVar

from decentorch import _exits
from decentorch.comm.open import OpenNetwork
from decentorch.errors import UsageError
from decentorch.mixing.flat import Flat
from decentorch.runtime.base import Replica, Runtime

_Result = TypeVar("_Result")
_SAME_PARAMETERS = (
    "A machine with several ranks cannot freeze or unfreeze parameters during a run. Do that "
    "before wrapping, and alike on all machines."
)


class MachineModel(ABC):
    """A model that spans a machine's ranks. All of them must call its methods.

    Attributes:
        whole: On the first rank, the replica that its runtime works on.
    """

    whole: Replica

    @abstractmethod
    def share(self, is_start: bool = False) -> None:
        """Bring the ranks up to date with `whole`."""

    @abstractmethod
    def part_of(self, model: Flat | None) -> Flat:
        """Return this rank's part of `model`, a whole model that the first rank holds."""


class MachineRuntime(Runtime):
    """Runs `first` on the first rank and broadcasts the results. All ranks must make each call."""

    def __init__(self, first: Runtime, model_of: Callable[[Any], MachineModel]) -> None:
        super().__init__(first.algorithm, first.options, first.communicator, first.topology, "")
        self._model_of = model_of
        assert isinstance(self.communicator, OpenNetwork)
        self._network, self._first, self.stats = self.communicator, first, first.stats
        self.is_asynchronous = first.is_asynchronous
        self._run_step, self._is_awaited = 0, False
        # The `is_load` of the writes since the last step, or None if there were none.
        self._is_load: bool | None = None

    @property
    def topology_description(self) -> str:
        return self._first.topology_description

    @property
    def run_step(self) -> int:
        return self._run_step

    @property
    def is_awaited(self) -> bool:
        return self._is_awaited

    @property
    def gamma(self) -> float:
        return self._first.gamma

    def start(self, replica: Replica) -> None:
        self._model = self._model_of(replica)
        self._replica, self._slots = replica, replica.slots()
        self._decide("joining the run", lambda: self._first.start(self._model.whole))

    def enter(self, may_hold_gradient: bool) -> None:
        if not self.has_entered:
            self._decide("joining the run", lambda: self._first.enter(may_hold_gradient))
            self._model.share(is_start=True)
            self.has_entered = True

    def prepare(self) -> None:
        if self._network.is_first_in_node:
            self._first.prepare()

    def note_write(self, *, is_load: bool = False) -> None:
        self._is_load = is_load or bool(self._is_load)

    def step(self) -> None:
        def step() -> bool:
            if is_load is not None:
                self._first.note_write(is_load=is_load)
            self._first.step()
            return self.is_asynchronous or self._replica.slots() == self._slots

        is_load, self._is_load = self._is_load, None
        if not self._decide("taking a step", step):
            raise UsageError(_SAME_PARAMETERS)
        self._model.share()

    def restart(self, step_count: int) -> None:
        self._decide("restarting the exchange", lambda: self._first.restart(step_count))

    def lay_out_again(self) -> None:
        raise UsageError(_SAME_PARAMETERS)

    @contextmanager
    def synchronized(self) -> Iterator[None]:
        if not self.is_asynchronous:
            yield
            return
        with ExitStack() as stack:
            self._decide("waiting", lambda: stack.enter_context(self._first.synchronized()))
            self._model.share()
            yield

    def with_whole_model(self, find: Callable[[Flat], Flat | None], own: Flat) -> Flat | None:
        found: list[Flat | None] = [None]

        def look() -> bool:
            found[0] = find(self._model.whole.read())
            return found[0] is not None

        return self._model.part_of(found[0]) if self._decide("averaging", look) else None

    def is_on_its_own(self) -> bool:
        return self._decide("averaging", self._first.is_on_its_own)

    def common_model(self) -> Flat | None:
        return self._first.common_model()

    def accept_write(self) -> None:
        self._decide("averaging", self._first.accept_write)

    def free_scratch(self) -> None:
        if self._network.is_first_in_node:
            self._first.free_scratch()

    def drain(self) -> None:
        """Do nothing: one rank may call it alone, while the others wait under NCCL's watchdog."""

    def drop_exchange(self, replica: Replica) -> None:
        self._first.drop_exchange(replica)
        del self._model, self._replica

    def close(self) -> None:
        """Close on the first rank, which may still have to send, while the other ranks wait."""
        machine = self._network.machine
        if machine and machine.can_meet and not _exits.is_failure(sys.exception()):
            machine.decide("closing the optimizer", self._first.close)
        elif self._network.is_first_in_node:
            self._first.close()

    def _decide(self, activity: str, work: Callable[[], _Result]) -> _Result:
        """Run `work` on the first rank, and broadcast its result, the step count and the stats."""
        first = self._first

        def work_and_report() -> tuple[_Result, int, int, bool, dict[str, Any]]:
            first.step_count = self.step_count
            return work(), first.step_count, first.run_step, first.is_awaited, asdict(first.stats)

        report = self._network.on_first_rank(activity, work_and_report)
        result, self.step_count, self._run_step, self._is_awaited, stats = report
        if not self._network.is_first_in_node:
            vars(self.stats).update(stats)
        return result
