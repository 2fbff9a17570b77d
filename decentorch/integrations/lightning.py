"""Decentralized training under Lightning."""

import itertools
import os
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import PurePath
from typing import Any

import torch
from fsspec.core import url_to_fs
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.core.optimizer import LightningOptimizer
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities import GradClipAlgorithmType
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.optim import Optimizer

from decentorch.comm import ProcessGroup
from decentorch.comm.open.experiment import Experiment
from decentorch.errors import UsageError
from decentorch.integrations import _rank_files
from decentorch.integrations._lightning_ddp import PortableDDPStrategy
from decentorch.integrations._lightning_run import FitFollower
from decentorch.integrations._node import (
    Node,
    Wrap,
    check_wrap,
    clip_next_step,
    timeout_of_the_world,
)
from decentorch.integrations._run import is_invited, refuse_tuning
from decentorch.optim import DTGO, DecentralizedOptimizer

__all__ = ["DecentralizedStrategy"]

# In a checkpoint: the folder of its ranks' files, relative to the checkpoint's own.
_KEY = "decentorch_ranks"
_SUFFIX = ".ranks"
_EXPERIMENT_KEY = "decentorch_experiment"
_TUNING_CALLBACKS = {"LearningRateFinder", "BatchSizeFinder"}
_AVERAGING_CALLBACKS = {"WeightAveraging", "StochasticWeightAveraging"}


class DecentralizedStrategy(PortableDDPStrategy):
    """Lightning starts the ranks and splits the data, and wrapped optimizers replace DDP.

    Validation and a checkpoint's weights are the mean model's, and a checkpoint resumes every
    rank. When `fit` returns, all ranks hold the mean model.

    Args:
        wrap: A function from an optimizer to a wrapper, such as `dt.DTGO`.
        options: The arguments of `DDPStrategy` for starting the ranks, such as `timeout`.
    """

    strategy_name = "decentorch"

    def __init__(self, wrap: Wrap = DTGO, **options: Any) -> None:
        check_wrap(wrap)
        if hooks := [name for name in options if name.startswith(("ddp_comm", "model_averaging"))]:
            raise UsageError(f"{hooks[0]} needs DDP, which this strategy replaces. Use wrap.")
        super().__init__(**options)
        self._wrap, self._loaded_from = wrap, ""
        # The timeout that the user has set, here or later in `wrap`.
        self._seconds = limit.total_seconds() if (limit := options.get("timeout")) else None
        self._node: Node | None = None
        self._follower: FitFollower | None = None
        self._following = ExitStack()
        # Set only with an invitation. It outlasts `fit`, for a checkpoint that is saved afterwards.
        self._experiment: Experiment | None = None
        self._validation: ExitStack | None = None
        # After `fit`: the mean model's checksum, and the rank's own state from before averaging.
        self._final: tuple[int, dict[str, Any]] | None = None

    def setup(self, trainer: Trainer) -> None:
        self._following.close()
        self._node = self._follower = None
        if trainer.state.fn == TrainerFn.FITTING:
            self._node, self._final = Node(self.world_size, self.root_device, self._seconds), None
            if self._node.run:
                if found := _kinds_of_callbacks(trainer) & _TUNING_CALLBACKS:
                    raise refuse_tuning(min(found))
                self._follower = FitFollower(trainer, self._node.run, self._following)
                self._experiment = self._node.run.network.experiment
        super().setup(trainer)

    def configure_ddp(self) -> None:
        if self._follower:
            super().configure_ddp()

    def process_dataloader(self, dataloader: object) -> object:
        return self._follower.process_dataloader(dataloader) if self._follower else dataloader

    def on_train_start(self) -> None:
        super().on_train_start()
        if self._node and self._follower:
            self._node.join_run(self._module.global_step)
            self._follower.catch_up()

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        if not all(each.param_groups for each in self.optimizers):
            raise UsageError("configure_optimizers returned none, so the ranks would never mix.")
        assert self._node is not None
        self._node.add_model(self._module)
        self.optimizers = [self._node.add_optimizer(each, self._wrap) for each in self.optimizers]
        self._seconds = self._node.timeout
        # Lightning would clip the rank's own gradient, and under mixed precision refuse to.
        vars(self.precision_plugin)["clip_gradients"] = self._clip_gradients
        found = _kinds_of_callbacks(trainer) & _AVERAGING_CALLBACKS
        if found and self.world_size > 1 and not self._follower:
            warnings.warn(
                f"Under {min(found)} each rank averages its own model, and a checkpoint has only "
                "rank 0's average. The model that fit leaves is the mean of all ranks' averages.",
                stacklevel=2,
            )

    def optimizer_step(
        self, optimizer: Optimizer, closure: Callable[[], Any], model: Any = None, **kwargs: Any
    ) -> Any:
        calls = itertools.count()

        def closure_and_unscale() -> Any:
            """Run the closure and unscale the gradients.

            Lightning leaves unscaling to the wrapper's step, too late for its hooks and clipping.
            """
            if next(calls) and self._module.trainer.accumulate_grad_batches > 1:
                raise UsageError(
                    "This optimizer evaluates each batch twice, but under accumulate_grad_batches "
                    "Lightning would repeat only the last part. Set that to 1."
                )
            loss = closure()
            if self._node and self._node.run:
                parts = self._module.trainer.accumulate_grad_batches
                self._node.run.network.reports.note_loss(loss, parts)
            if self._scaler and (loss is not None or not self._module.automatic_optimization):
                self._scaler.unscale_(optimizer)
            return loss

        output = super().optimizer_step(optimizer, closure_and_unscale, model, **kwargs)
        loggers = self._module.trainer._logger_connector  # noqa: SLF001
        if self._node is not None and loggers.should_update_logs:
            loggers.log_metrics(self._node.scalars())  # type: ignore[arg-type]
        return output

    def on_validation_start(self) -> None:
        super().on_validation_start()
        self._enter_mean_model()

    def on_test_start(self) -> None:
        super().on_test_start()
        self._enter_mean_model()

    def on_predict_start(self) -> None:
        super().on_predict_start()
        self._enter_mean_model()

    def leave_mean_model(self) -> None:
        """Put the rank's own model back after validation. This is not a collective."""
        if self._validation is None:
            return
        is_kept = torch.allclose(self._sample, _sample_of(self._module), atol=1e-6, equal_nan=True)
        self._validation.close()
        self._validation = None
        if not is_kept:
            warnings.warn(
                "The weights were changed during validation, and that is undone when each rank "
                "gets its own model back. Swap weights in on_validation_start and "
                "on_validation_end, which run outside of the mean model.",
                stacklevel=2,
            )

    def lightning_module_state_dict(self) -> dict[str, Any]:
        if self._node is None:
            return super().lightning_module_state_dict()
        with self._node.averaged():
            state, copies = super().lightning_module_state_dict(), {}
            for name, value in state.items():
                if isinstance(value, Tensor):  # Tied weights go on sharing their memory.
                    place = value.device, value.data_ptr(), value.dtype, value.shape, value.stride()
                    if place not in copies:
                        copies[place] = value.to("cpu", copy=True)
                    state[name] = copies[place]
        return state

    def optimizer_state(self, optimizer: Optimizer) -> dict[str, Any]:
        """Return the inner optimizer's state, so that any strategy can load the checkpoint."""
        wrapper = _wrapper_of(optimizer)
        return super().optimizer_state(wrapper.optimizer if wrapper else optimizer)

    def save_checkpoint(
        self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None
    ) -> None:
        if not torch.distributed.is_initialized():  # This process only spawned the ranks.
            super().save_checkpoint(checkpoint, filepath, storage_options)
            return
        world = self._world()
        # A name with a metric in it may differ by rank, and Lightning goes by rank 0's.
        filepath = world.gather_texts({"path": str(filepath)}, "saving a checkpoint")[0]["path"]
        # Use a new folder, so that the old checkpoint stays complete until this one replaces it.
        version = world.identify_run()
        state = None
        # With an invitation, a machine's ranks share one state and need no files of their own.
        if "optimizer_states" in checkpoint and not is_invited():
            state = self._own_state(self._node) if self._node else self._final_state()
        if self._experiment is not None:
            checkpoint[_EXPERIMENT_KEY] = self._experiment.state_dict()
        if state is not None:
            _rank_files.write(f"{filepath}{_SUFFIX}/{version}", state, world)
            checkpoint[_KEY] = f"{PurePath(filepath).name}{_SUFFIX}/{version}"
        super().save_checkpoint(checkpoint, filepath, storage_options)
        self._remove_rank_files(filepath, keep=version if _KEY in checkpoint else None)

    def remove_checkpoint(self, filepath: Any) -> None:
        super().remove_checkpoint(filepath)
        self._remove_rank_files(filepath, keep=None)

    def load_checkpoint(self, checkpoint_path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        path = str(checkpoint_path)
        self._loaded_from = os.path.realpath(path) if os.path.islink(path) else path
        with self._world().agreement("loading a checkpoint"):
            return super().load_checkpoint(checkpoint_path, *args, **kwargs)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        assert self._node is not None
        state = None
        if _KEY in checkpoint and not self._follower:
            folder = os.path.join(os.path.dirname(self._loaded_from), checkpoint[_KEY])
            if (state := _rank_files.read(folder, self._node.world)) is None:
                warnings.warn(
                    f"{folder} is missing, so all ranks go on from the mean model and rank 0's "
                    "optimizer. To resume exactly, keep that folder beside the checkpoint.",
                    stacklevel=2,
                )
        if state is None:
            super().load_optimizer_state_dict(checkpoint)
            if self._experiment is not None:
                self._experiment.load_state_dict(checkpoint.get(_EXPERIMENT_KEY))
            return
        super().load_optimizer_state_dict({"optimizer_states": state["optimizers"]})
        self._node.load_model_and_scaler(state, self._scaler)
        torch.set_rng_state(state["random"]["cpu"])
        if self.root_device.type == "cuda" and "cuda" in state["random"]:
            torch.cuda.set_rng_state(state["random"]["cuda"], self.root_device)

    def on_exception(self, exception: BaseException) -> None:
        if self._validation is not None:
            self._validation.close()
            self._validation = None
        if self._node is not None:  # In a notebook the process lives on, and others would wait.
            self._node.abandon()
        super().on_exception(exception)

    def teardown(self) -> None:
        vars(self.precision_plugin).pop("clip_gradients", None)
        self._following.close()
        # After an exception the other ranks may be anywhere, so no collective can be made.
        if self._node is not None and not self._module.trainer.interrupted:
            state, wrappers = self._own_state(self._node), list(self._node.wrappers)
            self._node.finish()
            self._node, self._final = None, (_checksum(self._module), state)
            if self.root_device.type != "cpu":  # Lightning frees the GPU, but knows no wrapper.
                self._module.cpu()
                for wrapper in wrappers:
                    wrapper._drop_exchange()  # noqa: SLF001
        super().teardown()

    @property
    def _module(self) -> LightningModule:
        assert self.lightning_module is not None
        return self.lightning_module

    @property
    def _scaler(self) -> GradScaler | None:
        return getattr(self.precision_plugin, "scaler", None)

    def _world(self) -> ProcessGroup:
        timeout = self._seconds or timeout_of_the_world()
        return ProcessGroup(timeout=timeout, device=self.root_device)

    def _enter_mean_model(self) -> None:
        if self._node is not None:
            self._validation = ExitStack()
            self._validation.enter_context(self._node.averaged())
            self._validation.enter_context(_LeaveMeanModel().first_in(self._module.trainer))
            self._sample = _sample_of(self._module)

    def _clip_gradients(
        self,
        optimizer: Optimizer,
        clip_val: float = 0.0,
        gradient_clip_algorithm: GradClipAlgorithmType = GradClipAlgorithmType.NORM,
    ) -> None:
        if clip_val <= 0 or (wrapper := _wrapper_of(optimizer)) is None:
            return
        if gradient_clip_algorithm == GradClipAlgorithmType.NORM:
            clip_next_step(wrapper, clip_val)
        else:
            self.precision_plugin.clip_grad_by_value(optimizer, clip_val)

    def _own_state(self, node: Node) -> dict[str, Any]:
        is_validating = self._validation is not None
        if is_validating:
            self.leave_mean_model()
        random = {"cpu": torch.get_rng_state()}
        if self.root_device.type == "cuda":
            random["cuda"] = torch.cuda.get_rng_state(self.root_device)
        state = node.state_dict(self._scaler) | {"random": random}
        if is_validating:
            self._enter_mean_model()
        return state

    def _final_state(self) -> dict[str, Any] | None:
        """Return the rank's state from the end of `fit`, or None if the model has changed since.

        Loading the best checkpoint is such a change. All ranks must call it.
        """
        is_valid = self._final is not None and self._final[0] == _checksum(self._module)
        return self._final[1] if self.reduce_boolean_decision(is_valid) and self._final else None

    def _remove_rank_files(self, filepath: Any, keep: str | None) -> None:
        storage, folder = url_to_fs(f"{filepath}{_SUFFIX}")
        if self.is_global_zero and storage.isdir(folder):
            for path in storage.ls(folder, detail=False) if keep else [folder]:
                if PurePath(path).name != keep:
                    storage.rm(path, recursive=True)


class _LeaveMeanModel(Callback):
    """Restores the rank's own model before other callbacks run, which may swap EMA weights back.

    The strategy's own hook would run after them.
    """

    @contextmanager
    def first_in(self, trainer: Any) -> Iterator[None]:
        """Put this callback first, for one evaluation only: Lightning's tuners replace the list."""
        trainer.callbacks = [self, *trainer.callbacks]
        try:
            yield
        finally:  # A new list, since Lightning may be going through this one.
            trainer.callbacks = [each for each in trainer.callbacks if each is not self]

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(trainer.strategy, DecentralizedStrategy):
            trainer.strategy.leave_mean_model()

    on_test_end = on_predict_end = on_validation_end


def _kinds_of_callbacks(trainer: Any) -> set[str]:
    return {kind.__name__ for each in trainer.callbacks for kind in type(each).__mro__}


def _wrapper_of(optimizer: Optimizer | LightningOptimizer) -> DecentralizedOptimizer | None:
    plain = optimizer.optimizer if isinstance(optimizer, LightningOptimizer) else optimizer
    return plain if isinstance(plain, DecentralizedOptimizer) else None


def _sample_of(model: nn.Module) -> Tensor:
    pieces = [each.detach().flatten()[:8].real.float().cpu() for each in model.parameters()]
    return torch.cat([torch.zeros(0), *pieces])


def _checksum(model: nn.Module) -> int:
    total = 0
    for tensor in (*model.parameters(), *model.buffers()):
        data = tensor.detach().to_dense().cpu().contiguous().reshape(-1).view(torch.uint8)
        total = zlib.crc32(data.numpy().data, total)
    return total
