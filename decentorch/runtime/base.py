"""What every runtime does: it holds an algorithm's state, and counts its rounds."""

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

# Writes to the parameters that come more often than this are a constraint, such as clipping.
_ROUNDS_BETWEEN_LOADS = 64
# After this many rounds, running statistics with a momentum of 0.01 have forgotten their start.
_SETTLED_AGE = 1000


class Replica(Local):
    """The model and the inner optimizer of this process's nodes, as a runtime sees them."""

    @abstractmethod
    def read(self) -> Flat:
        """The parameters, which `write_back` must follow if they are changed."""

    @abstractmethod
    def slots(self) -> list[Slot]: ...

    @abstractmethod
    def write_back(self) -> None: ...

    def change_between_steps(self, change: Callable[[Flat], None]) -> None:
        """Apply it to the parameters, unless the user has just given them other values."""
        raise NotImplementedError

    @abstractmethod
    def written_entries(self) -> list[list[slice]] | None:
        """Where the user has written since the last step, in each part. None means everywhere."""

    @abstractmethod
    def agree_on_layout(self, communicator: Communicator, present: Mask) -> None:
        """Let the parameters travel that any rank trains. Every rank calls it."""

    @abstractmethod
    def share_start(self, communicator: Communicator, broadcast: bool) -> None:
        """Give the parameters that are new since the last call node 0's values, if `broadcast`."""

    @abstractmethod
    def begin_exchange(self, recent: Flat | None) -> None:
        """`recent` is a copy of the model that the new exchange keeps up to date, if it has one."""

    @abstractmethod
    def snapshot(self) -> Snapshot:
        """All that a process which joins has to take over."""

    @abstractmethod
    def restore(self, snapshot: Snapshot) -> None: ...

    @abstractmethod
    def most_snapshot_bytes(self) -> int: ...

    @abstractmethod
    def schedules(self) -> dict[str, Any]:
        """Where the inner optimizer's lr schedulers are, for `follow_schedules` on another rank."""

    @abstractmethod
    def follow_schedules(self, theirs: dict[str, Any]) -> None: ...


@dataclass(frozen=True)
class Layer(Algorithm[Any]):
    """What a runtime puts around an algorithm. Its state has that algorithm's in `own`."""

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
        round: The number of steps taken.
        first_round: That number when the present exchange began.
        written_in: The last round before which the parameters were written to from outside.
        net: The present exchange, if there is one; `state`, the algorithm's state in it.
    """

    is_asynchronous = has_entered = False
    # Whether `synchronized` has compared the nodes' copies of the common model already.
    checks_common_model = False
    # For the next exchange only, as `Net.saved`.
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
        # Otherwise the exchange starts afresh at each change, on the links of those present.
        self._follows_churn = not topology.churn or (algorithm.follows_churn and not options.slices)
        whole = topology if self._follows_churn else topology.without_churn
        whole.require_size(communicator.size)
        self.plan = plan_for(algorithm, options, whole)
        self.topology = self.plan.topology if self._follows_churn else topology
        self.round = self.first_round = 0
        self.written_in = -_ROUNDS_BETWEEN_LOADS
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
    def mean_round(self) -> int:
        return self.round

    @property
    def is_awaited(self) -> bool:
        return False

    @property
    def gamma(self) -> float:
        return self.net.model.gamma if self.net and self.net.model else 1.0

    @abstractmethod
    def start(self, replica: Replica) -> None:
        """Meet the others, and begin. Every rank calls it."""

    @abstractmethod
    def step(self) -> None:
        """One round, with the gradients in place."""

    @abstractmethod
    def restart(self, round: int) -> None:
        """Begin a new exchange in this round, from the present parameters."""

    @abstractmethod
    def lay_out_again(self) -> None:
        """The parameters that this rank trains have changed."""

    def enter(self) -> None:  # noqa: B027
        """Where nodes follow examples, `start` leaves the meeting to this, after any loading."""

    def prepare(self) -> None:
        """Called before the step's gradients are taken."""
        if self._is_exchanging:
            x = self._replica.read() if self.plan.probes else self._x
            self.algorithm.prepare(self.state, x, self._replica, self.round - self.first_round)

    def note_write(self, *, is_load: bool = False) -> None:
        """Keep older models that are still under way from undoing a load of new weights."""
        if self._counts_as_load(is_load) and self.net is not None and self._is_exchanging:
            self.net.forget_older_models(None if is_load else self._replica.written_entries())
            if now := self.round - self.first_round:
                self.algorithm.after_load(self.state, self._x, now)

    def synchronized(self) -> AbstractContextManager[None]:
        """A context in which all ranks are at the same point, as they always are here."""
        return nullcontext()

    def restarting(self) -> AbstractContextManager[None]:
        """The context for a `restart`."""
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
        """Give back the memory that only a step needs, before a mean model takes its own."""

    def has_settled_buffers(self) -> bool:
        """Whether this rank's buffers should count in a mean. Every rank calls it.

        Without the model no buffers are handed over, so those of a recent joiner are still off.
        """
        if not isinstance(network := self.communicator, OpenNetwork):
            return True
        age = network.on_first_rank("averaging", lambda: network.age)
        network.all_reduce(oldest := torch.tensor([[age]], device="cpu"), "max")
        return age >= min(0.9 * int(oldest), _SETTLED_AGE)

    def common_model(self) -> Flat | None:
        """The model that the nodes share without sending it, if the algorithm keeps one."""
        state = self.state  # The rounds' thread may drop it at any time.
        return None if state is None else self.algorithm.common_model(state, self._x)

    def with_whole_model(self, find: Callable[[Flat], Flat | None], own: Flat) -> Flat | None:
        """What `find` makes of the node's model, of which `own` is this rank's part."""
        return find(own)

    def is_on_its_own(self) -> bool:
        """Whether the other nodes train on, and so take part in no collective."""
        return False

    def note_model_taken(self) -> None:  # noqa: B027
        """The user has entered `averaged`."""

    def accept_write(self) -> None:
        """The parameters now hold the mean model, and that is neither an update nor a load."""
        raise NotImplementedError

    def exchange_state(self) -> dict[str, Any] | None:
        """What a checkpoint needs for the exchange to go on, if it can."""
        return self.net.state_dict() if self.net else None

    @property
    def _is_exchanging(self) -> bool:
        return self.net is not None

    def _counts_as_load(self, is_load: bool) -> bool:
        is_load = is_load or self.round - self.written_in >= _ROUNDS_BETWEEN_LOADS
        if self.round > self.first_round:
            self.written_in = self.round
        return is_load

    def _begin(self, replica: Replica, context: Context) -> None:
        self.net = self.state = None  # The old state's memory is not needed beside the new one's.
        self._replica, self._x, self.first_round = replica, replica.read(), self.round
        net = Net(context, self.options, self.round, self.topology.size)
        net.slots, net.loading, self.saved = replica.slots(), self.saved, None
        self.net, self.state = net, self.algorithm.init(self._x, net)
        net.loading = None
        replica.begin_exchange(net.model.recent if net.model else net.recent)

    def _advance(self) -> Net:
        assert self.net is not None
        self.algorithm.step(self.state, self._x, self._replica, self.round - self.first_round)
        return self.net
