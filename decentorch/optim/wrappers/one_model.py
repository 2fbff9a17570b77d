"""The baselines that train a single model, as torch optimizers."""

from typing import Unpack

from torch.optim import Optimizer

from decentorch.algorithms import one_model
from decentorch.algorithms.diloco import diloco_or
from decentorch.optim.base import DecentralizedOptimizer
from decentorch.optim.options import CompressorOptions
from decentorch.topology.names import TopologyLike


class AllReduce(DecentralizedOptimizer):
    """Give the inner optimizer the exact mean gradient, as DDP does.

    This is the one algorithm with a collective in its step. It accepts and checks a `topology`, so
    that it can replace any other, but the backend chooses the links.
    `stats.bytes_sent` counts what a ring all-reduce sends: 2 (n - 1) / n models a step.

    Args:
        local_steps: Run DiLoCo (Douillard et al., 2023): take this many steps alone, and then one
            outer step of SGD with Nesterov momentum on the nodes' mean change.
        outer_lr: The outer step's learning rate, by default 1.
        outer_momentum: The outer step's momentum, by default 0.6. With 0, this is local SGD.

    Examples:
        >>> import torch, decentorch as dt
        >>> x = torch.zeros(4, requires_grad=True)
        >>> opt = dt.AllReduce(torch.optim.SGD([x], lr=1.0), communicator=dt.Simulator(4))
        >>> x.grad = -torch.arange(4.0)
        >>> opt.step()
        >>> x.tolist()
        [1.5, 1.5, 1.5, 1.5]
    """

    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike = "one-peer-exp",
        *,
        local_steps: int | None = None,
        outer_lr: float | None = None,
        outer_momentum: float | None = None,
        **options: Unpack[CompressorOptions],
    ) -> None:
        algorithm = diloco_or(one_model.AllReduce(), local_steps, outer_lr, outer_momentum)
        super().__init__(optimizer, topology, algorithm=algorithm, **options)


class IncrementalGradient(DecentralizedOptimizer):
    """Nodes 0, 1, ... take turns: one adds its update to the model, and passes it to the next.

    It is the sequential baseline of the CDGD paper, and `lr` is its α. The other nodes keep the
    model as they last saw it, and their gradients go unused. Where no link leads straight to the
    next node, the model takes the fastest route there, and no update is made on the way.

    Examples:
        >>> import torch, decentorch as dt
        >>> x, targets = torch.zeros(5, requires_grad=True), torch.arange(5.0)
        >>> inner = torch.optim.SGD([x], lr=0.01)
        >>> opt = dt.IncrementalGradient(inner, "ring", communicator=dt.Simulator(5))
        >>> for _ in range(1000):
        ...     x.grad = (x - targets).detach()
        ...     opt.step()
        >>> bool((x - targets.mean()).abs().max() < 0.05)
        True
    """

    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike = "one-peer-exp",
        **options: Unpack[CompressorOptions],
    ) -> None:
        algorithm = one_model.IncrementalGradient()
        super().__init__(optimizer, topology, algorithm=algorithm, **options)
