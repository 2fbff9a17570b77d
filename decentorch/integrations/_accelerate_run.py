"""Letting the epochs and schedules of a loop under Accelerate follow the run of an invitation."""

import math
from collections.abc import Sized
from contextlib import suppress
from typing import Any

import torch
from accelerate import Accelerator
from torch.utils.data import IterableDataset

from decentorch.integrations._node import Node
from decentorch.integrations._run import warn_of_stream


class Follower:
    """Accelerate knows no last epoch, so the machines take the same model after every one."""

    def __init__(self, accelerator: Accelerator, node: Node) -> None:
        assert node.run is not None
        self._accelerator, self._node, self._run = accelerator, node, node.run
        self._state = accelerator.gradient_state
        self._epochs_before: int | None = None

    def follow_loader(self, loader: Any) -> None:
        self._run.share_data(loader, self._is_training)

    def follow_wrapper(self, wrapper: torch.optim.Optimizer) -> None:
        wrapper.register_step_pre_hook(self._join)
        wrapper.register_step_post_hook(self._after_step)

    def follow_scheduler(self, prepared: Any) -> None:
        """Under DDP it moves by one for each rank's step. One that counts epochs is left alone."""
        own_step, scheduler = prepared.step, prepared.scheduler

        def step(*args: Any, **kwargs: Any) -> None:
            wrapper, share = self._run.wrapper, self._run.network.share
            if args or kwargs or not (wrapper and share and self._state.in_dataloader):
                own_step(*args, **kwargs)
                return
            ranks = 1 if prepared.split_batches else self._accelerator.num_processes
            last = min(wrapper.round * ranks / share, getattr(scheduler, "total_steps", math.inf))
            for _ in range(scheduler.last_epoch, round(last)):
                scheduler.step()

        if prepared.step_with_optimizer:
            prepared.step = step

    def _is_training(self) -> bool:
        is_averaged = any(each.is_averaged for each in self._node.wrappers)
        is_training = any(model.training for model in self._node.models)
        return is_training and torch.is_grad_enabled() and not is_averaged

    def _join(self, *_: object) -> None:
        """At the first step, when any checkpoint is loaded and it is known which loader trains."""
        if self._epochs_before is not None:
            return
        run, loader = self._run, self._state.active_dataloader
        parts, size = self._accelerator.gradient_accumulation_steps, None
        with suppress(AttributeError, TypeError):
            size = loader.total_batch_size
        run.count_examples((size or self._accelerator.num_processes) * parts)
        self._node.join_run()
        self._epochs_before = 0
        if loader is None:
            warn_of_stream("The batches come from no prepared loader")
        elif isinstance(loader.dataset, IterableDataset) or not isinstance(loader.dataset, Sized):
            warn_of_stream()
        else:
            skipped = getattr(loader.batch_sampler, "skip_batches", 0)
            steps = run.measure_epoch(math.ceil((len(loader) + skipped) / parts), loader.dataset)
            self._epochs_before = max(run.step // steps - loader.iteration, 0)

    def _after_step(self, wrapper: Any, *_: object) -> None:
        run, loader = self._run, self._state.active_dataloader
        is_over = loader is not None and run.is_past(loader.iteration + self._epochs_before)
        if is_over:
            run.epoch_ended_at = run.own_steps
        if self._state.end_of_dataloader or (wrapper.is_awaited and not is_over):
            self._node.take_mean_model()
            wrapper._accept_write()  # noqa: SLF001
