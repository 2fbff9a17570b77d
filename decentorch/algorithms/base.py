"""The `Algorithm` interface, and `Local`, through which it gets gradients and optimizer steps."""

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

# How many entries of each parameter `Local.sample` takes.
SAMPLED_ENTRIES = 128

DENSE_ONLY: Limits = {"sparse": "Single entries mix soundly only by push-sum or with a surplus."}
# The cap on a slow node's weight. Above it, one of its steps would destabilize training.
_MOST_FACTOR = 8.0


def equalizing_factors(paces: Floats) -> Floats:
    """Return mean pace / own pace for each node, which weights all nodes' data equally.

    A pace is a node's step rate. 0 means unknown: it is left out of the mean, and its factor is 1.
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
    """The changes that `Local.descend_apart` makes to the inner optimizer's step.

    Attributes:
        factor: The multiplier of the learning rate.
        most_momentum: A cap on SGD's momentum or Adam's first beta. The effective step size stays.
        offsets: The values to subtract from the gradient before the step.
    """

    factor: float
    most_momentum: float
    offsets: Flat | None


class Report(NamedTuple):
    """The result of `Local.descend_apart`, with a row for each local node.

    Attributes:
        steps: 1, or 0 for a node that has skipped the step.
        decay: For each parameter, the log of the factor that weight decay would have applied.
        lr: Each parameter's learning rate, which all local nodes share.
        update: The update's entries at the positions that `Local.sample` takes.
    """

    steps: Floats
    decay: Floats
    lr: Floats
    update: Tensor


class Local(ABC):
    """An algorithm's access to a node's gradients and inner optimizer.

    Attributes:
        skipping: A flag for each local node that makes no update in this step, or None.
        has_batch: False when a rank is out of data, and steps only to communicate with the others.
        was_written: Whether the user has written to the parameters since the last step.
        max_grad_norm: The norm to which `descend` clips the gradient, if any.
        has_lr: Whether the inner optimizer has a learning rate by which its steps can be scaled.
        sets_own_gradients: Whether the inner optimizer replaces the gradient that it is given.
        timing_update: Returns a context manager that times each step of the inner optimizer.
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
        """Return the batch's gradient at the parameters, or `at` a point in `Algorithm.prepare`.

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
        """Step the inner optimizer: x <- x + scale u, where u is its update.

        Its gradient is `direction` / `gain`, or else the node's own. With `consume` it may
        overwrite `direction`, which saves a copy.
        """

    def descend_apart(self, step: LocalStep) -> Report:
        """Step on the node's own gradient, for an algorithm that sends updates.

        Weight decay is reported and not applied.
        """
        raise NotImplementedError

    def sample(self, values: Flat) -> Tensor:
        """Return a fixed subset of entries, shaped (local nodes, parameters, `SAMPLED_ENTRIES`)."""
        raise NotImplementedError

    def sample_gradient(self) -> Tensor:
        """Return the entries of the step's gradient at the positions that `sample` takes."""
        raise NotImplementedError

    def has_gradient(self) -> list[bool]:
        """Return whether each parameter in `Net.slots` has a gradient."""
        raise NotImplementedError

    def leave_alone(self, slots: Sequence[int]) -> None:
        """Give these parameters no gradient in this step's `descend`, whatever its direction.

        By default, that applies to parameters that have no local gradient and a zero direction.
        """
        raise NotImplementedError

    def average_state(self, communicator: Communicator) -> None:
        """Average the inner optimizer's state over all nodes. All ranks must call it."""
        raise NotImplementedError

    @abstractmethod
    def hold(self, direction: Flat) -> Flat:
        """Copy `direction` into the gradient buffer that the next `descend` uses, and return it."""

    @abstractmethod
    def rest(self, nodes: Tensor | None) -> None:
        """Let the flagged local nodes skip this step's update."""

    @abstractmethod
    def rest_only(self, nodes: Tensor) -> None:
        """Let exactly the flagged local nodes skip this step's update, clearing earlier skips."""

    @abstractmethod
    def not_finite(self, value: Flat) -> Tensor | None:
        """Return a flag for each local node with a NaN or an infinity, or None if none has one."""

    @abstractmethod
    def skip_as_faulty(self, nodes: Tensor | None, what: str) -> None:
        """Skip the flagged nodes' updates, count the skips, and warn that `what` is not finite."""


@dataclass(frozen=True)
class Algorithm(ABC, Generic[State]):
    """An algorithm's settings and update rule, on tensors with a row for each local node.

    The ranks must agree on its fields, except on those with `compare=False`.
    """

    # Whether `step` handles absent nodes. Otherwise `init` is called at each membership change.
    follows_churn = False
    # Whether a node's index determines its data, so nodes are not renumbered when one leaves.
    keeps_node_numbers = False
    # Whether a node that joins gets what it needs from the algorithm's own messages.
    hands_over = False
    # Whether a communication round may carry any number of a node's updates, even none.
    takes_any_pace = False
    # Whether `common_model` can return a model.
    shares_a_model = False
    # Whether `init` reads `Net.loading`, because its state depends on more than the settings.
    follows_saved_form = False

    @abstractmethod
    def plan(self, topology: Topology) -> Plan:
        """Check the settings against the topology, and choose the weights."""

    @abstractmethod
    def init(self, x: Flat, net: Net) -> State:
        """Return the initial state. It is called again whenever the exchange restarts."""

    @abstractmethod
    def step(self, state: State, x: Flat, local: Local, round: int) -> None:
        """Update `x` in place by one step. `round` counts the steps since `init`."""

    def prepare(self, state: State, x: Flat, local: Local, round: int) -> None:
        """Run before the step's backward pass, such as to take a gradient at another point."""

    def after_load(self, state: State, x: Flat, round: int) -> None:
        """Adapt the state to weights just loaded into `x`. The mixers have dropped older models."""

    def common_model(self, state: State, x: Flat) -> Flat | None:
        """Return the shared model, if the algorithm keeps one. Do not modify it."""
        return None

    def load(self, state: State, net: Net, exchange: Mapping[str, Any]) -> None:
        """Load a saved exchange, possibly of an earlier format, into a state from `init`."""
        net.load_state_dict(exchange)

    def conclude(self, state: State, round: int) -> None:
        """Run before the exchange restarts on the same nodes with another set of parameters."""

    def limits(self) -> Limits:
        """Return the options that this algorithm does not support, each with the reason."""
        return DENSE_ONLY

    def settings(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.compare}
