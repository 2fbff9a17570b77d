"""Reading a CSV or TSV file. The layout is inferred from the first rows; pandas reads the rest."""

import io
import re
import warnings
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from decentorch.data.tables.columns import select, to_raw_table
from decentorch.data.tables.header import Header, find_header
from decentorch.data.tables.raw_table import RawTable, Request, check_dense_size
from decentorch.files.numbers import DecimalMark, decimal_mark, is_missing, is_number
from decentorch.files.rows import COMMENT, Row, line_error, read_sheet, split_rows
from decentorch.files.text import TextFile
from decentorch.files.wording import Doubt, listed

_EMPTY_ROW = "\x02"
# Other spellings count as missing too, but make their column slower to read.
_MISSING = ["", _EMPTY_ROW, "NA", "N/A", "NaN", "nan", "null", "NULL", "?"]
# Without this option, pandas before 3.1 can get a float's last digit wrong.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"}
    if [int(each) for each in pd.__version__.split(".")[:2]] < [3, 1]
    else {}
)
# pandas drops the sign of -0, and overlooks missing values among integers beyond 64 bits.
_ODD_INTEGER = re.compile(r"(-0|-?\d{19,})$")
_FRACTION = re.compile(r"[.,]\d*[1-9]")
# Values that begin with # and are not comments, such as the ticket #204 or the color #ff8800.
_HASH_VALUE = re.compile(r"\s*#(\d|[0-9a-fA-F]{6}\b)")


def read_delimited(file: TextFile, request: Request) -> RawTable:
    path, options, head = file.path, request.options, file.head()
    whole = head.count("\n") + 1 >= file.lines
    sheet = read_sheet(path, head, options.delimiter, whole=whole, mixed=request.edition >= 2)
    header = find_header(sheet, request)
    if not header.is_in_file and options.label is None and not request.trained:
        raise line_error(
            path,
            header.line,
            "these are values, not a header. Give the label's position, such as --label -1 for "
            "the last column or --label 0 for the first. If it is a header, add --header.",
        )

    def sample(index: int) -> list[str]:
        cells = (row.cells[index] for row in header.rows[:50] if index < len(row.cells))
        return [cell for cell in cells if not is_missing(cell)]

    hint = "" if header.is_in_file else " (taken for values; if it is a header, add --header)"
    selection = select(request, f"{path}, line {header.line}{hint}", header.names, sample)
    check_dense_size(path, file.lines, len(selection.features))
    named = {selection.features[place] for place in selection.categorical}
    if selection.label is not None and request.task == "classification":
        named.add(selection.label)
    # Infer the decimal mark from numeric columns only: a name such as 1.10 is no evidence.
    used = [i for i in selection.used if not (request.as_typed and i in named)]
    seen = (row.cells[i] for row in header.rows for i in used if i < len(row.cells))
    mark = options.decimal or decimal_mark(seen, sheet.delimiter)[0]
    text = [
        i for i in range(len(header.names)) if i in named or not all(map(is_number, sample(i)[:5]))
    ]
    if selection.label is not None and not request.task:  # Whole numbers may be classes.
        text += [] if any(map(_FRACTION.search, sample(selection.label))) else [selection.label]
    text += {
        i for row in header.rows for i, cell in enumerate(row.cells) if _ODD_INTEGER.match(cell)
    }
    text_first = not any(map(is_number, sample(0)))
    is_label = selection.label == 0 or header.names[0] == getattr(request.trained, "label", None)
    names_first = request.edition >= 2 and (is_label or (text_first and 0 in selection.features))
    body = _Body(
        file, sheet.delimiter, header, text_first, names_first, keep_empty=not request.labelled
    )
    frame = body.frame(mark, text)
    check_dense_size(path, len(frame), len(selection.features))
    if mark is None:
        words = (c for i in used if frame[i].dtype.kind == "O" for c in frame[i].unique())
        mark, doubtful = decimal_mark((c.strip() for c in words if type(c) is str), sheet.delimiter)
        if doubtful and request.trained:
            mark = request.trained.decimal
        if doubtful and not mark:
            line = next(row.line for row in body.rows() if doubtful.cell in row.cells)
            raise line_error(path, line, doubtful.cause)
    raw = to_raw_table(request, frame, selection, body.place, mark)
    raw.positional = () if header.is_in_file else tuple(header.names)
    raw.guesses += [*_layout(header, sheet.above + sheet.rows, mark, request), *body.guesses()]
    return raw


def _layout(header: Header, rows: list[Row], mark: str | None, request: Request) -> Iterator[str]:
    if request.options.header is None and not request.trained:
        if not header.is_in_file:
            yield "The file has no header, so its columns count from 0. If it has, add --header."
        elif any(map(is_number, header.names)) or request.options.label not in (
            None,
            *header.names,
        ):
            yield f"Line {header.line} is the header. If it holds values, add --no-header."
    if any(row.line < header.line and not row.is_comment for row in rows):
        yield f"The text above line {header.line} is skipped as a title."
    for row in header.further:
        yield Doubt(
            f"Line {row.line} is skipped as a further row of the header. If it is an example, "
            "move it down."
        )
    if mark == "comma" and not request.options.decimal:
        yield "The numbers have a decimal comma."


class _Body:
    """Parses the rows below the header. Comments and all earlier lines are blanked out.

    With `keep_empty`, a row without any value stays, so that predictions line up with the rows.
    With `names_first`, the first column has classes or categories, which may begin with #.
    """

    def __init__(
        self,
        file: TextFile,
        delimiter: str,
        header: Header,
        text_first: bool,
        names_first: bool,
        *,
        keep_empty: bool,
    ) -> None:
        self._file, self._delimiter, self._header = file, delimiter, header
        self._width, self._text_first, self._keep_empty = len(header.names), text_first, keep_empty
        self._names_first = names_first
        self._commented_out: dict[str, None] = {}
        self._hash_names: dict[str, None] = {}
        self._firsts = {header.names[0].lstrip("#"), *(row.cells[0] for row in header.rows)}
        # If all rows look like comments, `header.rows` is empty, so use the raw lines.
        seen = header.rows or split_rows(file.path, file.head().split("\n"), delimiter)
        self._has_numbers = any(is_number(c) for row in islice(seen, 50) for c in row.cells)

    def frame(self, mark: DecimalMark | None, text: list[int]) -> pd.DataFrame:
        # pandas can overlook a row that is too long, so add a spare column to catch extra cells.
        count = max([self._width + 1, *(row.width for row in self._header.rows)])
        settings: dict[str, Any] = _EXACT | {
            "sep": r"\s+" if self._delimiter == " " else self._delimiter,
            "engine": "c",
            "header": None,
            "dtype": dict.fromkeys(text, object),
            # While the decimal mark is unknown, numbers that have one stay text.
            "decimal": {"point": ".", "comma": ",", None: "\x01"}[mark],
            "na_values": {i: _MISSING[:2] if i in text else _MISSING for i in range(count)},
            "keep_default_na": False,
            # Only where needed, since it nearly doubles pandas' time.
            "skipinitialspace": self._file.has_space_after(f"{self._delimiter}\n"),
        }
        try:
            frame = self._parse(count, settings)
        except pd.errors.ParserError:
            count = max([count, *(row.width for row in self.rows(every=True))])
            try:
                frame = self._parse(count, settings)
            except pd.errors.ParserError as error:
                line = max((row.line for row in self.rows(every=True)), default=self._file.lines)
                raise line_error(self._file.path, line, "a quote is never closed.") from error
        # pandas types each chunk of rows by itself, so 007 may be 7 in one and text in the next.
        if mixed := [i for i in range(self._width) if infer_dtype(frame[i]).startswith("mixed")]:
            return self.frame(mark, text + mixed)
        if self._file.quotes % 2 or frame.iloc[:, self._width :].notna().any(axis=None):
            deque(self.rows(), maxlen=0)
        blank = np.full(len(frame), not self._keep_empty)
        for index in range(self._width):
            if blank.any():
                cells = frame[index]
                blank &= (cells.isna() | (index in text and cells.isin(_MISSING))).to_numpy()
        return frame[~blank] if blank.any() else frame

    def rows(self, every: bool = False) -> Iterator[Row]:
        """Yield the frame's rows with their line numbers, by a slower parse. Raise at a bad row."""
        path = self._file.path
        lines = (line for block in self._blocks() for line in block.removesuffix("\n").split("\n"))
        for row in split_rows(path, lines, self._delimiter, self._file.quotes % 2 == 1):
            if len(row.cells) > self._width:
                raise line_error(
                    path,
                    row.line,
                    f"it has {len(row.cells)} cells, but line {self._header.line} has "
                    f"{self._width}. Quote any cell that contains {self._delimiter!r}, name every "
                    "column, or state another --delimiter.",
                )
            if every or self._keep_empty or not set(row.cells) <= set(_MISSING):
                yield row

    def place(self, index: int) -> str:
        found = next(islice(self.rows(), index, None), None)
        return f"line {found.line}" if found else f"row {index + 1}"

    def guesses(self) -> Iterator[str]:
        if self._commented_out:
            yield Doubt(
                f"{len(self._commented_out):,} different row(s) that begin with # or % are skipped "
                f"as comments, such as {next(iter(self._commented_out))[:40]!r}. To keep such a "
                "row, put its first cell in quotes."
            )
        if self._hash_names:
            yield Doubt(
                f"The rows that begin with {listed(self._hash_names, 5)} are examples. To make "
                "one a comment, put a space after the #."
            )

    def _parse(self, count: int, settings: dict[str, Any]) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            stream: Any = _Stream(self._blocks())
            return pd.read_csv(stream, names=range(count), **settings)

    def _blocks(self) -> Iterator[str]:
        header = self._header
        skipped = header.line - 1
        if header.further:
            skipped = header.further[-1].line + "".join(header.further[-1].cells).count("\n")
        elif header.is_in_file:  # A name may span lines.
            skipped += 1 + sum(name.count("\n") for name in header.names)
        # Without a header, what seems to stand above the table may be its first rows.
        keep_above = (self._keep_empty or self._names_first) and not header.is_in_file
        for block in self._marked_blocks() if self._keep_empty else self._file.blocks():
            if skipped:
                *above, block = block.split("\n", skipped)
                skipped -= len(above)
                kept = (
                    s if keep_above and (s == _EMPTY_ROW or COMMENT.match(s)) else "" for s in above
                )
                block = "\n".join([*kept, "" if skipped else block])
            yield COMMENT.sub(self._uncomment, block) if "#" in block or "%" in block else block

    def _marked_blocks(self) -> Iterator[str]:
        """Yield the file's blocks, with each row of empty cells replaced by `_EMPTY_ROW`.

        In a file of one column, an empty line before the last value counts as such a row.
        """
        marks = re.escape(self._delimiter.strip(" "))
        empty, blocks = rf'(?:[ {marks}]|"")*$', self._file.blocks()
        if self._width == 1:
            blocks = iter([self._file.read().rstrip()])
        else:
            empty = rf'(?=.*["{marks}]){empty}'
        return (re.sub(f"(?m)^{empty}", _EMPTY_ROW, block) for block in blocks)

    def _uncomment(self, comment: re.Match[str]) -> str:
        line = comment[0]
        row = next(split_rows(self._file.path, [line], self._delimiter))
        is_row = row.width >= self._width >= len(row.cells)
        if is_row and self._text_first and _HASH_VALUE.match(line):
            return line
        if is_row and self._names_first and self._is_example(row):
            self._hash_names[row.cells[0]] = None
            return line
        if line.count('"') % 2 and re.search(rf'"({re.escape(self._delimiter)}|$)', line):
            return line  # It ends a quoted cell of several lines.
        if is_row and (self._delimiter != " " or any(map(is_number, row.cells))):
            self._commented_out[line] = None
        return ""

    def _is_example(self, row: Row) -> bool:
        """Return whether a row that begins with # is data, not a remark or a commented-out row.

        A row counts as commented out if its first cell, without the #, is a number or a known name.
        """
        name = row.cells[0][1:]
        has_words_only = not self._has_numbers and self._delimiter != " "
        return (
            re.match(r"#[^\s#]", row.cells[0]) is not None
            and not (name in self._firsts or is_number(name))
            and (has_words_only or any(map(is_number, row.cells)))
        )


class _Stream(io.TextIOBase):
    """A file object for pandas, whose `read` returns the next block of text."""

    def __init__(self, blocks: Iterator[str]) -> None:
        self._blocks = filter(None, blocks)

    def read(self, size: int | None = -1) -> str:
        return next(self._blocks, "")
