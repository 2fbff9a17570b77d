"""Numbers as a spreadsheet writes them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, NamedTuple

from decentorch.files.rows import line_error

DecimalMark = Literal["point", "comma"]

_MISSING = {"", "na", "n/a", "nan", "null", "?", "#n/a", "<na>"}
_SPACES = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, point, group in [("point", ".", ","), ("comma", ",", ".")]
}


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def parse(cell: str, mark: DecimalMark) -> float | None:
    """Return the finite number in this cell, or None."""
    cell = cell.translate(_SPACES)
    if not _NUMBER[mark].fullmatch(cell):
        return None
    plain = re.sub(r"[, ']", "", cell) if mark == "point" else re.sub(r"[. ']", "", cell)
    number = float(plain.replace(",", "."))
    return number if math.isfinite(number) else None


def is_number(cell: str) -> bool:
    return parse(cell, "point") is not None or parse(cell, "comma") is not None


def plain_name(name: str) -> str:
    """Undo numpy.savetxt's notation for a node or class: 1.000000000000000000e+01 becomes 10."""
    is_whole = re.fullmatch(r"-?\d\.\d+[eE]\+\d\d", name) and float(name) % 1 == 0
    return str(int(float(name))) if is_whole else name


class Doubtful(NamedTuple):
    cell: str
    cause: str


def decimal_mark(
    cells: Iterable[str], delimiter: str
) -> tuple[DecimalMark | None, Doubtful | None]:
    """Infer the decimal mark from the first cell that parses with only one of the two.

    Returns (mark, None), or (None, the cell) if the only evidence is an ambiguous cell such as
    1,234. The mark is None also if no number has one.
    """
    doubtful, has_point = None, False
    for cell in cells:
        if "." in cell or "," in cell:
            by_point, by_comma = parse(cell, "point"), parse(cell, "comma")
            if (by_point is None) != (by_comma is None):
                return "comma" if by_point is None else "point", None
            has_point = has_point or by_point is not None
            # Semicolons are what programs write where the comma is the decimal mark.
            if by_point is not None and ("," in cell or delimiter == ";"):
                doubtful = doubtful or cell
    if doubtful is None:
        return "point" if has_point else None, None
    return None, Doubtful(
        doubtful,
        f"{doubtful!r} could have a decimal mark or a thousands separator. Say which mark the file "
        "has, with --decimal point or --decimal comma.",
    )


def mark_of(path: Path, cells: list[tuple[int, str]], delimiter: str) -> DecimalMark:
    """Return the decimal mark of a file's (line number, cell) pairs. Raise if it is ambiguous."""
    mark, doubtful = decimal_mark((cell for _, cell in cells), delimiter)
    if doubtful:
        line = next(line for line, cell in cells if cell == doubtful.cell)
        raise line_error(path, line, doubtful.cause)
    return mark or "point"
