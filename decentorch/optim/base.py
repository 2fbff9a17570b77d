"""`DecentralizedOptimizer`, which runs any algorithm by wrapping a torch optimizer."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from decentorch._checks import check_number
from decentorch.algorithms.base import Algorithm
from decentorch.comm import Communicator
from decentorch.comm.nodes import ShardedGroup
from decentorch.comm.open.network import OpenNetwork, offered_network
from decentorch.comm.process_group import resolve_communicator
from decentorch.errors import UsageError
from decentorch.mixing.compression.compressors import Compressor
from decentorch.mixing.net import Options
from decentorch.optim import machine_models
from decentorch.optim.mean_model import Means
from decentorch.optim.model.inner import check_inner, check_not_in_ddp, parameters_of
from decentorch.optim.model.order import agree_on_order
from decentorch.optim.model.parameters import describe_layout
from decentorch.optim.model.sharding import over_shards
from decentorch.optim.model.untrained import Untrained, offered_model, wrappers
from decentorch.optim.options import spelled_out
from decentorch.optim.runtimes import runtime_for
from decentorch.optim.saving.snapshots import arguments_of
from decentorch.optim.saving.state_dicts import StateDicts
from decentorch.optim.stand_in import OptimizerWrapper
from decentorch.optim.step.closures import Closure
from decentorch.optim.step.replica import TorchReplica
from decentorch.optim.uneven import Join
from decentorch.topology.names import TopologyLike, resolve


class DecentralizedOptimizer(OptimizerWrapper):
    """A torch optimizer that wraps another and communicates with the node's neighbors.

    All ranks must construct it, and take the same number of steps or use `join`.

    Args:
        optimizer: The torch optimizer that makes the local update.
        topology: A name, a networkx graph, a list of graphs, a function or a `Topology`.
        algorithm: An `Algorithm` of your own. Subclasses such as `DTGO` supply theirs.
        communicator: By default, torch's default process group. After `fully_shard`, it must hold
            one rank of each replica.
        overlap: Let messages travel during the next forward and backward pass.
        broadcast_init: Start every node from node 0's parameters.
        compressor: `TopK`, `RandK` or `Rotating`, to send only a part of each vector.
        wire: Round messages to `torch.int8`, `bfloat16` or `float32`. The rounding error stays
            with the node, and is not mixed into the network.
        max_grad_norm: Clip the gradient that the inner optimizer gets to this norm. Under the
            tracking methods and `AllReduce` that is the network's gradient, as under DDP.
        asynchronous: Communicate in the background, so that each rank steps at its own pace.
        max_staleness: The most steps that an asynchronous rank may take without finishing a
            communication round.

    Attributes:
        communicator: The network of nodes, with its `rank` and `size`.
        topology: The links in use.
        optimizer: The inner optimizer.
        param_groups: The inner optimizer's parameter groups.
        state: The inner optimizer's state.
        defaults: The inner optimizer's defaults.
        stats: The traffic and the time spent waiting so far.
        is_averaged: Whether the parameters currently hold the mean model.
    """

    _full_closure: Closure | None = None
    _model: nn.Module | None = None
    _holds_frozen = _offload = False

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if init := vars(cls).get("__init__"):
            cls.__init__ = spelled_out(init, DecentralizedOptimizer.__init__)  # type: ignore[method-assign]

    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike = "one-peer-exp",
        *,
        algorithm: Algorithm,
        communicator: Communicator | None = None,
        overlap: bool = False,
        broadcast_init: bool = True,
        compressor: Compressor | None = None,
        wire: torch.dtype | None = None,
        max_grad_norm: float | None = None,
        asynchronous: bool = False,
        max_staleness: int = 64,
    ) -> None:
        super().__init__(optimizer)
        parameters = parameters_of(optimizer)
        name = type(algorithm if type(self) is DecentralizedOptimizer else self).__name__
        communicator = offered_network.get() if communicator is None else communicator
        network = resolve_communicator(communicator, parameters[0].device)
        self.communicator = network = over_shards(network, parameters)
        self._is_model_given = self._model is not None
        self._model = self._model if self._is_model_given else offered_model.get()
        self._untrained = Untrained(None if network.stacked else self._model, optimizer, network)
        order = self._agree_on_order()
        parameters = parameters_of(optimizer)
        asynchronous = asynchronous or network.follows_examples
        options = Options(
            overlap, wire, compressor, broadcast_init, asynchronous, max_staleness, self._offload
        )
        with network.agreement("wrapping the optimizer") as setup:
            if not isinstance(algorithm, Algorithm):
                raise UsageError(
                    f"algorithm must be an instance of dt.Algorithm, not {algorithm!r}."
                )
            if max_grad_norm is not None:
                check_number("max_grad_norm", max_grad_norm, zero_allowed=False)
            if asynchronous and network.shards is not None and not network.is_open:
                raise UsageError(
                    "A sharded model cannot be asynchronous: its shards would take in their "
                    "neighbors' models at different steps. Drop it, or use overlap=True."
                )
            algorithm = self._checked(algorithm, options)
            links = resolve(topology, network.size)
            runtime = runtime_for(optimizer, algorithm, options, network, links, name)
            check_inner(optimizer, network, runtime.plan.tracks_gradient)
            settings = algorithm.settings() | vars(options) | {"max_grad_norm": max_grad_norm}
            if network.is_open:  # An open network sends all tensors through host memory anyway.
                del settings["offload"]
            setup["algorithm"] = f"{name} around {type(optimizer).__name__}"
            setup["settings"] = ", ".join(f"{key}={value}" for key, value in settings.items())
            setup["model"] = describe_layout(parameters)
            setup |= order
            if isinstance(network, OpenNetwork):
                runtime = machine_models.runtime_on(network, runtime, optimizer, setup)
            setup["topology"] = runtime.topology_description
        if isinstance(network, ShardedGroup):
            network.check_nodes()
        self._runtime, self.topology, self.stats = runtime, runtime.topology, runtime.stats
        self._settings = settings | {"algorithm": name}
        self._lay_out(max_grad_norm)
        self._join: Join | None = None
        self.is_averaged = self._has_stepped = self._has_compared = False
        self._closed_by, self._own_steps = "", 0
        if isinstance(network, OpenNetwork):
            network.experiment.settings["optimizer's arguments"] = arguments_of(optimizer)
        self._before_start()
        if network.follows_examples:  # It joins at its first step, after any checkpoint is loaded.
            runtime.start(self._replica)
        else:
            self._compare_base_models()
            runtime.start(self._replica)
            runtime.enter(may_hold_gradient=False)
        wrappers.add(self)

    def _before_start(self) -> None:
        """Run a subclass's own setup, after all ranks have checked that their settings match."""

    def _agree_on_order(self) -> dict[str, str]:
        """Agree on the parameters' order with the other ranks. All ranks must call it.

        An algorithm that holds frozen parameters is never reordered, because it gives users a flat
        vector in the order of `param_groups`.
        """
        model, may_sort = self._untrained.model, not self._holds_frozen
        return agree_on_order(self.optimizer, model, self.communicator, may_sort)

    def _compare_base_models(self) -> None:
        """Check once that all machines of an open network have the same frozen base model.

        The base model is never sent, so a machine that has a different one is rejected.
        """
        if isinstance(network := self.communicator, OpenNetwork) and not self._has_compared:
            self._has_compared, adapters = True, self._untrained.adapter_settings()
            network.experiment.settings |= adapters
            with network.agreement("joining the run") as setup:
                setup |= adapters
                if self._untrained.parameters():
                    setup["frozen parameters' checksum"] = self._untrained.checksum()

    def _enter(self) -> None:
        """Join the invitation's run. This comes after any checkpoint has been loaded."""
        self._compare_base_models()
        self._runtime.enter(may_hold_gradient=True)

    def _lay_out(self, max_grad_norm: float | None) -> None:
        inner, network = self.optimizer, self.communicator
        options = max_grad_norm, self._full_closure, self._holds_frozen, self._untrained
        self._replica = TorchReplica(inner, network, self.stats, *options)
        self._layout = self._replica.layout
        self._state_dicts = StateDicts(inner, self._runtime, self._layout, self._settings)
        self._means = Means(self._runtime, self._layout, self._state_dicts)

    def _drop_exchange(self) -> None:
        """Free the exchange's buffers after `close`, so none stays on the model's old device."""
        self._lay_out(self.max_grad_norm)
        self._runtime.drop_exchange(self._replica)

    def _checked(self, algorithm: Algorithm, options: Options) -> Algorithm:
        """Run a subclass's checks and return the algorithm to use. Errors reach all ranks."""
        return algorithm

    @property
    def round(self) -> int:
        """The number of steps taken. Under `dt.auto` with an invitation, the run's step."""
        return self._runtime.step_count

    @round.setter
    def round(self, round: int) -> None:
        self._runtime.step_count = round

    @property
    def mean_round(self) -> int:
        """The nodes' mean step count, as last received. It equals `round` unless asynchronous."""
        return self._runtime.run_step

    @property
    def max_grad_norm(self) -> float | None:
        """The norm to which the next steps clip the gradient, or None for no clipping."""
        return self._replica.max_grad_norm

    @max_grad_norm.setter
    def max_grad_norm(self, norm: float | None) -> None:
        if norm is not None:
            check_number("max_grad_norm", norm, zero_allowed=False)
        self._replica.max_grad_norm = norm

    @property
    def is_asynchronous(self) -> bool:
        """Whether each rank steps at its own pace."""
        return self._runtime.is_asynchronous

    @property
    def is_awaited(self) -> bool:
        """Whether another rank of an asynchronous run has reported that it waits for this one."""
        return self._runtime.is_awaited

    def synchronized(self) -> AbstractContextManager[None]:
        """Return a context in which all ranks have the same `mean_round`. All ranks must enter it.

        An asynchronous rank keeps forwarding the others' messages while it waits, and no rank steps
        inside the context. In a synchronous run this does nothing.
        """
        return self._runtime.synchronized()

    def _step(self, closure: Closure | None = None) -> Any:
        self._check_can("step")
        if not self._has_stepped:
            self._enter()
            check_not_in_ddp(self.optimizer, self.communicator)
        with torch.set_grad_enabled(False):
            self._state_dicts.check_parameters()
            if closure is None:
                self._follow_parameters()
            self._begin_step(closure, has_batch=True)
            if closure is not None:  # The closure may freeze or unfreeze parameters.
                self._replica.evaluate()
                self._follow_parameters()
            if self._join is not None:
                self._join.announce_step(self)
            return self._finish_step(self._unscale())

    @torch.no_grad()
    def _step_without_data(self) -> None:
        self.zero_grad()
        self._state_dicts.check_parameters()
        self._begin_step(None, has_batch=False)
        if not (self._runtime.plan.tracks_gradient or self.communicator.shares_gradients):
            self._replica.rest(
                torch.ones(len(self.communicator.nodes), dtype=torch.bool, device="cpu")
            )
        self._finish_step(None)

    def _begin_step(self, closure: Closure | None, has_batch: bool) -> None:
        self._replica.begin_step(closure, has_batch)
        self._runtime.prepare()

    def _finish_step(self, found_inf: Tensor | None) -> Any:
        absent = None
        if self.topology.churn:
            absent = torch.from_numpy(~self.topology.presence(self.round)[self.communicator.nodes])
        if self._replica.inspect(found_inf, absent):
            self._runtime.note_write()
        self._runtime.step()
        self._has_stepped, self._own_steps = True, self._own_steps + 1
        if isinstance(network := self.communicator, OpenNetwork):
            step = self.round if network.follows_examples else self.mean_round
            network.reports.note_step(step, self.stats.wait_seconds)
        return self._replica.end_step()

    def _follow_parameters(self) -> None:
        """Rebuild the flat buffers if parameters have been added, frozen or unfrozen."""
        change = self._layout.change()
        if change is None or (change == "frozen" and self._join is not None):
            return
        if change == "added":
            self._check_can_add_parameters()
        with self.synchronized():
            order = self._agree_on_order() if change == "added" and self._join is None else {}
            with self._agreement("adding, freezing or unfreezing parameters") as setup:
                setup |= order
                check_inner(self.optimizer, self.communicator, self._runtime.plan.tracks_gradient)
                setup["number of steps taken"] = str(self.mean_round)
                setup["model"] = describe_layout(parameters_of(self.optimizer))
            self._runtime.lay_out_again()
        self._state_dicts.forget_expectation()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a parameter group and restart the exchange from the current parameters.

        All ranks must call it.
        """
        self._check_can_add_parameters()
        self.optimizer.add_param_group(param_group)
        self._follow_parameters()

    def restart(self, round: int | None = None) -> None:
        """Restart the exchange at the step count `round`, by default the current one.

        All ranks must call it.
        """
        self._check_can_restart("restart")
        with self._runtime.restarting():
            self._runtime.restart(self.round if round is None else round)
        self._state_dicts.forget_expectation()

    def drain(self) -> None:
        """Wait until none of this rank's messages is in transit. This also happens at exit."""
        self._runtime.drain()

    def close(self) -> None:
        """Wait for messages in transit, then close the connections. All ranks must call it."""
        if not self._closed_by:
            self._runtime.close()
            self._closed_by = "opt.close(). Wrap the optimizer again"
            wrappers.discard(self)

    @contextmanager
    def join(self, *others: "DecentralizedOptimizer") -> Iterator[None]:
        """Let ranks take different numbers of steps inside this context. All ranks must enter it.

        A rank that has finished stays in the exchange, with a gradient of zero, until all have.
        Each step inside costs a small all-reduce. `others` are any further wrappers that the loop
        steps, once each and in this order.
        """
        if self.communicator.is_open or self._runtime.is_asynchronous:  # No rank needs a join.
            yield
            return
        joined, network = [self, *others], self.communicator
        join = Join(joined, network)
        with network.agreement("entering opt.join") as setup:
            if not all(hasattr(each, "_runtime") for each in joined):
                raise UsageError("opt.join takes only wrapped optimizers.")
            if network.shares_gradients and any(each._runtime.plan.probes for each in joined):  # noqa: SLF001
                raise UsageError(
                    "Under TwoLevel, a host's ranks must call this algorithm's closures together, "
                    "so it cannot be used in opt.join. Give all ranks equally many batches."
                )
            setup["number of steps taken"] = str([each.round for each in joined])
        for each in joined:
            each._follow_parameters()  # noqa: SLF001
        try:
            for each in joined:
                each._join = join  # noqa: SLF001
            with join.entered([each._step_without_data for each in joined]):  # noqa: SLF001
                yield
        finally:
            for each in joined:
                each._join = None  # noqa: SLF001

    @contextmanager
    def averaged(self, model: nn.Module | None = None) -> Iterator[None]:
        """Swap in the nodes' mean parameters and buffers, and restore the local ones on exit.

        This is a collective: all ranks must enter it, after the same number of steps.
        Without `model` it covers the optimizer's parameters only. `model` may also be a copy, as
        for EMA or SWA. Under churn, the mean is that of the nodes present. Under `SparseRelay`
        the parameters are set to the shared model, so they need not be sent.
        """
        outer = self.is_averaged
        with self._means.showing(model, self._agreement, outer):
            self._runtime.note_model_taken()
            self.is_averaged = True
            try:
                yield
            finally:
                self.is_averaged = outer

    def consensus_distance(self) -> float:
        """Return the nodes' mean squared distance from the mean model. All ranks must call it."""
        return self._means.distance(self._agreement, self.is_averaged)

    def _scalars(self) -> dict[str, float]:
        """Return the extra scalars that a subclass wants logged, by tag."""
        return {}

    def _accept_write(self) -> None:
        """Adopt the mean model now in the parameters, without treating it as an update or load."""
        self._replica.read()
        self._layout.flat.note()
        self._runtime.accept_write()

    def _save(self) -> dict[str, Any]:
        self.drain()
        self._replica.settle()
        return self._state_dicts.save(self.is_averaged)

    def _load(self, state_dict: dict[str, Any]) -> None:
        self._check_can_restart("load a state dict")
        with self._runtime.restarting():
            self._state_dicts.load(state_dict, self._agreement)

    def _agreement(self, activity: str) -> AbstractContextManager[dict[str, str]]:
        if self._join is not None:
            raise UsageError(
                f"{activity.capitalize()} needs all ranks at once, but inside opt.join() some may "
                "be done. Move it after the join."
            )
        return self.communicator.agreement(activity)

    def _check_can(self, action: str) -> None:
        if self.is_averaged:
            raise UsageError(f"Cannot {action} inside opt.averaged(...), whose exit would undo it.")
        if self._closed_by:
            raise UsageError(f"Cannot {action} after {self._closed_by}.")

    def _check_can_restart(self, action: str) -> None:
        self._check_can(action)
        if self.communicator.follows_examples and self._runtime.has_entered:
            raise UsageError(
                f"Cannot {action} once this machine trains with the others. Do that before "
                "training starts."
            )

    def _check_can_add_parameters(self) -> None:
        self._check_can("add parameters")
        if self.communicator.is_open:
            raise UsageError("On an open network, add every parameter group before wrapping.")
