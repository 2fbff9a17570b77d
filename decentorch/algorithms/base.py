"""What an algorithm is, and what it may ask of its node."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from decentorch.comm import Communicator
from decentorch.mixing.flat import Flat, Scale
from decentorch.mixing.net import Net
from decentorch.topology import Topology
from decentorch.topology.links import Floats
from decentorch.topology.weights import Kind

State = TypeVar("State")
Option = Literal["overlap", "wire", "slices", "sparse", "churn", "open network"]
Limits = Mapping[Option, str]

# The entries of each parameter that `Local.sample` takes.
SAMPLED_ENTRIES = 128

DENSE_ONLY: Limits = {"sparse": "Single entries mix soundly only by push-sum or with a surplus."}
# Beyond this, one step of a slow node would move the model more than training can bear.
_MOST_FACTOR = 8.0


def equalizing_factors(paces: Floats) -> Floats:
    """The mean pace over each node's own, with which all nodes' data count alike.

    A pace of 0 is unknown. It is left out of the mean, and gets the factor 1.
    """
    mean = paces.sum() / max(np.count_nonzero(paces), 1)
    return np.divide(mean, paces, where=paces > 0, out=np.ones_like(paces)).clip(max=_MOST_FACTOR)


@dataclass(frozen=True)
class Plan:
    """How an algorithm runs on a topology.

    Attributes:
        topology: The links, with any weights that the algorithm has chosen.
        weights: The kind of weights that it mixes by: "row", "column" or "doubly".
        tracks_gradient: Whether the inner optimizer is given the network's gradient. It then
            steps even where a node has run out of data.
        corrects_by_pi: Whether updates are scaled by the node's share in the consensus.
        probes: Whether it takes gradients at other points than the parameters.
    """

    topology: Topology
    weights: Kind = "row"
    tracks_gradient: bool = False
    corrects_by_pi: bool = False
    probes: bool = False


class LocalStep(NamedTuple):
    """How `Local.descend_apart` departs from the inner optimizer's own step.

    Attributes:
        factor: On the learning rate.
        most_momentum: A limit on SGD's momentum or Adam's first beta, at the same length of step.
        offsets: What is taken off the gradient first.
    """

    factor: float
    most_momentum: float
    offsets: Flat | None


class Report(NamedTuple):
    """What went into a `Local.descend_apart`, with a row for each local node.

    Attributes:
        steps: 1, or 0 for a node that has skipped the step.
        decay: For each parameter, the logarithm of what weight decay would have left of it.
        lr: For each parameter, without rows.
        update: As `Local.sample` gives it.
    """

    steps: Floats
    decay: Floats
    lr: Floats
    update: Tensor


class Local(ABC):
    """A node's loss and its inner optimizer.

    Attributes:
        skipping: A flag for each local node that makes no update in this step, or None.
        has_batch: False in the rounds that a rank without data takes for the others' sake.
        was_written: Whether the user has written to the parameters since the last step.
        max_grad_norm: The norm to which `descend` clips the gradient, if any.
        has_lr: Whether the inner optimizer has a learning rate by which its steps can be scaled.
        sets_own_gradients: Whether the inner optimizer replaces the gradient that it is given.
        timing_update: Gives a context that is entered for each step of the inner optimizer.
    """

    skipping: Tensor | None
    has_batch: bool
    was_written = False
    max_grad_norm: float | None = None
    has_lr = True
    sets_own_gradients = False
    timing_update: Callable[[], AbstractContextManager[None]] = nullcontext

    @property
    @abstractmethod
    def momentum(self) -> float:
        """The inner optimizer's momentum, or Adam's first beta, in [0, 1)."""

    @property
    @abstractmethod
    def is_adaptive(self) -> bool:
        """Whether the inner optimizer divides by the size of its gradients, as Adam does."""

    @abstractmethod
    def gradient(
        self, at: Flat | None = None, *, full: bool = False, out: Flat | None = None
    ) -> Flat:
        """The batch's gradient at the parameters, or in `Algorithm.prepare` at another point.

        `full` takes all of the node's data. The result is valid until the next call of this or
        `descend`. A node that is skipping gets zeros, or keeps its row of `out`.
        """

    @abstractmethod
    def descend(
        self,
        direction: Flat | None = None,
        scale: Scale = 1,
        *,
        gain: Scale = 1,
        consume: bool = False,
    ) -> None:
        """x <- x + scale u, where u is the inner optimizer's update.

        Its gradient is `direction` / `gain`, or else the node's own. With `consume` it may
        overwrite `direction`, which saves a copy.
        """

    def descend_apart(self, step: LocalStep) -> Report:
        """As `descend` on the node's own gradient, for an algorithm that sends the updates.

        Weight decay is reported and not applied.
        """
        raise NotImplementedError

    def sample(self, values: Flat) -> Tensor:
        """The same few entries each time, of shape (local nodes, parameters, `SAMPLED_ENTRIES`)."""
        raise NotImplementedError

    def sample_gradient(self) -> Tensor:
        """Those entries of the step's gradient."""
        raise NotImplementedError

    def has_gradient(self) -> list[bool]:
        """For each of `Net.slots`."""
        raise NotImplementedError

    def leave_alone(self, slots: Sequence[int]) -> None:
        """In this step's `descend` these get no gradient, whatever its direction holds.

        Without this call, it is those for which the node has none and the direction is zero.
        """
        raise NotImplementedError

    def average_state(self, communicator: Communicator) -> None:
        """Give all nodes one state of the inner optimizer. Every rank calls it."""
        raise NotImplementedError

    @abstractmethod
    def hold(self, direction: Flat) -> Flat:
        """A copy for the next `descend`, in the memory that it would be copied to anyway."""

    @abstractmethod
    def rest(self, nodes: Tensor | None) -> None:
        """Let the flagged local nodes skip this step's update."""

    @abstractmethod
    def rest_only(self, nodes: Tensor) -> None:
        """The same, and let all others update, whatever made them skip."""

    @abstractmethod
    def not_finite(self, value: Flat) -> Tensor | None:
        """A flag for each local node with a NaN or an infinity, or None if there is none."""

    @abstractmethod
    def skip_as_faulty(self, nodes: Tensor | None, what: str) -> None:
        """As `rest`, but count it, and warn that `what` is not finite."""


@dataclass(frozen=True)
class Algorithm(ABC, Generic[State]):
    """A method's settings and its mathematics, on tensors with a row for each local node.

    The ranks must agree on its fields, except on those with `compare=False`.
    """

    # Whether the steps themselves cope with absent nodes. Else `init` is called at each change.
    follows_churn = False
    # Whether a node's number ties it to its data, so that the others keep theirs when it leaves.
    keeps_node_numbers = False
    # Whether a node that joins gets what it needs from the algorithm's own messages.
    hands_over = False
    # Whether a round may take in any number of a node's updates, even none.
    takes_any_pace = False
    # Whether `common_model` may give one.
    shares_a_model = False
    # Whether `init` reads `Net.saved`, because its state depends on more than the settings.
    follows_saved_form = False

    @abstractmethod
    def plan(self, topology: Topology) -> Plan:
        """Check the settings against the topology, and choose the weights."""

    @abstractmethod
    def init(self, x: Flat, net: Net) -> State:
        """The state for round 0. It is called again whenever the exchange starts afresh."""

    @abstractmethod
    def step(self, state: State, x: Flat, local: Local, round: int) -> None:
        """One round, which updates the parameters `x` in place."""

    def prepare(self, state: State, x: Flat, local: Local, round: int) -> None:
        """What has to come before the step's own gradient, such as one at another point."""

    def after_load(self, state: State, x: Flat, round: int) -> None:
        """New weights were loaded into `x`. The mixers have already forgotten the older ones."""

    def common_model(self, state: State, x: Flat) -> Flat | None:
        """The model that all nodes share without sending it, if there is one. Only read it."""
        return None

    def load(self, state: State, net: Net, exchange: Mapping[str, Any]) -> None:
        """Take up a saved exchange, which may be of an earlier format, in a state from `init`."""
        net.load_state_dict(exchange)

    def conclude(self, state: State, round: int) -> None:
        """The exchange is about to start afresh with other parameters, on the same nodes."""

    def limits(self) -> Limits:
        """The options that this algorithm cannot take, each with its reason."""
        return DENSE_ONLY

    def settings(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.compare}
