"""Our own simulations of two peers, whose real code runs only on real ranks.

Both take parameters with a leading axis of nodes, and count bytes as a ring all-reduce sends them.
"""

from types import SimpleNamespace

import torch
from torch.optim import Optimizer


class SimulatedPeer:
    def __init__(self, inner: Optimizer) -> None:
        self.inner, self.stats = inner, SimpleNamespace(bytes_sent=0)
        self.parameters = inner.param_groups[0]["params"]

    def _count_all_reduce(self, numbers: int) -> None:
        self.stats.bytes_sent += 2 * (len(self.parameters[0]) - 1) * 4 * numbers


class PowerSGD(SimulatedPeer):
    """With error feedback and a warm start, as torch's hook has them. It takes matrices only."""

    def __init__(self, inner: Optimizer, rank: int) -> None:
        super().__init__(inner)
        self._errors = [torch.zeros(each.shape[1:]) for each in self.parameters]
        self._rights = [torch.randn(each.shape[2], rank) for each in self.parameters]

    @torch.no_grad()
    def step(self) -> None:
        # Every step is linear in the gradients, so the nodes' mean error is all that matters.
        for parameter, error, right in zip(
            self.parameters, self._errors, self._rights, strict=True
        ):
            error += parameter.grad.mean(0)
            left = torch.linalg.qr(error @ torch.linalg.qr(right).Q).Q
            right.copy_(error.T @ left)
            error -= parameter.grad.copy_(left @ right.T)[0]
            self._count_all_reduce(left.numel() + right.numel())
        self.inner.step()


class StreamingDiLoCo(SimulatedPeer):
    """The fragments take turns. Each arrives `delay` steps late, and is mixed in by `alpha`."""

    def __init__(
        self,
        inner: Optimizer,
        local_steps: int,
        outer_lr: float,
        outer_momentum: float,
        fragments: int = 2,
        delay: int = 1,
        alpha: float = 0.5,
    ) -> None:
        super().__init__(inner)
        self._fragments, self._turn = fragments, local_steps // fragments
        self._delay, self._alpha, self._steps = delay, alpha, 0
        self._anchors = [each[0].detach().clone() for each in self.parameters]
        self._outer = torch.optim.SGD(self._anchors, outer_lr, outer_momentum, nesterov=True)

    @torch.no_grad()
    def step(self) -> None:
        self.inner.step()
        self._steps += 1
        pairs = list(zip(self.parameters, self._anchors, strict=True))
        if self._steps % self._turn == 0:
            first = self._steps // self._turn % self._fragments
            for parameter, anchor in pairs[first :: self._fragments]:
                anchor.grad = anchor - parameter.mean(0)
                self._count_all_reduce(anchor.numel())
        if self._steps % self._turn == self._delay:
            self._outer.step()
            for parameter, anchor in pairs:
                if anchor.grad is not None:
                    parameter.lerp_(anchor, 1 - self._alpha)
            self._outer.zero_grad()
