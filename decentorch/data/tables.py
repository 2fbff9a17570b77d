"""A user's file of examples, in any of the formats, as tensors."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from decentorch.data.delimited import read_columns, read_delimited
from decentorch.data.examples import Data, Rows, hold_out
from decentorch.data.libsvm import looks_like_libsvm, read_libsvm
from decentorch.data.npz import read_npz
from decentorch.data.options import ReadOptions, Task
from decentorch.data.preprocessing import Column, InputFormat, Kind, Preprocessing
from decentorch.data.raw_table import RawTable
from decentorch.errors import UsageError
from decentorch.files.numbers import DecimalMark, is_missing, parse
from decentorch.files.rows import fold
from decentorch.files.text import read_text, suffix_of

# More different whole numbers than this may well be counts or prices.
_SURELY_CLASSES = 20
MAX_CLASSES = 2**16
_WITH_UNIT = re.compile(r"[^\w]{1,3}\d[\d.,]*|[-+]?\d[\d.,]*\s?\D{1,8}")
_FRACTION = re.compile(r"\d[.,]\d")
_TOTALS = "total", "totals", "sum", "grand total"


@dataclass(frozen=True, eq=False)
class Table:
    """Examples from a file, in its order.

    Attributes:
        features: Of shape (examples, d), in float64.
        targets: Each example's place in `classes`; for regression, its value in float64.
        classes: The labels, sorted; none for regression.
        columns: The features' names, if the file has any.
        test_rows: How many of the last examples the file sets aside for testing.
    """

    features: Tensor
    targets: Tensor
    classes: list[str]
    columns: list[str]
    test_rows: int


def read_table(
    path: str | os.PathLike[str],
    label: str | None = None,
    *,
    task: Task | None = None,
    ignore: Sequence[str] = (),
    encoding: str | None = None,
    decimal: DecimalMark | None = None,
) -> Table:
    """Read a CSV, TSV, LIBSVM or npz file. The text formats may be compressed.

    Args:
        label: The column, or npz array, to predict. By default the one called label, target,
            class or y.
        task: By default, words and up to 20 different whole numbers are classes, and other
            numbers with a fraction call for regression.
        ignore: Columns to leave out.
        encoding: By default it is detected, and Windows-1252 is the last resort.
        decimal: "point" or "comma", for a file whose numbers do not tell.
    """
    file = Path(path).expanduser()
    ignore = [ignore] if isinstance(ignore, str) else ignore
    raw = _read(file, ReadOptions(label, task, ignore, encoding=encoding, decimal=decimal))[1]
    targets, classes = _interpret(file, raw, task)
    return Table(torch.from_numpy(raw.features), targets, classes, raw.columns, raw.test_rows)


def load_table(path: Path, options: ReadOptions, test: Path | None) -> Data:
    kind, raw = _read(path, options)
    targets, classes = _interpret(path, raw, options.task)
    features, count = torch.from_numpy(raw.features), len(targets)
    if test is not None:
        parts = torch.arange(count), torch.arange(0)
    elif raw.test_rows:
        parts = torch.arange(count - raw.test_rows), torch.arange(count - raw.test_rows, count)
    else:
        parts = hold_out(targets if classes else torch.zeros(count))
    if test is None and len(parts[1]) == 0:
        raise UsageError(
            f"{path} has too few examples ({count}). Every fifth of a class is held out for "
            "testing, so it takes at least five of one."
        )
    rows = features[parts[0]]
    inputs = InputFormat.of_rows(rows)
    columns = tuple(
        Column(n, (), m) for n, m in zip(raw.columns, rows.mean(0).tolist(), strict=False)
    )
    preprocessing = Preprocessing(kind, inputs, tuple(classes), raw.label, columns)
    tested = Rows(features[parts[1]], targets[parts[1]])
    if test is not None:
        other = _read(test, options)[1]
        both = raw._replace(labels=raw.labels + other.labels, lines=None)
        labels, all_classes = _interpret(test, both, "classification" if classes else "regression")
        if all_classes != classes:
            raise UsageError(f"{test} has a class that {path} lacks.")
        tested = Rows(read_new_rows(test, preprocessing, options)[0], labels[count:])
    task = f"{len(classes)} classes" if classes else "a number to predict"
    guesses = [f"The label is {repr(raw.label) if raw.label else 'that of the file'}: {task}."]
    train = Rows(rows, targets[parts[0]])
    return Data(str(path), train, tested, classes, preprocessing, guesses, raw.columns)


def read_new_rows(
    path: Path, preprocessing: Preprocessing, options: ReadOptions
) -> tuple[Tensor, list[str]]:
    if names := [column.name for column in preprocessing.columns]:
        rows = read_columns(path, read_text(path, options.encoding), names, options.decimal)
    else:
        rows = _read(path, options)[1].features
    if rows.shape[1:] != preprocessing.inputs.shape:
        raise UsageError(f"{path} has not as many features as the training data.")
    return torch.from_numpy(rows), []


def _read(file: Path, options: ReadOptions) -> tuple[Kind, RawTable]:
    label = None if options.label is None else str(options.label)
    ignore, encoding = [str(name) for name in options.ignore], options.encoding
    suffix = suffix_of(file)
    text = "" if suffix == ".npz" else read_text(file, encoding)
    is_libsvm = suffix in (".libsvm", ".svm", ".svmlight") or looks_like_libsvm(text)
    if (suffix == ".npz" and ignore) or (is_libsvm and (ignore or label)):
        raise UsageError(f"{file} has no named columns. Drop --ignore, and for LIBSVM --label.")
    if suffix == ".npz":
        return "npz", read_npz(file, label)
    if is_libsvm:
        return "libsvm", read_libsvm(file, text)
    return "table", read_delimited(file, text, label, ignore, options.decimal)


def _interpret(path: Path, raw: RawTable, task: Task | None) -> tuple[Tensor, list[str]]:
    def fault(label: str, cause: str) -> UsageError:
        row = raw.labels.index(label)
        place = f"example {row}" if raw.lines is None else f"line {raw.lines[row]}"
        return UsageError(f"{path}, {place}: the label {label!r} {cause}")

    numbers = {label: parse(label, raw.mark) for label in dict.fromkeys(raw.labels)}
    for label in filter(is_missing, numbers):
        raise fault(label, "stands for a missing value. Fill it in, or remove the row.")
    words = [label for label, number in numbers.items() if number is None]
    values = {number for number in numbers.values() if number is not None}
    if words and task == "regression":
        raise fault(words[0], "is not a finite number, which regression needs.")
    if words and len(values) > len(words) / 2 and task is None:
        raise fault(words[0], "is among numbers. Correct it, or add --task classification.")
    amounts = [word for word in words if _WITH_UNIT.fullmatch(word)]
    if task is None and (len(amounts) > _SURELY_CLASSES or any(map(_FRACTION.search, amounts))):
        raise fault(amounts[0], "has a unit. Remove the units, or add --task classification.")
    if fold(raw.labels[-1]) in _TOTALS and raw.labels.count(raw.labels[-1]) == 1:
        raise fault(raw.labels[-1], "marks a row of totals, which is no example. Remove it.")
    if task is None and not words:
        if any(value % 1 for value in values):
            task = "regression"
        elif len(values) > _SURELY_CLASSES:
            raise UsageError(
                f"{path}: the labels are {len(values):,} different whole numbers, which could be "
                "classes or amounts. Add --task classification or --task regression."
            )
    if task == "regression":
        return torch.tensor([numbers[label] for label in raw.labels], dtype=torch.float64), []

    keys = {k: (0, n, "") if n is not None else (1, 0, fold(k)) for k, n in numbers.items()}
    places = {key: place for place, key in enumerate(sorted(set(keys.values())))}
    if not 2 <= len(places) <= MAX_CLASSES:
        raise UsageError(
            f"{path} has {len(places):,} different label(s), and a classifier needs from 2 to "
            f"{MAX_CLASSES:,}. Check which column is the label."
        )
    spelling = {key: label for label, key in reversed(keys.items())}
    classes = [spelling[key] if key[0] else f"{key[1]:.15g}" for key in places]
    return torch.tensor([places[keys[label]] for label in raw.labels]), classes
