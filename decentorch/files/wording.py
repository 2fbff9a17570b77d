"""Pieces of the readers' messages."""

from collections.abc import Iterable


class Doubt(str):
    """A guess that loses data if it is wrong. Where nobody prints the guesses, it is a warning."""


def listed(names: Iterable[str], most: int = 30) -> str:
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more
