"""`auto`: the wrapper that chooses its own settings."""

import gc
import itertools
import os
import warnings
import weakref
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from multiprocessing.util import Finalize
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from decentorch._checks import check_count
from decentorch.algorithms import auto as choosing
from decentorch.algorithms.base import Algorithm
from decentorch.comm import Communicator
from decentorch.comm.open.network import OpenNetwork, at_own_pace, offered_network
from decentorch.errors import UsageError
from decentorch.mixing.net import Options
from decentorch.optim.base import DecentralizedOptimizer
from decentorch.optim.model.inner import is_adaptive, is_foreign, parameters_of, takes_directions
from decentorch.optim.model.sharding import is_sharded
from decentorch.optim.model.untrained import offered_model, start_from_node_0, wrappers
from decentorch.optim.step.buffers import BufferSchedule, follow_first_node
from decentorch.optim.streaming.batches import FirstBatches
from decentorch.optim.streaming.on_open_network import InvitedStreams
from decentorch.optim.wrappers.auto_reports import Reporter
from decentorch.sockets.invitation import VARIABLE
from decentorch.topology.names import TopologyLike

_numbers = itertools.count()


def auto(
    optimizer: Optimizer,
    model: nn.Module | None = None,
    *,
    examples: int | None = None,
    communicator: Communicator | None = None,
    max_grad_norm: float | None = None,
) -> DecentralizedOptimizer:
    """Wrap `optimizer`, and adapt the communication to the link's speed throughout training.

    On a fast enough link, the ranks average their gradients as under DDP. On a slower one they send
    `SparseRelay`'s packets, with the size and frequency chosen to reach DDP's loss soonest. Each
    choice is printed, with the equivalent fixed settings.

    Under torchrun the ranks stay in step. With an invitation in DECENTORCH_INVITE, this machine
    joins that run at its own pace, and fits its packets to its own link. A lone process behaves
    like the plain optimizer.

    Args:
        model: The module that `optimizer` trains. As under DDP, the ranks then match parameters by
            their position in it, and start from the same buffers and frozen parameters.
        examples: The size of this machine's data. Under `decentorch serve --own-data`, it sets
            the machine's weight in the model.

    The other arguments are as for `DecentralizedOptimizer`.

    Examples:
        >>> import torch, decentorch as dt
        >>> model = torch.nn.Linear(1, 1, bias=False)
        >>> _ = torch.nn.init.ones_(model.weight)
        >>> opt = dt.auto(torch.optim.SGD(model.parameters(), lr=0.5), model)
        >>> model(torch.ones(1)).sum().backward()
        >>> opt.step()
        >>> model.weight.item()
        0.5
    """
    if model is not None and not isinstance(model, nn.Module):
        raise UsageError(
            f"The second argument of dt.auto is the model, not {type(model).__name__}. dt.auto "
            "takes no topology."
        )
    if examples is not None:
        check_count("examples", examples)
    is_invited = communicator is None and VARIABLE in os.environ
    if is_invited and isinstance(optimizer, Optimizer):
        _close_those_replaced_by(optimizer)
    if is_invited and offered_network.get() is None:
        communicator = at_own_pace()
    wrapper = Auto(optimizer, communicator=communicator, max_grad_norm=max_grad_norm, model=model)
    if examples is not None:
        _note_examples(wrapper.communicator, int(examples))
    return wrapper


def _note_examples(network: Communicator, examples: int) -> None:
    if isinstance(network, OpenNetwork):
        network.examples = examples
        return
    sizes = network.gather_texts({"examples": str(examples)}, "comparing the sizes of the data")
    if any(each != sizes[0] for each in sizes):
        warnings.warn(
            "The ranks have different numbers of examples, but under torchrun all count alike, as "
            "under DDP. To weigh them by their data, use `decentorch serve --own-data`.",
            stacklevel=3,
        )


def _invited_wrappers() -> list["Auto"]:
    """Return this process's open `dt.auto` wrappers that use an invitation, oldest first."""
    own = (w for w in wrappers if isinstance(w, Auto) and w.is_asynchronous)
    return sorted(own, key=lambda each: each._number)  # noqa: SLF001


def _close_those_replaced_by(optimizer: Optimizer) -> None:
    """Close the wrappers that `optimizer` replaces, as when a notebook's cell is run again.

    Those are the wrappers that share a parameter with it, or else the oldest one that has stepped
    and has the same parameter shapes.
    """
    new = [each for group in optimizer.param_groups for each in group["params"]]
    own = _invited_wrappers()
    listed = {old: [each for g in old.param_groups for each in g["params"]] for old in own}
    replaced = [old for old in own if not set(listed[old]).isdisjoint(new)]
    shapes = [each.shape for each in new]
    alike = [old for old in own if [each.shape for each in listed[old]] == shapes]
    for old in replaced or [old for old in alike if old._has_stepped][:1]:  # noqa: SLF001
        old._give_way()  # noqa: SLF001


class Auto(DecentralizedOptimizer):
    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike = "complete",
        *,
        communicator: Communicator | None = None,
        max_grad_norm: float | None = None,
        model: nn.Module | None = None,
    ) -> None:
        self._reporter, self._model, self._number = Reporter(), model, next(_numbers)
        self._on_drop: Finalize | None = None
        algorithm = choosing.Auto(choosing.Memory(self._reporter))
        super().__init__(
            optimizer,
            topology,
            algorithm=algorithm,
            communicator=communicator,
            max_grad_norm=max_grad_norm,
        )
        self._reporter.wrapper = weakref.ref(self)
        self._buffer_schedule = BufferSchedule()
        self._learned = [*self._untrained.buffers(only_learned=True)]
        if isinstance(runtime := self._runtime, InvitedStreams):
            runtime.on_step = self._reporter.on_stream_step
            # A framework, or the trainer, divides the data and joins the run by itself.
            if offered_model.get() is None:
                runtime.first_batches = FirstBatches()
                # Leave when the wrapper is collected, or the network's thread would keep its state.
                self._on_drop = Finalize(self, runtime.leave, exitpriority=3)

    def _checked(self, algorithm: Algorithm, options: Options) -> Algorithm:
        assert isinstance(algorithm, choosing.Auto)
        inner, group, model = self.optimizer, self.optimizer.param_groups[0], self._model
        if (
            self._is_model_given
            and model is not None
            and set(model.parameters()).isdisjoint(parameters_of(inner))
        ):
            raise UsageError(
                f"{type(inner).__name__} has no parameter of this {type(model).__name__}. Pass "
                "dt.auto the model that the optimizer trains."
            )
        retention = group["betas"][-1] if "betas" in group else group.get("alpha", 0)
        return replace(
            algorithm,
            adaptive=is_adaptive(inner),
            can_average=takes_directions(inner),
            retention=min(float(retention or 0), 0.9999) * is_adaptive(inner),
            is_foreign=is_foreign(inner),
        )

    def _before_start(self) -> None:
        """Broadcast node 0's buffers and frozen parameters, if the user has passed a model.

        On an open network this covers one machine's ranks. Machines get them from peers on joining.
        """
        network, untrained = self.communicator, self._untrained
        ranks = network.machine if isinstance(network, OpenNetwork) else network
        if self._is_model_given and ranks is not None and not (ranks.is_alone or ranks.stacked):
            tensors = [*untrained.parameters(), *untrained.buffers().values()]
            whole = [each for each in tensors if not is_sharded(each)]
            if network.shards is not None:
                start_from_node_0(whole, network.shards)
            if ranks is not network.shards:
                self.stats.other_bytes += start_from_node_0(tensors, ranks)

    def _enter(self) -> None:
        """Join the run with all of this script's wrappers at once, in the order of their creation.

        Machines that joined them in different orders would deadlock.
        """
        if self._on_drop is not None and len(_invited_wrappers()) > 1:
            gc.collect()
            for each in filter(lambda each: each._on_drop, _invited_wrappers()):  # noqa: SLF001
                DecentralizedOptimizer._enter(each)  # noqa: SLF001
        super()._enter()

    def _finish_step(self, found_inf: Tensor | None) -> Any:
        loss, tuning = super()._finish_step(found_inf), self._runtime.state
        is_in_step = isinstance(tuning, choosing.Tuning) and not self.communicator.is_open
        if self._learned and is_in_step and self._buffer_schedule.is_due():
            setting = tuning.setting
            has_batch, network = self._replica.has_batch, self.communicator
            nbytes, sent = follow_first_node(self._untrained, network, self._learned, has_batch)
            self.stats.other_bytes += sent
            # On a link slow enough to need packets, each collective is costly, so run them rarely.
            least = 1 if setting.budget is None else max(setting.local_steps, 8)
            self._buffer_schedule.note(nbytes, setting.nbytes / setting.local_steps, least)
        return loss

    def _load(self, state_dict: dict[str, Any]) -> None:
        super()._load(state_dict)
        self._buffer_schedule = BufferSchedule()

    def synchronized(self) -> AbstractContextManager[None]:
        """Return the base class's context, after joining the run if this machine has not yet.

        A machine without data gets here before it has taken a step.
        """
        runtime = self._runtime
        is_new = not (self._has_stepped or self._closed_by or self.is_averaged)
        if is_new and isinstance(runtime, InvitedStreams) and runtime.first_batches is not None:
            self._enter()
            # A late joiner may just be evaluating before its first step, so do not wait for peers.
            if runtime.came_late and not self.is_awaited:
                return nullcontext()
        return super().synchronized()

    def close(self) -> None:
        """Wait for messages in transit, then close the connections. All ranks must call it."""
        super().close()
        if self._on_drop is not None:
            self._on_drop.cancel()

    def _give_way(self) -> None:
        self.close()
        self._closed_by = (
            "a later dt.auto with the same or alike parameters has taken this one's place. To "
            "train both, give them separate parameters, and wrap both before the first step"
        )

    def _scalars(self) -> dict[str, float]:
        return self._reporter.scalars
