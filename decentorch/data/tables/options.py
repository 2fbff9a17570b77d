"""What a user can say about a table, where the file does not tell or a guess is wrong.

Error messages call each field by its flag, such as --keep-case, and `header` by --header and
--no-header. So a command that reads tables offers them all.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, get_args

from decentorch.errors import UsageError
from decentorch.files.numbers import DecimalMark

Task = Literal["classification", "regression"]
Missing = Literal["fill", "drop", "error"]


@dataclass(frozen=True)
class ReadOptions:
    label: str | int | None = None
    """The column or array to predict: its name, or its position from 0, with -1 for the last.
    Default: the one called label, target, class or y."""
    task: Task | None = None
    """Default: regression if the labels have fractions, else classification."""
    ignore: Sequence[str | int] = ()
    """Columns to leave out, by name or position."""
    categorical: Sequence[str | int] = ()
    """Columns to encode one-hot, although they hold numbers or many different words."""
    missing: Missing = "fill"
    """Fill a missing feature with the training part's mean, drop its row, or stop."""
    keep_case: bool = False
    """Labels that differ only in letter case are different classes."""
    header: bool | None = None
    """Whether the first row names the columns. Default: it does unless it looks like the rest."""
    delimiter: str | None = None
    """The character between cells. Default: the one that lines the rows up."""
    encoding: str | None = None
    """Such as cp1251. Default: detect UTF-8, UTF-16 and UTF-32, else take Windows-1252."""
    decimal: DecimalMark | None = None
    """The decimal mark. Default: the one that the numbers show."""

    def __post_init__(self) -> None:
        for name, kind in ("task", Task), ("decimal", DecimalMark), ("missing", Missing):
            if (value := getattr(self, name)) not in (None, *get_args(kind)):
                raise UsageError(f"{name} must be {' or '.join(get_args(kind))}, not {value!r}.")
        for name in "ignore", "categorical":
            if isinstance(value := getattr(self, name), str | int):
                object.__setattr__(self, name, (value,))
        if isinstance(self.label, bool) or not isinstance(self.label, str | Integral | None):
            raise UsageError(f"label must be a column's name or position, not {self.label!r}.")
        if self.delimiter in ("tab", r"\t"):  # A tab is hard to type in a shell.
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and not re.fullmatch(r"[\t !#-~]", self.delimiter):
            raise UsageError(
                f"delimiter must be one ASCII character, or tab, not {self.delimiter!r}."
            )
