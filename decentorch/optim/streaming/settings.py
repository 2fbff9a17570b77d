"""Giving a machine that joins the learning rate of the run, in place of one that it mistyped."""

import math
from typing import Any

from torch import Tensor
from torch.optim import Optimizer


class LearningRates:
    """A schedule may set lr from this machine's own first value again and again.

    So it remembers each group's factor from that value to the run's, and corrects new rates by it.
    """

    def __init__(self, inner: Optimizer) -> None:
        self._inner = inner
        self._first = [_rate(group, "initial_lr") or _rate(group) for group in inner.param_groups]
        self._factors, self._last = [1.0] * len(self._first), self._first

    def describe(self) -> dict[str, list[float]]:
        first = [rate * factor for rate, factor in zip(self._first, self._factors, strict=True)]
        return {"first": first, "now": [_rate(group) for group in self._inner.param_groups]}

    def adopt(self, theirs: dict[str, list[float]], always: bool) -> None:
        """Take the peer's present rates, if its first ones were others, or `always`."""
        pairs = zip(theirs["first"], self._first, strict=True)
        self._factors = [a / b if a and b and not math.isclose(a, b) else 1.0 for a, b in pairs]
        self._last = list(map(float, theirs["now"]))
        for group, factor, rate in zip(
            self._inner.param_groups, self._factors, self._last, strict=True
        ):
            if factor != 1 or (always and group.get("lr") is not None):
                _set_rate(group, rate)

    def correct(self) -> None:
        """A schedule that multiplies the last rate needs no correction, and stays nearer to it."""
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
