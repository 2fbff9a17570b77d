"""From a column of labels to classes, or to the targets of a regression."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from decentorch.data.tables.options import ReadOptions, Task
from decentorch.data.tables.raw_table import Cells, RawTable, convert, distinct, has_words
from decentorch.errors import UsageError
from decentorch.files.rows import fold
from decentorch.files.wording import Doubt, listed

# More different whole numbers than this may well be counts or prices.
SURELY_CLASSES = 20
MAX_CLASSES = 2**16
_WITH_UNIT = re.compile(r"[^\w]{1,3}\d[\d.,]*|[-+]?\d[\d.,]*\s?\D{1,8}")
_FRACTION = re.compile(r"\d[.,]\d")
_TOTALS = "total", "totals", "sum", "grand total"


def _spelled(value: Any) -> str:
    return value if isinstance(value, str) else f"{value + 0.0:.15g}"


def sorted_names(values: Iterable[Any], keep_case: bool) -> list[str]:
    """Numbers by size and then words, each as it was first spelled."""
    names: dict[tuple[Any, ...], str] = {}
    for value in values:
        key = (1, fold(value), value * keep_case) if isinstance(value, str) else (0, value)
        names.setdefault(key, _spelled(value))
    return list(dict.fromkeys(names[key] for key in sorted(names)))


def places_in(names: Sequence[str], cells: Cells) -> np.ndarray:
    """Each cell's place in `names`: NaN if the cell is missing, and -1 if it is not among them."""
    exact = {name: place for place, name in enumerate(names)}
    folded = {fold(name): place for name, place in exact.items()}
    return convert(cells, lambda c: exact.get(_spelled(c), folded.get(fold(_spelled(c)), -1)))


def amount_among(words: list[str]) -> str | None:
    """One of the words, if they are numbers with a unit."""
    amounts = [word for word in words if _WITH_UNIT.fullmatch(word)]
    are_amounts = len(amounts) > SURELY_CLASSES or any(map(_FRACTION.search, amounts))
    return amounts[0] if are_amounts else None


def find_classes(raw: RawTable, options: ReadOptions) -> list[str]:
    """The classes, or none for regression."""
    labels = raw.labels
    assert labels is not None
    if (options.task or _task(raw, labels)) == "regression":
        return []
    values = distinct(labels)
    if fold(last := _spelled(labels[-1])) in _TOTALS and (labels == last).sum() == 1:
        raise _fault(raw, last, "marks a row of totals, which is no example. Remove it.")
    classes = sorted_names(values, options.keep_case)
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise UsageError(
            f"{raw.path} has {len(classes):,} different label(s), and a classifier needs from 2 "
            f"to {MAX_CLASSES:,}. Check which column is the label."
        )
    if merged := sorted({value for value in values if isinstance(value, str)} - set(classes)):
        raw.guesses.append(
            Doubt(
                f"The label(s) {listed(merged, 5)} differ from others only in letter case or "
                "spacing, and are counted with them. To keep them apart, add --keep-case."
            )
        )
    return classes


def targets_of(raw: RawTable, classes: Sequence[str]) -> np.ndarray:
    assert raw.labels is not None
    if not classes:
        for word in _words(raw.labels):
            raise _fault(raw, word, "is not a finite number, which regression needs.")
        return np.array(raw.labels, float)
    places = places_in(classes, raw.labels).astype(np.int64)
    if places.min() < 0:
        cause = f"is not among the training file's classes, {listed(classes, 10)}."
        raise _fault(raw, raw.labels[places.argmin()], cause)
    return places


def _task(raw: RawTable, labels: Cells) -> Task:
    if words := _words(labels):
        if len(distinct(labels)) - len(words) > len(words) / 2:
            raise _fault(
                raw, words[0], "is among numbers. Correct it, or add --task classification."
            )
        if amount := amount_among(words):
            raise _fault(raw, amount, "has a unit. Remove the units, or add --task classification.")
    elif (labels % 1).any():
        return "regression"
    elif (count := len(distinct(labels))) > SURELY_CLASSES:
        raise UsageError(
            f"{raw.path}: the labels are {count:,} different whole numbers, which could be "
            "classes or amounts. Add --task classification or --task regression."
        )
    return "classification"


def _words(cells: Cells) -> list[str]:
    return [c for c in distinct(cells) if isinstance(c, str)] if has_words(cells) else []


def _fault(raw: RawTable, label: Any, cause: str) -> UsageError:
    return raw.error(int(np.argmax(raw.labels == label)), f"the label {_spelled(label)!r} {cause}")
