"""The options for reading a table, which override what is inferred from the file.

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
Missing = Literal["fill", "drop", "drop-unlabelled", "error"]


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_table`, which describes them."""

    label: str | int | None = None
    task: Task | None = None
    ignore: Sequence[str | int] = ()
    categorical: Sequence[str | int] = ()
    missing: Missing = "fill"
    keep_case: bool = False
    header: bool | None = None
    delimiter: str | None = None
    encoding: str | None = None
    decimal: DecimalMark | None = None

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
