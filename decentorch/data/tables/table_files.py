"""The steps from a table's file to examples. Importing this imports pandas."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentorch.data.examples import Data, Rows, hold_out
from decentorch.data.preprocessing import Column, InputFormat, Preprocessing
from decentorch.data.tables import features, labels
from decentorch.data.tables.dataframes import read_frame, read_parquet
from decentorch.data.tables.delimited import read_delimited
from decentorch.data.tables.libsvm import looks_like_libsvm, read_libsvm
from decentorch.data.tables.npz import read_npz
from decentorch.data.tables.options import ReadOptions
from decentorch.data.tables.raw_table import RawTable, Request
from decentorch.errors import UsageError
from decentorch.files.text import TextFile, suffix_of
from decentorch.files.wording import listed

_FILES = {"table": "a CSV, TSV or Parquet", "libsvm": "a LIBSVM", "npz": "an npz"}


def load_table(path: Path, options: ReadOptions, test: Path | None, edition: int) -> Data:
    raw, targets, classes = read_labelled(path, options, edition)
    if test is not None or raw.test_rows:
        parts = tuple(torch.arange(len(targets)).tensor_split([len(targets) - raw.test_rows]))
        held = test or f"the file's own test part of {raw.test_rows:,}"
        raw.guesses.append(f"The test examples are those in {held}.")
    else:
        parts = hold_out(targets if classes else torch.zeros(len(targets)))
        if len(parts[1]) == 0:
            raise UsageError(
                f"{path} has too few examples ({len(targets)}). Every fifth of a class is held out "
                "for testing, so it takes at least five of one."
            )
        raw.guesses.append(
            f"Every fifth example{' of each class' * bool(classes)} is held out for testing."
        )
    matrix, columns, names = fit_and_encode(raw, parts[0].numpy(), options)
    rows = matrix[parts[0]]
    preprocessing = Preprocessing(
        raw.kind,
        InputFormat.of_rows(rows),
        tuple(classes),
        raw.label,
        columns,
        raw.positional,
        raw.first_index,
        decimal=raw.decimal,
        edition=edition,
    )
    if test is None:
        tested = Rows(matrix[parts[1]], targets[parts[1]])
    else:
        other = _read(Request(test, options, preprocessing, edition=edition))
        tested = Rows(
            _encode(other, preprocessing), torch.from_numpy(labels.targets_of(other, classes))
        )
        raw.guesses += [f"In {test}: {guess}" for guess in other.guesses]
    train = Rows(rows, targets[parts[0]])
    return Data(str(path), train, tested, classes, preprocessing, raw.guesses, names)


def read_new_rows(
    source: Any, preprocessing: Preprocessing, options: ReadOptions
) -> tuple[Tensor, list[str]]:
    """Return the encoded rows and the guesses, for a `Path` or anything that `read_frame` takes."""
    request = Request(source, options, preprocessing, False, preprocessing.edition)
    if isinstance(source, Path):
        raw = _read(request)
    else:
        features.settle_columns(raw := read_frame(source, request), request)
    return _encode(raw, preprocessing), raw.guesses


def read_labelled(
    path: Path, options: ReadOptions, edition: int
) -> tuple[RawTable, Tensor, list[str]]:
    """Return the file's cells, its targets and its classes."""
    raw = _read(Request(path, options, edition=edition))
    classes = labels.find_classes(raw, options)
    label = "the first word of each line" if raw.label is None else repr(raw.label)
    task = (
        f"{len(classes):,} classes: {listed(classes, 10)}"
        if classes
        else "numbers to predict by regression"
    )
    raw.guesses.insert(0, f"The label is {label}, with {task}.")
    return raw, torch.from_numpy(labels.targets_of(raw, classes)), classes


def fit_and_encode(
    raw: RawTable, train: np.ndarray | slice, options: ReadOptions
) -> tuple[Tensor, tuple[Column, ...], list[str]]:
    """Fit the encoding on the rows `train`. Return all rows' features, the encoding and names."""
    columns = features.fit_columns(raw, train, options.keep_case)
    matrix = features.encode(raw, columns) if columns else features.fill_matrix(raw, train)
    raw.features = []  # Frees the cells.
    names = [
        name
        for column in columns
        for name in [f"{column.name}={each}" for each in column.categories] or [column.name]
    ]
    return torch.from_numpy(matrix), columns, names


def _encode(raw: RawTable, trained: Preprocessing) -> Tensor:
    if trained.columns:
        return torch.from_numpy(features.encode(raw, trained.columns))
    assert isinstance(trained.inputs.mean, list)
    return torch.from_numpy(features.fill_matrix(raw, slice(0), trained.inputs.mean))


def _read(request: Request) -> RawTable:
    path, suffix, trained = request.path, suffix_of(request.path), request.trained
    is_parquet = suffix in (".parquet", ".parq", ".pq")
    file = None if is_parquet or suffix == ".npz" else TextFile(path, request.options.encoding)
    kind = "npz" if suffix == ".npz" else "table"
    # A file to predict on may lack the labels by which LIBSVM is recognized.
    expected = trained is not None and trained.kind == "libsvm" and suffix not in (".csv", ".tsv")
    if file and (
        expected or suffix in (".libsvm", ".svm", ".svmlight") or looks_like_libsvm(file.head())
    ):
        kind = "libsvm"
    if trained and trained.kind != kind:
        raise UsageError(
            f"The model was trained on {_FILES[trained.kind]} file, and {path} is not one."
        )
    if file:
        raw = (read_libsvm if kind == "libsvm" else read_delimited)(file, request)
        raw.guesses += file.guesses
    elif is_parquet:
        raw = read_parquet(request)
    else:
        raw = read_npz(request)
    features.settle_columns(raw, request)
    if request.labelled:
        labels.settle_labels(raw, request)
        features.settle_missing(raw, request.options.missing)
    return raw
