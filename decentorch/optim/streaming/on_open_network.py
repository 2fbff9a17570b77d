"""Streams on an open network, where machines of one or more ranks come and go."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict
from typing import Any

from decentorch.comm.open import OpenNetwork
from decentorch.errors import UsageError
from decentorch.optim.saving import equal_state
from decentorch.optim.streaming.batches import FirstBatches
from decentorch.optim.streaming.runtime import StreamRuntime
from decentorch.runtime.base import whole_steps
from decentorch.streams.collectives import Collectives
from decentorch.streams.engine import Engine
from decentorch.streams.link import Link
from decentorch.streams.own_data import OwnData


class OpenStreams(StreamRuntime):
    """The runtime of an asynchronous `SparseRelay` on an `OpenNetwork`.

    The machine's first rank runs the engine, and broadcasts the step counts and statistics.
    """

    communicator: OpenNetwork

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._machine = self.communicator.machine
        # The run's step with this machine's unsent work, and whether others wait for it.
        self._own_step, self._is_awaited = 0, False
        self._is_gradient_stale = False

    @property
    def is_awaited(self) -> bool:
        return super().is_awaited if self._machine is None else self._is_awaited

    def enter(self, may_hold_gradient: bool) -> None:
        def join() -> None:
            self._link = network.open_link(Link)
            engine = self._make_engine(share, own_data)
            network.take_part(Collectives(engine, self._link.run))
            try:
                self._run(engine.start(self._run_step))
            except BaseException:
                network.close()
                raise
            self._is_gradient_stale = may_hold_gradient and self._model.has_changed

        if self.has_entered:
            return
        network, loaded = self.communicator, self.step_count
        share, own_data = self._weighting()
        if self._machine is not None and network.shards is None:
            # As under DDP, each rank steps its own copy, so all must start equal.
            self._replica.share_start(self._machine, broadcast=True)
            equal_state.copy_from_first(self._inner, self._machine)
        self._decide("joining the run", join)
        self.has_entered, self.step_count = True, self._run_step
        self._warn_if_set_back(loaded)

    def restarting(self) -> AbstractContextManager[None]:
        """Return an empty context: the nodes find each other again at their next steps."""
        return nullcontext()

    def lay_out_again(self) -> None:
        raise UsageError(
            "An asynchronous run on an open network cannot freeze or unfreeze parameters. "
            "Do that before wrapping."
        )

    def leave(self) -> None:
        """Release the connections. This is no collective, so a garbage collection may call it."""
        if self.communicator.is_first_in_node:
            self.communicator.close()

    def _weighting(self) -> tuple[float | None, OwnData | None]:
        """Return the `share` and `own_data` of the engine's `Rules`."""
        return None, None

    def _step_engine(self, skips: bool = False) -> bool:
        is_stale, self._is_gradient_stale = self._is_gradient_stale, False
        return super()._step_engine(skips or is_stale)

    def _finish(self) -> None:
        def send_the_rest(sends_drift: bool) -> None:
            assert self._engine is not None
            if sends_drift and self._loaded is None:
                self._run(self._engine.send_the_rest())

        if self._machine is None or self._machine.can_meet:
            self._between_steps("closing the optimizer", send_the_rest)

    def _on_first_rank(self, activity: str, work: Callable[[], object]) -> None:
        def work_and_report() -> tuple[int, int, bool, dict[str, Any]]:
            work()
            self._note_progress()
            engine, stats = self._engine, asdict(self.stats) if self._machine else {}
            assert engine is not None
            return self._run_step, whole_steps(engine.own_step), engine.is_awaited(), stats

        try:
            report = self.communicator.on_first_rank(activity, work_and_report)
        except KeyboardInterrupt:  # A packet may be half added, so rejoin at the next step.
            self._loaded = self._run_step if self.has_entered else self._loaded
            raise
        self._run_step, self._own_step, self._is_awaited, stats = report
        vars(self.stats).update(stats)


class InvitedStreams(OpenStreams):
    """The runtime of `dt.auto` with an invitation.

    Updates are weighted by their examples, and the step count is the run's step. Each machine
    evaluates and saves while the others keep training.

    Attributes:
        on_step: Called with the engine after each step, on the first rank.
        first_batches: Set if the user's own loop, not a framework, splits the data and ends the
            training. It notices machines that draw the same batches.
    """

    first_batches: FirstBatches | None = None
    _takes_schedules = _has_taken_model = False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.on_step: Callable[[Engine], None] = lambda _: None

    @property
    def came_late(self) -> bool:
        """Whether this machine joined a run that was already training. All its ranks must ask."""
        engine = self._engine
        return self.communicator.on_first_rank(
            "joining", lambda: bool(engine and engine.member.came_late)
        )

    def is_on_its_own(self) -> bool:
        return not (self.has_entered and self._is_synchronized)

    def note_model_taken(self) -> None:
        self._has_taken_model = True
        if self.first_batches is not None:  # The model may be about to be saved or copied.
            self.first_batches.close()
        if self._engine is not None and self.is_on_its_own():
            status = self._engine.node.status
            # Right after a meeting, all nodes have the same model.
            status.has_taken_model = status.meeting != "done"
            self._engine.watch.name_early_leavers()

    def leave(self) -> None:
        if self.first_batches is not None:
            self.first_batches.close()
        super().leave()
        has_taken_model, self._has_taken_model = self._has_taken_model, False
        if has_taken_model and self.first_batches is not None and not self.has_entered:
            warnings.warn(
                "This machine leaves without having taken a step, so the model that it has seen in "
                "opt.averaged is not the run's. To get that one, end the script with "
                "`with opt.synchronized(), opt.averaged(model):`.",
                stacklevel=1,
            )

    def _weighting(self) -> tuple[float | None, OwnData | None]:
        counts = self.communicator.count_examples()
        if not self.communicator.has_own_data:
            return counts.share, None
        return counts.share, OwnData(counts.size, counts.stride, 1 / counts.passes)

    def _step_engine(self, skips: bool = False) -> bool:
        assert self._engine is not None
        if self.first_batches is not None:
            self.first_batches.note_step(self._replica)
            self._engine.node.status.batches = self.first_batches.digests
        if has_stepped := super()._step_engine(skips):
            self.on_step(self._engine)
        return has_stepped

    def _count_step(self) -> None:
        """Do nothing: the step count follows the run's step, in `_on_first_rank`."""

    def _on_first_rank(self, activity: str, work: Callable[[], object]) -> None:
        super()._on_first_rank(activity, work)
        self.step_count = max(self.step_count, self._own_step)
