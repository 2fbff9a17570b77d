"""`SparseRelay` as a torch optimizer."""

from dataclasses import replace
from typing import Unpack

from torch.optim import Optimizer

from decentorch.algorithms import sparse_relay
from decentorch.algorithms.base import Algorithm
from decentorch.errors import UsageError
from decentorch.mixing.net import Options
from decentorch.optim.base import DecentralizedOptimizer
from decentorch.optim.model.inner import is_adaptive, takes_directions
from decentorch.optim.options import AnyPaceOptions
from decentorch.topology.names import TopologyLike


class SparseRelay(DecentralizedOptimizer):
    """Sparsified training that nears DDP's quality with far fewer bytes, at DDP's settings.

    Each node sends a packet with its largest entries at one byte each, and keeps the rest for later
    (error feedback). The packets are relayed along the links until all nodes have their mean, so a
    step takes as many communication rounds as that needs. Links may be one-way, delayed and
    changing. The nodes share one model, which `averaged` swaps in without sending it. Use the same
    `lr` as under DDP.

    Args:
        budget: The bytes that the busiest node sends in a step, forwarding included, as a share
            of the float32 model. DDP sends almost 2.
        send: With "gradients", the inner optimizer is given the mean of the nodes' packets. With
            "updates", it is given the node's own gradient, and its updates are sent. "auto" sends
            gradients unless the packets are too sparse or too rare for that.
        local_steps: The fewest steps from one packet to the next. A small budget may need more.
        overlap: Let a packet's last hop travel during the next forward and backward pass.
        offload: Keep the wrapper's own state in host memory, and do its work on the CPU.

    The other arguments are as for `DecentralizedOptimizer`.

    Examples:
        >>> import torch, decentorch as dt
        >>> x, targets = torch.zeros(4, 500, requires_grad=True), torch.randn(4, 500)
        >>> opt = dt.SparseRelay(torch.optim.SGD([x], lr=0.05), communicator=dt.Simulator(4))
        >>> for _ in range(1000):
        ...     x.grad = (x - targets).detach()
        ...     opt.step()
        >>> bool((x - targets.mean(0)).abs().max() < 0.05)
        True
        >>> opt.stats.bytes_sent <= 1000 * x.nbytes / 24
        True
    """

    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike = "one-peer-exp",
        *,
        budget: float = 1 / 24,
        send: sparse_relay.Form = "auto",
        local_steps: int = 1,
        offload: bool = False,
        **options: Unpack[AnyPaceOptions],
    ) -> None:
        self._offload = offload
        algorithm = sparse_relay.SparseRelay(budget, send, local_steps)
        super().__init__(optimizer, topology, algorithm=algorithm, **options)

    def _checked(self, algorithm: Algorithm, options: Options) -> Algorithm:
        assert isinstance(algorithm, sparse_relay.SparseRelay)
        if algorithm.send == "gradients" and options.asynchronous:
            raise UsageError('Asynchronous rounds carry updates. Drop send="gradients".')
        if algorithm.send == "auto" and (
            options.asynchronous or not takes_directions(self.optimizer)
        ):
            algorithm = replace(algorithm, send="updates")
        return replace(algorithm, adaptive=is_adaptive(self.optimizer))
