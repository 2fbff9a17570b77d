"""The choices of `--algorithm`. Each accepts the flags that match its constructor's parameters."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

from decentorch.errors import UsageError
from decentorch.training.options.flags import flags_of
from decentorch.training.options.methods import MethodOptions

if TYPE_CHECKING:
    from decentorch.optim import DecentralizedOptimizer

_SLICES = "--rotating", "--rotate-every"
_MESSAGES = *_SLICES, "--wire", "--top-k", "--rand-k", "--gamma"
_FLAGS = "--overlap", "--asynchronous", "--lr-scales", "--warmup-rounds", *flags_of(MethodOptions())
# The constructor parameter that a flag requires, where their names differ. `compressor` cannot
# serve for this, because every class has it.
_NEEDS = {
    **dict.fromkeys(_SLICES, "wire"),
    **dict.fromkeys(["--top-k", "--rand-k"], "gamma"),
    **dict.fromkeys(["--box", "--ball"], "projection"),
    "--surplus-window": "window",
    "--stragglers": "code",
}
# At 0.05, tracking falls behind all-reduce on label-sorted data: see docs/papers.md.
_TRACKING_LR = 0.03


@dataclass(frozen=True)
class Choice:
    """One choice of `--algorithm`, with the name of its wrapper class.

    With `fixed` arguments it is a textbook method, which accepts only the compression flags.
    """

    wrapper: str
    fixed: dict[str, Any] = field(default_factory=dict)
    refused: tuple[str, ...] = ()
    sgd_lr: float = 0.05

    @property
    def build(self) -> Callable[..., "DecentralizedOptimizer"]:
        return getattr(import_module("decentorch.optim"), self.wrapper)

    def takes(self, flag: str) -> bool:
        if flag in self.refused or (self.fixed and flag not in _MESSAGES):
            return False
        parameter = _NEEDS.get(flag, flag[2:].replace("-", "_"))
        return parameter in inspect.signature(self.build).parameters


ALGORITHMS = {
    "dtgo": Choice("DTGO"),
    "auto": Choice("Auto"),
    "sparse-relay": Choice("SparseRelay"),
    "frost": Choice("FROST", sgd_lr=_TRACKING_LR),
    "di-cs-svrg": Choice("DiCSSVRG", refused=_SLICES, sgd_lr=_TRACKING_LR),
    "cdgd": Choice("CDGD"),
    "daeron": Choice("DAERON"),
    "push-sum": Choice("PushSum"),
    "dsgd": Choice("DSGD"),
    "all-reduce": Choice("AllReduce"),
    "gradient-tracking": Choice("GradientTracking", sgd_lr=_TRACKING_LR),
    "push-diging": Choice("PushDIGing", sgd_lr=_TRACKING_LR),
    "ab": Choice("AB", sgd_lr=_TRACKING_LR),
    "d-dgd": Choice("DDGD", refused=_SLICES),
    "incremental": Choice("IncrementalGradient"),
    "dgd": Choice("DSGD", {"overlap": True}),
    "subgradient-push": Choice("PushSum", {"overlap": True}),
    "row-dgd": Choice("DTGO", {"overlap": True, "online": True}),
}
if TYPE_CHECKING:
    AlgorithmName = str
else:
    AlgorithmName = Literal[tuple(ALGORITHMS)]


def check_applicable(algorithm: str, flags: dict[str, Any]) -> None:
    """Refuse the flags that belong to other algorithms."""
    own = ALGORITHMS[algorithm]
    for flag in _FLAGS:
        is_so_anyway = flag == "--overlap" and flags[flag] == own.fixed.get("overlap", False)
        if flags[flag] is not None and not own.takes(flag) and not is_so_anyway:
            takers = ", ".join(name for name, each in ALGORITHMS.items() if each.takes(flag))
            raise UsageError(f"{flag} does not apply to {algorithm}, only to {takers}. Drop it.")
