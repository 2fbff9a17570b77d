"""Gossip SGD as torch optimizers."""

from typing import Unpack

from torch.optim import Optimizer

from decentorch.algorithms import gossip
from decentorch.algorithms.base import Algorithm
from decentorch.algorithms.diloco import diloco_or
from decentorch.algorithms.gossiped_momentum import GossipedMomentum
from decentorch.mixing.mixers.step_sizes import check_copy_gamma
from decentorch.mixing.net import Options
from decentorch.optim.base import DecentralizedOptimizer
from decentorch.optim.options import GossipOptions
from decentorch.topology.names import TopologyLike


class DTGO(DecentralizedOptimizer):
    """Gossip SGD for one-way, delayed and changing links. Nodes need not know their out-degree.

    Row-stochastic gossip gives node i the share π_i in the consensus, so the node scales its
    update by 1 / (N π_i), and `lr` is the paper's η. A warm-up learns N and π at construction,
    unless the weights are doubly stochastic.

    Ortega and Jafarkhani, "Decentralized Optimization in Time-Varying Networks with Arbitrary
    Delays", Algorithm 1.

    Args:
        online: Estimate π during training, without a warm-up. With `overlap`, this is the
            row-stochastic DGD of the FROST paper's equation (9), whose α is `lr` / N.
        warmup_rounds: The most warm-up rounds to run; see `warm_up`.
        warmup_samples: The number of warm-ups to average on a random schedule; see `warm_up`.
        gossip_momentum: Gossip a running mean of the gradients too, and give that to the inner
            optimizer. Adam then matches DDP. With `wire=torch.bfloat16` both fit in the bytes of
            one float32 model.
        local_steps: Run DiLoCo over the topology: gossip only once in this many steps, after an
            outer step with `outer_lr` and `outer_momentum`, as under `AllReduce`.

    The other arguments are as for `DecentralizedOptimizer`.

    Examples:
        >>> import torch, decentorch as dt
        >>> x, targets = torch.zeros(5, requires_grad=True), torch.arange(5.0)
        >>> opt = dt.DTGO(torch.optim.SGD([x], lr=0.01), "dtgo-fig1", communicator=dt.Simulator(5))
        >>> for _ in range(1000):
        ...     x.grad = (x - targets).detach()
        ...     opt.step()
        >>> bool((x - targets.mean()).abs().max() < 0.1)
        True
    """

    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike = "one-peer-exp",
        *,
        online: bool = False,
        warmup_rounds: int | None = None,
        warmup_samples: int | None = None,
        gossip_momentum: bool = False,
        local_steps: int | None = None,
        outer_lr: float | None = None,
        outer_momentum: float | None = None,
        **options: Unpack[GossipOptions],
    ) -> None:
        plain = gossip.DTGO(online, warmup_rounds, warmup_samples)
        algorithm: Algorithm = GossipedMomentum(plain) if gossip_momentum else plain
        algorithm = diloco_or(algorithm, local_steps, outer_lr, outer_momentum)
        super().__init__(optimizer, topology, algorithm=algorithm, **options)


class DSGD(DecentralizedOptimizer):
    """Gossip SGD with doubly stochastic weights, the classic baseline. With `overlap` it is DGD.

    Undirected graphs get Metropolis weights unless you chose others. Weights that are not doubly
    stochastic, and delays, would bias the result and are refused.

    Koloskova et al., "A Unified Theory of Decentralized SGD with Changing Topology and Local
    Updates", ICML 2020.

    Examples:
        >>> import torch, decentorch as dt
        >>> x = torch.zeros(4, requires_grad=True)
        >>> opt = dt.DSGD(torch.optim.SGD([x], lr=1.0), "complete", communicator=dt.Simulator(4))
        >>> x.grad = -torch.arange(4.0)
        >>> opt.step()
        >>> x.tolist()
        [1.5, 1.5, 1.5, 1.5]
    """

    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike = "one-peer-exp",
        **options: Unpack[GossipOptions],
    ) -> None:
        super().__init__(optimizer, topology, algorithm=gossip.DSGD(), **options)


class PushSum(DecentralizedOptimizer):
    """Gossip SGD for any directed schedule, where each node knows its out-degree.

    It needs no warm-up, and random schedules do not bias it. With `TopK` or `RandK`, each distinct
    link costs a copy of the model at both ends; on a fixed undirected graph that is CHOCO-SGD.

    Assran et al., "Stochastic Gradient Push for Distributed Deep Learning", ICML 2019.

    Args:
        gamma: The consensus step size under `TopK` or `RandK`. The default depends on the fraction
            of entries sent.

    The other arguments are as for `DecentralizedOptimizer`.

    Examples:
        >>> import torch, decentorch as dt
        >>> x, targets = torch.zeros(5, requires_grad=True), torch.arange(5.0)
        >>> lossy = dt.topology.dtgo_fig1().with_drops(0.1)
        >>> opt = dt.PushSum(torch.optim.SGD([x], lr=0.01), lossy, communicator=dt.Simulator(5))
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
        gamma: float | None = None,
        **options: Unpack[GossipOptions],
    ) -> None:
        super().__init__(optimizer, topology, algorithm=gossip.PushSum(gamma), **options)

    def _checked(self, algorithm: Algorithm, options: Options) -> Algorithm:
        assert isinstance(algorithm, gossip.PushSum)
        check_copy_gamma(algorithm.gamma, options.compressor)
        return algorithm
