"""The algorithms that `--algorithm` names, and the flags that only some of them take."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import torch

from decentorch import optim
from decentorch._checks import check_count, check_number
from decentorch.algorithms.daeron import StepRule
from decentorch.algorithms.sparse_relay import Form
from decentorch.coding.codes import CodeKind, GradientCode
from decentorch.coding.decoding import unheard_nodes
from decentorch.errors import UsageError
from decentorch.mixing.compressors import RandK, Rotating, TopK
from decentorch.topology import Topology
from decentorch.training.flags import Omittable, check_optional_counts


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
AlgorithmName = Literal[
    "dtgo",
    "sparse-relay",
    "frost",
    "di-cs-svrg",
    "cdgd",
    "daeron",
    "push-sum",
    "dsgd",
    "all-reduce",
    "gradient-tracking",
    "push-diging",
    "ab",
    "d-dgd",
    "incremental",
    "dgd",
    "subgradient-push",
    "row-dgd",
]


@dataclass(frozen=True)
class MethodOptions:
    """Settings of particular algorithms."""

    budget: Omittable[float] = None
    """For sparse-relay: the bytes that a node sends in a step, as a share of the float32 model.
    Default: 1/24, which is 0.042."""
    send: Omittable[Form] = None
    """For sparse-relay: what its packets hold. Default: gradients where the budget allows."""
    local_steps: Omittable[int] = None
    """For sparse-relay, dtgo and all-reduce: the steps between exchanges. The last two then run
    DiLoCo."""
    outer_lr: Omittable[float] = None
    """For DiLoCo: the outer step's rate. Default: 1."""
    outer_momentum: Omittable[float] = None
    """For DiLoCo: the outer step's momentum. Default: 0.6."""
    gossip_momentum: Omittable[bool] = None
    """For dtgo: gossip a running mean of the gradients too, so that Adam matches all-reduce."""
    top_k: Omittable[float] = None
    """For push-sum, di-cs-svrg and d-dgd: send only this fraction of the entries, those that
    changed most."""
    rand_k: Omittable[float] = None
    """The same, with random entries."""
    gamma: Omittable[float] = None
    """For those three: the consensus step. Default: one that suits the fraction and the graph."""
    rotating: Omittable[float] = None
    """Send one slice of the model at a time, of this fraction, in turn."""
    rotate_every: Omittable[int] = None
    """With --rotating: the steps from one slice to the next. Default: 1."""
    wire: Omittable[Literal["int8", "bfloat16", "float32"]] = None
    """Round the messages to this type."""
    surplus_window: Omittable[int] = None
    """For di-cs-svrg and d-dgd: the rounds of messages in a step. Default: 1."""
    snapshot_every: Omittable[int] = None
    """For di-cs-svrg: the steps between full gradients. Default: 100."""
    code: Omittable[CodeKind] = None
    """For cdgd: the gradient code. Default: binary."""
    stragglers: Omittable[int] = None
    """For cdgd: the nodes that a node can do without; each costs one more batch a step. Default:
    as many as the topology needs, and at least 1."""
    step_rule: Omittable[StepRule] = None
    """For daeron: how the sum of the updates is scaled. Default: constant."""
    box: Omittable[float] = None
    """For daeron: keep every parameter within this distance of 0."""
    ball: Omittable[float] = None
    """For daeron: keep the norm of all parameters within this radius."""

    def check(self) -> None:
        check_optional_counts(self, "surplus_window", "snapshot_every", "rotate_every")
        check_optional_counts(self, "local_steps")
        check_count("--stragglers", self.stragglers or 0, least=0)
        for flag, part in {
            "--top-k": self.top_k,
            "--rand-k": self.rand_k,
            "--rotating": self.rotating,
            "--gamma": self.gamma,
        }.items():
            if part is not None:
                check_number(flag, part, zero_allowed=False, most=1)
        for flag, size in {"--box": self.box, "--ball": self.ball, "--budget": self.budget}.items():
            if size is not None:
                check_number(flag, size, zero_allowed=False)
        if self.top_k and self.rand_k:
            raise UsageError("Give --top-k or --rand-k, not both.")
        if (self.top_k or self.rand_k) and (self.rotating or self.wire):
            raise UsageError("--top-k and --rand-k take neither --rotating nor --wire.")
        if self.rotate_every and not self.rotating:
            raise UsageError("--rotate-every applies only with --rotating. Add that, or drop it.")
        if self.box and self.ball:
            raise UsageError("Give --box or --ball, not both.")

    def arguments(self, seed: int) -> dict[str, Any]:
        """The optimizer's arguments, with None for those that no flag sets."""
        arguments: dict[str, Any] = {
            "budget": self.budget,
            "send": self.send,
            "local_steps": self.local_steps,
            "outer_lr": self.outer_lr,
            "outer_momentum": self.outer_momentum,
            "gossip_momentum": self.gossip_momentum,
            "gamma": self.gamma,
            "window": self.surplus_window,
            "snapshot_every": self.snapshot_every,
            "step_rule": self.step_rule,
        }
        if self.top_k:
            arguments["compressor"] = TopK(self.top_k)
        if self.rand_k:
            arguments["compressor"] = RandK(self.rand_k, seed)
        if self.rotating:
            arguments["compressor"] = Rotating(self.rotating, self.rotate_every or 1)
        if self.wire:
            arguments["wire"] = getattr(torch, self.wire)
        if self.box:
            arguments["projection"] = optim.Box(-self.box, self.box)
        if self.ball:
            arguments["projection"] = optim.Ball(self.ball)
        return arguments

    def gradient_code(self, topology: Topology, seed: int) -> GradientCode:
        stragglers = self.stragglers
        if stragglers is None:
            stragglers = min(max(unheard_nodes(topology), 1), topology.size - 1)
        return GradientCode(topology.size, stragglers, self.code or "binary", seed=seed)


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
