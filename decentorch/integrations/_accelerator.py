"""The changes to an `Accelerator`, which Hugging Face's `Trainer` is built on too."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from accelerate import Accelerator
from accelerate.optimizer import AcceleratedOptimizer, move_to_device
from torch import Tensor, nn
from torch.optim import Optimizer

from decentorch.errors import UsageError
from decentorch.integrations import _rank_files
from decentorch.integrations._node import Node, Wrap, clip_next_step
from decentorch.optim.model.inner import parameters_of
from decentorch.optim.saving.state_dicts import KEY

RANK_FOLDER = "decentorch"
_REPLACED = "prepare_model", "prepare_optimizer", "clip_grad_norm_", "free_memory"


def refuse(name: str) -> UsageError:
    return UsageError(
        f"{name} cannot be combined with this integration, which needs a whole model of its own "
        "on each rank. Launch the ranks as for plain DDP."
    )


class Adapter:
    """Patches the methods of an `Accelerator` instance, which others create, so it has no subclass.

    Args:
        find_model: Returns the model, for a caller that may prepare an optimizer without it.
        timeout: As for `Node`.

    Attributes:
        node: The models and wrappers prepared since the last `free_memory`.
    """

    def __init__(
        self,
        accelerator: Accelerator,
        wrap: Wrap,
        find_model: Callable[[], nn.Module] | None = None,
        timeout: float | None = None,
    ) -> None:
        kind = accelerator.distributed_type.value
        if kind != "NO" and not kind.startswith("MULTI_"):
            raise refuse(kind)
        splitting = getattr(accelerator, "parallelism_config", None)
        if splitting and splitting.total_size != splitting.dp_replicate_size:
            raise refuse("parallelism_config")
        self._accelerator, self.wrap, self._find_model = accelerator, wrap, find_model
        self._timeout = timeout
        self._start_afresh()
        self._original = {name: getattr(accelerator, name) for name in _REPLACED}
        for name in _REPLACED:
            setattr(accelerator, name, getattr(self, name))

    def prepare_model(
        self, model: nn.Module, device_placement: bool | None = None, evaluation_mode: bool = False
    ) -> nn.Module:
        """Prepare the model without DDP, except among the ranks of an invited machine.

        In evaluation mode, Accelerate does everything but add DDP.
        """
        without_ddp = evaluation_mode or not self.node.run
        prepared = self._original["prepare_model"](model, device_placement, without_ddp)
        plain = self._accelerator.unwrap_model(model, keep_torch_compile=False)
        if not evaluation_mode and plain not in self.node.models:
            self.node.add_model(plain)
        return prepared

    def prepare_optimizer(
        self, optimizer: Optimizer, device_placement: bool | None = None
    ) -> Optimizer:
        if isinstance(optimizer, AcceleratedOptimizer):
            if optimizer.optimizer in self.node.wrappers:
                return optimizer
            # It is left from an earlier training, whose exchange is over.
            optimizer = getattr(optimizer.optimizer, "optimizer", optimizer.optimizer)
        if self._find_model and not self.node.models:
            self.node.add_model(self._find_model())
        known = {parameter for model in self.node.models for parameter in model.parameters()}
        if known.isdisjoint(parameters_of(optimizer)):
            raise UsageError(
                f"{type(optimizer).__name__} has no parameter of a prepared model, so the model "
                "would never mix. Prepare the two together, and use no layer-wise optimizer."
            )
        # Accelerate would do this to the wrapper, and so copy the whole exchange to the GPU.
        if self._accelerator.device_placement if device_placement is None else device_placement:
            placed = move_to_device(optimizer.state_dict(), self._accelerator.device)
            optimizer.load_state_dict(placed)
        wrapper = self.node.add_optimizer(optimizer, self.wrap)
        return self._original["prepare_optimizer"](wrapper, device_placement=False)

    def clip_grad_norm_(
        self, parameters: Tensor | Iterable[Tensor], max_norm: float, norm_type: float = 2
    ) -> Tensor:
        """Leave clipping to the wrapper's step, if these are exactly one optimizer's parameters.

        The returned norm is that of the rank's own gradient.
        """
        parameters = [parameters] if isinstance(parameters, Tensor) else list(parameters)
        trained = {each for each in parameters if each.requires_grad}
        for wrapper in self.node.wrappers if norm_type == 2 and 0 < max_norm < math.inf else []:
            if trained == {each for each in parameters_of(wrapper) if each.requires_grad}:
                clip_next_step(wrapper, max_norm)
                max_norm = math.inf
                break
        return self._original["clip_grad_norm_"](parameters, max_norm, norm_type)

    def free_memory(self, *objects: object) -> Any:
        self._start_afresh()
        return self._original["free_memory"](*objects)

    def save_ranks(self, checkpoint: str | os.PathLike[str]) -> None:
        if self.node.run:  # A machine's ranks share one state, which the framework has saved.
            return
        state = self.node.state_dict(self._accelerator.scaler)
        _rank_files.write(str(Path(checkpoint, RANK_FOLDER)), state, self.node.world)

    def require(self, file: Path, advice: str) -> None:
        """Raise on all ranks if any lacks `file`. All ranks must call it.

        Otherwise some ranks would fail in the framework's code, and the others would wait for them.
        """
        with self.node.world.agreement("looking for the checkpoint"):
            if not file.exists():
                raise UsageError(
                    f"Rank {self.node.world.rank} finds no {file}. If the hosts do not share a "
                    f"disk, copy the checkpoint to all of them, or save it with {advice}."
                )

    @contextmanager
    def loading_ranks(self, checkpoint: str | os.PathLike[str]) -> Iterator[bool]:
        """Substitute each rank's own state while the framework loads rank 0's inside the context.

        It yields whether the checkpoint has such states. All ranks must call it.
        """
        folder = str(Path(checkpoint, RANK_FOLDER))
        if self.node.run or (state := _rank_files.read(folder, self.node.world)) is None:
            yield False
            return
        if len(state["optimizers"]) != len(self.node.wrappers):
            raise UsageError(
                f"{folder} has {len(state['optimizers'])} optimizer(s), and this run has "
                f"{len(self.node.wrappers)}. Prepare the same ones before loading."
            )
        with ExitStack() as stack:
            for wrapper, own in zip(self.node.wrappers, state["optimizers"], strict=True):
                hook = partial(_in_place_of_rank_0s, own, folder)
                stack.enter_context(wrapper.register_load_state_dict_pre_hook(hook))
            yield True
        self.node.load_model_and_scaler(state, self._accelerator.scaler)

    def _start_afresh(self) -> None:
        ranks, device = self._accelerator.num_processes, self._accelerator.device
        self.node = Node(ranks, device, self._timeout)


def _in_place_of_rank_0s(
    own: dict[str, Any], folder: str, _: Optimizer, rank_0s: dict[str, Any]
) -> dict[str, Any]:
    if rank_0s.get(KEY, {}).get("round") != own[KEY]["round"]:
        raise UsageError(
            f"{folder} is from another step than the rest of its checkpoint, as after a save that "
            "was cut short. Resume from another checkpoint, or remove that folder."
        )
    return own
