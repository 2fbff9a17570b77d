"""Pieces of the readers' messages."""

from collections.abc import Iterable


def listed(names: Iterable[str], most: int = 30) -> str:
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more
