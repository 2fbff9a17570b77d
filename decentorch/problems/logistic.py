"""Regularized logistic regression, for two classes or many."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from decentorch.errors import DecentorchError, UsageError
from decentorch.problems.base import Pooled, Problem, Shards
from decentorch.topology.links import Floats

_POLISHING_STEPS = 5


class Logistic(Problem):
    """Binary logistic regression, in which a sample's loss is log(1 + exp(-b a·x)).

    `l2` must be above 0, or there may be no optimum.
    Any two integers can be the labels, such as 0 and 1, or 1 and 2. The larger is b = +1.
    The optimum comes from SciPy's trust-region Newton method.

    Attributes:
        classes: The labels, in ascending order.
    """

    def _encode(self, shards: Shards) -> Tensor:
        self.classes, numbers = _classes(shards.targets, self.l2)
        if len(self.classes) != 2:
            raise UsageError(
                f"Logistic needs two different labels, and these have {len(self.classes)}. "
                "Use MulticlassLogistic."
            )
        return numbers[..., None].double()

    def _loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return -F.logsigmoid((2 * targets - 1) * outputs).sum(-1)

    def _slope(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return outputs.sigmoid() - targets

    def _solve(self, pooled: Pooled) -> Floats:
        return _newton(pooled, lambda outputs: np.logaddexp(0, outputs))


class MulticlassLogistic(Problem):
    """Softmax regression, where x has a column for each class. Otherwise as `Logistic`.

    Adding a constant to all intercepts changes nothing, so those of `optimum` are centered on 0.
    """

    def _encode(self, shards: Shards) -> Tensor:
        self.classes, numbers = _classes(shards.targets, self.l2)
        self.shape = (*self.shape, len(self.classes))
        return F.one_hot(numbers).double()

    def _loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return -(targets * outputs.log_softmax(-1)).sum(-1)

    def _slope(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return outputs.softmax(-1) - targets

    def _solve(self, pooled: Pooled) -> Floats:
        x = _newton(pooled, lambda outputs: np.logaddexp.reduce(outputs, axis=1, keepdims=True))
        return x - x.mean(1, keepdims=True)


def _classes(labels: Tensor, l2: float) -> tuple[list[int], Tensor]:
    if l2 == 0:
        raise UsageError("Logistic regression needs l2 above 0: separable data has no optimum.")
    classes, numbers = torch.unique(labels, return_inverse=True)
    if len(classes) < 2 or (classes % 1).any():
        raise UsageError("The labels must be whole numbers, with at least two different ones.")
    return classes.long().tolist(), numbers


def _newton(pooled: Pooled, log_normalizer: Callable[[Floats], Floats]) -> Floats:
    """Minimize a loss of the form log_normalizer(outputs) - targets·outputs."""
    from scipy.optimize import minimize  # Slow to import, and only solvers need it.
    from scipy.sparse.linalg import LinearOperator, minres

    features, targets = pooled.features, pooled.targets
    weights, penalties = pooled.weights[:, None], pooled.penalties[:, None]
    shape = features.shape[1], targets.shape[1]

    def cost_and_gradient(flat: Floats) -> tuple[float, Floats]:
        x = flat.reshape(shape)
        outputs = features @ x
        normalizer = log_normalizer(outputs)
        losses = normalizer - (targets * outputs).sum(1, keepdims=True)
        gradient = features.T @ (weights * (np.exp(outputs - normalizer) - targets)) + penalties * x
        return (weights * losses).sum() + (penalties * x**2).sum() / 2, gradient.ravel()

    def curvature(flat: Floats, direction: Floats) -> Floats:
        outputs, step = features @ flat.reshape(shape), direction.reshape(shape)
        probabilities = np.exp(outputs - log_normalizer(outputs))
        change = probabilities * (features @ step)
        change -= probabilities * change.sum(1, keepdims=True)
        return (features.T @ (weights * change) + penalties * step).ravel()

    def steepness(flat: Floats) -> float:
        return float(np.linalg.norm(cost_and_gradient(flat)[1]))

    start = np.zeros(shape).ravel()
    scale = float((weights * np.abs(features)).sum(0).max())
    limit = {"gtol": 1e-9 * scale}
    x = minimize(
        cost_and_gradient, start, jac=True, hessp=curvature, method="trust-ncg", options=limit
    ).x
    # The trust-region method compares costs, which resolves x to only half of float64's digits.
    # Plain Newton steps on the gradient get the rest.
    for _ in range(_POLISHING_STEPS):
        hessian = LinearOperator((len(x), len(x)), partial(curvature, x), dtype=float)
        x = min(x, x - minres(hessian, cost_and_gradient(x)[1], rtol=1e-10)[0], key=steepness)
    if steepness(x) > 1e-11 * scale:
        raise DecentorchError(
            f"The solver stopped at a gradient of {steepness(x):.1e}. "
            "Raise l2, or scale the features."
        )
    return x.reshape(shape)
