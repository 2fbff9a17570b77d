"""Code-based distributed gradient descent, as a torch optimizer."""

from typing import Unpack

from torch.optim import SGD, Optimizer

from decentorch.algorithms import cdgd
from decentorch.algorithms.base import Algorithm
from decentorch.coding import GradientCode
from decentorch.errors import UsageError
from decentorch.mixing.net import Options
from decentorch.optim.base import DecentralizedOptimizer
from decentorch.optim.options import CompressorOptions
from decentorch.topology.names import TopologyLike


class CDGD(DecentralizedOptimizer):
    """Gradient coding: nodes hold redundant data, and decode the full gradient from neighbors.

    Node j's loss must be the weighted sum over `code.partitions(j)`. The method converges exactly
    at a constant `lr`. Every node must receive from all but `code.stragglers` nodes. In a step in
    which it does not, it keeps its model.

    Atallah and Rahnavard, "A Code-Based Distributed Gradient Descent Method".

    Args:
        code: A `GradientCode`. The default has no redundancy, and so needs the complete graph.
        printed: Use the paper's update (6), which combines and then steps. It is not exact.
        epsilon: The surplus's ε in that update. Anything much above 0 adds a bias.

    The other arguments are as for `DecentralizedOptimizer`.

    Examples:
        >>> import torch, decentorch as dt
        >>> x, targets = torch.zeros(5, requires_grad=True), torch.arange(5.0)
        >>> code, inner = dt.GradientCode(5, stragglers=2), torch.optim.SGD([x], lr=0.2)
        >>> opt = dt.CDGD(inner, "ring", code=code, communicator=dt.Simulator(5))
        >>> own_targets = torch.from_numpy(code.matrix).float() @ targets
        >>> for _ in range(100):
        ...     x.grad = (x - own_targets).detach()
        ...     opt.step()
        >>> bool((x - targets.mean()).abs().max() < 1e-4)
        True
    """

    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike = "one-peer-exp",
        *,
        code: GradientCode | None = None,
        printed: bool = False,
        epsilon: float = 0.0,
        **options: Unpack[CompressorOptions],
    ) -> None:
        algorithm = (cdgd.PrintedCDGD if printed else cdgd.CDGD)(code, printed, epsilon)
        super().__init__(optimizer, topology, algorithm=algorithm, **options)

    def _checked(self, algorithm: Algorithm, options: Options) -> Algorithm:
        code, is_sgd = algorithm.settings()["code"], isinstance(self.optimizer, SGD)
        if isinstance(code, GradientCode) and code.is_signed and not is_sgd:
            raise UsageError(
                f"The cyclic code's gradients cancel each other only in a linear update, which "
                f"{type(self.optimizer).__name__}'s is not. Use SGD, or the binary code."
            )
        is_plain = is_sgd and not any(group["momentum"] for group in self.param_groups)
        if isinstance(algorithm, cdgd.PrintedCDGD) and not is_plain:
            raise UsageError("The printed update is defined for SGD without momentum only.")
        return algorithm
