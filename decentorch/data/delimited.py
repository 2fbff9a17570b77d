"""Examples in a CSV or TSV file, under a header."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from decentorch.data.raw_table import RawTable, check_dense_size
from decentorch.errors import UsageError
from decentorch.files.numbers import DecimalMark, decimal_mark, is_missing, is_number, parse
from decentorch.files.rows import Row, Sheet, fold, read_sheet

LABEL_NAMES = "label", "labels", "target", "targets", "class", "y"
_TRUTH = {"true": 1.0, "false": 0.0}


def read_delimited(
    path: Path, text: str, label: str | None, ignore: Sequence[str], mark: DecimalMark | None
) -> RawTable:
    sheet = read_sheet(path, text)
    header, *rows = _from_header(sheet, label)
    target = _column(sheet, header, label)
    dropped = {target, *(_column(sheet, header, name) for name in ignore)}
    columns = [
        i for i, name in enumerate(header.cells) if i not in dropped and not _counts_rows(i, name)
    ]
    check_dense_size(path, len(rows), len(columns))
    for row in rows:
        if len(row.cells) > len(header.cells):
            raise sheet.error(
                row.line,
                f"it has {len(row.cells)} cells, but the header on line {header.line} has "
                f"{len(header.cells)}. Quote any cell that contains {sheet.delimiter!r}.",
            )
        row.cells.extend([""] * (len(header.cells) - len(row.cells)))
    used = [*columns, target]
    mark = mark or decimal_mark(sheet, ((row.line, row.cells[i]) for row in rows for i in used))
    features = np.empty((len(rows), len(columns)))
    for index, row in enumerate(rows):
        features[index] = _features(sheet, header, row, columns, mark)
    labels, lines = [row.cells[target] for row in rows], [row.line for row in rows]
    return RawTable(
        features, [header.cells[i] for i in columns], labels, lines, mark, 0, header.cells[target]
    )


def read_columns(
    path: Path, text: str, names: Sequence[str], mark: DecimalMark | None
) -> np.ndarray:
    sheet = read_sheet(path, text)
    header, *rows = _from_header(sheet, names[0])
    columns = [_column(sheet, header, name) for name in names]
    check_dense_size(path, len(rows), len(columns))
    for row in rows:
        row.cells.extend([""] * (len(header.cells) - len(row.cells)))
    mark = mark or decimal_mark(sheet, ((row.line, row.cells[i]) for row in rows for i in columns))
    return np.array([_features(sheet, header, row, columns, mark) for row in rows])


def _counts_rows(column: int, name: str) -> bool:
    """pandas and R leave such a column without a name, and pandas then makes one up."""
    return (column == 0 and not name) or re.fullmatch(r"Unnamed: 0(\.\d+)*", name) is not None


def _from_header(sheet: Sheet, label: str | None) -> list[Row]:
    """Skip any title that is as wide as the table: the header is what names the label."""
    wanted = LABEL_NAMES if label is None else (fold(label),)
    for index, row in enumerate(sheet.rows):
        if any(fold(cell) in wanted for cell in row.cells):
            return sheet.rows[index:]
        if sum(map(is_number, row.cells)) > len(row.cells) / 2:
            break
    first = sheet.rows[0]
    if sum(map(is_number, first.cells)) > len(first.cells) / 2:
        raise sheet.error(first.line, "these are values. Add a header that names the columns.")
    return sheet.rows


def _column(sheet: Sheet, header: Row, name: str | None) -> int:
    wanted = LABEL_NAMES if name is None else (fold(name),)
    found = [i for i, cell in enumerate(header.cells) if fold(cell) in wanted]
    exact = [i for i in found if header.cells[i] == name]
    if len(exact or found) == 1:
        return (exact or found)[0]
    listed = ", ".join(map(repr, header.cells[:30])) + (", ..." if len(header.cells) > 30 else "")
    if name is None:
        cause = "it is not clear which column is the label. Name it with --label."
    else:
        cause = f"{len(found) or 'no'} columns are called {name!r}."
    raise sheet.error(header.line, f"{cause} The columns are {listed}.")


def _features(
    sheet: Sheet, header: Row, row: Row, columns: list[int], mark: DecimalMark
) -> Sequence[float] | np.ndarray:
    cells = [row.cells[i] for i in columns]
    if mark == "point" and "_" not in "".join(cells):  # float() would take 1_000.
        try:
            if np.isfinite(numbers := np.array(cells, dtype=float)).all():
                return numbers
        except ValueError:
            pass
    parsed = [_TRUTH.get(cell.casefold(), parse(cell, mark)) for cell in cells]
    for column, cell, number in zip(columns, cells, parsed, strict=True):
        if number is None:
            raise _not_a_number(sheet, row.line, header.cells[column], cell, mark)
    return np.array(parsed)


def _not_a_number(sheet: Sheet, line: int, name: str, cell: str, mark: str) -> UsageError:
    if is_missing(cell):
        cause = "has a missing value. Fill it in, remove the row,"
    elif is_number(cell):
        cause = f"has {cell!r}, but the other numbers have a decimal {mark}. Correct it,"
    else:
        cause = f"has {cell!r}, which is not a finite number. Encode it as numbers,"
    return sheet.error(line, f"column {name!r} {cause} or leave the column out with --ignore.")
