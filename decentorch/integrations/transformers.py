"""Decentralized training with Hugging Face's `Trainer`."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, cast

import torch
import transformers
from torch import nn
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau
from transformers.integrations import rewrite_logs
from transformers.trainer import TRAINER_STATE_NAME
from transformers.trainer_utils import get_last_checkpoint, has_length

from decentorch.errors import UsageError
from decentorch.integrations._accelerator import Adapter, refuse
from decentorch.integrations._node import Node, Wrap, check_wrap
from decentorch.integrations._run import Run, is_invited, refuse_tuning, replacing
from decentorch.optim import DTGO, DecentralizedOptimizer

__all__ = ["Trainer"]

# A machine that is left alone takes 1 / share steps for each of the run's. A stream's epoch is this
# many times as long as that, since the machine may also skip steps.
_MOST_OWN_STEPS = 2
_REFUSED = {
    "auto_find_batch_size": "a rank that runs out of memory would start again alone",
    "enable_jit_checkpoint": "the ranks could save at different steps",
}


class Trainer(transformers.Trainer):
    """`transformers.Trainer`, with a wrapped optimizer in place of DDP.

    Evaluation and saving use the mean model, and a checkpoint resumes every rank. When `train`
    returns, all ranks hold the mean model, or the best one under `load_best_model_at_end`.

    Args:
        wrap: A function from an optimizer to a wrapper, such as `dt.DTGO`.

    The other arguments are those of `transformers.Trainer`.
    """

    def __init__(self, *args: Any, wrap: Wrap = DTGO, **kwargs: Any) -> None:
        check_wrap(wrap)
        self._wrap, self._has_own_scaler = wrap, False
        super().__init__(*args, **kwargs)
        # First, so that the other callbacks see the final model.
        self.callback_handler.callbacks.insert(0, _Finish(lambda: self._adapter.node))
        # On the instance, so that a subclass's method is covered too, whether or not it calls ours.
        for name in "evaluate", "predict", "evaluation_loop":
            setattr(self, name, self._evaluating()(getattr(self, name)))
        # Callbacks add to a checkpoint in on_save, such as PEFT's adapters.
        for owner, name in (self, "save_model"), (self.callback_handler, "on_save"):
            setattr(owner, name, self._averaged()(getattr(owner, name)))

    @property
    def wrapper(self) -> DecentralizedOptimizer | None:
        """The wrapper that `wrap` returned for the latest training, with its `stats`."""
        wrapper = getattr(self.optimizer, "optimizer", None)
        return wrapper if isinstance(wrapper, DecentralizedOptimizer) else None

    def create_accelerator_and_postprocess(self) -> None:
        _check_arguments(self.args)
        super().create_accelerator_and_postprocess()
        is_chosen = self.args.ddp_timeout != transformers.TrainingArguments.ddp_timeout
        # On the CPU, the process group does not get `ddp_timeout`, so pass it on.
        timeout = self.args.ddp_timeout if is_chosen else None
        self._adapter = Adapter(
            self.accelerator, self._wrap, lambda: cast(nn.Module, self.model), timeout
        )

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        if getattr(self, "is_distributed_loading_by_transformers", False):
            raise refuse("A model that was sharded while loading")
        with ExitStack() as stack:
            if is_invited():
                if self.hp_search_backend is not None:
                    raise refuse_tuning("hyperparameter_search")
                _TrainerFollower(self, stack)
                # With no local checkpoint, the model comes from the other machines.
                if resume_from_checkpoint is True:
                    resume_from_checkpoint = _latest_checkpoint(str(self.args.output_dir))
            if resume_from_checkpoint:
                resume_from_checkpoint = self._agreed_checkpoint(resume_from_checkpoint)
            try:
                return super().train(resume_from_checkpoint, *args, **kwargs)
            except BaseException:  # In a notebook the process lives on, and others would wait.
                self._adapter.node.abandon()
                raise

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs:
            logs.update(self._adapter.node.scalars())
        super().log(logs, *args, **kwargs)

    @contextmanager
    def _averaged(self) -> Iterator[None]:
        with self._adapter.node.averaged():
            yield

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        # A schedule-free optimizer rewrites the weights in eval(), which must outlast the mean.
        if self._adapter.node.wrappers and self.wrapper and hasattr(self.wrapper, "eval"):
            self.wrapper.eval()
        with self._averaged():
            yield

    def _agreed_checkpoint(self, given: Any) -> str:
        """Return the checkpoint to resume from. Rank 0 picks the latest, as disks may differ."""
        if given is True:
            folder = str(self.args.output_dir)
            latest = get_last_checkpoint(folder) if os.path.isdir(folder) else None
            own = {"name": Path(latest).name if latest else ""}
            name = self._adapter.node.world.gather_texts(own, "finding a checkpoint")[0]["name"]
            if not name:
                raise UsageError(f"{folder} has no checkpoint to resume from.")
            given = Path(folder, name)
        self._adapter.require(Path(given, TRAINER_STATE_NAME), "save_on_each_node=True")
        return str(given)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        super()._save_optimizer_and_scheduler(output_dir)
        self._adapter.save_ranks(output_dir)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        self._has_own_scaler = False
        if checkpoint is not None:
            with (
                self._adapter.loading_ranks(checkpoint) as self._has_own_scaler,
                _loading_to_the_cpu(self.args),
            ):
                super()._load_optimizer_and_scheduler(checkpoint)

    def _load_scaler(self, checkpoint: str | None) -> None:
        if not self._has_own_scaler:
            super()._load_scaler(checkpoint)


class _Finish(transformers.TrainerCallback):
    def __init__(self, find_node: Callable[[], Node]) -> None:
        self._find_node = find_node  # Each trial of a hyperparameter search has a new accelerator.

    def on_train_end(
        self, args: Any, state: Any, control: Any, *, optimizer: Any = None, **_: Any
    ) -> None:
        """Leave the mean model or the best one on all ranks, and close the wrappers.

        Only rank 0 is sure to have found the best checkpoint on its disk.
        """
        node = self._find_node()
        has_best = args.load_best_model_at_end and state.best_model_checkpoint is not None
        everyone = node.world.gather_texts({"best": "loaded"} if has_best else {}, "finishing")
        if not everyone[0]:  # A schedule-free optimizer has its final weights only in eval mode.
            optimizer.eval()
        score = -math.inf  # Each machine of a run has loaded its own best.
        if has_best and state.best_metric is not None:
            score = state.best_metric if args.greater_is_better else -state.best_metric
        node.finish(bool(everyone[0]), score if args.load_best_model_at_end else None)


@contextmanager
def _loading_to_the_cpu(args: transformers.TrainingArguments) -> Iterator[None]:
    """Make the `Trainer` load rank 0's file to the CPU, since most of it has no use on a GPU."""
    device, vars(args)["_setup_devices"] = args.device, torch.device("cpu")
    try:
        yield
    finally:
        vars(args)["_setup_devices"] = device


def _check_arguments(args: transformers.TrainingArguments) -> None:
    for name in ("deepspeed", "fsdp"):
        if getattr(args, name):
            raise refuse(f"TrainingArguments({name}=...)")
    for name, reason in _REFUSED.items():
        if getattr(args, name, False):
            raise UsageError(f"{name} cannot be used with decentorch: {reason}.")
    if "lomo" in args.optim:
        raise UsageError(
            "LOMO updates the model during the backward pass and never calls step(), so the ranks "
            "would never mix. Choose another optim."
        )


def _latest_checkpoint(folder: str) -> Path | None:
    """Return the latest complete checkpoint. A machine may have been killed while it saved."""
    found = (each.parent for each in Path(folder).glob(f"checkpoint-*/{TRAINER_STATE_NAME}"))
    steps = {int(step): each for each in found if (step := each.name.partition("-")[2]).isdigit()}
    return steps[max(steps)] if steps else None


class _TrainerFollower:
    """Lets one training's steps, epochs and schedule follow the run of an invitation.

    Callbacks get `on_step_end` once for each of the run's steps.
    """

    def __init__(self, trainer: Any, undo: ExitStack) -> None:
        self._trainer, self._undo, handler = trainer, undo, trainer.callback_handler
        self._logged_at = 0
        self._original: dict[str, Any] = {}
        for owner, names in (
            (trainer, ["set_initial_training_values", "_init_training_state"]),
            (trainer, ["_maybe_log_save_evaluate", "training_step"]),
            (handler, ["on_train_begin", "on_step_end", "on_log"]),
        ):
            for name in names:
                self._original[name] = getattr(owner, name)
                undo.enter_context(replacing(owner, name, getattr(self, name)))

    def set_initial_training_values(self, args: Any, loader: Any) -> tuple[Any, ...]:
        run, original = self._run, self._original["set_initial_training_values"]
        if not run.share_data(loader):
            run.warn_of_stream()
        share = run.count_examples(
            original(args, loader)[4],
            args.gradient_accumulation_steps,
            len(loader) if has_length(loader) else math.inf,
            getattr(loader, "dataset", None),
            ends_by_epochs=args.max_steps <= 0,
        ).share
        # Again, because with own data the loader may have become longer.
        epochs, own_steps, examples, samples, batch, batches, steps = original(args, loader)
        if epoch_steps := run.epoch_steps:
            if args.max_steps > 0:
                epochs, samples = math.ceil(steps / epoch_steps), round(samples / share)
            else:
                steps = math.ceil(args.num_train_epochs * epoch_steps)
        else:  # After `max_steps` of its own, a fast machine would begin its stream again.
            own_steps, batches = (
                math.ceil(_MOST_OWN_STEPS / share) * n for n in (own_steps, batches)
            )
        return epochs, own_steps, examples, samples, batch, batches, steps

    def _init_training_state(self, *args: Any, **kwargs: Any) -> tuple[int, int]:
        """Return the first epoch and 0 batches to skip: the loader starts where the run is."""
        self._original["_init_training_state"](*args, **kwargs)
        return self._trainer.state.global_step // (self._run.epoch_steps or 2**62), 0

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> Any:
        trainer, run = self._trainer, self._run
        run.network.reports.note_last_step(state.max_steps)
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

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        loss = self._original["training_step"](*args, **kwargs)
        self._run.network.reports.note_loss(loss, self._trainer.args.gradient_accumulation_steps)
        return loss

    def on_log(self, args: Any, state: Any, control: Any, logs: Any, **kwargs: Any) -> Any:
        """Give `serve` the metrics, under the names that the `Trainer` uses in TensorBoard."""
        self._run.network.reports.log_metrics(rewrite_logs(logs))
        return self._original["on_log"](args, state, control, logs, **kwargs)

    def _maybe_log_save_evaluate(self, loss: Any, *args: Any, **kwargs: Any) -> None:
        """Rescale the summed loss, which the `Trainer` divides by the run's steps, not its own."""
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
