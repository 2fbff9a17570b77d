"""What all algorithms share: agreeing on a setup, taking a step, and the mean model."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from decentorch._state import Stateful
from decentorch.comm import Communicator
from decentorch.comm.open import OpenNetwork
from decentorch.comm.open.views import ViewChangedError
from decentorch.comm.process_group import resolve_communicator
from decentorch.compression.compressors import Compressor, check_compressor
from decentorch.consensus.exchange import Network, refuse_churn
from decentorch.errors import UsageError
from decentorch.optim import saving
from decentorch.optim.closures import Closure
from decentorch.optim.joining import Join
from decentorch.optim.local_update import LocalUpdate
from decentorch.optim.network_mean import network_mean, tensors_to_average
from decentorch.optim.parameters import FlatParameters, describe_layout
from decentorch.optim.regrouping import Regrouping
from decentorch.optim.wrapper import OptimizerWrapper, check_inner, check_not_in_ddp, parameters_of
from decentorch.topology import Topology
from decentorch.topology.names import TopologyLike, resolve
from decentorch.topology.weights import Kind

# Writes to the parameters that come more often than this are a constraint, such as clipping.
_ROUNDS_BETWEEN_LOADS = 64


class DecentralizedOptimizer(OptimizerWrapper, Stateful):
    """A torch optimizer around another, which also talks to the node's neighbors.

    Every rank must construct it, and take the same number of steps or use `join`.

    Attributes:
        optimizer: The inner optimizer.
        communicator: The network of nodes, with its `rank` and `size`.
        topology: The links in use.
        stats: The traffic and the waiting so far.
        round: The number of steps taken.
        is_averaged: Whether the parameters hold the mean model just now.
    """

    # Only what has been shown to converge is accepted.
    _compressors: ClassVar[tuple[type[Compressor], ...]] = ()
    _takes_churn: ClassVar[bool] = False
    # Whether it can start afresh on those present, and whether those must keep their numbers.
    _takes_open_network = False
    _keeps_node_numbers: ClassVar[bool] = False
    # Whether the inner optimizer sees the network's gradient, and so steps without any local data.
    _tracks_gradient: ClassVar[bool] = False

    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike,
        communicator: Communicator | None,
        broadcast_init: bool,
        compressor: Compressor | None = None,
        **settings: object,
    ) -> None:
        """`settings` are the algorithm's own, which must be equal on all ranks."""
        super().__init__(optimizer)
        parameters = parameters_of(optimizer)
        self.communicator = resolve_communicator(communicator, parameters[0].device)
        self._broadcast_init, self._compressor = broadcast_init, compressor
        self._settings = settings | {"broadcast_init": broadcast_init, "compressor": compressor}
        with self.communicator.agreement("wrapping the optimizer") as setup:
            check_inner(optimizer, self.communicator)
            setup["algorithm"] = f"{type(self).__name__} around {type(optimizer).__name__}"
            setup["settings"] = ", ".join(f"{k}={value}" for k, value in self._settings.items())
            setup["model"] = describe_layout(parameters)
            resolved = resolve(topology, self.communicator.size)
            self._check_pairing(resolved, compressor)
            chosen, kind = self._choose(resolved)
            self._network = Network.join(setup, self.communicator.isolated(), chosen, kind)
            if isinstance(self.communicator, OpenNetwork) and resolved.resized is not None:
                setup["topology"] = resolved.name  # One that joins may know another WORLD_SIZE.
        self.topology, self.stats = self._network.topology, self._network.stats
        self.round, self.is_averaged = 0, False
        self._join: Join | None = None
        self._has_stepped, self._overwritten_in = False, -_ROUNDS_BETWEEN_LOADS
        self._expected_checksum: int | None = None
        self._parameters = FlatParameters(parameters, self.communicator)
        self._regrouping: Regrouping | None = None
        self._has_started = False
        if isinstance(self.communicator, OpenNetwork):
            self._local = LocalUpdate(optimizer, self._parameters, self.communicator, self.stats)
            self._first_round, self._regrouping = 0, Regrouping(self, self.communicator, resolved)
            return
        for part in self._parameters.values if broadcast_init else []:
            self.communicator.broadcast(part)
        self._restart(0)

    @abstractmethod
    def _choose(self, topology: Topology) -> tuple[Topology, Kind]:
        """Check the settings, and name the links and weights to use. Errors reach all ranks."""

    @abstractmethod
    def _start(self) -> None:
        """Build the algorithm's state for round 0 of `_network`. `_saved` names that state."""

    @abstractmethod
    def _update(self) -> None:
        """Round `_now` of the algorithm, with the gradients in place."""

    def _forget_older_models(self) -> None:
        """New weights were loaded: keep what is in transit from undoing that, by local means."""

    def _drain(self) -> None:
        """For the algorithms that leave messages in transit between steps."""

    def drain(self) -> None:
        """Wait until none of this rank's messages is in transit. This also happens at exit."""
        if self._is_exchanging:
            with suppress(ViewChangedError):
                self._drain()

    def _step(self, closure: Closure | None = None) -> Any:
        self._check_outside_averaged("step")
        if len(parameters_of(self.optimizer)) != self._parameters.count:
            self._adopt_new_parameters()
        if not self._has_stepped:
            check_not_in_ddp(self.optimizer, self.communicator)
        self._parameters.attach()
        if self._expected_checksum is not None:
            saving.check_parameters(self)
        loss = self._evaluate(closure)
        if self._join is not None:
            self._join.announce_step(self)
        with torch.set_grad_enabled(False):
            overwritten = self._parameters.were_written_to()
            doubtful = overwritten or not self._has_stepped
            self._parameters.share_gradients(overflowed := self._unscale())
            self._local.prepare(overflowed, self._resting(), doubt_values=doubtful)
            if overwritten:
                self._accept_overwrite()
            self._finish_round()
        return loss

    def join(self, *others: "DecentralizedOptimizer") -> AbstractContextManager[None]:
        """A context in which ranks may take different numbers of steps. Every rank must enter it.

        A rank that is done stays in the exchange, with a gradient of zero, until all are. Each
        step inside costs a small all-reduce. `others` are any further wrappers that the
        loop steps, once each and in this order.
        """
        # On an open network, a rank that is done simply leaves.
        return nullcontext() if self._regrouping else Join([self, *others]).entered()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Every rank must call it. The exchange starts afresh, from the present parameters."""
        self._check_can_add_parameters()
        self.optimizer.add_param_group(param_group)
        self._adopt_new_parameters()

    @contextmanager
    def averaged(self, model: nn.Module | None = None) -> Iterator[None]:
        """Hold the network's mean parameters and buffers inside, and the local ones after.

        This is a collective: every rank must enter it, after the same number of steps.
        Without `model` it covers the optimizer's parameters only. Under churn, the mean is that
        of the nodes present.
        """
        with self._agreement("entering opt.averaged") as setup:
            tensors = tensors_to_average(self._parameters.parameters, model, self.communicator)
            setup["number of steps taken"] = str(self.round)
            setup["model"] = describe_layout(tensors)
        outer, overwritten = self.is_averaged, self._parameters.were_written_to()
        self.is_averaged = True
        try:
            with network_mean(tensors, self.communicator, self.topology.presence(self.round)):
                yield
        finally:
            self.is_averaged = outer
            if not overwritten:
                self._parameters.note_versions()

    def consensus_distance(self) -> float:
        """The nodes' mean squared distance from the mean model. Every rank must call it."""
        with self._agreement("measuring the consensus distance") as setup:
            setup["number of steps taken"] = str(self.round)
        self._parameters.attach()
        squares = torch.zeros_like(self._network.ones())
        present = self.topology.presence(self.round)
        for part in self._parameters.values:
            deviation = part - self.communicator.mean(part, present)
            squares += deviation.abs().square().sum(1, keepdim=True).cpu()
        return float(self.communicator.mean(squares, present))

    @property
    def _now(self) -> int:
        """The round in the exchange's own count, which starts again when it does."""
        return self.round - self._first_round

    @property
    def _is_exchanging(self) -> bool:
        return self._regrouping.is_exchanging if self._regrouping else self._has_started

    def _start_at(self, first_round: int, topology: Topology) -> None:
        self._first_round, self._is_fresh, self._has_started = first_round, True, True
        self._network = replace(self._network, topology=topology.starting_at(first_round))
        self._start()

    def _evaluate(self, closure: Closure | None) -> Any:
        """Get the step's gradients, if the user has not, and return the loss."""
        if closure is None:
            return None
        with torch.enable_grad():
            return closure()

    def _resting(self) -> Tensor | None:
        """A flag for each local node whose gradient plays no part in this round."""
        if self.topology.churn is None:
            return None
        return torch.from_numpy(~self.topology.presence(self.round)[self.communicator.nodes])

    def _finish_round(self) -> None:
        if self._regrouping is None:
            self._update()
            self.round += 1
        else:
            self._regrouping.step()
        self._parameters.note_versions()
        self._has_stepped, self._is_fresh = True, False

    @torch.no_grad()
    def _step_without_data(self) -> None:
        self.zero_grad()
        self._parameters.attach()
        self._parameters.share_gradients()
        rests = not (self._tracks_gradient or self.communicator.shares_gradients)
        resting = torch.full((len(self.communicator.nodes),), rests, device="cpu")
        self._local.prepare(None, resting, doubt_values=True)
        self._finish_round()

    @torch.no_grad()
    def _accept_overwrite(self) -> None:
        is_load = self.round - self._overwritten_in >= _ROUNDS_BETWEEN_LOADS
        if self._now > 0 and is_load and self._is_exchanging:
            with suppress(ViewChangedError):
                self._forget_older_models()
        if self._now > 0:
            self._overwritten_in = self.round
        self._parameters.note_versions()

    def _check_can_add_parameters(self) -> None:
        self._check_outside_averaged("add parameters")
        if self._regrouping is not None:
            raise UsageError("On an open network, add every parameter group before wrapping.")

    def _adopt_new_parameters(self) -> None:
        self._check_can_add_parameters()
        parameters, known = parameters_of(self.optimizer), set(self._parameters.parameters)
        with self._agreement("adding parameters") as setup:
            check_inner(self.optimizer, self.communicator)
            setup["number of steps taken"] = str(self.round)
            setup["model"] = describe_layout(parameters)
        self.drain()
        self._parameters = FlatParameters(parameters, self.communicator)
        for parameter in self._parameters.parameters if self._broadcast_init else []:
            if parameter not in known:
                rows = self.communicator.rows_of(parameter, "a parameter").clone()
                self.communicator.broadcast(rows)
                parameter.detach().copy_(rows.view(parameter.shape))
        self._restart(self.round)

    def _restart(self, round: int) -> None:
        """Begin a new exchange from the present parameters. Every rank must call it."""
        self.drain()
        self.round, self._expected_checksum = round, None
        if isinstance(self.communicator, OpenNetwork):
            self.communicator.move_to(round, apart=True)
            return
        for part in self._parameters.values:
            self.communicator.copy_within_node(part)
        self._local = LocalUpdate(self.optimizer, self._parameters, self.communicator, self.stats)
        self._start_at(round, self.topology)

    def _save(self) -> dict[str, Any]:
        self.drain()
        self._parameters.attach()
        # Neither opt.averaged nor resuming is a load of new weights.
        by_the_user = not self.is_averaged and self._expected_checksum is None
        if by_the_user and self._parameters.were_written_to():
            self._accept_overwrite()
        return saving.save(self)

    def _load(self, state_dict: dict[str, Any]) -> None:
        self._check_outside_averaged("load a state dict")
        saving.load(self, state_dict)

    def _agreement(self, activity: str) -> AbstractContextManager[dict[str, str]]:
        if self._join is not None:
            raise UsageError(
                f"{activity.capitalize()} needs all ranks at once, but inside opt.join() some may "
                "be done. Move it after the join."
            )
        return self.communicator.agreement(activity)

    def _check_outside_averaged(self, action: str) -> None:
        if self.is_averaged:
            raise UsageError(f"Cannot {action} inside opt.averaged(...), whose exit would undo it.")

    def _check_pairing(self, topology: Topology, compressor: Compressor | None) -> None:
        check_compressor(compressor, type(self).__name__, self._compressors)
        if isinstance(self.communicator, OpenNetwork):
            if not self._takes_open_network:
                raise UsageError(
                    f"{type(self).__name__} cannot go on without one of its nodes. On an "
                    "OpenNetwork, use DAERON, DTGO, DSGD or CDGD with its default update."
                )
            if topology.churn:
                raise UsageError("An OpenNetwork has real churn. Drop the topology's.")
            if self._keeps_node_numbers and self.communicator.rank >= topology.size:
                raise UsageError(
                    f"The code has data for ranks below {topology.size} only, and this is rank "
                    f"{self.communicator.rank}. Join with the rank of a peer that has left."
                )
        if not self._takes_churn:
            refuse_churn(topology, type(self).__name__)
