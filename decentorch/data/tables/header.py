"""Detecting the header of a delimited file from its first rows."""

import re
from typing import NamedTuple

from decentorch.data.tables.columns import name_key
from decentorch.data.tables.raw_table import LABEL_NAMES, Request
from decentorch.files.numbers import is_missing, is_number
from decentorch.files.rows import Row, Sheet, line_error, usual

_COMPARED_ROWS = 50
_FURTHER_ROWS = 2


class Header(NamedTuple):
    """A file's column names, and the first rows below them.

    If the file has no header, `names` are generated and `line` is the first row's line number.
    `further` has any extra header rows, such as units or a survey's questions.
    """

    names: list[str]
    line: int
    is_in_file: bool
    rows: list[Row]
    further: tuple[Row, ...] = ()


def find_header(sheet: Sheet, request: Request) -> Header:
    stated, trained = request.options.header, request.trained
    if trained and stated is None:
        stated = None if trained.positional else True
    header = None if stated is False else _named(sheet, request)
    if header is None and stated is not False:
        header = _by_looks(sheet, request)
        _refuse_short_header(sheet, request, header, is_needed=bool(stated))
    if header := header or (sheet.rows[0] if stated else None):
        rows = [row for row in sheet.rows if row.line > header.line]
        first = re.sub(r"^#+(\s+(?!of\b)|$)|^%+$", "", header.cells[0])  # As NumPy writes it.
        names = [first, *header.cells[1:]]
        if sheet.delimiter == " " and not first:
            names = names[1:]
        if _lacks_row_names(header, names, rows):
            names = ["", *names]
        count = 0
        while count < _FURTHER_ROWS and _continues_header(rows[count:], request):
            count += 1
        return Header(names, header.line, True, rows[count:], tuple(rows[:count]))

    width = usual(row.width for row in sheet.rows)
    # Without a header, a first row that ends in empty cells is no title.
    rows = [row for row in sheet.above if row.width == width and len(row.cells) > 1] + sheet.rows
    rows = [row for row in rows if not row.is_comment] or rows
    width = min(width, max(len(row.cells) for row in rows))
    if not (trained and trained.positional):
        names = [f"column {index}" for index in range(width)]
        if request.edition >= 2 and _are_numbered(rows):
            names[0] = ""
        return Header(names, rows[0].line, False, rows)
    everything = list(trained.positional)
    features = [name for name in everything if name != trained.label]
    fitting = [everything] if request.labelled else [features, everything]
    for count in usual(row.width for row in rows), width:
        for names in fitting:
            if len(names) == count:
                return Header(names, rows[0].line, False, rows)
    expected = " or ".join(str(len(names)) for names in fitting)
    raise line_error(
        sheet.path, rows[0].line, f"it has {width} cells, but the model needs {expected}."
    )


def _wanted(request: Request) -> set[str]:
    label, trained = request.options.label, request.trained
    names = LABEL_NAMES if label is None else [label, *request.options.ignore]
    names = [column.name for column in trained.columns] if trained else names
    return {name_key(name) for name in names if isinstance(name, str)}


def _refuse_short_header(
    sheet: Sheet, request: Request, found: Row | None, is_needed: bool
) -> None:
    """Raise if a header names fewer columns than the rows have.

    Such a header would be skipped as a title, and the first example taken for the header.
    """
    for row in reversed([row for row in sheet.above if not row.is_comment and row != found]):
        words = {name_key(cell) for cell in row.cells if not is_number(cell)}
        if words & _wanted(request) or (is_needed and not found and len(row.cells) > 1):
            raise line_error(
                sheet.path,
                row.line,
                f"it names {len(row.cells)} column(s), but the rows have "
                f"{len(sheet.rows[0].cells)}. Name every column, or remove it if it is a title.",
            )


def _named(sheet: Sheet, request: Request) -> Row | None:
    """Return the row that has the expected column names, if any. Rows above it are titles."""
    wanted, trained = _wanted(request), request.trained
    leading = []
    for row in sheet.rows[:_COMPARED_ROWS]:
        leading.append(row)
        if sum(map(is_number, row.cells)) > len(row.cells) / 2:
            break
    wide = [row for row in sheet.above if len(row.cells) >= len(sheet.rows[0].cells) - 1]
    numeric = [row for row in leading if any(map(is_number, row.cells))]
    for row in *(row for row in leading if row not in numeric), *reversed(wide), *numeric:
        found = [i for i, cell in enumerate(row.cells) if name_key(cell) in wanted]
        if trained:
            is_header = len(found) > len(wanted) / 2
        else:
            # A value can look like a name: the label y, or a number that is also a position.
            is_name = (not (_recurs(row, i, sheet.rows) or _is_position(row, i)) for i in found)
            is_header = bool(found) and (
                (any(is_name) and row not in numeric[1:])
                or _tops_numbers(row, _below(sheet, row), request)
                or _counts_up(row.cells)
            )
        if is_header:
            return row
    return None


def _by_looks(sheet: Sheet, request: Request) -> Row | None:
    """Return the row that looks like a header, judged by its cells and those below, if any."""
    first, below = sheet.rows[0], _below(sheet, sheet.rows[0])
    words = [i for i, cell in enumerate(first.cells) if not is_number(cell)]
    # A row of values with one faulty number still has the other rows' words and numbers.
    is_value = len(words) < len(first.cells) and any(_recurs(first, i, below) for i in words)
    if _tops_numbers(first, below, request) and not is_value:
        return first
    if request.trained and request.trained.positional:
        return None
    years = [cell for cell in first.cells if re.fullmatch(r"(19|20)\d\d", cell)]
    numbers = [cell for cell in first.cells if cell.isdecimal()]
    if len(years) > 2 and _counts_up(years):
        return first
    if len(numbers) > 3 and _counts_up(first.cells) and numbers == sorted(numbers, key=int):
        return first
    for row in sheet.above[-1:]:
        width = len(first.cells) + (row.cells[0] in ("#", "%") and sheet.delimiter == " ")
        fits = (
            len(row.cells) == width
            if row.is_comment
            else _lacks_row_names(row, row.cells, sheet.rows)
        )
        if fits and not any(map(is_number, row.cells)):
            return row
    is_new = not any(_recurs(first, index, sheet.rows) for index in words)
    return first if is_new and len(words) == len(first.cells) else None


def _below(sheet: Sheet, header: Row) -> list[Row]:
    return [row for row in sheet.rows if row.line > header.line][:_COMPARED_ROWS]


def _is_position(row: Row, index: int) -> bool:
    cell = row.cells[index]
    return re.fullmatch(r"-?\d+", cell) is not None and abs(int(cell)) <= row.width


def _counts_up(cells: list[str]) -> bool:
    """Return whether the numeric cells are consecutive years, or 0, 1, 2, ... as pandas' names."""
    numbers = [cell for cell in map(name_key, cells) if is_number(cell)]
    if not numbers or not all(map(str.isdecimal, numbers)):
        return False
    first = min(map(int, numbers))
    is_run = sorted(map(int, numbers)) == list(range(first, first + len(numbers)))
    return is_run and (first > 1900 or (first <= 1 and len(numbers) > 1))


def _recurs(row: Row, index: int, rows: list[Row]) -> bool:
    cell = row.cells[index : index + 1]
    others = (other for other in rows if other.cells != row.cells)
    return cell != [""] and any(other.cells[index : index + 1] == cell for other in others)


def _tops_numbers(header: Row, below: list[Row], request: Request) -> bool:
    """Return whether `header` has a word above a column of numbers."""
    return any(map(_are_numeric, _below_new_words(header, below, request)))


def _continues_header(rows: list[Row], request: Request) -> bool:
    """Return whether `rows[0]` is an extra header row, such as one of units.

    It must hold only words that do not recur below, and at least two of them must be above numeric
    or categorical columns.
    """
    if request.edition < 2 or len(rows) < 4:
        return False
    first, *below = rows
    columns = request.trained.columns if request.trained else ()
    known = {name for column in columns for name in column.categories}
    filled = [c for c in first.cells if not (is_missing(c) or c.casefold() in request.gap_words)]
    if known & set(filled) or any(map(_is_numeric, filled)):
        return False
    found = _below_new_words(first, below, request)
    odd = [cells for cells in found if _are_numeric(cells) or len(cells) > 2 * len(set(cells))]
    # Below a survey's checkbox, the rows either repeat its word or are empty.
    boxes = sum(
        {cell for row in below for cell in row.cells[index : index + 1] if cell} == {word}
        for index, word in enumerate(first.cells)
        if word in filled
    )
    return len(found) + boxes == len(filled) and len(odd) > 1


def _below_new_words(top: Row, below: list[Row], request: Request) -> list[list[str]]:
    """Return the column of values below each word in `top` that does not recur in that column."""
    found, dashes = [], request.gap_words - {"none"}
    for index, name in enumerate(top.cells):
        if not (
            _is_numeric(name) or is_missing(name) or name.casefold() in {"none", "inf", *dashes}
        ):
            cells = [row.cells[index] for row in below if index < len(row.cells)]
            if name not in cells:
                found.append([cell for cell in cells if not (is_missing(cell) or cell in dashes)])
    return found


def _are_numeric(cells: list[str]) -> bool:
    return sum(map(_is_numeric, cells)) > 0.8 * len(cells)


def _is_numeric(cell: str) -> bool:
    return is_number(cell) or cell.casefold() in ("true", "false")


def _lacks_row_names(header: Row, names: list[str], rows: list[Row]) -> bool:
    """Detect a header that omits the column of row names, as R's write.table writes it."""
    firsts = [row.cells[0] for row in rows]
    return (
        len(names) > 1
        and header.width == len(header.cells)
        and len(set(firsts)) == len(firsts) > 0
        and all(row.width > len(names) for row in rows)
        and usual(len(row.cells) for row in rows) == len(names) + 1
        and (firsts[0] == "1" or not is_number(firsts[0]) or _are_numbered(rows))
    )


def _are_numbered(rows: list[Row]) -> bool:
    """Detect R's quoted row numbers. R also quotes a factor's numbers, but those repeat."""
    return rows[0].is_numbered and len({row.cells[0] for row in rows}) == len(rows) > 2
