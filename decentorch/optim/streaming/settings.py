"""Making a joining machine use the run's learning rate, even if it was given another one."""

import math
from typing import Any

from torch import Tensor
from torch.optim import Optimizer


class LearningRates:
    """Rescales this machine's learning rates to match the run's.

    A scheduler may recompute lr from this machine's own initial value in every step. So each group
    keeps the factor (the run's initial lr) / (its own initial lr), and applies it to new rates.
    """

    def __init__(self, inner: Optimizer) -> None:
        self._inner = inner
        self._first = [_rate(group, "initial_lr") or _rate(group) for group in inner.param_groups]
        self._factors, self._last = [1.0] * len(self._first), self._first

    def describe(self) -> dict[str, list[float]]:
        first = [rate * factor for rate, factor in zip(self._first, self._factors, strict=True)]
        return {"first": first, "now": [_rate(group) for group in self._inner.param_groups]}

    def adopt(self, theirs: dict[str, list[float]], always: bool) -> None:
        """Adopt a peer's current rates where its initial lr differs, or everywhere if `always`."""
        pairs = zip(theirs["first"], self._first, strict=True)
        self._factors = [a / b if a and b and not math.isclose(a, b) else 1.0 for a, b in pairs]
        self._last = list(map(float, theirs["now"]))
        for group, factor, rate in zip(
            self._inner.param_groups, self._factors, self._last, strict=True
        ):
            if factor != 1 or (always and group.get("lr") is not None):
                _set_rate(group, rate)

    def correct(self) -> None:
        """Apply the factor to each rate that a scheduler has changed since the last call.

        A scheduler that multiplies the previous rate needs no correction. To tell the two kinds
        apart, the factor is applied only if it brings the rate closer to the previous one.
        """
        # A group that has been added since has no factor.
        for index, factor in enumerate(self._factors):
            group = self._inner.param_groups[index]
            if (
                factor != 1
                and (rate := _rate(group))
                and not math.isclose(rate, last := self._last[index], rel_tol=1e-6)
            ):
                if not last or abs(math.log(rate * factor / last)) < abs(math.log(rate / last)):
                    _set_rate(group, rate * factor)
                self._last[index] = _rate(group)


def _rate(group: dict[str, Any], key: str = "lr") -> float:
    return float(group.get(key) or 0)


def _set_rate(group: dict[str, Any], rate: float) -> None:
    if isinstance(group["lr"], Tensor):
        group["lr"].fill_(rate)
    else:
        group["lr"] = rate
