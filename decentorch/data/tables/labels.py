"""From a column of labels to classes, or to the targets of a regression."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from decentorch.data.tables.categories import names_in, places_in, sorted_names
from decentorch.data.tables.options import ReadOptions, Task
from decentorch.data.tables.raw_table import (
    Cells,
    RawTable,
    Request,
    distinct,
    has_words,
    parsed,
    text_of,
)
from decentorch.errors import UsageError
from decentorch.files.numbers import is_number
from decentorch.files.rows import fold
from decentorch.files.wording import Doubt, listed

# Integer labels with more distinct values than this may be counts or prices, not classes.
SURELY_CLASSES = 20
MAX_CLASSES = 2**16
_WITH_UNIT = re.compile(r"[^\w]{1,3}\d[\d.,]*|[-+]?\d[\d.,]*\s?\D{1,8}")
_FRACTION = re.compile(r"\d[.,]\d")
_TOTALS = "total", "totals", "sum", "grand total"


def settle_labels(raw: RawTable, request: Request) -> None:
    """Convert the labels to class names, unless they are certain to be regression targets."""
    cells, task = raw.labels, request.task
    assert cells is not None
    known = request.trained.classes if request.trained else ()
    if not request.as_typed or task == "regression" or (not task and cells.dtype.kind == "f"):
        cells = parsed(cells, raw.decimal)
    else:
        stated = bool(task) and request.options.missing == "fill"
        cells = names_in(raw, cells, known, "--task classification", stated=stated)
    words = [word for word in _words(cells) if not is_number(word)]
    spellings = set(map(fold, words))
    if request.trained:
        are_classes = bool(spellings & set(map(fold, known)))
    else:
        are_classes = task == "classification" and request.options.missing != "drop-unlabelled"
    are_gaps = words and spellings <= request.gap_words and len(distinct(cells)) > len(words)
    raw.labels = cells.remove_categories(words) if are_gaps and not are_classes else cells


def amount_among(words: list[str]) -> str | None:
    """Return one of the words if they look like numbers with a unit, such as 2.5 kg."""
    amounts = [word for word in words if _WITH_UNIT.fullmatch(word)]
    are_amounts = len(amounts) > SURELY_CLASSES or any(map(_FRACTION.search, amounts))
    return amounts[0] if are_amounts else None


def find_classes(raw: RawTable, options: ReadOptions) -> list[str]:
    """Return the sorted class names, or an empty list for regression."""
    labels = raw.labels
    assert labels is not None
    if (options.task or _task(raw, parsed(labels, raw.decimal))) == "regression":
        return []
    values = distinct(labels)
    if fold(last := text_of(labels[-1])) in _TOTALS and (labels == last).sum() == 1:
        raise _fault(raw, last, "marks a row of totals, which is no example. Remove it.")
    classes = sorted_names(raw, values, options.keep_case)
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise UsageError(
            f"{raw.path} has {len(classes):,} different label(s), and a classifier needs from 2 "
            f"to {MAX_CLASSES:,}. Check which column is the label."
        )
    if merged := sorted({value for value in values if isinstance(value, str)} - set(classes)):
        raw.guesses.append(
            Doubt(
                f"The label(s) {listed(merged, 5)} differ from others only in letter case, "
                "spacing, a + or a .0, and are counted with them. To keep them apart, add "
                "--keep-case."
            )
        )
    return classes


def targets_of(raw: RawTable, classes: Sequence[str]) -> np.ndarray:
    assert raw.labels is not None
    if not classes:
        for word in _words(numbers := parsed(raw.labels, raw.decimal)):
            raise _fault(raw, word, "is not a finite number, which regression needs.")
        return np.array(numbers, float)
    places = places_in(raw, classes, raw.labels).astype(np.int64)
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
    return raw.error(int(np.argmax(raw.labels == label)), f"the label {text_of(label)!r} {cause}")
