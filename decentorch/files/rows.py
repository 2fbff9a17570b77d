"""Detecting a text's delimiter, and splitting its rows with Python's csv module."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from decentorch.errors import UsageError

# On a tie the first wins. The comma comes late, because decimal commas also split rows evenly.
_DELIMITERS = "\t", ";", "|", ",", " "
_SAMPLED_ROWS = 200
# A spreadsheet's #N/A and #DIV/0! are values.
COMMENT = re.compile(r"^[ \t]*(?:#(?!N/A|[A-Z/0]+[!?])|%+(?!\S)).*", re.MULTILINE)
_NUMBER = r"[-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# Several numbers in one cell, but not 1 200 or the telephone number 555 0100, which are one value.
_SEVERAL_NUMBERS = re.compile(rf"(?![-+]?\d+( \d{{3,}})+([.,]\d*)?$){_NUMBER}( +{_NUMBER})+")
_NUMBERED_BY_R = re.compile(rf'"\d+"(.*[,;\s])?(?<=[,;\s]){_NUMBER}([,;\s]|$)')


class Row(NamedTuple):
    """One parsed row. `cells` omits trailing empty cells, and `width` counts them too.

    `is_numbered` means that it begins with a row number as R writes it: a quoted integer, in a row
    that also has unquoted numbers.
    """

    line: int
    cells: list[str]
    width: int
    is_comment: bool
    is_numbered: bool


class Sheet(NamedTuple):
    """A file's first `rows`, without comments, and the titles and comments `above` them."""

    path: Path
    delimiter: str
    above: list[Row]
    rows: list[Row]


def line_error(path: Path, line: int, cause: str) -> UsageError:
    return UsageError(f"{path}, line {line}: {cause}")


def fold(name: str) -> str:
    """Normalize a name's letter case, spacing and Unicode form, for comparison."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def read_sheet(
    path: Path, text: str, delimiter: str | None = None, *, whole: bool, mixed: bool = True
) -> Sheet:
    """Split `text` into rows, detecting the delimiter unless it is given.

    `text` is the `whole` file or only its start, which may end within quotes. With `mixed`, spaces
    and tabs may be detected as one delimiter.
    """
    if stated := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):  # As Excel writes it.
        delimiter, text = delimiter or stated[1], text[stated.end() - 1 :]
    lines = text.split("\n")
    delimiter = delimiter or find_delimiter(lines, mixed)
    found = list(split_rows(path, lines, delimiter, whole and text.count('"') % 2 == 1))
    rows = [row for row in found if not row.is_comment]
    if not found:
        raise UsageError(f"{path} is empty.")
    width = usual(len(row.cells) for row in rows or found)
    # A title has one cell, or a few if it happens to contain the delimiter.
    first = next(row for row in rows or found if len(row.cells) >= width or _has_numbers(row))
    above = [row for row in found if row.line < first.line]
    return Sheet(path, delimiter, above, [row for row in rows or found if row.line >= first.line])


def split_rows(
    path: Path, lines: Iterable[str], delimiter: str, odd_quotes: bool = False
) -> Iterator[Row]:
    """Yield the rows that are not blank. With `odd_quotes`, a row that spans lines is an error."""
    taken: list[str] = []

    def take(line: str) -> str:
        taken.append(line)
        return (line.replace("\t", " ") if delimiter == " " else line) + "\n"

    line = 1
    try:
        for raw in csv.reader(map(take, lines), delimiter=delimiter, skipinitialspace=True):
            if odd_quotes and len(taken) > 1:
                raise csv.Error
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                is_comment, is_numbered = COMMENT.match(taken[0]), _NUMBERED_BY_R.match(taken[0])
                yield Row(line, cells, len(raw), bool(is_comment), bool(is_numbered))
            line += len(taken)
            taken.clear()
    except csv.Error as error:
        raise line_error(path, line, "a quote is misplaced or never closed.") from error


def find_delimiter(lines: list[str], mixed: bool = True) -> str:
    best = max(_DELIMITERS, key=lambda each: _fit(lines, each))
    return " " if best == "\t" and mixed and _spaces_separate_too(lines) else best


def usual(widths: Iterable[int]) -> int:
    return max(Counter(widths).items(), key=lambda each: (each[1], each[0]))[0]


def _fit(lines: list[str], delimiter: str) -> tuple[float, bool]:
    """Score a delimiter by the share of sampled rows of equal width, then by whether all are."""
    try:
        rows = _sample(lines, delimiter)
    except UsageError:
        return 0.01 * any(delimiter in line for line in lines), False
    if not rows or max(len(row.cells) for row in rows) < 2:
        return 0, False
    filled, written = [len(row.cells) for row in rows], [row.width for row in rows]
    share = max(each.count(usual(each)) * (usual(each) > 1) for each in (filled, written))
    # Cap the share, so that a row or two that fit by chance, such as a title, do not decide.
    return min(share / len(rows), 0.6), share == len(rows) and delimiter != " "


def _sample(lines: list[str], delimiter: str) -> list[Row]:
    found = list(islice(split_rows(Path(), lines, delimiter), _SAMPLED_ROWS))
    return [row for row in found if not row.is_comment] or found


def _spaces_separate_too(lines: list[str]) -> bool:
    """Return whether tabs leave several numbers in one cell, while spaces give equal widths."""
    try:
        rows, spaced = _sample(lines, "\t"), {row.line: row for row in _sample(lines, " ")}
    except UsageError:
        return False
    rows = [row for row in rows if row.width > 1 and row.line in spaced]
    return len({len(spaced[row.line].cells) for row in rows}) == 1 and any(
        _SEVERAL_NUMBERS.fullmatch(cell) and cell not in spaced[row.line].cells
        for row in rows
        for cell in row.cells
    )


def _has_numbers(row: Row) -> bool:
    return len(row.cells) > 1 and all(re.fullmatch(r"[-+\d.,eE]*", cell) for cell in row.cells)
