"""Lightning's DDP strategy, made to run where Lightning refuses it: in notebooks and on a Mac."""

import sys
from abc import ABCMeta
from typing import Any

from lightning.fabric.utilities.distributed import _init_dist_connection
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import Accelerator, MPSAccelerator
from lightning.pytorch.strategies import DDPStrategy, Strategy
from torch import Tensor, nn

from decentorch.errors import UsageError


class _DisguisedOnMac(ABCMeta):
    """A metaclass that makes the strategy a `_NotYetParallel` on a Mac, after every `__init__`."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        strategy = super().__call__(*args, **kwargs)
        if MPSAccelerator.is_available():
            strategy._own_class, strategy.__class__ = cls, _NotYetParallel  # noqa: SLF001
        return strategy


class PortableDDPStrategy(DDPStrategy, metaclass=_DisguisedOnMac):
    """A `DDPStrategy` that also runs in notebooks and on MPS.

    No torch backend takes MPS tensors, so there it runs as one rank without collectives.
    """

    def _configure_launcher(self) -> None:
        if self._is_on_mps and self.world_size > 1:
            raise UsageError(
                "A Mac's GPU cannot be one of several ranks in Lightning. Join the machines with "
                'an invitation, or pass accelerator="cpu".'
            )
        # A notebook has no script that Lightning could start again for each further rank.
        if self._start_method == "popen" and (hasattr(sys, "ps1") or sys.flags.interactive):
            assert self.cluster_environment is not None
            if self.num_processes == 1 or self.cluster_environment.creates_processes_externally:
                return
            self._start_method = "fork"
        super()._configure_launcher()

    def setup_distributed(self) -> None:
        if self._is_on_mps:  # Lightning would bind the group to the device.
            assert self.cluster_environment is not None
            _init_dist_connection(self.cluster_environment, "gloo", timeout=self._timeout)
        else:
            super().setup_distributed()

    def setup(self, trainer: Trainer) -> None:
        (Strategy if self._is_on_mps else DDPStrategy).setup(self, trainer)

    def _setup_model(self, model: nn.Module) -> Any:
        return model if self._is_on_mps else super()._setup_model(model)

    def barrier(self, *args: Any, **kwargs: Any) -> None:
        if not self._is_on_mps:
            super().barrier(*args, **kwargs)

    def reduce(self, tensor: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return tensor if self._is_on_mps else super().reduce(tensor, *args, **kwargs)

    def all_gather(self, tensor: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return tensor[None] if self._is_on_mps else super().all_gather(tensor, *args, **kwargs)

    @property
    def _is_on_mps(self) -> bool:
        return isinstance(self.accelerator, MPSAccelerator)


class _NotYetParallel(Strategy):
    """The strategy's class on a Mac, until a Trainer gives it an accelerator.

    The Trainer refuses every `ParallelStrategy` there by its class alone. The user may still ask
    for several ranks on the CPU, so a class for one device would not do.
    """

    _own_class: type[Strategy]
    parallel_devices = DDPStrategy.parallel_devices

    @property
    def accelerator(self) -> Accelerator | None:
        return self._accelerator

    @accelerator.setter
    def accelerator(self, accelerator: Accelerator) -> None:
        self._accelerator = accelerator
        self.__class__ = self._own_class  # type: ignore[assignment]
