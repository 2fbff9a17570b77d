"""A float32 stand-in for half-precision state, which would round small flows away."""

from decentorch._state import Stateful, keys
from decentorch.mixing.flat import Flat, at_least_single


class Master(Stateful):
    """`values` are the state's own parts where those are precise enough, and else wider copies."""

    saved = keys(wide="_wide")

    def __init__(self, state: Flat) -> None:
        self.values = Flat(part.to(at_least_single(part.dtype)) for part in state)
        pairs = [pair for pair in zip(state, self.values, strict=True) if pair[0] is not pair[1]]
        self._narrow, self._wide = (Flat(pair[side] for pair in pairs) for side in (0, 1))

    def take_changes(self) -> None:
        """Add whatever has been done to the state since `write_back`."""
        for narrow, wide in zip(self._narrow, self._wide, strict=True):
            wide.add_(narrow.to(wide) - wide.to(narrow))
        self.write_back()

    def write_back(self) -> None:
        self._narrow.copy_(self._wide)
