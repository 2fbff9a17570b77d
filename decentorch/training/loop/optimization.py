"""From flags to an optimizer and its learning-rate schedule."""

import math
from collections.abc import Callable, Container, Iterable
from inspect import signature
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from decentorch.coding.codes import GradientCode
from decentorch.coding.decoding import unheard_nodes
from decentorch.comm import Communicator
from decentorch.mixing.compression.compressors import RandK, Rotating, TopK
from decentorch.optim import Ball, Box, DecentralizedOptimizer
from decentorch.topology import Topology
from decentorch.training.options.algorithms import ALGORITHMS
from decentorch.training.options.config import OptimizerOptions, TrainConfig
from decentorch.training.options.methods import MethodOptions
from decentorch.training.transformer import WIDTH

_INNER: dict[str, tuple[Callable[..., torch.optim.Optimizer], dict[str, float]]] = {
    "sgd": (torch.optim.SGD, {"momentum": 0.9}),
    "adam": (torch.optim.Adam, {"lr": 1e-3}),
    "adamw": (torch.optim.AdamW, {"lr": 1e-3}),
    "rmsprop": (torch.optim.RMSprop, {"lr": 1e-3}),
    "adagrad": (torch.optim.Adagrad, {"lr": 1e-2}),
}
# The factor on lr, by the fraction of the run that is done.
_SCHEDULES: dict[str, Callable[[float], float]] = {
    "constant": lambda done: 1.0,
    "linear": lambda done: 1 - done,
    "hold-linear": lambda done: min(1.0, 2 * (1 - done)),
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
}


def build_optimizer(
    config: TrainConfig,
    parameters: Iterable[Tensor],
    topology: Topology,
    network: Communicator,
    **from_the_loop: Any,
) -> DecentralizedOptimizer:
    flags, algorithm = config.optimization, ALGORITHMS[config.algorithm]
    inner_class, defaults = _INNER[flags.optimizer]
    if flags.optimizer == "sgd":
        defaults = defaults | {"lr": algorithm.sgd_lr}
    elif config.model == "transformer" and flags.optimizer != "adagrad":
        defaults = defaults | {"lr": 0.32 / (config.width or WIDTH)}
    given = _given(lr=flags.lr, momentum=flags.momentum, weight_decay=flags.weight_decay)
    arguments = _arguments(config.method, signature(algorithm.build).parameters, config.run.seed)
    options = _given(
        overlap=config.overlap if algorithm.takes("--overlap") else None,
        asynchronous=config.asynchronous or None,
        max_staleness=config.max_staleness,
        lr_scales=config.lr_scales,
        warmup_rounds=config.warmup_rounds,
        **arguments | from_the_loop,
    )
    inner = inner_class(parameters, **defaults | given)
    return algorithm.build(inner, topology, communicator=network, **options | algorithm.fixed)


def runs_at_own_pace(config: TrainConfig) -> bool:
    """Return whether invited machines each step at their own pace, weighted by their examples.

    Methods that need every node in each round stay in step, and `--asynchronous` has its own pace.
    """
    method, build = config.method, ALGORITHMS[config.algorithm].build
    needs_every_node = method.gossip_momentum or method.send == "gradients"
    is_diloco = config.algorithm == "dtgo" and method.local_steps is not None
    takes_any_pace = config.algorithm == "auto" or "asynchronous" in signature(build).parameters
    return takes_any_pace and not (needs_every_node or is_diloco or config.asynchronous)


def build_schedule(flags: OptimizerOptions, opt: DecentralizedOptimizer, steps: int) -> LambdaLR:
    """Build the lr schedule from the mean step count, which jumps on loading a peer's state."""
    return LambdaLR(opt, lambda _: _SCHEDULES[flags.schedule](min(opt.mean_round / steps, 1)))


def _arguments(method: MethodOptions, parameters: Container[str], seed: int) -> dict[str, Any]:
    """Return the wrapper's keyword arguments, with None for those that no flag sets."""
    arguments: dict[str, Any] = {k: v for k, v in vars(method).items() if k in parameters}
    arguments["window"] = method.surplus_window
    if method.top_k:
        arguments["compressor"] = TopK(method.top_k)
    if method.rand_k:
        arguments["compressor"] = RandK(method.rand_k, seed)
    if method.rotating:
        arguments["compressor"] = Rotating(method.rotating, method.rotate_every or 1)
    if method.wire:
        arguments["wire"] = getattr(torch, method.wire)
    if method.box:
        arguments["projection"] = Box(-method.box, method.box)
    if method.ball:
        arguments["projection"] = Ball(method.ball)
    return arguments


def gradient_code(method: MethodOptions, topology: Topology, seed: int) -> GradientCode:
    stragglers = method.stragglers
    if stragglers is None:
        stragglers = min(max(unheard_nodes(topology), 1), topology.size - 1)
    return GradientCode(topology.size, stragglers, method.code or "binary", seed=seed)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
