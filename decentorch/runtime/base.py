"""The base class of the runtimes, which holds an algorithm's state and the step count."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch

from decentorch.algorithms.base import Algorithm, Limits, Local, Plan
from decentorch.comm import Communicator, Stats
from decentorch.comm.open import OpenNetwork
from decentorch.comm.open.handover import Snapshot
from decentorch.mixing.base import Context
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Net, Options
from decentorch.mixing.slots import Slot
from decentorch.runtime.planning import check_options, plan_for
from decentorch.topology import Topology
from decentorch.topology.links import Mask

# Writes to the parameters fewer steps apart than this are a constraint such as clipping, not loads.
_STEPS_BETWEEN_LOADS = 64
# After this many steps, running statistics with a momentum of 0.01 have forgotten their start.
_SETTLED_AGE = 1000


def whole_steps(steps: float) -> int:
    """Round a sum of fractions of steps down, allowing for its rounding error."""
    return int(steps + 1e-6)


class Replica(Local):
    """The model and the inner optimizer of this process's nodes, as a runtime sees them."""

    @abstractmethod
    def read(self) -> Flat:
        """Return the parameters. Call `write_back` after changing them."""

    @abstractmethod
    def slots(self) -> list[Slot]: ...

    @abstractmethod
    def write_back(self) -> None: ...

    def change_between_steps(self, change: Callable[[Flat], None]) -> None:
        """Apply `change` to the parameters, unless the user has just overwritten them."""
        raise NotImplementedError

    @abstractmethod
    def written_entries(self) -> list[list[slice]] | None:
        """Return the slices of each part that the user wrote since the last step. None is all."""

    @abstractmethod
    def agree_on_layout(self, communicator: Communicator, present: Mask) -> None:
        """Agree to exchange every parameter that any rank trains. All ranks must call it."""

    @abstractmethod
    def share_start(self, communicator: Communicator, broadcast: bool) -> None:
        """Broadcast the parameters that are new since the last call from node 0, if `broadcast`."""

    @abstractmethod
    def begin_exchange(self, recent: Flat | None) -> None:
        """Reset for a new exchange. `recent` is its up-to-date copy of the model, if it has one."""

    @abstractmethod
    def snapshot(self) -> Snapshot:
        """Return the state that a joining process needs."""

    @abstractmethod
    def restore(self, snapshot: Snapshot) -> None: ...

    @abstractmethod
    def most_snapshot_bytes(self) -> int: ...

    @abstractmethod
    def schedules(self) -> dict[str, Any]:
        """Return the lr schedulers' state, for `follow_schedules` on another rank."""

    @abstractmethod
    def follow_schedules(self, theirs: dict[str, Any]) -> None: ...


@dataclass(frozen=True)
class Layer(Algorithm[Any]):
    """An algorithm that wraps another. Its state holds the wrapped algorithm's state in `own`."""

    algorithm: Algorithm

    def __post_init__(self) -> None:
        for name in "takes_any_pace", "shares_a_model", "follows_saved_form":
            object.__setattr__(self, name, getattr(self.algorithm, name))

    def plan(self, topology: Topology) -> Plan:
        return self.algorithm.plan(topology)

    def after_load(self, state: Any, x: Flat, round: int) -> None:
        self.algorithm.after_load(state.own, x, round)

    def common_model(self, state: Any, x: Flat) -> Flat | None:
        return self.algorithm.common_model(state.own, x)

    def load(self, state: Any, net: Net, exchange: Mapping[str, Any]) -> None:
        self.algorithm.load(state.own, net, exchange)

    def limits(self) -> Limits:
        return self.algorithm.limits()


class Runtime(ABC):
    """Runs one algorithm on one network.

    Attributes:
        topology: The links in use, as users see them.
        step_count: The number of steps taken, which users see as `opt.round`.
        exchange_start: The step count when the present exchange began.
        written_in: The step count when the user last wrote to the parameters.
        net: The present exchange, if there is one.
        state: The algorithm's state in that exchange.
    """

    is_asynchronous = has_entered = False
    # Whether `synchronized` has compared the nodes' copies of the common model already.
    checks_common_model = False
    # A saved exchange, which only the next exchange gets as `Net.loading`.
    saved: Mapping[str, Any] | None = None

    def __init__(
        self,
        algorithm: Algorithm,
        options: Options,
        communicator: Communicator,
        topology: Topology,
        name: str,
    ) -> None:
        check_options(algorithm, options, topology, communicator.is_open, name)
        self.algorithm, self.options, self._given = algorithm, options, topology
        self.communicator, self.stats = communicator.isolated(), Stats()
        # If False, the exchange restarts at each membership change, among the nodes present.
        self._follows_churn = not topology.churn or (algorithm.follows_churn and not options.slices)
        whole = topology if self._follows_churn else topology.without_churn
        whole.require_size(communicator.size)
        self.plan = plan_for(algorithm, options, whole)
        self.topology = self.plan.topology if self._follows_churn else topology
        self.step_count = self.exchange_start = 0
        self.written_in = -_STEPS_BETWEEN_LOADS
        self.net: Net | None = None
        self.state: Any = None

    @property
    def fingerprint(self) -> str:
        """A text that is equal on two ranks only if their topologies start alike."""
        own, churn = self.plan.topology.fingerprint(self.plan.weights), self.topology.churn
        return own if self._follows_churn or churn is None else f"{own}, churn {churn.signature}"

    @property
    def topology_description(self) -> str:
        return f"{self.topology.name} (checksum {self.fingerprint})"

    @property
    def rounds_in_exchange(self) -> int:
        """The communication rounds since the present exchange began: an algorithm's `round`."""
        return self.step_count - self.exchange_start

    @property
    def run_step(self) -> int:
        """The progress of the whole run in steps, which users see as `opt.mean_round`."""
        return self.step_count

    @property
    def is_awaited(self) -> bool:
        return False

    @property
    def gamma(self) -> float:
        return self.net.model.gamma if self.net and self.net.model else 1.0

    @abstractmethod
    def start(self, replica: Replica) -> None:
        """Attach the model, and if synchronous, begin the exchange. All ranks must call it."""

    @abstractmethod
    def step(self) -> None:
        """Run one step of the algorithm. The gradients must already be computed."""

    @abstractmethod
    def restart(self, step_count: int) -> None:
        """Begin a new exchange from the present parameters, at the given step count."""

    @abstractmethod
    def lay_out_again(self) -> None:
        """Rebuild the layout after the set of parameters that this rank trains has changed."""

    def enter(self, may_hold_gradient: bool) -> None:  # noqa: B027
        """Join an asynchronous run, unless this node has already. All ranks must call it.

        If `may_hold_gradient`, and joining replaces the model, the next step is skipped.
        """

    def prepare(self) -> None:
        """Called before the step's gradients are taken."""
        if self._is_exchanging:
            x = self._replica.read() if self.plan.probes else self._x
            self.algorithm.prepare(self.state, x, self._replica, self.rounds_in_exchange)

    def note_write(self, *, is_load: bool = False) -> None:
        """Record a write to the parameters, so that older models in transit cannot undo a load."""
        if self._counts_as_load(is_load) and self.net is not None and self._is_exchanging:
            self.net.forget_older_models(None if is_load else self._replica.written_entries())
            if now := self.rounds_in_exchange:
                self.algorithm.after_load(self.state, self._x, now)

    def synchronized(self) -> AbstractContextManager[None]:
        """Return a context in which all ranks are at the same point. A no-op if synchronous."""
        return nullcontext()

    def restarting(self) -> AbstractContextManager[None]:
        """Return the context in which to call `restart`."""
        return self.synchronized()

    def close(self) -> None:
        self.drain()
        self.communicator.close()

    def drop_exchange(self, replica: Replica) -> None:
        """Free the algorithm's state and the old replica, once no step is to come."""
        self.net = self.state = None
        self._replica, self._x = replica, replica.read()

    def drain(self) -> None:
        if self.net is not None and self._is_exchanging:
            self.net.context.drain()

    def free_scratch(self) -> None:  # noqa: B027
        """Free the memory that only a step needs, before the mean model is allocated."""

    def has_settled_buffers(self) -> bool:
        """Return whether to include this rank's buffers in a mean. All ranks must call it.

        If the wrapper lacks the model, a joiner gets no buffers, so its own are wrong at first.
        """
        if not isinstance(network := self.communicator, OpenNetwork):
            return True
        age = network.on_first_rank("averaging", lambda: network.age)
        network.all_reduce(oldest := torch.tensor([[age]], device="cpu"), "max")
        return age >= min(0.9 * int(oldest), _SETTLED_AGE)

    def common_model(self) -> Flat | None:
        """Return the shared model, if the algorithm keeps one."""
        state = self.state  # Read it once, since the background thread may drop it at any time.
        return None if state is None else self.algorithm.common_model(state, self._x)

    def with_whole_model(self, find: Callable[[Flat], Flat | None], own: Flat) -> Flat | None:
        """Apply `find` to the node's whole model, and return this rank's part of the result.

        `own` is this rank's part of the model.
        """
        return find(own)

    def is_on_its_own(self) -> bool:
        """Return whether the other nodes keep training, and so would not join a collective."""
        return False

    def note_model_taken(self) -> None:  # noqa: B027
        """Record that the user has entered `averaged`."""

    def accept_write(self) -> None:
        """Accept that the parameters now hold the mean model, as neither an update nor a load."""
        raise NotImplementedError

    def exchange_state(self) -> dict[str, Any] | None:
        """Return the exchange's state for a checkpoint, or None if it cannot be resumed."""
        return self.net.state_dict() if self.net else None

    @property
    def _is_exchanging(self) -> bool:
        return self.net is not None

    def _warn_if_set_back(self, loaded: int) -> None:
        if self.step_count < loaded:
            logging.getLogger("decentorch").warning(
                "This machine had loaded step %d, but has joined a run that is at step %d. To go "
                "on from its checkpoint, stop all machines and start this one among the first.",
                loaded,
                self.step_count,
            )

    def _counts_as_load(self, is_load: bool) -> bool:
        is_load = is_load or self.step_count - self.written_in >= _STEPS_BETWEEN_LOADS
        if self.step_count > self.exchange_start:
            self.written_in = self.step_count
        return is_load

    def _begin(self, replica: Replica, context: Context) -> None:
        self.net = self.state = None  # Free the old state before allocating the new one.
        self._replica, self._x, self.exchange_start = replica, replica.read(), self.step_count
        net = Net(context, self.options, self.step_count, self.topology.size)
        net.slots, net.loading, self.saved = replica.slots(), self.saved, None
        self.net, self.state = net, self.algorithm.init(self._x, net)
        net.loading = None
        replica.begin_exchange(net.model.recent if net.model else net.recent)

    def _advance(self) -> Net:
        assert self.net is not None
        self.algorithm.step(self.state, self._x, self._replica, self.rounds_in_exchange)
        return self.net
