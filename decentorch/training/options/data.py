"""The flags that name the data and say how to read them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, get_args

import tyro

from decentorch._checks import check_count, check_number
from decentorch.data import DatasetName
from decentorch.errors import UsageError
from decentorch.training.options.flags import Omittable, check_optional_counts, flag

_DATASETS = ",".join(get_args(DatasetName))
_DATASET_CHOICES = tyro.conf.arg(metavar=f"{{{_DATASETS},FILE.py:FUNCTION}}")


def names_function(name: str | None) -> bool:
    """Return whether the value of --model or --dataset names a user's code."""
    return name is not None and (":" in name or name.endswith(".py"))


@dataclass(frozen=True)
class FileOptions:
    """For text files that do not tell for themselves."""

    encoding: Omittable[str] = flag(
        None, "Such as cp1251. Default: detect UTF-8, UTF-16 and UTF-32, else take Windows-1252."
    )
    decimal: Omittable[Literal["point", "comma"]] = flag(
        None, "The decimal mark. Default: the one that the numbers show."
    )


@dataclass(frozen=True)
class LayoutOptions:
    """How a table's file is laid out."""

    header: Omittable[bool] = flag(
        None,
        "Whether the first row names the columns. Default: it does, unless it looks like the rest.",
    )
    delimiter: Omittable[str] = flag(
        None, "The character between cells. Default: the one that lines the rows up."
    )


@dataclass(frozen=True)
class ColumnOptions:
    label: Omittable[str] = flag(
        None,
        "The column or array to predict: its name, or its position from 0, with -1 for the last. "
        "Default: the one called label, target, class or y.",
    )
    task: Omittable[Literal["classification", "regression", "text"]] = flag(
        None,
        "Default: text for --model transformer, regression if the labels have fractions, and else "
        "classification.",
    )
    ignore: tuple[str, ...] = flag((), "Columns to leave out.")
    categorical: tuple[str, ...] = flag(
        (), "Columns to encode one-hot, although they hold numbers or many different words."
    )
    missing: Literal["fill", "drop", "drop-unlabelled", "error"] = flag(
        "fill",
        "Fill a missing feature from the training part, drop its row, or stop. drop-unlabelled "
        "drops the rows without a label, and fills the others.",
    )
    keep_case: bool = flag(False, "Labels that differ only in letter case are different classes.")


@dataclass(frozen=True)
class TableOptions(LayoutOptions, ColumnOptions):
    """What to predict, and how to read a table."""


@dataclass(frozen=True)
class DataOptions:
    """What to train on."""

    data: Omittable[Path] = flag(
        None,
        "A table (CSV, TSV, Parquet, LIBSVM or npz), a text, a folder of images for each class, "
        "or the folder with the files of --dataset, which are otherwise downloaded.",
    )
    test_data: Omittable[Path] = flag(
        None,
        "A second file or folder of the same kind, to test on. Default: hold out a part of --data.",
    )
    dataset: Annotated[Omittable[str], _DATASET_CHOICES] = flag(
        None,
        "A known data set, or your function that returns a torch Dataset, or two for training and "
        "testing. Default: whatever --data holds, or else scikit-learn's digits.",
    )
    split: Literal["iid", "dirichlet", "label"] = flag(
        "iid", "How to deal the examples out. label sorts them by class first."
    )
    alpha: Omittable[float] = flag(
        None, "The concentration of the dirichlet split; smaller is more skewed. Default: 0.5."
    )
    image_size: Omittable[int] = flag(
        None, "Resize images to this square. Default: their own size, or 64 for an image folder."
    )
    workers: int = flag(0, "Processes that load batches for each rank; useful for image folders.")

    def check(self) -> None:
        if names_function(self.dataset):
            if self.data or self.test_data or self.image_size:
                raise UsageError(
                    "--data, --test-data and --image-size do not apply to your own --dataset. "
                    "Let its function read the files, and return a Dataset for each part."
                )
        elif self.dataset not in (None, *get_args(DatasetName)):
            raise UsageError(
                f"Unknown data set {self.dataset!r}. Choose from {_DATASETS.replace(',', ', ')}, "
                "name a function as FILE.py:FUNCTION, or give a file or a folder as --data."
            )
        if self.alpha is not None:
            check_number("--alpha", self.alpha, zero_allowed=False)
            if self.split != "dirichlet":
                raise UsageError("--alpha applies to --split dirichlet only. Add that, or drop it.")
        check_count("--workers", self.workers, least=0)
        check_optional_counts(self, "image_size")
