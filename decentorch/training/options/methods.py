"""The flags that only some algorithms take."""

from dataclasses import dataclass
from typing import Literal

from decentorch._checks import check_count, check_number
from decentorch.errors import UsageError
from decentorch.training.options.flags import Omittable, check_optional_counts, flag


@dataclass(frozen=True)
class MethodOptions:
    """Settings of particular algorithms."""

    budget: Omittable[float] = flag(
        None,
        "For sparse-relay: the bytes that a node sends in a step, as a share of the float32 "
        "model. Default: 1/24, which is 0.042.",
    )
    send: Omittable[Literal["auto", "gradients", "updates"]] = flag(
        None, "For sparse-relay: what its packets hold. Default: gradients where the budget allows."
    )
    local_steps: Omittable[int] = flag(
        None,
        "For sparse-relay, dtgo and all-reduce: the steps between exchanges. The last two then "
        "run DiLoCo.",
    )
    outer_lr: Omittable[float] = flag(None, "For DiLoCo: the outer step's rate. Default: 1.")
    outer_momentum: Omittable[float] = flag(
        None, "For DiLoCo: the outer step's momentum. Default: 0.6."
    )
    gossip_momentum: Omittable[bool] = flag(
        None,
        "For dtgo: gossip a running mean of the gradients too, so that Adam matches all-reduce.",
    )
    top_k: Omittable[float] = flag(
        None,
        "For push-sum, di-cs-svrg and d-dgd: send only this fraction of the entries, those that "
        "changed most.",
    )
    rand_k: Omittable[float] = flag(None, "The same, with random entries.")
    gamma: Omittable[float] = flag(
        None,
        "For those three: the consensus step. Default: one that suits the fraction and the graph.",
    )
    rotating: Omittable[float] = flag(
        None, "Send one slice of the model at a time, of this fraction, in turn."
    )
    rotate_every: Omittable[int] = flag(
        None, "With --rotating: the steps from one slice to the next. Default: 1."
    )
    wire: Omittable[Literal["int8", "bfloat16", "float32"]] = flag(
        None, "Round the messages to this type."
    )
    surplus_window: Omittable[int] = flag(
        None, "For di-cs-svrg and d-dgd: the rounds of messages in a step. Default: 1."
    )
    snapshot_every: Omittable[int] = flag(
        None, "For di-cs-svrg: the steps between full gradients. Default: 100."
    )
    code: Omittable[Literal["binary", "cyclic", "fractional"]] = flag(
        None, "For cdgd: the gradient code. Default: binary."
    )
    stragglers: Omittable[int] = flag(
        None,
        "For cdgd: the nodes that a node can do without; each costs one more batch a step. "
        "Default: as many as the topology needs, and at least 1.",
    )
    step_rule: Omittable[Literal["constant", "present", "clock", "count"]] = flag(
        None, "For daeron: how the sum of the updates is scaled. Default: constant."
    )
    box: Omittable[float] = flag(
        None, "For daeron: keep every parameter within this distance of 0."
    )
    ball: Omittable[float] = flag(
        None, "For daeron: keep the norm of all parameters within this radius."
    )

    def check(self) -> None:
        check_optional_counts(self, "surplus_window", "snapshot_every", "rotate_every")
        check_optional_counts(self, "local_steps")
        check_count("--stragglers", self.stragglers or 0, least=0)
        for name, part in {
            "--top-k": self.top_k,
            "--rand-k": self.rand_k,
            "--rotating": self.rotating,
            "--gamma": self.gamma,
        }.items():
            if part is not None:
                check_number(name, part, zero_allowed=False, most=1)
        for name, size in {"--box": self.box, "--ball": self.ball, "--budget": self.budget}.items():
            if size is not None:
                check_number(name, size, zero_allowed=False)
        if self.top_k and self.rand_k:
            raise UsageError("Give --top-k or --rand-k, not both.")
        if (self.top_k or self.rand_k) and (self.rotating or self.wire):
            raise UsageError("--top-k and --rand-k take neither --rotating nor --wire.")
        if self.rotate_every and not self.rotating:
            raise UsageError("--rotate-every applies only with --rotating. Add that, or drop it.")
        if self.box and self.ball:
            raise UsageError("Give --box or --ball, not both.")
