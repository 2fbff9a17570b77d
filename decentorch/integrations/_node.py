"""The handling of a rank's models and optimizers that all integrations share."""

import socket
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.optim import Optimizer

from decentorch import _torch
from decentorch.comm import ProcessGroup
from decentorch.comm.process_group import framework_settings
from decentorch.comm.startup import DEFAULT_TIMEOUT
from decentorch.errors import DecentorchError, PeerError, UsageError
from decentorch.integrations._run import Run, is_invited
from decentorch.optim import DecentralizedOptimizer
from decentorch.optim.model.comparing import differing
from decentorch.optim.model.inner import parameters_of
from decentorch.optim.model.parameters import describe_layout
from decentorch.optim.model.sharding import is_sharded
from decentorch.optim.model.untrained import offered_model, start_from_node_0, usable

Wrap: TypeAlias = Callable[[Optimizer], DecentralizedOptimizer]


def check_wrap(wrap: object) -> None:
    if not callable(wrap):
        raise UsageError(
            f"wrap must be a function from an optimizer to a wrapper, not {type(wrap).__name__}. "
            'Write wrap=dt.auto, or wrap=lambda optimizer: dt.DTGO(optimizer, "ring").'
        )


class Node:
    """This rank's models and wrappers in one training. Methods are collectives unless noted.

    Args:
        ranks: The number of ranks that the framework splits the data over.
        timeout: The seconds that the user has given the framework, if any.

    Attributes:
        timeout: The timeout of `world` in seconds: the one set in `wrap`, or else the framework's.
        world: All ranks, whichever way the wrappers group them.
        run: With an invitation, the run in which all these ranks are one machine.
    """

    def __init__(self, ranks: int, device: torch.device, timeout: float | None = None) -> None:
        self.timeout = timeout or timeout_of_the_world()
        self.world = ProcessGroup(timeout=self.timeout, device=device)
        if self.world.size != ranks:
            raise UsageError(
                f"{self.world.size} ranks were started, but the framework counts {ranks}, so it "
                "would not split the data. Without GPUs, Accelerate needs Accelerator(cpu=True), "
                "and transformers needs TrainingArguments(use_cpu=True)."
            )
        self.run = Run(timeout) if is_invited() else None
        self.models: list[nn.Module] = []
        self.wrappers: list[DecentralizedOptimizer] = []

    def add_model(self, model: nn.Module) -> None:
        """Register a model, and broadcast rank 0's frozen parameters and buffers, as DDP does."""
        if any(map(is_sharded, model.parameters())):
            raise UsageError(
                "A sharded model cannot be used here: the framework saves one whole model for all "
                "ranks. For fully_shard, wrap the optimizer in your own loop."
            )
        self.models.append(model)
        constant = [each for each in _tensors_of([model]).values() if not each.requires_grad]
        start_from_node_0(constant, self.world)

    def add_optimizer(self, optimizer: Optimizer, wrap: Wrap) -> DecentralizedOptimizer:
        # The framework's collectives could deadlock with messages in transit on another NCCL group.
        # So gloo carries them between machines. Within one, NCCL is fast enough to be waited for.
        is_nccl = self.world.size > 1 and not self.run and "nccl" in dist.get_backend_config()
        backend = "gloo" if is_nccl and self._spans_machines() else None
        before = framework_settings.set((self.timeout, backend))
        offered = offered_model.set(nn.ModuleList(self.models))
        try:
            with self.run.wrapping() if self.run else nullcontext():
                wrapper = wrap(optimizer)
        finally:
            framework_settings.reset(before)
            offered_model.reset(offered)
        if not isinstance(wrapper, DecentralizedOptimizer):
            raise UsageError(
                f"wrap returned {type(wrapper).__name__}, so the ranks would never mix. It must "
                "return a wrapper, as in wrap=lambda optimizer: dt.DTGO(optimizer)."
            )
        if obstacle := self._obstacle(wrapper):
            wrapper.close()
            raise UsageError(f"{obstacle} Drop it from wrap, or write your own loop.")
        self.wrappers.append(wrapper)
        if self.run:
            self.run.adopt(wrapper)
        if chosen := getattr(wrapper.communicator, "_chosen_timeout", None):
            self.timeout = chosen
            self.world._wait_for(chosen)  # noqa: SLF001
        self.world.meet()
        if wrapper.max_grad_norm is None:
            wrapper.register_step_post_hook(_stop_clipping)
        if is_nccl and backend is None:
            wrapper.register_step_post_hook(_drain)
        # Broadcast the trainable parameters that no wrapper has: there may be no optimizer for
        # them.
        wrapped = self._wrapped_parameters()
        rest = (each for each in _tensors_of(self.models).values() if each not in wrapped)
        start_from_node_0([each for each in rest if each.requires_grad], self.world)
        return wrapper

    def join_run(self, loaded_step: int | None = None) -> None:
        assert self.run is not None
        self.run.join(loaded_step)

    def scalars(self) -> dict[str, float]:
        """Return the wrappers' metrics for the framework's logger. This is not a collective."""
        listed = (each._scalars() for each in self.wrappers)  # noqa: SLF001
        return {tag: float(value) for scalars in listed for tag, value in scalars.items()}

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Hold the mean model in the context. Not a collective if nested or without wrappers."""
        with ExitStack() as stack:
            if self.wrappers and not any(each.is_averaged for each in self.wrappers):
                self._check_that_all_have_come()
                for model in self.models:
                    stack.enter_context(self.wrappers[0].averaged(model))
            yield

    def state_dict(self, scaler: GradScaler | None) -> dict[str, Any]:
        """Return this rank's own state, without frozen tensors that are equal on all ranks."""
        optimizers = [each.state_dict() for each in self.wrappers]
        return {
            "model": {name: _cpu_copy(each) for name, each in self._own_tensors().items()},
            "optimizers": optimizers,
            "scaler": scaler.state_dict() if scaler else {},
        }

    def load_model_and_scaler(self, state: dict[str, Any], scaler: GradScaler | None) -> None:
        """Load the model and scaler, but not the optimizers, which some frameworks load."""
        tensors = _tensors_of(self.models)
        with self.world.agreement("loading a checkpoint"):
            for name, saved in state["model"].items():
                if name not in tensors or tensors[name].shape != saved.shape:
                    raise UsageError(
                        f"The checkpoint is for another model: this one has no "
                        f"{name.partition('.')[2]} of shape {tuple(saved.shape)}."
                    )
                tensors[name].detach().copy_(saved)
        if scaler and state["scaler"]:
            scaler.load_state_dict(state["scaler"])

    def take_mean_model(self) -> None:
        own = list(self._own_tensors().values())
        with self._with_all_machines():
            with self.averaged():
                mean = list(map(_cpu_copy, own))
            for tensor, value in zip(own, mean, strict=True):
                tensor.detach().copy_(value)

    def finish(self, from_rank_0: bool = False, score: float | None = None) -> None:
        """Leave the mean model on all ranks for good, or else rank 0's, and close the wrappers.

        If the machines of a run give a `score`, all get the model of the one with the highest.
        """
        with self._with_all_machines():
            if self.run and self.wrappers and score is not None:
                self.run.take_best(list(self._own_tensors().values()), score)
            if from_rank_0 and not self.run:
                start_from_node_0(list(self._own_tensors().values()), self.world)
            else:
                self.take_mean_model()
            while self.wrappers:
                self.wrappers.pop().close()

    def abandon(self) -> None:
        """Leave an invited run while an exception propagates. This is not a collective."""
        while self.run and self.wrappers:
            with suppress(DecentorchError):
                self.wrappers.pop().close()

    def _with_all_machines(self) -> AbstractContextManager[None]:
        return self.wrappers[0].synchronized() if self.wrappers else nullcontext()

    def _spans_machines(self) -> bool:
        names = self.world.gather_texts({"host": socket.gethostname()}, "counting the machines")
        return any(each != names[0] for each in names)

    def _check_that_all_have_come(self) -> None:
        try:
            self.world.meet()
        except PeerError as error:
            raise PeerError(
                "Saving and evaluating take the mean of all ranks' models, but not every rank "
                "came. Call save_model, save_state, save_checkpoint and evaluate on all ranks, and "
                f"not under a check for the main process. {error}"
            ) from error

    def _obstacle(self, wrapper: DecentralizedOptimizer) -> str:
        """Return why the framework cannot use this wrapper, or an empty string if it can."""
        network = wrapper.communicator
        in_step = "without an invitation, the framework keeps a fixed set of ranks in step."
        if network.stacked:
            return "A Simulator cannot be used here: the framework runs one model on each rank."
        if self.run:
            is_ours = network is self.run.network
            return "" if is_ours else "With an invitation, the integration opens the network."
        if network.is_open:
            return f"An OpenNetwork cannot be used here: {in_step}"
        if wrapper.is_asynchronous:
            return f"asynchronous=True cannot be used here: {in_step}"
        if len(network.gather_texts({}, "counting the ranks")) != self.world.size:
            return "A sub-group cannot be used here: the framework saves one model for all ranks."
        return ""

    def _wrapped_parameters(self) -> set[Tensor]:
        return {parameter for each in self.wrappers for parameter in parameters_of(each)}

    def _own_tensors(self) -> dict[str, Tensor]:
        """Return the trainable tensors, and any others that differ between the ranks."""
        tensors = _tensors_of(self.models)
        if self.run:  # Any buffer may differ from another machine's.
            unequal = set(nn.ModuleList(self.models).buffers())
        else:
            unequal = set(self._differing([t for t in tensors.values() if not t.requires_grad]))
        return {name: t for name, t in tensors.items() if t.requires_grad or t in unequal}

    def _differing(self, tensors: list[Tensor]) -> list[Tensor]:
        with self.world.agreement("comparing the models") as setup:
            setup["model"] = describe_layout(tensors)
        return differing(tensors, self.world)


def timeout_of_the_world() -> float:
    """Return the default process group's timeout in seconds.

    Even torch's default is used, since under a framework it is the framework's choice.
    """
    limit = dist.group.WORLD and _torch.timeout_of(dist.group.WORLD)
    return limit.total_seconds() if limit else DEFAULT_TIMEOUT


def clip_next_step(wrapper: DecentralizedOptimizer, max_norm: float) -> None:
    """Make the wrapper clip in its next step, unless it has its own `max_grad_norm`.

    Only the wrapper can clip the network's gradient.
    """
    if wrapper.max_grad_norm is None:
        wrapper.max_grad_norm = max_norm


def _stop_clipping(wrapper: Any, *_: object) -> None:
    wrapper.max_grad_norm = None


def _drain(wrapper: Any, *_: object) -> None:
    wrapper.drain()


def _tensors_of(models: list[nn.Module]) -> dict[str, Tensor]:
    """Return each parameter and buffer once, keyed by its model's index and its name."""
    together = nn.ModuleList(models)
    named = [*together.named_parameters(), *together.named_buffers()]
    return {
        name if part is each else f"{name}.{index}": part
        for name, each in named
        for index, part in enumerate(usable([each]))
        if part.numel()
    }


def _cpu_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", copy=True)
