"""Dual averaging for open networks, as a torch optimizer."""

from torch.optim import Optimizer

from decentorch.algorithms import daeron
from decentorch.algorithms.base import Algorithm
from decentorch.algorithms.daeron import StepRule
from decentorch.comm import Communicator
from decentorch.errors import UsageError
from decentorch.mixing.compressors import Compressor
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Options
from decentorch.optim.base import DecentralizedOptimizer, shared
from decentorch.optim.projections import Ball, Box, Projection, project
from decentorch.topology.names import TopologyLike


class DAERON(DecentralizedOptimizer):
    """Every node adds up all the updates that it has heard of, so nodes may leave and join.

    A node keeps a table with each agent's running sum, and sends a neighbor only the rows that it
    lacks. That takes the memory of one model for each agent. It needs no weights, and any delays
    and churn will do. The paper's effective rate γ = mη is `lr`.

    Hsieh, Iutzeler, Malick and Mertikopoulos, "Optimization in Open Networks via Dual Averaging",
    CDC 2021, Algorithm 1 and Section III-B.

    Args:
        overlap: Let the rows travel during the next forward and backward pass, so that an update
            leaves one round later. The paper's experiments do this.
        projection: Π, which is a `Box`, a `Ball`, or a function from (local nodes, d) to the same.
        step_rule: η after t rounds, with m_s nodes present in round s. Under "constant", each
            update counts 1 / m_s. The others are Remark 3's: "present" is 1 / sqrt(sum(m_s²)),
            "clock" 1 / (m sqrt(t)), and "count" 1 / sqrt(m |S|), which needs no clock.
        agents: m, by default the number of nodes. Under "constant", it stands in for every m_s.

    The other arguments are as for `DecentralizedOptimizer`.

    Examples:
        >>> import torch, decentorch as dt
        >>> x, targets = torch.zeros(5, requires_grad=True), torch.arange(5.0)
        >>> shrinking = dt.topology.ring(5).with_churn({100: [0, 1, 2]})
        >>> opt = dt.DAERON(torch.optim.SGD([x], lr=0.05), shrinking, communicator=dt.Simulator(5))
        >>> for _ in range(400):
        ...     x.grad = (x - targets).detach()
        ...     opt.step()
        >>> bool((x[:3] - targets[:3].mean()).abs().max() < 0.05)
        True
    """

    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike = "one-peer-exp",
        *,
        communicator: Communicator | None = None,
        overlap: bool = False,
        broadcast_init: bool = True,
        compressor: Compressor | None = None,
        projection: Projection | None = None,
        step_rule: StepRule = "constant",
        agents: float | None = None,
        max_grad_norm: float | None = None,
        asynchronous: bool = False,
        max_staleness: int = 64,
    ) -> None:
        self._projection = projection
        # A function's repr holds its address, which differs from rank to rank.
        name = str(projection if isinstance(projection, Box | Ball | None) else "a function")
        algorithm = daeron.DAERON(name, step_rule, agents, projection and self._project)
        super().__init__(optimizer, topology, algorithm=algorithm, **shared(locals()))

    def _checked(self, algorithm: Algorithm, options: Options) -> Algorithm:
        if self._projection is not None and not callable(self._projection):
            raise UsageError(
                f"projection must be a dt.Box, a dt.Ball or a function, not {self._projection!r}."
            )
        if self._projection is not None and self.communicator.shards is not None:
            raise UsageError("A projection needs the whole model, so it cannot take a sharded one.")
        return algorithm

    def _project(self, point: Flat) -> None:
        assert self._projection is not None
        flat, everyone = self._layout.flat, self._layout.everyone
        flat.split_into(point, project(self._projection, flat.joined(point, everyone)), everyone)
