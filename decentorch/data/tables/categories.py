"""Class and category names, which keep their spelling even if they look like numbers."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from decentorch.data.tables.raw_table import Cells, RawTable, convert, distinct, mapped, text_of
from decentorch.files.numbers import is_missing, is_number, parse, plain_name
from decentorch.files.rows import fold
from decentorch.files.wording import Doubt, listed


def names_in(
    raw: RawTable, cells: np.ndarray, known: Sequence[str], flag: str, *, stated: bool
) -> Cells:
    """Return the cells as names, with NA and similar spellings treated as missing.

    Such a spelling stays a name if a trained run has it among its `known` names, or if the column
    has other words too and the user `stated`, with `flag`, that it holds names.
    """
    if cells.dtype == np.float32:  # Or 1.1 would be called 1.10000002384186.
        cells = cells.astype(str).astype(float)
    names = mapped(cells, lambda cell: plain_name(text_of(cell)) or np.nan)
    spellings = distinct(names)
    gaps = [name for name in spellings if is_missing(name) and name not in known]
    if gaps and not known and any(not (is_missing(s) or is_number(s)) for s in spellings):
        if stated:
            raw.guesses.append(Doubt(f"With {flag}, {listed(gaps)} is a name, and not missing."))
            return names
        raw.hints.append(Doubt(f"If {listed(gaps)} is a name, give {flag} and no --missing."))
    return names.remove_categories(gaps) if gaps else names


def sorted_names(raw: RawTable, values: Iterable[Any], keep_case: bool) -> list[str]:
    """Return the distinct names as first spelled: numbers by value, then words alphabetically."""
    names: dict[tuple[Any, ...], str] = {}
    for value in values:
        name = text_of(value)
        number = parse(name, raw.decimal or "point") if isinstance(value, str) else value
        key = (1, fold(name)) if number is None else (0, number, _key(name))
        names.setdefault((*key, name * keep_case), name)
    return list(dict.fromkeys(names[key] for key in sorted(names)))


def places_in(raw: RawTable, names: Sequence[str], cells: Cells) -> np.ndarray:
    """Return each cell's index in `names`: NaN for a missing cell, and -1 for an unknown name."""
    exact = {name: place for place, name in enumerate(names)}
    alike = {_key(name): place for name, place in exact.items()}
    # Spreadsheets and pandas turn 007 into 7. Accept that if only one name has that value.
    by_value: dict[str, int] = {}
    for key, place in alike.items():
        if (number := parse(key, "point")) is not None:
            by_value[text_of(number)] = -1 if text_of(number) in by_value else place
    taken = []

    def place_of(cell: Any) -> int:
        name = text_of(cell)
        place = exact.get(name, alike.get(_key(name), -1))
        if place < 0 and (place := by_value.get(_key(name), -1)) >= 0:
            taken.append(f"{name!r} is taken for {names[place]!r}")
        return place

    places = convert(cells, place_of)
    if taken:
        raw.guesses.append(Doubt(f"{taken[0]}, and {len(taken) - 1:,} more name(s) likewise."))
    return places


def _key(name: str) -> str:
    """Return a key under which a = A and 2 = +2 = 2.0, but 1.1 != 1.10 and 7 != 007."""
    if not is_number(name):
        return fold(name)
    return re.sub(r"^\+|\.(?!000$)0+$", "", fold(name).replace(",", ".").replace("−", "-"))
