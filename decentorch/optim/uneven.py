"""Uneven inputs: `opt.join`, which lets ranks take different numbers of steps."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import ClassVar

import torch
from torch.optim import Optimizer

from decentorch.comm import Communicator
from decentorch.errors import UsageError


class Join:
    """Keeps ranks that have run out of data in the exchange until all ranks have finished.

    Before each step, an all-reduce tells them whether any rank is still training.
    """

    _is_open: ClassVar[bool] = False

    def __init__(self, optimizers: Sequence[Optimizer], network: Communicator) -> None:
        if Join._is_open:
            raise UsageError(
                "Joins cannot be nested. For several wrappers, use first.join(second)."
            )
        self._optimizers, self._network = optimizers, network

    @contextmanager
    def entered(self, steps_without_data: Sequence[Callable[[], None]]) -> Iterator[None]:
        Join._is_open = True
        try:
            yield
            while self._anyone_steps(False):
                for step in steps_without_data:
                    step()
        finally:
            Join._is_open = False

    def announce_step(self, optimizer: Optimizer) -> None:
        if optimizer is self._optimizers[0]:
            self._anyone_steps(True)

    def _anyone_steps(self, own: bool) -> bool:
        """Return whether any rank takes this step, given whether this one does (`own`).

        All ranks must call it. A rank that has finished no longer steps its scheduler, so it copies
        the largest lr of the others.
        """
        groups = [group for each in self._optimizers for group in each.param_groups]
        rates = [float(group.get("lr") or 0) if own else -1 for group in groups]
        news = torch.tensor([rates] * len(self._network.nodes), dtype=torch.float64, device="cpu")
        self._network.all_reduce(news, "max")
        if not own and news[0, 0] >= 0:
            for group, rate in zip(groups, news[0].tolist(), strict=True):
                if isinstance(group.get("lr"), torch.Tensor):
                    group["lr"].fill_(rate)
                elif group.get("lr") is not None:
                    group["lr"] = rate
        return bool(news[0, 0] >= 0)
