"""The `Problem` base class: a linear model, with its samples split over the nodes."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike
from torch import Tensor

from decentorch._checks import check_count, check_number
from decentorch.coding import GradientCode
from decentorch.comm import Communicator
from decentorch.errors import UsageError
from decentorch.topology.links import Floats
from decentorch.topology.randomness import uniform_by_key

_OUTPUTS = 2**20


class Shards(NamedTuple):
    """The nodes' data, stacked to shape (nodes, samples, ...) so that all are computed at once.

    A shorter shard is padded with samples of weight 0.
    """

    features: Tensor
    targets: Tensor
    weights: Tensor

    def held_by(self, nodes: range, code: GradientCode | None) -> "Shards":
        if code is None:
            return Shards(*(each[nodes.start : nodes.stop] for each in self))
        partitions, weights = (torch.from_numpy(each[nodes]) for each in code.padded())
        coded = self.weights[partitions] * weights[..., None]
        held = self.features[partitions], self.targets[partitions], coded
        return Shards(*(each.flatten(1, 2) for each in held))

    def sampled(self, batch: Tensor | None) -> "Shards":
        if batch is None:
            return self
        nodes, samples = self.weights.shape
        batch = torch.as_tensor(batch)
        if batch.dim() != 2 or len(batch) != nodes or not 0 <= batch.min() <= batch.max() < samples:
            raise UsageError(
                f"A batch has a row of sample numbers below {samples} for each of the {nodes} "
                "local node(s), as problem.batch makes it."
            )
        features, targets, weights = (each[torch.arange(nodes)[:, None], batch] for each in self)
        return Shards(features, targets, weights * samples / batch.shape[1])


def deal(
    features: ArrayLike | Tensor, targets: ArrayLike | Tensor, nodes: int | None, reduction: str
) -> Shards:
    if reduction not in ("mean", "sum"):
        raise UsageError(f"reduction must be 'mean' or 'sum', not {reduction!r}.")
    inputs, outputs = _numbers("features", features), _numbers("targets", targets)
    if inputs.dim() != (3 if nodes is None else 2) or outputs.shape != inputs.shape[:-1]:
        raise UsageError(
            f"Got features of shape {tuple(inputs.shape)} and targets of {tuple(outputs.shape)}. "
            "Pass (nodes, samples, d) and (nodes, samples), or (samples, d), (samples,) and nodes=."
        )
    weights = torch.ones_like(outputs)
    if nodes is not None:
        check_count("nodes", nodes)
        if nodes > len(inputs):
            raise UsageError(f"{len(inputs)} samples cannot be split over {nodes} nodes.")
        sizes = torch.tensor([len(shard) for shard in outputs.tensor_split(nodes)])[:, None]
        places = torch.arange(int(sizes.max()))
        rows = sizes.cumsum(0) - sizes + places.minimum(sizes - 1)
        inputs, outputs, weights = inputs[rows], outputs[rows], (places < sizes).double()
    if reduction == "mean":
        weights /= weights.sum(1, keepdim=True)
    return Shards(inputs, outputs, weights)


def _numbers(name: str, values: ArrayLike | Tensor) -> Tensor:
    try:
        array = np.array(values.numpy(force=True) if isinstance(values, Tensor) else values, float)
    except (TypeError, ValueError) as error:
        raise UsageError(f"The {name} must be a dense array of numbers: {error}") from error
    if array.size == 0 or not np.isfinite(array).all():
        raise UsageError(f"The {name} are empty, or have a missing or infinite value.")
    return torch.from_numpy(array)


class Pooled(NamedTuple):
    """The whole objective, for a solver: sum(weights * losses) + sum(penalties * x²) / 2."""

    features: Floats
    targets: Floats
    weights: Floats
    penalties: Floats


class Problem(ABC):
    """Minimize the mean over the nodes of f_i(x) = node i's loss + l2 |x|² / 2, in float64.

    Args:
        features: Of shape (nodes, samples, d); or (samples, d) together with `nodes`.
        targets: Of the shape of `features` without its last axis.
        nodes: Cut the samples into this many contiguous shards, whose sizes may differ by one.
        l2: The strength of the penalty.
        intercept: Add a last weight that has a feature of 1, and no penalty.
        reduction: Whether a node's loss is the "mean" or the "sum" over its samples.

    Attributes:
        size: The number of nodes in the whole problem.
        nodes: The nodes whose losses this object computes: all, unless it came from `local`.
        shape: The shape of one node's x.
        samples: The most samples that a node has, without a code.
    """

    def __init__(
        self,
        features: ArrayLike | Tensor,
        targets: ArrayLike | Tensor,
        *,
        nodes: int | None = None,
        l2: float = 0.0,
        intercept: bool = False,
        reduction: Literal["mean", "sum"] = "mean",
    ) -> None:
        check_number("l2", l2)
        self.l2 = l2
        shards = deal(features, targets, nodes, reduction)
        self._penalties = torch.full(shards.features.shape[2:], l2, dtype=torch.float64)
        if intercept:
            shards = shards._replace(features=F.pad(shards.features, (0, 1), value=1.0))
            self._penalties = F.pad(self._penalties, (0, 1))
        self.size, self.nodes = len(shards.features), range(len(shards.features))
        self.samples = shards.features.shape[1]
        self.shape: tuple[int, ...] = (len(self._penalties),)
        self._all = self._own = shards._replace(targets=self._encode(shards))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size} nodes, x of shape {self.shape})"

    def local(self, communicator: Communicator, code: GradientCode | None = None) -> Self:
        """Return a copy of the problem that computes the losses of this process's nodes only.

        With `code`, each node has its coded loss for `CDGD`, and the shards are the partitions.
        """
        if not (isinstance(communicator, Communicator) and isinstance(code, GradientCode | None)):
            raise UsageError("local takes a communicator, and may take a dt.GradientCode too.")
        for what, size in ("network", communicator.size), ("code", (code or communicator).size):
            if size != self.size:
                raise UsageError(f"The problem has {self.size} nodes but the {what} has {size}.")
        twin = copy.copy(self)
        twin.nodes = communicator.nodes
        twin._own = self._all.held_by(twin.nodes, code)  # noqa: SLF001
        return twin

    def zeros(self) -> Tensor:
        """Return parameters for an optimizer: a row of zeros for each of `nodes`."""
        return torch.zeros(len(self.nodes), *self.shape, dtype=torch.float64, requires_grad=True)

    def batch(self, size: int, step: int, *, seed: int = 0) -> Tensor:
        """Draw each node's sample indices with replacement, the same on ranks as when simulated."""
        check_count("The batch size", size)
        check_count("step", step, least=0)
        keys = np.array(self.nodes)[:, None] * size + np.arange(size)
        luck = uniform_by_key(seed, "batches", keys, step)
        return torch.from_numpy((luck * self._own.weights.shape[1]).astype(np.int64))

    def losses(self, x: Tensor, batch: Tensor | None = None) -> Tensor:
        """Return each node's differentiable f_i at its row of x, or its estimate from `batch`.

        The estimate is unbiased.
        """
        shards, matrix = self._own.sampled(batch), self._as_matrices(x)
        losses = self._loss(_times(shards.features, matrix), shards.targets)
        return (shards.weights * losses).sum(1) + self._penalty(matrix)

    @torch.no_grad()
    def gradients(self, x: Tensor, batch: Tensor | None = None) -> Tensor:
        """Return the gradients of `losses` in the shape of x, computed without autograd."""
        shards, matrix = self._own.sampled(batch), self._as_matrices(x)
        slopes = self._slope(_times(shards.features, matrix), shards.targets)
        gradients = _times(shards.features.mT, slopes * shards.weights[..., None])
        return gradients.addcmul_(self._penalties[:, None], matrix).contiguous().view(x.shape).to(x)

    @torch.no_grad()
    def objective(self, x: Tensor, node_weights: ArrayLike | None = None) -> Tensor:
        """Return the mean of all nodes' f_i at x, or at each x along its leading axes.

        `node_weights` makes that a weighted mean, such as over the nodes that are present.
        """
        x = torch.as_tensor(x)
        leading = x.shape[: x.dim() - len(self.shape)]
        self._check_shape(x, leading)
        matrices = x.double().reshape(-1, self.shape[0], int(np.prod(self.shape[1:])))
        weights = self._all.weights * self._shares(node_weights)[:, None]
        used = weights.any(1)
        features, targets, weights = (
            (each if used.all() else each[used]).flatten(0, 1)
            for each in (self._all.features, self._all.targets, weights)
        )
        # Evaluate many points in one matrix product, in chunks to bound the memory.
        pieces = matrices.split(max(_OUTPUTS // (len(features) * matrices.shape[2]), 1))
        outputs = (torch.einsum("sd,pdc->psc", features, piece) for piece in pieces)
        losses = torch.cat([self._loss(each, targets) @ weights for each in outputs])
        return (losses + self._penalty(matrices)).view(leading)

    @cached_property
    def optimum(self) -> Tensor:
        """The x that minimizes `objective`, from a solver that shares no code with `gradients`."""
        return self.solve()

    @property
    def minimum(self) -> float:
        """The objective at `optimum`."""
        return float(self.objective(self.optimum))

    def solve(self, node_weights: ArrayLike | None = None) -> Tensor:
        """Return the x that minimizes `objective` with these `node_weights`."""
        weights = self._all.weights * self._shares(node_weights)[:, None]
        used = weights > 0
        arrays = self._all.features[used], self._all.targets[used], weights[used], self._penalties
        solution = self._solve(Pooled(*(each.numpy() for each in arrays)))
        return torch.from_numpy(np.ascontiguousarray(solution)).view(self.shape)

    def _encode(self, shards: Shards) -> Tensor:
        """Return the targets as `_loss` takes them, with a last axis of outputs."""
        return shards.targets[..., None]

    @abstractmethod
    def _loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Return each sample's loss, reducing the last axis."""

    @abstractmethod
    def _slope(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Return the derivative of `_loss` with respect to the outputs."""

    @abstractmethod
    def _solve(self, pooled: Pooled) -> Floats: ...

    def _penalty(self, matrices: Tensor) -> Tensor:
        return matrices.square().sum(2) @ self._penalties / 2

    def _as_matrices(self, x: Tensor) -> Tensor:
        self._check_shape(x, (len(self.nodes),))
        return x.double().reshape(len(x), self.shape[0], -1)

    def _check_shape(self, x: Tensor, leading: tuple[int, ...]) -> None:
        if x.shape != (*leading, *self.shape):
            raise UsageError(
                f"x needs the shape {(*leading, *self.shape)}, not {tuple(x.shape)}. Start from "
                "problem.zeros(); on real ranks, from problem.local(communicator).zeros()."
            )

    def _shares(self, node_weights: ArrayLike | None) -> Tensor:
        shares = np.ones(self.size) if node_weights is None else np.asarray(node_weights, float)
        if shares.shape != (self.size,) or not (shares.min() >= 0 < shares.sum() < np.inf):
            raise UsageError(
                f"node_weights needs {self.size} finite numbers of at least 0, not all of them 0."
            )
        return torch.from_numpy(shares / shares.sum())


def _times(matrices: Tensor, columns: Tensor) -> Tensor:
    """Return matrices @ columns. With few columns, the transposed form is several times faster."""
    return (columns.mT @ matrices.mT).mT
