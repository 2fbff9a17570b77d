"""A float32 master copy of half-precision state, in which small changes would be rounded away."""

from decentorch._state import Stateful, keys
from decentorch.mixing.flat import Flat, at_least_single


class Master(Stateful):
    """The master copy. `values` has float32 copies of half-precision parts, and shares the rest."""

    saved = keys(wide="_wide")

    def __init__(self, state: Flat) -> None:
        self.values = Flat(part.to(at_least_single(part.dtype)) for part in state)
        pairs = [pair for pair in zip(state, self.values, strict=True) if pair[0] is not pair[1]]
        self._narrow, self._wide = (Flat(pair[side] for pair in pairs) for side in (0, 1))

    def take_changes(self) -> None:
        """Add the changes made to the state since `write_back` to the master copy."""
        for narrow, wide in zip(self._narrow, self._wide, strict=True):
            wide.add_(narrow.to(wide) - wide.to(narrow))
        self.write_back()

    def write_back(self) -> None:
        self._narrow.copy_(self._wide)
