"""Letting ranks take different numbers of steps."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, ClassVar

import torch

from decentorch.errors import UsageError

if TYPE_CHECKING:
    from decentorch.optim.base import DecentralizedOptimizer


class Join:
    """Before each round, an all-reduce tells the ranks that are done whether any other is not."""

    _is_open: ClassVar[bool] = False

    def __init__(self, optimizers: list[DecentralizedOptimizer]) -> None:
        self._optimizers, self._network = optimizers, optimizers[0].communicator

    @contextmanager
    def entered(self) -> Iterator[None]:
        if Join._is_open:
            raise UsageError(
                "Joins cannot be nested. For several wrappers, use first.join(second)."
            )
        with self._network.agreement("entering opt.join") as setup:
            if not all(hasattr(each, "_join") for each in self._optimizers):
                raise UsageError("opt.join takes only wrapped optimizers.")
            probed = any(each._parameters.is_probed for each in self._optimizers)
            if probed and self._network.shares_gradients:
                raise UsageError(
                    "Under TwoLevel, a host's ranks must call this algorithm's closures together, "
                    "so it cannot be used in opt.join. Give all ranks equally many batches."
                )
            setup["number of steps taken"] = str([each.round for each in self._optimizers])
        self._attach(self)
        try:
            yield
            while self._anyone_steps(False):
                for optimizer in self._optimizers:
                    optimizer._step_without_data()
        finally:
            self._attach(None)

    def announce_step(self, optimizer: DecentralizedOptimizer) -> None:
        if optimizer is self._optimizers[0]:
            self._anyone_steps(True)

    def _anyone_steps(self, own: bool) -> bool:
        """The scheduler of a rank that is done stands still, so it takes the others' lr."""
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

    def _attach(self, join: Join | None) -> None:
        Join._is_open = join is not None
        for optimizer in self._optimizers:
            optimizer._join = join
