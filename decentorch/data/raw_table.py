"""What the readers of tables return, before the labels have a meaning."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from decentorch.errors import UsageError
from decentorch.files.numbers import DecimalMark

# 8 GiB in float64.
MAX_DENSE_NUMBERS = 2**30


class RawTable(NamedTuple):
    features: np.ndarray
    columns: list[str]
    labels: list[str]
    # Each row's line, if the file has lines.
    lines: list[int] | None = None
    mark: DecimalMark = "point"
    # How many of the last rows the file itself sets aside for testing.
    test_rows: int = 0
    label: str | None = None


def check_dense_size(path: Path, rows: int, columns: int) -> None:
    if rows == 0 or columns == 0:
        raise UsageError(f"{path} has {rows} examples with {columns} features. It needs both.")
    if rows * columns > MAX_DENSE_NUMBERS:
        raise UsageError(
            f"{path} has {rows:,} examples with {columns:,} features. As a dense table that is "
            f"above the limit of {MAX_DENSE_NUMBERS:,} numbers. Select features or examples first."
        )
