"""Decentralized training under Accelerate."""

import math
import os
from collections.abc import Sized
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.data_loader import SkipBatchSampler
from torch import nn
from torch.optim import Optimizer
from torch.utils.data import IterableDataset

from decentorch.errors import UsageError
from decentorch.integrations._accelerator import Adapter
from decentorch.integrations._node import Node, Wrap, check_wrap
from decentorch.optim import DTGO

__all__ = ["prepare"]


def prepare(accelerator: Accelerator, *objects: Any, wrap: Wrap = DTGO) -> Any:
    """Prepare objects as `accelerator.prepare` does, but replace DDP with wrapped optimizers.

    From then on `accelerator.save_state` writes the mean model and each rank's own state, and
    `load_state` resumes every rank. `save_model` writes the mean model alone. Every rank must call
    each of these. A prepared optimizer has its wrapper as `.optimizer`.

    Args:
        accelerator: An `Accelerator` that would otherwise run DDP, or a single process.
        objects: At least a model and its optimizer, with any loaders and schedulers.
        wrap: A function from an optimizer to a wrapper, such as `dt.DTGO`.
    """
    if not isinstance(accelerator, Accelerator):
        raise UsageError("The accelerator comes first: prepare(accelerator, model, optimizer).")
    check_wrap(wrap)
    if not any(isinstance(each, Optimizer) for each in objects):
        raise UsageError(
            "Pass the model and its optimizer to prepare together, or the ranks would never mix."
        )
    adapter = getattr(accelerator.save_state, "__self__", None)
    if not isinstance(adapter, _CheckpointingAdapter):
        adapter = _CheckpointingAdapter(accelerator, wrap)
    adapter.wrap = wrap
    # A model must be on its device before its optimizer is wrapped.
    order = sorted(range(len(objects)), key=lambda i: not isinstance(objects[i], nn.Module))
    prepared = accelerator.prepare(*(objects[i] for i in order))
    if adapter.node.run:
        adapter.follow_run()
    if len(objects) == 1:
        return prepared
    return tuple(prepared[order.index(i)] for i in range(len(objects)))


class _CheckpointingAdapter(Adapter):
    def __init__(self, accelerator: Accelerator, wrap: Wrap) -> None:
        super().__init__(accelerator, wrap)
        self._save_state, self._load_state = accelerator.save_state, accelerator.load_state
        accelerator.save_state, accelerator.load_state = self.save_state, self.load_state
        self._save_model, accelerator.save_model = accelerator.save_model, self.save_model
        self._log, accelerator.log = accelerator.log, self.log

    def follow_run(self) -> None:
        """Make the optimizer, and all present and future loaders and schedulers, follow the run."""
        accelerator, follower = self._accelerator, _LoopFollower(self._accelerator, self.node)
        follower.follow_wrapper(self.node.wrappers[0])
        accelerator.backward = follower.backward
        for name, prepared, follow in (
            ("prepare_data_loader", accelerator._dataloaders, follower.follow_loader),  # noqa: SLF001
            ("prepare_scheduler", accelerator._schedulers, follower.follow_scheduler),  # noqa: SLF001
        ):
            for each in prepared:
                follow(each)
            setattr(accelerator, name, _then(getattr(type(accelerator), name), accelerator, follow))

    def log(self, values: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        """Log `values` with the wrappers' metrics.

        They go at the user's own step, since some trackers drop logs for an earlier step.
        """
        if self.node.run and self.node.wrappers:
            self.node.run.network.reports.log_metrics(values)
        self._log({**self.node.scalars(), **values}, *args, **kwargs)

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        with self.node.averaged():
            self._save_model(*args, **kwargs)

    def save_state(self, *args: Any, **kwargs: Any) -> Path:
        if any(each.is_averaged for each in self.node.wrappers):
            raise UsageError(
                "Call save_state outside of averaged(...), which hides each rank's own model. "
                "It saves the mean model anyway."
            )
        with self.node.averaged():
            checkpoint = self._save_state(*args, **kwargs)
        self.save_ranks(checkpoint)
        return checkpoint

    def load_state(
        self, input_dir: str | os.PathLike[str] | None = None, *args: Any, **kwargs: Any
    ) -> None:
        def require(checkpoint: str | os.PathLike[str]) -> None:
            advice = "ProjectConfiguration(save_on_each_node=True)"
            self.require(Path(checkpoint, "optimizer.bin").expanduser(), advice)

        def begin(_: object, checkpoint: str) -> None:
            if input_dir is None:  # Only now is the checkpoint that Accelerate picked known.
                require(checkpoint)
            stack.enter_context(self.loading_ranks(checkpoint))

        if input_dir is not None:
            require(input_dir)
        kwargs.setdefault("map_location", "cpu")  # Most of rank 0's file has no use on a GPU.
        with ExitStack() as stack, self._accelerator.register_load_state_pre_hook(begin):
            self._load_state(input_dir, *args, **kwargs)


def _then(prepare: Any, accelerator: Accelerator, follow: Any) -> Any:
    def prepare_and_follow(*args: Any, **kwargs: Any) -> Any:
        follow(prepared := prepare(accelerator, *args, **kwargs))
        return prepared

    return prepare_and_follow


class _LoopFollower:
    """Lets a loop's epochs and schedules follow the run of an invitation.

    Accelerate does not know which epoch is the last, so the machines average after every one.
    """

    def __init__(self, accelerator: Accelerator, node: Node) -> None:
        assert node.run is not None
        self._accelerator, self._node, self._run = accelerator, node, node.run
        self._state = accelerator.gradient_state
        # The training loader. Until the first step, the first prepared loader is the best guess.
        self._loader: Any = None
        self._epoch: int | None = None
        self._iteration: object = None

    def backward(self, loss: torch.Tensor, **kwargs: Any) -> None:
        self._run.network.reports.note_loss(loss)
        type(self._accelerator).backward(self._accelerator, loss, **kwargs)

    def follow_loader(self, loader: Any) -> None:
        self._loader = loader if self._loader is None else self._loader
        self._run.share_data(loader, partial(self._is_training, loader), reseed=True)

    def follow_wrapper(self, wrapper: torch.optim.Optimizer) -> None:
        wrapper.register_step_pre_hook(self._join)
        wrapper.register_step_post_hook(self._after_step)

    def follow_scheduler(self, prepared: Any) -> None:
        """Make a scheduler follow the run's step, unless it is stepped once per epoch.

        As under DDP, it advances once per rank in each step.
        """
        own_step, scheduler = prepared.step, prepared.scheduler

        def step(*args: Any, **kwargs: Any) -> None:
            wrapper, counts = self._run.wrapper, self._run.network.counts
            if args or kwargs or not (wrapper and counts and self._open_loaders()):
                own_step(*args, **kwargs)
                return
            ranks = 1 if prepared.split_batches else self._accelerator.num_processes
            due = wrapper.round * ranks / (counts.stride * counts.passes)
            last = min(due, getattr(scheduler, "total_steps", math.inf))
            for _ in range(scheduler.last_epoch, round(last)):
                scheduler.step()

        if prepared.step_with_optimizer:
            prepared.step = step

    def _open_loaders(self) -> list[Any]:
        """Return the training loader once for each unfinished loop over it."""
        loaders = self._state.dataloader_references
        return [each for each in loaders if each is not None and self._is_for_steps(each)]

    def _is_for_steps(self, loader: Any) -> bool:
        return self._loader is not None and _sampler_of(loader) is _sampler_of(self._loader)

    def _is_training(self, loader: Any) -> bool:
        is_averaged = any(each.is_averaged for each in self._node.wrappers)
        is_likely = self._is_for_steps(loader) or any(each.training for each in self._node.models)
        return is_likely and torch.is_grad_enabled() and not is_averaged

    def _join(self, *_: object) -> None:
        """Join the run at the first step, once any checkpoint is loaded and the loader is known."""
        if self._epoch is not None:
            return
        run, loader = self._run, self._state.active_dataloader
        parts, size = self._accelerator.gradient_accumulation_steps, None
        with suppress(AttributeError, TypeError):
            size = loader.total_batch_size
        dataset, batches = getattr(loader, "dataset", None), math.inf
        if isinstance(dataset, Sized) and not isinstance(dataset, IterableDataset):
            batches = len(loader) + getattr(loader.batch_sampler, "skip_batches", 0)
        elif loader is None:
            run.warn_of_stream("The batches come from no prepared loader")
        else:
            run.warn_of_stream()
        batch = (size or self._accelerator.num_processes) * parts
        run.count_examples(batch, parts, batches, dataset, ends_by_epochs=True)
        self._node.join_run()
        self._epoch, self._loader = 0, loader
        if run.epoch_steps:
            self._epoch = max(run.step // run.epoch_steps, loader.iteration)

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
        # With own data, the others wait until this machine has taken its last batches too.
        is_called = wrapper.is_awaited and not (is_over or run.network.has_own_data)
        if is_last or is_called:
            self._node.take_mean_model()
            wrapper._accept_write()  # noqa: SLF001


def _sampler_of(loader: Any) -> object:
    """Return the loader's sampler, which a copy from `skip_first_batches` shares."""
    sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    return sampler.batch_sampler if isinstance(sampler, SkipBatchSampler) else sampler
