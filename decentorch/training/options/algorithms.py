"""The algorithms that `--algorithm` names, and the arguments that flags give them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch

from decentorch import optim
from decentorch.coding.codes import GradientCode
from decentorch.coding.decoding import unheard_nodes
from decentorch.errors import UsageError
from decentorch.mixing.compressors import RandK, Rotating, TopK
from decentorch.topology import Topology
from decentorch.training.options.methods import MethodOptions


@dataclass(frozen=True)
class Algorithm:
    """A class, the flags that it takes, its fixed arguments, and its default lr under SGD."""

    build: Callable[..., optim.DecentralizedOptimizer]
    flags: tuple[str, ...] = ()
    fixed: dict[str, Any] = field(default_factory=dict)
    sgd_lr: float = 0.05


_NARROW = "--wire", "--rotating", "--rotate-every"
_SPARSE = "--top-k", "--rand-k", "--gamma"
_SURPLUS = *_SPARSE, "--surplus-window", "--overlap", "--wire"
_ASYNC = "--asynchronous"
_DILOCO = "--local-steps", "--outer-lr", "--outer-momentum"
# At 0.05, tracking falls behind all-reduce on label-sorted data: see docs/quality.md.
_TRACKING_LR = 0.03
ALGORITHMS = {
    "dtgo": Algorithm(
        optim.DTGO,
        ("--overlap", "--warmup-rounds", *_NARROW, "--gossip-momentum", *_DILOCO, _ASYNC),
    ),
    "sparse-relay": Algorithm(
        optim.SparseRelay, ("--overlap", "--budget", "--send", "--local-steps", _ASYNC)
    ),
    "frost": Algorithm(
        optim.FROST, ("--overlap", "--warmup-rounds", "--lr-scales", *_NARROW), sgd_lr=_TRACKING_LR
    ),
    "di-cs-svrg": Algorithm(optim.DiCSSVRG, (*_SURPLUS, "--snapshot-every"), sgd_lr=_TRACKING_LR),
    "cdgd": Algorithm(optim.CDGD, ("--code", "--stragglers")),
    "daeron": Algorithm(optim.DAERON, ("--overlap", "--step-rule", "--box", "--ball", _ASYNC)),
    "push-sum": Algorithm(optim.PushSum, ("--overlap", *_SPARSE, *_NARROW, _ASYNC)),
    "dsgd": Algorithm(optim.DSGD, ("--overlap", *_NARROW, _ASYNC)),
    "all-reduce": Algorithm(optim.AllReduce, _DILOCO),
    "gradient-tracking": Algorithm(
        optim.GradientTracking, ("--overlap", *_NARROW), sgd_lr=_TRACKING_LR
    ),
    "push-diging": Algorithm(optim.PushDIGing, ("--overlap", *_NARROW), sgd_lr=_TRACKING_LR),
    "ab": Algorithm(optim.AB, ("--overlap", *_NARROW), sgd_lr=_TRACKING_LR),
    "d-dgd": Algorithm(optim.DDGD, _SURPLUS),
    "incremental": Algorithm(optim.IncrementalGradient),
    "dgd": Algorithm(optim.DSGD, _NARROW, {"overlap": True}),
    "subgradient-push": Algorithm(optim.PushSum, (*_SPARSE, *_NARROW), {"overlap": True}),
    "row-dgd": Algorithm(optim.DTGO, _NARROW, {"overlap": True, "online": True}),
}


def arguments_for(method: MethodOptions, seed: int) -> dict[str, Any]:
    """The optimizer's arguments, with None for those that no flag sets."""
    arguments: dict[str, Any] = {
        "budget": method.budget,
        "send": method.send,
        "local_steps": method.local_steps,
        "outer_lr": method.outer_lr,
        "outer_momentum": method.outer_momentum,
        "gossip_momentum": method.gossip_momentum,
        "gamma": method.gamma,
        "window": method.surplus_window,
        "snapshot_every": method.snapshot_every,
        "step_rule": method.step_rule,
    }
    if method.top_k:
        arguments["compressor"] = TopK(method.top_k)
    if method.rand_k:
        arguments["compressor"] = RandK(method.rand_k, seed)
    if method.rotating:
        arguments["compressor"] = Rotating(method.rotating, method.rotate_every or 1)
    if method.wire:
        arguments["wire"] = getattr(torch, method.wire)
    if method.box:
        arguments["projection"] = optim.Box(-method.box, method.box)
    if method.ball:
        arguments["projection"] = optim.Ball(method.ball)
    return arguments


def gradient_code(method: MethodOptions, topology: Topology, seed: int) -> GradientCode:
    stragglers = method.stragglers
    if stragglers is None:
        stragglers = min(max(unheard_nodes(topology), 1), topology.size - 1)
    return GradientCode(topology.size, stragglers, method.code or "binary", seed=seed)


def check_applicable(algorithm: str, flags: dict[str, Any]) -> None:
    """Refuse the flags that belong to other algorithms."""
    own = ALGORITHMS[algorithm]
    for flag, value in flags.items():
        takers = [name for name, each in ALGORITHMS.items() if flag in each.flags]
        is_so_anyway = flag == "--overlap" and value == own.fixed.get("overlap", False)
        if takers and flag not in own.flags and value is not None and not is_so_anyway:
            raise UsageError(
                f"{flag} does not apply to {algorithm}, only to {', '.join(takers)}. Drop it."
            )
