"""The methods that mix with a surplus, as torch optimizers."""

from typing import Unpack

from torch.optim import Optimizer

from decentorch.algorithms import di_cs_svrg
from decentorch.algorithms.base import Algorithm
from decentorch.errors import UsageError
from decentorch.mixing.net import Options
from decentorch.optim.base import DecentralizedOptimizer
from decentorch.optim.options import SurplusOptions
from decentorch.optim.step.closures import Closure
from decentorch.topology.names import TopologyLike


class DiCSSVRG(DecentralizedOptimizer):
    """Variance-reduced SGD that converges exactly with sparse messages, on any directed schedule.

    A step takes one batch and `window` communication rounds, and `lr` is the paper's α. Call
    `step(closure)`. The closure also runs at the SVRG snapshot, with the same random numbers and
    without changing the model's buffers, so draw the batch outside of it.

    Chen, Hashemi and Vikalo, "Communication-Efficient Variance-Reduced Decentralized Stochastic
    Optimization over Time-Varying Directed Graphs", Algorithm 2 in the form of equation (10).

    Args:
        full_closure: Like the step's closure, but on all of the node's data. Without it the
            step's own gradient is used, which is correct if that is a full-batch gradient.
        snapshot_every: The steps from one snapshot to the next, the paper's T / B.
        window: B, the number of communication rounds in a step.
        gamma: γ, the part of the surplus that returns to x in a step. By default it is worked out
            from the topology and the compressor.
        compressor: `TopK` or `RandK`. Sparser messages need a smaller `lr`.

    The other arguments are as for `DecentralizedOptimizer`.

    Examples:
        >>> import torch, decentorch as dt
        >>> x, data = torch.zeros(5, requires_grad=True), torch.arange(50.0).view(5, 10)
        >>> def closure(batch=slice(None)):
        ...     opt.zero_grad()
        ...     loss = (x[:, None] - data[:, batch]).square().mean(1).sum() / 2
        ...     loss.backward()
        ...     return loss
        >>> inner, five = torch.optim.SGD([x], lr=0.05), dt.Simulator(5)
        >>> opt = dt.DiCSSVRG(inner, "dtgo-fig1", full_closure=closure, communicator=five)
        >>> for step in range(500):
        ...     loss = opt.step(lambda: closure([step % 10]))
        >>> bool((x - data.mean()).abs().max() < 1e-3)
        True
    """

    gamma = property(lambda self: self._runtime.gamma)
    """The consensus step size γ in use."""

    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike = "one-peer-exp",
        *,
        full_closure: Closure | None = None,
        snapshot_every: int = 100,
        window: int = 1,
        gamma: float | None = None,
        **options: Unpack[SurplusOptions],
    ) -> None:
        self._full_closure = full_closure
        algorithm = di_cs_svrg.DiCSSVRG(window, gamma, full_closure is not None, snapshot_every)
        super().__init__(optimizer, topology, algorithm=algorithm, **options)

    def _checked(self, algorithm: Algorithm, options: Options) -> Algorithm:
        if self._full_closure is not None and not callable(self._full_closure):
            raise UsageError(f"full_closure must be a function, not {self._full_closure!r}.")
        return algorithm


class DDGD(DecentralizedOptimizer):
    """Gossip SGD on surplus consensus, the baseline that `DiCSSVRG` adds tracking to.

    It is De-Full with full gradients, De-Stoc with stochastic ones, and S-De-Full with a
    compressor, in Section V of the Di-CS-SVRG paper. The arguments are as for `DiCSSVRG`.

    Examples:
        >>> import torch, decentorch as dt
        >>> x, targets = torch.zeros(5, requires_grad=True), torch.arange(5.0)
        >>> opt = dt.DDGD(torch.optim.SGD([x], lr=0.01), "dtgo-fig1", communicator=dt.Simulator(5))
        >>> for _ in range(1000):
        ...     x.grad = (x - targets).detach()
        ...     opt.step()
        >>> bool((x - targets.mean()).abs().max() < 0.2)
        True
    """

    gamma = property(lambda self: self._runtime.gamma)
    """The consensus step size γ in use."""

    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike = "one-peer-exp",
        *,
        window: int = 1,
        gamma: float | None = None,
        **options: Unpack[SurplusOptions],
    ) -> None:
        algorithm = di_cs_svrg.DDGD(window, gamma)
        super().__init__(optimizer, topology, algorithm=algorithm, **options)
