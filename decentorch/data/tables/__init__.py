"""Reading a user's CSV, TSV, Parquet, LIBSVM or npz file into tensors."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from decentorch.data.preprocessing import EDITION
from decentorch.data.tables.options import Missing, ReadOptions, Task
from decentorch.files.numbers import DecimalMark
from decentorch.files.wording import Doubt


@dataclass(frozen=True, eq=False)
class Table:
    """Examples from a file, in its order.

    Attributes:
        features: Of shape (examples, d), in float64.
        targets: Each example's index in `classes`; for regression, its value in float64.
        classes: The labels, sorted; none for regression.
        columns: The features' names, such as "age" and "color=red"; none for LIBSVM and npz.
        test_rows: How many of the last examples the file sets aside for testing.
        guesses: Sentences that say what was guessed, the label first.
    """

    features: Tensor
    targets: Tensor
    classes: list[str]
    columns: list[str]
    test_rows: int
    guesses: Sequence[str] = ()


def read_table(
    path: str | os.PathLike[str],
    label: str | int | None = None,
    *,
    task: Task | None = None,
    ignore: Sequence[str | int] = (),
    encoding: str | None = None,
    decimal: DecimalMark | None = None,
    categorical: Sequence[str | int] = (),
    missing: Missing = "fill",
    keep_case: bool = False,
    header: bool | None = None,
    delimiter: str | None = None,
) -> Table:
    """Read a CSV, TSV, Parquet, LIBSVM or npz file. The text formats may be compressed.

    Columns of text are encoded one-hot. A guess that would lose or invent data if it were wrong,
    such as a filled gap, is also given as a warning.

    Args:
        path: The file.
        label: The column, or npz array, to predict. An integer is a column's position, counted as
            in Python. By default the one called label, target, class or y.
        task: By default, words and up to 20 different whole numbers are classes, and other
            numbers with a fraction call for regression.
        ignore: Columns to leave out, by name or position.
        encoding: By default it is detected, and Windows-1252 is the last resort.
        decimal: "point" or "comma", for a file whose numbers do not tell.
        categorical: Columns to encode one-hot, although they hold numbers or many different words.
        missing: "fill" a missing number with its column's mean, "drop" its row, or raise an
            "error". "drop-unlabelled" drops the rows without a label, and fills the others. The
            mean leaves out any test part that the file has.
        keep_case: Whether labels and categories that differ only in letter case stay apart.
        header: Whether the first row names the columns. By default it does unless it looks like
            the other rows.
        delimiter: The character between cells. By default the one that lines the rows up.
    """
    from decentorch.data.tables import table_files  # pandas is slow to import.

    options = ReadOptions(
        label, task, ignore, categorical, missing, keep_case, header, delimiter, encoding, decimal
    )
    raw, targets, classes = table_files.read_labelled(Path(path).expanduser(), options, EDITION)
    train = slice(len(targets) - raw.test_rows)
    features, _, names = table_files.fit_and_encode(raw, train, options)
    for guess in raw.guesses:
        if isinstance(guess, Doubt):
            warnings.warn(str(guess), stacklevel=2)
    return Table(features, targets, classes, names, raw.test_rows, raw.guesses)
