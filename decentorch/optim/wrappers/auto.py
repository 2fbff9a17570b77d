"""`auto`: the wrapper that chooses its own settings."""

import logging
import os
import weakref
from dataclasses import replace

from torch.optim import Optimizer

from decentorch.algorithms import auto as choosing
from decentorch.algorithms.auto.rule import Measurements, Setting, describe
from decentorch.algorithms.base import Algorithm
from decentorch.comm import Communicator
from decentorch.comm.open.network import OpenNetwork, at_own_pace, offered_network
from decentorch.mixing.net import Options
from decentorch.optim.base import DecentralizedOptimizer
from decentorch.optim.model.inner import is_adaptive, takes_directions
from decentorch.sockets.invitation import VARIABLE
from decentorch.topology.names import TopologyLike


def auto(
    optimizer: Optimizer,
    *,
    communicator: Communicator | None = None,
    max_grad_norm: float | None = None,
) -> DecentralizedOptimizer:
    """Wrap `optimizer`, and fit what is sent to the link for as long as training lasts.

    On a link that keeps up, the ranks average their gradients as under DDP. On a slower one they
    send `SparseRelay`'s packets, as large and as often as reaches DDP's loss soonest. Each choice
    is printed, with the fixed settings that would do the same.

    Under torchrun the ranks stay in step. With an invitation in DECENTORCH_INVITE, this machine
    joins that run at its own pace. Alone, it is the plain optimizer.

    The other arguments are as for `DecentralizedOptimizer`.

    Examples:
        >>> import torch, decentorch as dt
        >>> x = torch.ones(3, requires_grad=True)
        >>> opt = dt.auto(torch.optim.SGD([x], lr=0.5))
        >>> x.sum().backward()
        >>> opt.step()
        >>> x.tolist()
        [0.5, 0.5, 0.5]
    """
    if communicator is None and VARIABLE in os.environ and offered_network.get() is None:
        communicator = at_own_pace()
    return Auto(optimizer, communicator=communicator, max_grad_norm=max_grad_norm)


class Auto(DecentralizedOptimizer):
    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike = "complete",
        *,
        communicator: Communicator | None = None,
        max_grad_norm: float | None = None,
    ) -> None:
        self._reporter = _Reporter()
        algorithm = choosing.Auto(choosing.Memory(self._reporter))
        super().__init__(
            optimizer,
            topology,
            algorithm=algorithm,
            communicator=communicator,
            max_grad_norm=max_grad_norm,
        )
        self._reporter.wrapper = weakref.ref(self)

    def _checked(self, algorithm: Algorithm, options: Options) -> Algorithm:
        assert isinstance(algorithm, choosing.Auto)
        inner, group = self.optimizer, self.optimizer.param_groups[0]
        retention = group["betas"][-1] if "betas" in group else group.get("alpha", 0)
        return replace(
            algorithm,
            adaptive=is_adaptive(inner),
            can_average=takes_directions(inner),
            retention=min(float(retention or 0), 0.9999) * is_adaptive(inner),
        )

    def _scalars(self) -> dict[str, float]:
        return self._reporter.scalars


class _Reporter:
    """It must not keep the wrapper alive, whose collection frees the connections."""

    wrapper: "weakref.ref[Auto]"

    def __init__(self) -> None:
        self.scalars: dict[str, float] = {}
        self._said: Setting | None = None

    def __call__(self, setting: Setting, measured: Measurements, waiting: float) -> None:
        if (wrapper := self.wrapper()) is None:
            return
        network = wrapper.communicator
        self.scalars = {
            "auto/bytes_per_step": setting.nbytes / setting.local_steps,
            "auto/local_steps": setting.local_steps,
            "auto/overlap": setting.overlap,
            "auto/link_mbit_per_s": 8e-6 / measured.per_byte,
            "auto/latency_ms": 1000 * measured.latency,
            "auto/share_waiting": waiting,
        }
        if isinstance(network, OpenNetwork):  # For those that have no `Monitor`.
            for tag, value in self.scalars.items():
                network.log_scalar(tag, value, wrapper.mean_round)
        if setting != self._said and (network.leads or network.is_open):
            text = describe(setting, measured, wrapper.is_asynchronous)
            logging.getLogger("decentorch").warning("dt.auto, step %d: %s", wrapper.round, text)
        self._said = setting
