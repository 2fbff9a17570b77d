"""Each way of training on several ranks, behind one interface and with its best settings."""

from collections.abc import Callable, Iterable
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.nn.parallel import DistributedDataParallel

import decentorch as dt

FLOOR, DDP, ONE_BUCKET = "no communication", "DDP", "DDP, one bucket"
FAST, SLOW = 'for_link("fast")', 'for_link("slow")'

Inner = Callable[[Iterable[Tensor]], torch.optim.Optimizer]
SGD: Inner = partial(torch.optim.SGD, lr=0.05, momentum=0.9)


class Contender:
    """`period` is the number of steps after which its traffic repeats."""

    def __init__(
        self, model: nn.Module, wrap: Callable | None = None, period: int = 1, inner: Inner = SGD
    ) -> None:
        self.plain, self.period, self.lr_groups = model, period, list[dict[str, Any]]()
        self.module, self.opt, self._inner = model, None, inner
        if wrap is not None:
            self.opt = wrap(self.optimizer(p for p in model.parameters() if p.requires_grad))

    def optimizer(self, parameters: Iterable[Tensor]) -> torch.optim.Optimizer:
        inner = self._inner(parameters)
        self.lr_groups += inner.param_groups
        return inner

    def step(self, inputs: Tensor, labels: Tensor | None, lr: float) -> None:
        """Without labels, the model's output is its loss."""
        for group in self.lr_groups:
            group["lr"] = lr
        if self.opt is not None:
            self.opt.zero_grad()
        output = self.module(inputs)
        (output if labels is None else nn.functional.cross_entropy(output, labels)).backward()
        if self.opt is not None:
            self.opt.step()

    def drain(self) -> None:
        if isinstance(self.opt, dt.DecentralizedOptimizer):
            self.opt.drain()
        # Decent-DP has no call for this, and its traffic would count against the next contender.
        for work in filter(None, getattr(self.module, "_comm_ops", [])):
            work.wait()

    def close(self) -> None:
        """After the clock has stopped."""
        self.drain()


def ddp(
    model: nn.Module, half: bool = False, one_bucket: bool = False, inner: Inner = SGD
) -> Contender:
    """All ranks begin with the same model, so it need not be sent."""
    contender = Contender(model, lambda plain: plain, inner=inner)
    contender.module = wrapped = DistributedDataParallel(
        model,
        init_sync=False,
        bucket_cap_mb=1024 if one_bucket else None,
        gradient_as_bucket_view=True,
    )
    if half:
        wrapped.register_comm_hook(None, default_hooks.fp16_compress_hook)
    return contender


class PowerSGD(Contender):
    """torch's hook, made to compress from the first step on. On gloo it needs a single bucket."""

    def __init__(self, model: nn.Module, rank: int = 4, inner: Inner = SGD) -> None:
        super().__init__(model, lambda plain: plain, inner=inner)
        self.module = wrapped = DistributedDataParallel(
            model, init_sync=False, bucket_cap_mb=1024, gradient_as_bucket_view=True
        )
        self._state = powerSGD_hook.PowerSGDState(None, rank, start_powerSGD_iter=2)
        self._state.start_powerSGD_iter = 0
        wrapped.register_comm_hook(self._state, powerSGD_hook.powerSGD_hook)

    def step(self, inputs: Tensor, labels: Tensor | None, lr: float) -> None:
        super().step(inputs, labels, lr)
        if (state := self._state).iter == 1:  # DDP now reorders its bucket.
            for memory in state.error_dict, state.p_memory_dict, state.q_memory_dict:
                memory.clear()


def post_local(model: nn.Module, period: int, inner: Inner = SGD) -> Contender:
    wrap = partial(PostLocalSGDOptimizer, averager=PeriodicModelAverager(period))
    return Contender(model, wrap, period, inner)


def decent_dp(model: nn.Module) -> Contender:
    """It steps inside backward, with an optimizer for each of its buckets."""
    from decent_dp.ddp import DecentralizedDataParallel
    from loguru import logger

    logger.remove()
    contender = Contender(model)
    contender.module = DecentralizedDataParallel(
        model, lambda named: contender.optimizer(each for _, each in named), topology="one-peer-exp"
    )
    return contender


CONTENDERS: dict[str, Callable[[nn.Module], Contender]] = {
    FLOOR: partial(Contender, wrap=lambda inner: inner),
    DDP: ddp,
    ONE_BUCKET: partial(ddp, one_bucket=True),
    "DDP, fp16 hook": partial(ddp, half=True, one_bucket=True),
    "DDP, PowerSGD": PowerSGD,
    **{f"post-local SGD, every {k}": partial(post_local, period=k) for k in (4, 16, 64)},
    **({"Decent-DP": decent_dp} if find_spec("decent_dp") else {}),
    "DTGO, overlap": partial(Contender, wrap=partial(dt.DTGO, overlap=True)),
    FAST: partial(Contender, wrap=partial(dt.for_link, "fast")),
    "PushSum, TopK(0.01), overlap": partial(
        Contender, wrap=partial(dt.PushSum, compressor=dt.TopK(0.01), overlap=True)
    ),
    SLOW: partial(Contender, wrap=partial(dt.for_link, "slow"), period=2),
}
