"""Push-sum: column-stochastic mixing of a mass w x and of its weight w."""

from typing import Any

from torch import Tensor

from decentorch._state import keys
from decentorch.mixing.base import Context, Mixer
from decentorch.mixing.flat import Flat
from decentorch.mixing.mixers.dense import DenseMixer


class PushSumMixer(Mixer):
    """Push-sum on `value`, which holds the ratio x = mass / weight.

    To add u to the mass, a local update adds u / `weight` to x. The other arguments are as for
    `DenseMixer`.
    """

    saved = keys(weight="weight", mass="_mass", weights="_weights")
    weight: Tensor

    def __init__(self, context: Context, value: Flat, *, lagged: bool = False, **wire: Any) -> None:
        self.weight, self._value = context.ones(), value
        self._mass, self._weights = DenseMixer(context, value, lagged=lagged, **wire), None
        # Doubly stochastic mixing leaves every weight at 1, so none needs to travel.
        if context.topology.is_balanced("column"):
            self.recent = self._mass.recent
        else:
            self.weight = self.weight.to(context.device_for_scales(value))
            self._weights = DenseMixer(context, Flat([self.weight]), lagged=lagged)

    def start(self) -> None:
        if self._weights is not None:
            self._weights.start()
        self._mass.start(self.weight if self._weights else 1.0)

    def finish(self) -> None:
        if self._weights is None:
            self._mass.finish()
            return
        self._value.mul_(self.weight)
        self._weights.send()
        self._mass.send()
        self._weights.finish()
        self._mass.finish()
        self._value.mul_(1 / self.weight)

    def forget_older_values(self) -> None:
        under_way = self._weights.backlog() if self._weights else []
        self._mass.forget_older_values(self.weight, [weight.cpu() for weight in under_way])
