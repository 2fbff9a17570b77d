"""Linear regression under the squared and the absolute error."""

import numpy as np
from torch import Tensor

from decentorch.errors import DecentorchError, UsageError
from decentorch.problems.base import Pooled, Problem, Shards
from decentorch.topology.links import Floats


class LeastSquares(Problem):
    """Linear regression with the loss (a·x - b)². The optimum comes from LAPACK's SVD solver.

    Examples:
        >>> problem = LeastSquares([[1.0], [1.0], [1.0], [1.0]], [0, 1, 2, 5], nodes=2)
        >>> problem.gradients(problem.zeros()).tolist(), round(problem.optimum.item(), 9)
        ([[-1.0], [-7.0]], 2.0)
    """

    def _loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (outputs - targets).square().sum(-1)

    def _slope(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return 2 * (outputs - targets)

    def _solve(self, pooled: Pooled) -> Floats:
        scale = np.sqrt(pooled.weights)[:, None]
        matrix = np.vstack([scale * pooled.features, np.diag(np.sqrt(pooled.penalties / 2))])
        wanted = np.vstack([scale * pooled.targets, np.zeros((len(pooled.penalties), 1))])
        return np.linalg.lstsq(matrix, wanted, rcond=None)[0]


class LeastAbsoluteDeviation(Problem):
    """Linear regression with the loss |a·x - b|. It takes no l2 penalty.

    `gradients` returns subgradients. The optimum comes from the dual linear program, by HiGHS.
    """

    def _encode(self, shards: Shards) -> Tensor:
        if self.l2:
            raise UsageError("LeastAbsoluteDeviation takes no l2 penalty. Drop it.")
        return super()._encode(shards)

    def _loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (outputs - targets).abs().sum(-1)

    def _slope(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (outputs - targets).sign()

    def _solve(self, pooled: Pooled) -> Floats:
        from scipy.optimize import linprog  # Slow to import, and only solvers need it.

        # Maximize b·s over |s| <= weights with Aᵀs = 0. The constraints' multipliers are x.
        limit = pooled.weights / pooled.weights.mean()
        result = linprog(
            -pooled.targets[:, 0],
            A_eq=pooled.features.T,
            b_eq=np.zeros(pooled.features.shape[1]),
            bounds=np.stack([-limit, limit], axis=1),
        )
        if not result.success:
            raise DecentorchError(f"The linear program for the optimum failed: {result.message}")
        return -result.eqlin.marginals
