"""The input (`Request`) and output (`RawTable`) of the table readers, and helpers for cells."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from decentorch.data.preprocessing import EDITION, InputKind, Preprocessing
from decentorch.data.tables.options import ReadOptions, Task
from decentorch.errors import UsageError
from decentorch.files.numbers import DecimalMark, is_missing, parse

# 8 GiB in float64.
MAX_DENSE_NUMBERS = 2**30
LABEL_NAMES = "label", "labels", "target", "targets", "class", "y"
# In a numeric column these are missing values (Python's None, dashes, Stata's dot). In a column of
# words they are ordinary categories.
GAP_WORDS = frozenset({"none", "-", "--", "\u2013", "\u2014", "\u2212", "."})
# A column is an array of numbers, or a Categorical if it has any words. NaN is a missing value.
Cells = Any


class Request(NamedTuple):
    """A request to read a file.

    Without `trained`, it is the training file. With it, it is a test file, or input to predict on
    if it is not `labelled`.
    """

    path: Path
    options: ReadOptions
    trained: Preprocessing | None = None
    labelled: bool = True
    edition: int = EDITION

    @property
    def as_typed(self) -> bool:
        return self.edition >= 1

    @property
    def gap_words(self) -> frozenset[str]:
        return GAP_WORDS if self.edition >= 2 else frozenset({"none"})

    @property
    def task(self) -> Task | None:
        if self.trained:
            return "classification" if self.trained.classes else "regression"
        return self.options.task


@dataclass
class RawTable:
    """A table before encoding. `features` is a list of columns with `names`, or a matrix."""

    path: Path
    kind: InputKind
    features: list[Cells] | np.ndarray
    labels: Cells | None
    label: str | None = None
    names: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)
    place: Callable[[int], str] = "example {}".format
    # How many of the last rows the file itself sets aside for testing.
    test_rows: int = 0
    positional: tuple[str, ...] = ()
    first_index: int = 1
    categorical: set[int] = field(default_factory=set)
    decimal: DecimalMark | None = None
    # The columns before they were parsed, until it is clear which of them hold names.
    typed: list[np.ndarray] = field(default_factory=list)
    # Advice on how to keep words that were read as missing, such as the region NA.
    hints: list[str] = field(default_factory=list)

    def error(self, row: int, cause: str) -> UsageError:
        return UsageError(f"{self.path}, {self.place(row)}: {cause}")


def has_words(cells: Cells) -> bool:
    return isinstance(cells, pd.Categorical)


def distinct(cells: Cells) -> list[Any]:
    """Return the distinct values that are not missing, in order of first appearance."""
    return pd.Series(cells.unique() if has_words(cells) else pd.unique(cells)).dropna().tolist()


def convert(cells: Cells, function: Callable[[Any], float]) -> np.ndarray:
    """Map the cells to floats, calling `function` once for each distinct value. NaN stays NaN."""
    codes, values = (cells.codes, cells.categories) if has_words(cells) else pd.factorize(cells)
    return np.array([*map(function, values.tolist()), np.nan], float)[codes]


def text_of(cell: Any) -> str:
    if isinstance(cell, float):
        return f"{cell + 0.0:.15g}"
    return (cell.decode(errors="backslashreplace") if type(cell) is bytes else str(cell)).strip()


def parsed(cells: Cells, mark: DecimalMark | None) -> Cells:
    """Parse the numbers and missing values in a column's text. Other words stay as they are."""

    def value(cell: Any) -> float | str:
        if isinstance(cell, int | float) and not isinstance(cell, bool) and abs(cell) < 1e308:
            return float(cell)
        number = parse(text := text_of(cell), mark or "point")
        return number if number is not None else np.nan if is_missing(text) else text

    if cells.dtype.kind in "iu" or (cells.dtype.kind == "f" and not np.isinf(cells).any()):
        return cells
    return mapped(cells, value)


def mapped(cells: Cells, function: Callable[[Any], float | str]) -> Cells:
    """Like `convert`, for a function that may return words."""
    codes, spellings = pd.factorize(cells if has_words(cells) else cells.astype(object, copy=False))
    values = np.array([*map(function, spellings.tolist()), np.nan], object)
    if not any(isinstance(each, str) for each in values):
        return values.astype(float)[codes]
    places, categories = pd.factorize(values)
    return pd.Categorical.from_codes(places[codes], pd.Index(categories))


def check_dense_size(path: Path, rows: int, columns: int) -> None:
    if rows == 0 or columns == 0:
        lacking = "0 examples" if columns else "no features beside the label"
        raise UsageError(f"{path} has {lacking}.")
    # Reading and splitting each hold the table twice for a moment.
    most = min(MAX_DENSE_NUMBERS, _memory() // 16)
    if rows * columns > most:
        cause = "" if most == MAX_DENSE_NUMBERS else " that this process has memory for"
        raise UsageError(
            f"{path} has {rows:,} examples with {columns:,} features. As a dense table that is "
            f"above the limit of {most:,} numbers{cause}. Select features or examples first."
        )


def _memory() -> int:
    """Return the least known memory limit in bytes: physical memory, the cgroup's or ulimit's."""
    limits = [2**62]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError, OSError, ValueError):
        import resource  # Windows has none.

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)
