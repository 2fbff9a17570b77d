"""Letting the epochs and schedules of a loop under Accelerate follow the run of an invitation."""

import math
from collections.abc import Sized
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.data_loader import SkipBatchSampler
from torch.utils.data import IterableDataset

from decentorch.integrations._node import Node
from decentorch.integrations._run import warn_of_stream


class Follower:
    """Accelerate knows no last epoch, so the machines take the same model after every one."""

    def __init__(self, accelerator: Accelerator, node: Node) -> None:
        assert node.run is not None
        self._accelerator, self._node, self._run = accelerator, node, node.run
        self._state = accelerator.gradient_state
        # The loader of the steps. Until the first, the first prepared one is the best guess.
        self._loader: Any = None
        self._epoch: int | None = None
        self._iteration: object = None

    def follow_loader(self, loader: Any) -> None:
        self._loader = loader if self._loader is None else self._loader
        self._run.share_data(loader, partial(self._is_training, loader))

    def follow_wrapper(self, wrapper: torch.optim.Optimizer) -> None:
        wrapper.register_step_pre_hook(self._join)
        wrapper.register_step_post_hook(self._after_step)

    def follow_scheduler(self, prepared: Any) -> None:
        """Under DDP it moves by one for each rank's step. One that counts epochs is left alone."""
        own_step, scheduler = prepared.step, prepared.scheduler

        def step(*args: Any, **kwargs: Any) -> None:
            wrapper, share = self._run.wrapper, self._run.network.share
            if args or kwargs or not (wrapper and share and self._open_loaders()):
                own_step(*args, **kwargs)
                return
            ranks = 1 if prepared.split_batches else self._accelerator.num_processes
            last = min(wrapper.round * ranks / share, getattr(scheduler, "total_steps", math.inf))
            for _ in range(scheduler.last_epoch, round(last)):
                scheduler.step()

        if prepared.step_with_optimizer:
            prepared.step = step

    def _open_loaders(self) -> list[Any]:
        """The steps' loader, once for each loop over it that has not come to its end."""
        loaders = self._state.dataloader_references
        return [each for each in loaders if each is not None and self._is_for_steps(each)]

    def _is_for_steps(self, loader: Any) -> bool:
        return self._loader is not None and _sampler_of(loader) is _sampler_of(self._loader)

    def _is_training(self, loader: Any) -> bool:
        is_averaged = any(each.is_averaged for each in self._node.wrappers)
        is_likely = self._is_for_steps(loader) or any(each.training for each in self._node.models)
        return is_likely and torch.is_grad_enabled() and not is_averaged

    def _join(self, *_: object) -> None:
        """At the first step, when any checkpoint is loaded and it is known which loader trains."""
        if self._epoch is not None:
            return
        run, loader = self._run, self._state.active_dataloader
        parts, size = self._accelerator.gradient_accumulation_steps, None
        with suppress(AttributeError, TypeError):
            size = loader.total_batch_size
        run.count_examples((size or self._accelerator.num_processes) * parts)
        self._node.join_run()
        self._epoch, self._loader = 0, loader
        if loader is None:
            warn_of_stream("The batches come from no prepared loader")
        elif isinstance(loader.dataset, IterableDataset) or not isinstance(loader.dataset, Sized):
            warn_of_stream()
        else:
            skipped = getattr(loader.batch_sampler, "skip_batches", 0)
            steps = run.measure_epoch(math.ceil((len(loader) + skipped) / parts), loader.dataset)
            self._epoch = max(run.step // steps, loader.iteration)

    def _after_step(self, wrapper: Any, *_: object) -> None:
        assert self._epoch is not None
        run, is_over, is_last = self._run, False, False
        if loaders := self._open_loaders():
            # A loop may be over a copy that skips batches, or have been left by `break`.
            iteration = id(loaders[-1]), loaders[-1].iteration, len(loaders)
            self._epoch += self._iteration not in (None, iteration)
            self._iteration = iteration
            is_over, is_last = run.is_past(self._epoch), loaders[-1].end_of_dataloader
        if is_over:
            run.epoch_ended_at = run.own_steps
        if is_last or (wrapper.is_awaited and not is_over):
            self._node.take_mean_model()
            wrapper._accept_write()  # noqa: SLF001


def _sampler_of(loader: Any) -> object:
    """It is the same for a copy from `skip_first_batches`."""
    sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    return sampler.batch_sampler if isinstance(sampler, SkipBatchSampler) else sampler
