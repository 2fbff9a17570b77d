"""From a table's cells to a matrix of numbers: text is encoded one-hot, and gaps are filled."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from decentorch.data.preprocessing import Column
from decentorch.data.tables.categories import names_in, places_in, sorted_names
from decentorch.data.tables.labels import SURELY_CLASSES, amount_among
from decentorch.data.tables.options import Missing
from decentorch.data.tables.raw_table import (
    Cells,
    RawTable,
    Request,
    check_dense_size,
    convert,
    distinct,
    has_words,
)
from decentorch.errors import UsageError
from decentorch.files.numbers import is_number
from decentorch.files.wording import Doubt, listed

MAX_CATEGORIES = 1000
_NUMBER_OF = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_NO_NUMBER = "is neither a number nor yes, no, true or false, as all were in training"
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}|\d{4}[-/]\d\d?$|\d\d?:\d\d|\w+ \d\d?,? \d{4}")
_FILLING = "fill", "drop-unlabelled"
# Columns are transposed into rows in chunks of this many numbers, to stay in the CPU cache.
_COPIED_NUMBERS = 2**17


def settle_columns(raw: RawTable, request: Request) -> None:
    """Make each column numeric or add it to `raw.categorical`. Raise, listing all that fail."""
    faults: list[tuple[str, str]] = []
    trained, stated = request.trained, set(raw.categorical)
    for index, name in enumerate(raw.names):
        cells = raw.features[index]
        if not has_words(cells) or index in stated:
            continue
        values = distinct(cells)
        # If a column has one number and a dash, the dash is a second value, not a missing one.
        varies = trained or sum(not isinstance(c, str) for c in values) > 1
        numeric = {*_NUMBER_OF, *(request.gap_words if varies else ["none"])}
        words = [c for c in values if isinstance(c, str) and c.casefold() not in numeric]
        if not trained and any(not isinstance(c, str) and c not in (0, 1) for c in values):
            words += [c for c in values if isinstance(c, str) and c.casefold() in ("yes", "no")]
        if not words and not trained and request.as_typed and _needs_categories(cells, values):
            raw.categorical.add(index)
        elif not words:
            raw.features[index] = convert(cells, _number)
        elif fault := (words[0], _NO_NUMBER) if trained else _fault(cells, values, words):
            # Finding a line takes a pass over the file.
            place = f"{raw.place(int(np.argmax(cells == fault[0])))}: " if len(faults) < 10 else ""
            faults.append(
                (name, f"{place}column {name!r} has {fault[0][:40]!r}, which {fault[1]}.")
            )
        else:
            raw.categorical.add(index)
    if faults:
        names = " ".join(_argument(name) for name, _ in faults)
        advice = (
            f"Correct that, leave out with --ignore {names}, or encode one-hot with --categorical."
        )
        causes = [cause for _, cause in faults] + ([] if trained else [advice])
        raise UsageError(f"{raw.path}, " + "\n  ".join(causes))
    for index in sorted(raw.categorical) if request.as_typed else ():
        known = trained.columns[index].categories if trained else ()
        flag = f"--categorical {_argument(raw.names[index])}"
        is_stated = index in stated and request.options.missing in _FILLING
        raw.features[index] = names_in(raw, raw.typed[index], known, flag, stated=is_stated)
    raw.typed = []


def _argument(name: str) -> str:
    return name if name.isidentifier() else repr(name)


def _needs_categories(cells: Cells, values: list[Any]) -> bool:
    """Return whether a yes/no column must be one-hot encoded.

    That is so for "yes" and "none", or "yes" and gaps: filling with the mean would make all "yes".
    """
    if not all(isinstance(value, str) for value in values):
        return False
    words = {value.casefold() for value in values}
    return "none" in words or (len(words) == 1 and cells.isna().any())


def _number(cell: Any) -> float:
    return _NUMBER_OF.get(cell.casefold(), np.nan) if isinstance(cell, str) else cell


def _has_digit(word: str) -> bool:
    return any(map(str.isdigit, word[:4]))


def _fault(cells: Cells, values: list[Any], words: list[str]) -> tuple[str, str] | None:
    """Return an offending word and the reason if the column cannot be categorical, else None."""
    numbers = [value for value in values if not isinstance(value, str)]
    is_word = convert(cells, lambda cell: isinstance(cell, str))
    filled, worded = int((is_word >= 0).sum()), int((is_word == 1).sum())
    # Levels such as 1, 2, 3 and "more" are categories if the word is too frequent to be a typo.
    are_levels = len(numbers) <= SURELY_CLASSES and not any(number % 1 for number in numbers)
    are_levels = are_levels and worded > max(len(words), filled / 50)
    if numbers and not are_levels and (worded <= filled / 2 or len(numbers) > len(words)):
        if is_number(words[0]):
            return words[0], "has a decimal comma or point unlike the other numbers"
        return words[0], "is not a finite number"
    if (amount := amount_among(words)) and 2 * sum(map(_has_digit, words)) > len(words):
        return amount, "is a number with a unit"
    many = len(values) > SURELY_CLASSES
    is_unique = len(values) == filled > 4
    if (many or is_unique) and all(map(_DATE.match, words[:5])):
        return words[0], "is a date or a time"
    if is_unique or (many and len(values) > min(filled / 2, MAX_CATEGORIES)):
        return words[0], f"is one of {len(values):,} different values, like a name or an id"
    return None


def settle_missing(raw: RawTable, missing: Missing) -> None:
    """Drop the rows with a missing value, or raise. If features are filled, check labels only."""
    labels = raw.labels
    assert labels is not None
    gaps: dict[str, np.ndarray] = {"the label": np.asarray(pd.isna(labels))}
    if missing not in _FILLING and isinstance(raw.features, np.ndarray):
        gaps["a feature"] = np.isnan(raw.features).any(1)
    elif missing not in _FILLING:
        for name, cells in zip(raw.names, raw.features, strict=True):
            gaps[f"column {name!r}"] = pd.isna(cells) | gaps.get(f"column {name!r}", False)
    raw.guesses += raw.hints
    if not (gaps := {what: gap for what, gap in gaps.items() if gap.any()}):
        return
    if missing in ("fill", "error"):
        (what, gap), *others = gaps.items()
        also = f" So have {', '.join(name for name, _ in others)}." if others else ""
        advice = " ".join([*raw.hints, "Else fill" if raw.hints else "Fill"])
        choice = "drop-unlabelled" if list(gaps) == ["the label"] else "drop"
        cause = f"{what} has a missing value.{also} {advice} it in, or add --missing {choice}."
        raise raw.error(int(gap.argmax()), cause)
    kept, place = np.flatnonzero(~np.any(list(gaps.values()), axis=0)), raw.place
    if len(kept) == 0:
        raise UsageError(f"Every row of {raw.path} has a missing value, in {', '.join(gaps)}.")
    lacking = "value" if missing == "drop" else "label"
    raw.guesses.append(f"{len(labels) - len(kept):,} row(s) with a missing {lacking} are left out.")
    raw.test_rows = int((kept >= len(labels) - raw.test_rows).sum())
    raw.labels = labels[kept]
    raw.place = lambda row: place(int(kept[row]))
    features = raw.features
    raw.features = (
        features[kept] if isinstance(features, np.ndarray) else [c[kept] for c in features]
    )


def fit_columns(raw: RawTable, train: np.ndarray | slice, keep_case: bool) -> tuple[Column, ...]:
    """Fit each column's categories or fill value on the rows `train`."""
    columns = []
    for index, name in enumerate(raw.names):
        cells = raw.features[index]
        if index in raw.categorical:
            values = distinct(cells[train]) or distinct(cells)
            columns.append(Column(name, tuple(sorted_names(raw, values, keep_case))))
        else:
            columns.append(Column(name, fill=mean_of(cells[train])))
            if (
                float(cells[-1]) - float(cells[0]) == len(cells) - 1 > 9
                and (np.diff(cells) == 1).all()
            ):
                raw.guesses.append(
                    f"Column {name!r} is a feature, although it counts up like an id."
                )
    if encoded := [column.name for column in columns if column.categories]:
        raw.guesses.append(f"These columns are encoded one-hot: {listed(encoded)}.")
    return tuple(columns)


def mean_of(cells: np.ndarray) -> float:
    """Return the mean of the values that are not NaN, or 0 if there are none."""
    known = cells[~np.isnan(cells)] if np.isnan(cells.sum()) else cells
    return float(known.mean(dtype=float)) if len(known) else 0.0


def encode(raw: RawTable, columns: Sequence[Column]) -> np.ndarray:
    """Return the float64 feature matrix, with categories one-hot and missing numbers filled."""
    count = len(raw.features[0])
    starts = np.cumsum([0, *(len(column.categories) or 1 for column in columns)]).tolist()
    check_dense_size(raw.path, count, starts[-1])
    sources = [
        places_in(raw, column.categories, cells) if column.categories else cells
        for column, cells in zip(columns, raw.features, strict=True)
    ]
    matrix = np.empty((count, starts[-1]))
    step = max(_COPIED_NUMBERS // starts[-1], 256)
    for first in range(0, count, step):
        rows = slice(first, first + step)
        turned = [
            cells[rows] == np.arange(len(column.categories))[:, None]
            if column.categories
            else cells[None, rows]
            for column, cells in zip(columns, sources, strict=True)
        ]
        matrix[rows] = np.concatenate(turned, dtype=float).T
    gaps, unseen = {}, []
    for start, column, cells, given in zip(starts, columns, sources, raw.features, strict=False):
        if cells.dtype.kind == "f" and len(missing := np.flatnonzero(np.isnan(cells))):
            matrix[missing, start] = column.fill
            gaps[column.name] = len(missing)
        if column.categories and (is_new := cells < 0).any():
            values = listed(sorted_names(raw, distinct(given[is_new]), keep_case=False), 5)
            unseen.append(f"{values} in {is_new.sum():,} row(s) of {column.name!r}")
    if gaps:
        raw.guesses.append(_filled(sum(gaps.values()), f" in {listed(gaps, 10)}"))
    if unseen:
        raw.guesses.append(
            f"Categories that the training part lacks become zeros: {'; '.join(unseen)}."
        )
    return matrix


def fill_matrix(
    raw: RawTable, train: np.ndarray | slice, means: Sequence[float] = ()
) -> np.ndarray:
    """Return a LIBSVM or npz matrix, with NaNs set to `means` or the means of the rows `train`."""
    matrix = raw.features
    assert isinstance(matrix, np.ndarray)
    if raw.kind == "npz" and (gaps := np.isnan(matrix)).any():
        for index in np.flatnonzero(gaps.any(0)).tolist():
            matrix[gaps[:, index], index] = means[index] if means else mean_of(matrix[train, index])
        raw.guesses.append(_filled(int(gaps.sum()), ""))
    return matrix


def _filled(count: int, where: str) -> str:
    return Doubt(
        f"{count:,} missing value(s){where} are filled in: a number with the training part's "
        "mean, and a category with zeros."
    )
