"""This process's model and inner optimizer, in the flat form that algorithms and runtimes use."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from decentorch import _torch
from decentorch.algorithms.base import LocalStep, Report
from decentorch.comm import Communicator, Stats
from decentorch.comm.open.handover import Snapshot
from decentorch.errors import UsageError
from decentorch.mixing.flat import Flat, Scale, beside, is_one
from decentorch.mixing.slots import Slot
from decentorch.optim.model import gradients
from decentorch.optim.model.inner import (
    is_adaptive,
    is_foreign,
    momentum_of,
    own_gradients_error,
    second_gradient_error,
    sets_own_gradients,
    takes_two_passes,
)
from decentorch.optim.model.layout import Layout
from decentorch.optim.model.untrained import Untrained
from decentorch.optim.saving import equal_state, snapshots
from decentorch.optim.step.closures import Closure, call_without_trace
from decentorch.optim.step.guard import Guard
from decentorch.optim.step.local_steps import LocalSteps
from decentorch.optim.step.samples import Samples
from decentorch.runtime import Replica
from decentorch.topology.links import Mask


class TorchReplica(Replica):
    """The `Replica` of a torch model and its inner optimizer.

    A step calls `begin_step`, `evaluate`, `inspect`, the algorithm's methods, and `end_step`.
    """

    def __init__(
        self,
        inner: Optimizer,
        communicator: Communicator,
        stats: Stats,
        max_grad_norm: float | None,
        full_closure: Closure | None,
        holds_frozen: bool,
        untrained: Untrained | None = None,
    ) -> None:
        self.untrained = untrained or Untrained(None, inner, communicator)
        self.inner, self._communicator, self._stats = inner, communicator, stats
        self.max_grad_norm, self._full_closure = max_grad_norm, full_closure
        self.layout = Layout(inner, communicator, holds_frozen, stats)
        # torch's own optimizers only call the closure before updating, as the wrapper already has.
        arguments = inspect.signature(inner.step).parameters if is_foreign(inner) else ()
        self._takes_closure = "closure" in arguments
        self._loss: Any = None
        self._buffers: dict[str, Flat] = {}
        self._guard = Guard(inner, self.layout.flat, communicator, stats, self.layout.flat.values)
        self.begin_step(None)

    def begin_step(self, closure: Closure | None, has_batch: bool = True) -> None:
        self._closure, self._loss, self.has_batch = closure, None, has_batch
        self._guard.skipping, self._has_evaluated = None, True
        self._unused: Sequence[int] | None = None

    def evaluate(self) -> None:
        """Call the closure, if any, to compute the gradients, unless SAM's first pass has run."""
        has_first_pass = takes_two_passes(self.inner) and gradients.of(self.layout.flat)
        self._has_evaluated = not has_first_pass
        if self._closure is not None and not has_first_pass:
            with torch.enable_grad():
                self._loss = self._closure()

    def inspect(self, found_inf: Tensor | None, absent: Tensor | None) -> bool:
        """Check the gradients. Returns whether the parameters were written to since `end_step`."""
        self.read()
        self._share_gradients(found_inf)
        self._guard.skip(absent)
        self.was_written = self._guard.inspect(found_inf, self._guard.skipping)
        return self.was_written

    def end_step(self) -> Any:
        """Finish the step, and return the closure's loss."""
        self.layout.flat.note()
        if self.skipping is not None and not self._has_evaluated:
            self.inner.zero_grad()  # Or SAM's next step would mistake these for its first pass.
        loss, self._closure, self._loss = self._loss, None, None
        return loss

    def settle(self) -> None:
        self._guard.settle()

    # Called by the algorithm.

    @property
    def skipping(self) -> Tensor | None:  # type: ignore[override]
        return self._guard.skipping

    @property
    def momentum(self) -> float:
        return momentum_of(self.inner)

    @property
    def is_adaptive(self) -> bool:
        return is_adaptive(self.inner)

    @property
    def has_lr(self) -> bool:  # type: ignore[override]
        return all(group.get("lr") is not None for group in self.inner.param_groups)

    @property
    def sets_own_gradients(self) -> bool:  # type: ignore[override]
        return sets_own_gradients(self.inner)

    def rest(self, nodes: Tensor | None) -> None:
        self._guard.skip(nodes)

    def rest_only(self, nodes: Tensor) -> None:
        self._guard.skipping = None
        self._guard.skip(nodes)

    def not_finite(self, value: Flat) -> Tensor | None:
        return self._guard.not_finite(value)

    def skip_as_faulty(self, nodes: Tensor | None, what: str) -> None:
        self._guard.skip_as_faulty(nodes, what)

    def gradient(
        self, at: Flat | None = None, *, full: bool = False, out: Flat | None = None
    ) -> Flat:
        if self.sets_own_gradients and not self._communicator.is_alone:
            raise own_gradients_error(self.inner)
        flat, skipping = self.layout.flat, self.skipping if at is None else None
        with nullcontext() if at is None else self._evaluated_at(at, full):
            if out is not None and skipping is None:
                return gradients.gather(flat, out)
            gathered = gradients.gather(flat, self._buffer("gradient")).fill_rows_(skipping, 0)
        if out is not None and skipping is not None:
            out.copy_rows_(gathered, ~skipping)
        return out or gathered

    def sample(self, values: Flat) -> Tensor:
        return self._samples.of(values)

    def sample_gradient(self) -> Tensor:
        """Return a sample of the gradient, or zeros under a differentially private optimizer.

        Statistics of the sample are sent to peers, so they must not reveal its raw gradient.
        """
        sample = self._samples.of_gradient()
        return sample.zero_() if self.sets_own_gradients else sample

    def has_gradient(self) -> list[bool]:
        return [each.grad is not None for each in self.layout.flat.parameters]

    def leave_alone(self, slots: Sequence[int]) -> None:
        self._unused = slots

    def average_state(self, communicator: Communicator) -> None:
        self._stats.other_bytes += equal_state.average(self.inner, communicator)

    def hold(self, direction: Flat) -> Flat:
        return self._buffer("gradient").copy_(direction)

    def descend(
        self,
        direction: Flat | None = None,
        scale: Scale = 1,
        *,
        gain: Scale = 1,
        consume: bool = False,
    ) -> None:
        flat, guard, skipping = self.layout.flat, self._guard, self.skipping
        if skipping is not None and skipping.all():
            _torch.mark_stepped(self.inner)
            return
        is_scaled = not is_one(scale)
        before = guard.before_update(needs_copy=is_scaled or skipping is not None)
        with self.timing_update():
            if direction is None and skipping is None:
                self._step_inner(is_substituted=False)
            else:
                with (
                    self._showing(direction, gain, consume),
                    self._keeping_rows_of(skipping, before),
                ):
                    self._step_inner(is_substituted=direction is not None)
            flat.read()
            if before is not None and is_scaled:
                flat.values.stretch_from_(before, scale)
            guard.check_update()

    def descend_apart(self, step: LocalStep) -> Report:
        """Step the inner optimizer with the settings in `step`, and report on its update."""
        flat, skipping = self.layout.flat, self.skipping
        steps = np.ones((len(self._communicator.nodes), 1))
        steps -= 0 if skipping is None else skipping.numpy()[:, None]
        before, (decay, lr) = self.sample(flat.values), self._local_steps.decay_and_lr()
        if not steps.any():
            _torch.mark_stepped(self.inner)
        else:
            kept = None if skipping is None else flat.values.clone()
            with (
                self.timing_update(),
                self._local_steps.corrected(step.offsets),
                self._local_steps.settings(step),
                self._keeping_rows_of(skipping, kept),
            ):
                self._step_inner(is_substituted=False)
        update = self.sample(flat.read()) - before
        return Report(steps, decay * steps, lr, update)

    # Called by the runtime.

    def read(self) -> Flat:
        return self.layout.flat.read()

    def slots(self) -> list[Slot]:
        return self.layout.flat.slots()

    def write_back(self) -> None:
        self.layout.flat.write_back()

    def change_between_steps(self, change: Callable[[Flat], None]) -> None:
        flat = self.layout.flat
        if not flat.have_changed():
            was_touched = flat.were_touched()
            change(flat.read())
            flat.write_back()
            flat.note(keep_touched=was_touched)

    def agree_on_layout(self, communicator: Communicator, present: Mask) -> None:
        self.layout.agree(communicator, present)

    def written_entries(self) -> list[list[slice]]:
        return self.layout.flat.changed_spans()

    def share_start(self, communicator: Communicator, broadcast: bool) -> None:
        self.layout.share_start(communicator, broadcast)

    def begin_exchange(self, recent: Flat | None) -> None:
        old, flat = self._guard, self.layout.flat
        old.settle()
        self._guard = Guard(self.inner, flat, self._communicator, self._stats, recent)
        self._guard.skip(old.skipping)
        self._buffers.clear()
        self._local_steps = LocalSteps(self.inner, flat)
        vars(self).pop("_samples", None)
        flat.note()

    def snapshot(self) -> Snapshot:
        return snapshots.take(self.inner, self.layout.flat.parameters, self._others())

    def restore(self, snapshot: Snapshot) -> None:
        snapshots.restore(self.inner, snapshot, self._others())
        self.read()
        self.layout.flat.note()

    def most_snapshot_bytes(self) -> int:
        return snapshots.most_bytes(self.inner, self._others())

    def schedules(self) -> dict[str, Any]:
        return snapshots.schedules(self.inner)

    def follow_schedules(self, theirs: dict[str, Any]) -> None:
        snapshots.follow_schedules(self.inner, theirs)

    @cached_property
    def _samples(self) -> Samples:
        return Samples(self.layout.flat)

    def _others(self) -> dict[str, Tensor]:
        return self.untrained.for_joiners()

    def _buffer(self, purpose: str) -> Flat:
        if purpose not in self._buffers:
            self._buffers[purpose] = self.layout.flat.values.zeros_like()
        return self._buffers[purpose]

    def _share_gradients(self, found_inf: Tensor | None = None) -> None:
        if self._communicator.within is not None and self.sets_own_gradients:
            raise own_gradients_error(self.inner)
        if self._communicator.shares_gradients:
            shared = self._buffer("shared gradient")
            gradients.share(self.layout.flat, shared, self._communicator, found_inf)

    def _step_inner(self, is_substituted: bool) -> None:
        flat = self.layout.flat
        flat.write_back()
        gradients.clip(flat, self.max_grad_norm, self._communicator.shards)
        if self._closure is None or not self._takes_closure:
            self.inner.step()
            return
        closure, seen = self._closure, self._has_evaluated and gradients.identity(flat)
        flat.note()

        def again() -> Any:
            """Return the cached loss, or rerun the closure if parameters or gradients changed.

            Most optimizers call it before changing anything. SAM perturbs the parameters first.
            """
            is_new = seen != gradients.identity(flat) or flat.have_changed()
            if not any(self._communicator.on_any_shard(is_new)):
                return self._loss
            if is_substituted:
                raise second_gradient_error(self.inner)
            with torch.enable_grad():
                loss = closure()
            with torch.no_grad():
                self._share_gradients()
                gradients.clip(flat, self.max_grad_norm, self._communicator.shards)
            return loss

        loss = self.inner.step(closure=again)
        self._loss = self._loss if self._has_evaluated else loss

    def _showing(
        self, direction: Flat | None, gain: Scale, consume: bool
    ) -> AbstractContextManager[None]:
        """Return a context in which the parameters' gradients are `direction` / `gain`."""
        if direction is None:
            return nullcontext()
        pairs = zip(direction, self.layout.flat.values, strict=True)
        is_usable = consume and all(own.dtype == wanted.dtype for own, wanted in pairs)
        # Copy `direction` unless it may be consumed, since inner optimizers can modify gradients.
        shown = direction if is_usable else self._buffer("gradient")
        if direction is not shown or not is_one(gain):
            shown.copy_(direction, 1 / gain)
        is_alone = self._communicator.is_alone
        return gradients.substituted(self.layout.flat, shown, is_alone, self._unused)

    @contextmanager
    def _keeping_rows_of(self, skipping: Tensor | None, before: Flat | None) -> Iterator[None]:
        """Restore the parameters and optimizer state of the `skipping` nodes on exit.

        Simulated nodes share one inner optimizer, whose step updates all of their rows.
        """
        if skipping is None:
            yield
            return
        rows = skipping.nonzero()[:, 0]
        kept = {key: state[beside(state, rows)] for key, state, _ in self._guard.inner_state()}
        yield
        assert before is not None
        self.layout.flat.read().copy_rows_(before, skipping)
        self.write_back()
        for key, state, fresh in self._guard.inner_state():
            state[beside(state, rows)] = kept[key] if key in kept else fresh[beside(state, rows)]

    @contextmanager
    def _evaluated_at(self, point: Flat, full: bool) -> Iterator[None]:
        """Compute the gradients at `point`. On exit, restore the parameters and clear gradients."""
        flat, closure = self.layout.flat, self._full_closure if full else self._closure
        if closure is None:
            raise UsageError(
                "This algorithm evaluates each batch at two points, so call opt.step(closure), "
                "with one that zeroes the gradients, runs forward and backward, and returns a loss."
            )
        own = self._buffer("parameters").copy_(flat.values)
        try:
            self._move_to(point)
            call_without_trace(closure, flat.values)
            self._share_gradients()
            yield
        finally:
            self._move_to(own)

    def _move_to(self, point: Flat) -> None:
        self.layout.flat.values.copy_(point)
        self.write_back()
        for parameter in self.layout.flat.parameters:
            parameter.grad = None
        # Writing through the flat buffer leaves autocast's copies of the weights stale.
        torch.clear_autocast_cache()
