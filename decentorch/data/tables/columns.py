"""Which columns of a CSV or Parquet file are the label and the features."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from decentorch.data.tables.raw_table import LABEL_NAMES, RawTable, Request, has_words, parsed
from decentorch.errors import UsageError
from decentorch.files.numbers import DecimalMark, is_number
from decentorch.files.rows import fold
from decentorch.files.wording import Doubt, listed

_TOTALS = re.compile(r"(grand )?totals?:?|sum:?")


class Selection(NamedTuple):
    """The positions of the label and the features among the file's columns.

    `categorical` holds indices into `features`.
    """

    names: list[str]
    label: int | None
    features: list[int]
    categorical: set[int]
    guesses: list[str]

    @property
    def used(self) -> list[int]:
        return [*self.features, *([] if self.label is None else [self.label])]


def name_key(name: str) -> str:
    """Normalize a column name for matching, dropping quotes and a leading comment mark (# or %)."""
    return fold(name.lstrip("#% ").strip('"'))


def select(
    request: Request, where: str, names: list[str], sample: Callable[[int], Sequence[str]]
) -> Selection:
    """Choose the label and feature columns, from the options or from a trained run.

    `where` is the prefix of error messages, and `sample` returns some cells of a column.
    """
    options, trained = request.options, request.trained
    places: dict[tuple[int, str], list[int]] = defaultdict(list)
    for index, name in enumerate(names):
        for spelling in enumerate([name, fold(name), name_key(name)]):
            places[spelling].append(index)

    def called(name: str) -> list[int]:
        found = (places[each] for each in enumerate([name, fold(name), name_key(name)]))
        return next(filter(None, found), [])

    def error(cause: str) -> UsageError:
        return UsageError(f"{where}: {cause} The columns are {listed(names)}.")

    def find(name: str | int) -> int:
        found = called(name) if isinstance(name, str) else []
        if not found and re.fullmatch(r"-?\d+", str(name)):
            if not -len(names) <= int(name) < len(names):
                raise error(f"there is no column {name}. They count from 0 to {len(names) - 1}.")
            return int(name) % len(names)
        if len(found) != 1:
            raise error(f"{len(found) or 'no'} columns are called {name!r}.")
        return found[0]

    if trained is not None:
        # Columns that share a name are matched in their order.
        wanted = [column.name for column in trained.columns]
        matches = {name: list(called(name)) for name in wanted}
        features = [matches[name].pop(0) if matches[name] else -1 for name in wanted]
        if lacking := [name for name, index in zip(wanted, features, strict=True) if index < 0]:
            raise error(f"the model needs the column(s) {listed(lacking)}.")
        if repeated := [name for name in matches if matches[name] and name]:
            raise error(f"several columns are called {listed(repeated)}.")
        label = find(trained.label or "") if request.labelled else None
        chosen = {place for place, column in enumerate(trained.columns) if column.categories}
        return Selection(names, label, features, chosen, [])

    ignored = {find(name) for name in options.ignore}
    counters = [i for i, name in enumerate(names) if _counts_rows(i, name) and i not in ignored]
    kept = [i for i in range(len(names)) if i not in ignored and i not in counters]
    if options.label is not None:
        label = find(options.label)
    else:
        found = [i for i in kept if name_key(names[i]) in LABEL_NAMES]
        likely = [i for i in found if len(kept) <= 2 or not _is_coordinate(names, i, sample(i))]
        if len(likely) != 1:
            doubt = "'y' beside 'x' may be a coordinate, so " if found and not likely else ""
            raise error(
                f"{doubt}it is not clear which column is the label. Name it with --label, or give "
                "its position, such as -1 for the last."
            )
        label = likely[0]
    guesses = [
        f"Column {i} has no name, and is left out as row names." for i in counters if i != label
    ]
    features = [i for i in kept if i != label]
    categorical = {find(name) for name in options.categorical}
    by_r = [i for i in features if i not in categorical and _is_from_r(names, i, sample)]
    if request.edition >= 2 and 0 < len(by_r) < len(features):
        features = [i for i in features if i not in by_r]
        guesses += [
            Doubt(f"Column {names[i]!r} is left out as R's row names. To keep it, rename it.")
            for i in by_r
        ]
    chosen = {place for place, i in enumerate(features) if i in categorical}
    return Selection(names, label, features, chosen, guesses)


def _counts_rows(column: int, name: str) -> bool:
    """Detect an index column: pandas and R write it without a name; pandas reads "Unnamed: 0"."""
    return (column == 0 and not name) or re.fullmatch(r"Unnamed: 0(\.\d+)*", name) is not None


def _is_from_r(names: list[str], index: int, sample: Callable[[int], Sequence[str]]) -> bool:
    """Detect R's row numbers, under the names that R gives them on reading a file back.

    A column called X or V1 may be a real feature, so its cells must also be 1, 2, 3, ...
    """
    if re.fullmatch(r"row[._]?names|\.\.\.1", names[index]):
        return True
    are_made_up = all(re.fullmatch(r"X(\.\d+)?|[XV]1|", name) for name in names[: index + 1])
    if not are_made_up or {"Y", "X2", "V2"} & set(names):
        return False
    cells = list(sample(index))
    return len(cells) > 4 and cells == [str(row + 1) for row in range(len(cells))]


def _is_coordinate(names: list[str], index: int, cells: Sequence[str]) -> bool:
    beside = map(name_key, names[max(index - 1, 0) : index + 2])
    is_class = set(cells) <= {"0", "1", "-1", "+1", "0.0", "1.0"} or not any(map(is_number, cells))
    return name_key(names[index]) == "y" and "x" in beside and not is_class


def to_raw_table(
    request: Request,
    frame: pd.DataFrame,
    selection: Selection,
    place: Callable[[int], str],
    mark: DecimalMark | None = None,
) -> RawTable:
    """Build a `RawTable` from a frame whose column labels are their positions in the file."""
    names, label = selection.names, selection.label
    typed = {index: frame[index].to_numpy() for index in selection.used}
    cells = {index: parsed(each, mark) for index, each in typed.items()}
    raw = RawTable(
        request.path,
        "table",
        [cells[index] for index in selection.features],
        None if label is None else typed[label],
        None if label is None else names[label],
        [names[index] for index in selection.features],
        list(selection.guesses),
        place,
        categorical=selection.categorical,
        decimal=mark,
        typed=[typed[index] for index in selection.features],
    )
    numeric = [each for each in cells.values() if not has_words(each)]
    for row, which in (len(frame) - 1, "last"), (0, "first"):
        words = [cell for cell in frame.iloc[row] if isinstance(cell, str)]
        named = [word for word in words if _TOTALS.fullmatch(fold(word))]
        if request.labelled and named and any(_is_sum(each, row, 5e-3) for each in numeric):
            raise raw.error(
                row, f"{named[0]!r} marks a row of totals, which is no example. Remove it."
            )
        if (
            len(frame) > 3
            and len(numeric) > 1
            and all(_is_sum(each, row, 1e-9) for each in numeric)
        ):
            raw.guesses.append(Doubt(f"The {which} row is the sum of the others, but was kept."))
    return raw


def _is_sum(cells: np.ndarray, row: int, tolerance: float) -> bool:
    value = float(cells[row])
    others = float(np.nansum(cells)) - value
    return abs(others - value) < tolerance * abs(value) and int(np.count_nonzero(cells)) > 2
