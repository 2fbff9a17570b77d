"""Decentralized training under Accelerate."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from accelerate import Accelerator
from torch import nn
from torch.optim import Optimizer

from decentorch.errors import UsageError
from decentorch.integrations._accelerate_run import Follower
from decentorch.integrations._accelerator import Adapter
from decentorch.integrations._node import Wrap, check_wrap
from decentorch.optim import DTGO

__all__ = ["prepare"]


def prepare(accelerator: Accelerator, *objects: Any, wrap: Wrap = DTGO) -> Any:
    """As `accelerator.prepare(*objects)`, but wrapped optimizers replace DDP between nodes.

    From then on `accelerator.save_state` writes the mean model and each rank's own state, and
    `load_state` resumes every rank. `save_model` writes the mean model alone. Every rank must call
    each of these. A prepared optimizer has its wrapper as `.optimizer`.

    Args:
        accelerator: One that would otherwise run DDP, or a single process.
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

    def follow_run(self) -> None:
        """For all that has been prepared, and whatever loader or scheduler still will be."""
        accelerator, follower = self._accelerator, Follower(self._accelerator, self.node)
        follower.follow_wrapper(self.node.wrappers[0])
        for name, prepared, follow in (
            ("prepare_data_loader", accelerator._dataloaders, follower.follow_loader),  # noqa: SLF001
            ("prepare_scheduler", accelerator._schedulers, follower.follow_scheduler),  # noqa: SLF001
        ):
            for each in prepared:
                follow(each)
            setattr(accelerator, name, _then(getattr(type(accelerator), name), accelerator, follow))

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
            if input_dir is None:  # Only now is it known which one Accelerate has picked.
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
