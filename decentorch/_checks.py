"""Range checks for arguments, shared by every layer."""

import math
from numbers import Integral, Real

from decentorch.errors import UsageError


def check_count(name: str, value: object, *, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise UsageError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_number(
    name: str, value: object, *, zero_allowed: bool = True, most: float = math.inf
) -> None:
    """Raise `UsageError` unless `value` is a finite number from 0 to `most`."""
    number = float(value) if isinstance(value, Real) else math.nan
    if not (math.isfinite(number) and 0 <= number <= most and (zero_allowed or number > 0)):
        lower = "at least 0" if zero_allowed else "above 0"
        upper = f" and at most {most:g}" if math.isfinite(most) else ""
        raise UsageError(f"{name} must be a finite number, {lower}{upper}, not {value!r}.")
