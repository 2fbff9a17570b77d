"""Letting Lightning's steps, epochs and schedules follow the run of an invitation."""

import copy
import math
import sys
from contextlib import ExitStack
from typing import Any

from decentorch.integrations._run import Run, replacing


class FitFollower:
    """Patches one `fit`, so that Lightning counts the batches that it would count under DDP."""

    def __init__(self, trainer: Any, run: Run, undo: ExitStack) -> None:
        self._trainer, self._run, self._loop = trainer, run, trainer.fit_loop.epoch_loop
        self._setup_data = trainer.fit_loop.setup_data
        self._update = self._loop.update_lr_schedulers
        loggers = trainer._logger_connector  # noqa: SLF001
        self._log_metrics = loggers.log_metrics
        # The training loaders, while they are being set up.
        self._loaders: list[Any] | None = None
        self._validates_every: int | None = None
        for owner, name, replacement in (
            (trainer.fit_loop, "setup_data", self.setup_data),
            (loggers, "log_metrics", self.log_metrics),
            (self._loop, "update_lr_schedulers", self.update_lr_schedulers),
            (self._loop, "_num_ready_batches_reached", self._is_last_batch),
        ):
            undo.enter_context(replacing(owner, name, replacement))

    def process_dataloader(self, loader: Any) -> Any:
        if self._loaders is not None:
            self._loaders.append(loader := copy.copy(loader))
            if not self._run.share_data(loader):
                self._run.warn_of_stream()
            elif self._run.network.has_own_data:  # Count now, since it may lengthen the loader.
                self._count_examples(loader, len(loader))
        return loader

    def setup_data(self) -> None:
        trainer, run, self._loaders = self._trainer, self._run, []
        # It limits the run's batches, so a fast machine may take more than this.
        limit = trainer.limit_train_batches
        with replacing(trainer, "limit_train_batches", limit and 1.0):
            self._setup_data()
        loaders, self._loaders, parts = self._loaders, None, trainer.accumulate_grad_batches
        if not loaders:
            return
        interval, own = trainer.val_check_interval, trainer.num_training_batches
        self._count_examples(loaders[0], own)
        steps = run.epoch_steps if run.epoch_steps and 0 < own < math.inf else math.inf
        steps = min(steps, limit / parts) if isinstance(limit, int) else steps * limit
        if own and steps < math.inf:
            run.epoch_steps = max(math.ceil(steps), 1)
            trainer.fit_loop.max_batches = run.epoch_steps * parts
        if trainer.val_check_batch not in (None, math.inf):
            batches = (
                interval if isinstance(interval, int) else interval * trainer.fit_loop.max_batches
            )
            self._validates_every = max(int(batches / parts), 1)

    def _count_examples(self, loader: Any, batches: float) -> None:
        trainer, parts = self._trainer, self._trainer.accumulate_grad_batches
        size = getattr(getattr(loader, "batch_sampler", None), "batch_size", None)
        size = size or getattr(loader, "batch_size", None) or 1
        is_limited = trainer.max_steps >= 0 or isinstance(trainer.limit_train_batches, int)
        self._run.count_examples(
            size * parts * trainer.world_size,
            parts,
            batches or math.inf,
            getattr(loader, "dataset", None),
            ends_by_epochs=trainer.max_epochs > 0 and not is_limited,
        )

    def catch_up(self) -> None:
        epochs = self._trainer.max_epochs if self._trainer.max_epochs > 0 else math.inf
        last_step = min(self._last_step, epochs * (self._run.epoch_steps or math.inf))
        self._run.network.reports.note_last_step(last_step)
        self._follow(self._last_step)

    def log_metrics(self, metrics: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        """Give `serve` what the module logs, even if the trainer has no logger."""
        self._run.network.reports.log_metrics(metrics)
        self._log_metrics(metrics, *args, **kwargs)

    def update_lr_schedulers(self, interval: str, update_plateau_schedulers: bool) -> None:
        """Advance the schedulers to the run's step, and decide whether validation is due.

        Lightning's first call of this method comes right after each batch.
        """
        if interval != "step" or update_plateau_schedulers:
            self._update(interval, update_plateau_schedulers)
            return
        trainer, run, before = self._trainer, self._run, self._run.step
        if not self._loop._should_accumulate():  # noqa: SLF001
            self._follow(self._next_stop())
            self._loop.batch_progress.is_last_batch |= run.is_past(trainer.current_epoch)
        if self._validates_every:
            trainer.val_check_batch = 1 if self._is_validation_due(before) else sys.maxsize

    @property
    def _last_step(self) -> float:
        return math.inf if self._trainer.max_steps < 0 else self._trainer.max_steps

    def _is_last_batch(self) -> bool:
        return self._loop.batch_progress.is_last_batch

    def _next_stop(self) -> float:
        """Return the run's step to advance to, without passing one at which a checkpoint is due.

        `ModelCheckpoint` saves only if `global_step` is a multiple of its interval.
        """
        assert self._run.wrapper is not None
        step, callbacks = self._run.wrapper.round, self._trainer.checkpoint_callbacks
        intervals = filter(None, (getattr(each, "_every_n_train_steps", 0) for each in callbacks))
        passed = [stop for every in intervals if (stop := step - step % every) > self._run.step]
        is_ending = step >= self._last_step or self._run.is_past(self._trainer.current_epoch)
        return self._last_step if is_ending else min(passed, default=step)

    def _follow(self, last: float) -> None:
        trainer, module = self._trainer, self._trainer.lightning_module
        configs = trainer.lr_scheduler_configs if module.automatic_optimization else []
        for step in self._run.new_steps(last):
            for config in configs:
                is_due = config.interval == "step" and step % config.frequency == 0
                is_over = step > getattr(config.scheduler, "total_steps", step)
                if is_due and not (config.reduce_on_plateau or is_over):
                    module.lr_scheduler_step(config.scheduler, None)
        counter = self._loop.manual_optimization.optim_step_progress
        if module.automatic_optimization:
            counter = self._loop.automatic_optimization.optim_progress.optimizer.step
        counter.total.ready = counter.total.completed = self._run.step

    def _is_validation_due(self, before: int) -> bool:
        trainer, run, every = self._trainer, self._run, self._validates_every or 1
        if trainer.check_val_every_n_epoch is None or not run.epoch_steps:
            return run.step // every > before // every
        first = trainer.current_epoch * run.epoch_steps
        last = run.epoch_steps if self._is_last_batch() else run.step - first
        return max(last, 0) // every > min(max(before - first, 0), run.epoch_steps - 1) // every
