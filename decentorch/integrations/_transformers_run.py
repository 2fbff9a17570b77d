"""Letting the `Trainer`'s steps, epochs and schedule follow the run of an invitation."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import transformers
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau
from transformers.trainer import TRAINER_STATE_NAME
from transformers.trainer_utils import has_length

from decentorch.integrations._node import Node
from decentorch.integrations._run import Run, replacing, warn_of_stream


def latest_checkpoint(folder: str) -> Path | None:
    """The latest that is whole, since a machine may have been killed while it saved."""
    found = (each.parent for each in Path(folder).glob(f"checkpoint-*/{TRAINER_STATE_NAME}"))
    steps = {int(step): each for each in found if (step := each.name.partition("-")[2]).isdigit()}
    return steps[max(steps)] if steps else None


class Follower:
    """For one training. Callbacks get `on_step_end` once for each of the run's steps."""

    def __init__(self, trainer: Any, undo: ExitStack) -> None:
        self._trainer, self._undo, handler = trainer, undo, trainer.callback_handler
        self._logged_at = 0
        self._original: dict[str, Any] = {}
        for owner, names in (
            (trainer, ["set_initial_training_values", "_init_training_state"]),
            (trainer, ["_maybe_log_save_evaluate"]),
            (handler, ["on_train_begin", "on_step_end"]),
        ):
            for name in names:
                self._original[name] = getattr(owner, name)
                undo.enter_context(replacing(owner, name, getattr(self, name)))

    def set_initial_training_values(self, args: Any, loader: Any) -> tuple[Any, ...]:
        values = self._original["set_initial_training_values"](args, loader)
        epochs, own_steps, examples, samples, batch, batches, steps = values
        share = self._run.count_examples(batch)
        if not self._run.share_data(loader):
            warn_of_stream()
        if has_length(loader):
            epoch_steps = self._run.measure_epoch(own_steps, getattr(loader, "dataset", None))
            if args.max_steps > 0:
                epochs, samples = math.ceil(steps / epoch_steps), round(samples / share)
            else:
                steps = math.ceil(args.num_train_epochs * epoch_steps)
        return epochs, own_steps, examples, samples, batch, batches, steps

    def _init_training_state(self, *args: Any, **kwargs: Any) -> tuple[int, int]:
        """No batches are skipped: the loader's order starts where the run is."""
        self._original["_init_training_state"](*args, **kwargs)
        return self._trainer.state.global_step // (self._run.epoch_steps or 2**62), 0

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> Any:
        trainer, run = self._trainer, self._run
        self._node.join_run(state.global_step)
        self._scheduler = trainer.lr_scheduler
        if not isinstance(self._scheduler, ReduceLROnPlateau | transformers.GreedyLR):
            self._undo.enter_context(replacing(trainer, "lr_scheduler", _Held(self._scheduler)))
        for _ in run.new_steps(state.max_steps - 1):
            self._step_scheduler()
        state.global_step = trainer._globalstep_last_logged = run.step  # noqa: SLF001
        trainer._initial_global_step = run.step  # noqa: SLF001
        return self._original["on_train_begin"](args, state, control, **kwargs)

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> Any:
        run, epoch = self._run, math.ceil(state.epoch - 1e-9) - 1
        for step in run.new_steps(state.max_steps):
            self._step_scheduler()
            self._move(state, step)
            control = self._original["on_step_end"](args, state, control, **kwargs)
        self._move(state, run.step)
        control.should_epoch_stop |= run.is_past(epoch)
        control.should_training_stop |= run.step >= state.max_steps
        return control

    def _maybe_log_save_evaluate(self, loss: Any, *args: Any, **kwargs: Any) -> None:
        """The `Trainer` divides the sum of its losses by the run's steps."""
        trainer, run = self._trainer, self._run
        steps = trainer.state.global_step - trainer._globalstep_last_logged  # noqa: SLF001
        if trainer.control.should_log and steps > 0:
            loss.mul_(steps / max(run.own_steps - self._logged_at, 1))
            self._logged_at = run.own_steps
        self._original["_maybe_log_save_evaluate"](loss, *args, **kwargs)

    @property
    def _node(self) -> Node:
        return self._trainer._adapter.node  # noqa: SLF001

    @property
    def _run(self) -> Run:
        assert self._node.run is not None
        return self._node.run

    def _move(self, state: Any, step: int) -> None:
        state.global_step = step
        if self._run.epoch_steps:
            state.epoch = step / self._run.epoch_steps

    def _step_scheduler(self) -> None:
        if isinstance(self._trainer.lr_scheduler, _Held):
            self._scheduler.step()


class _Held:
    """A scheduler that this machine's own steps do not move."""

    def __init__(self, scheduler: LRScheduler) -> None:
        self._scheduler = scheduler

    def __getattr__(self, name: str) -> Any:
        return getattr(self._scheduler, name)

    def step(self) -> None:
        pass
