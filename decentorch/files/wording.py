"""Pieces of the messages that users read."""

from collections.abc import Iterable


class Doubt(str):
    """A guess that loses data if it is wrong. Callers that do not print guesses warn about it."""


def listed(names: Iterable[str], most: int = 30) -> str:
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def printable(text: str) -> str:
    """Escape control characters, so that another machine's text cannot steer a terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def significant(number: float) -> str:
    """Return about three significant digits, so that a small number never reads as 0."""
    return f"{number:,.0f}" if 100 <= abs(number) < 1e9 else f"{number:.3g}"
