"""How a run turns files into its model's input, kept so that new input is treated alike.

`Preprocessing.to_json` gives plain dictionaries and lists, and `from_json` takes them back. A model
that needs images of another shape records that with `dataclasses.replace(preprocessing, inputs=)`.
"""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from decentorch.errors import UsageError
from decentorch.files.numbers import DecimalMark

# A "table" is a CSV, TSV or Parquet file. "tensors" and "tokens" come from a user's Dataset.
InputKind = Literal["table", "libsvm", "npz", "images", "text", "tensors", "tokens"]
# The version of the rules for parsing tables. A run keeps the edition that it began with, or its
# data would change on resuming. What each edition added:
# 1: Class names stay as typed: 007 is not 7. NA, or "none" beside "yes", may be a category.
# 2: Extra header rows, dashes as missing numbers, R's row numbers, names that begin with #, and
# spaces mixed with tabs as delimiters.
EDITION = 2


@dataclass(frozen=True)
class InputFormat:
    """Turns stored values into a model's input: (value - mean) / std, at `shape`.

    Images have one mean and std, and a table has them for each column.
    """

    shape: tuple[int, ...]
    mean: float | list[float]
    std: float | list[float]

    @classmethod
    def of_rows(cls, rows: Tensor) -> "InputFormat":
        std = rows.std(0).where(rows.amax(0) > rows.amin(0), 1)
        return cls(tuple(rows.shape[1:]), rows.mean(0).tolist(), std.tolist())

    @classmethod
    def of_images(cls, images: Tensor) -> "InputFormat":
        pixels = images.double()
        shape = tuple(pixels.shape[1:])
        # Rounded, so that hosts which sum in different orders still agree.
        return cls(shape, round(float(pixels.mean()), 2), round(float(pixels.std()), 2) or 1.0)

    def fingerprint(self) -> str:
        return str(self if len(self.shape) > 1 else self.shape)

    @cached_property
    def _by_column(self) -> Tensor:
        return torch.tensor([self.mean, self.std], dtype=torch.float64)

    def __call__(self, pixels: Tensor) -> Tensor:
        if isinstance(self.mean, list) or isinstance(self.std, list):
            mean, std = self._by_column.to(pixels.device)
            return ((pixels - mean) / std).to(torch.get_default_dtype())
        images = pixels.to(torch.get_default_dtype()).sub_(self.mean).div_(self.std)
        if images.shape[2:] != self.shape[1:]:
            images = F.interpolate(images, self.shape[1:], mode="bilinear", antialias=True)
        return images.expand(-1, *self.shape)


@dataclass(frozen=True)
class Column:
    """How one column is encoded: one-hot over `categories`, or as one number if there are none.

    `fill` replaces a missing number.
    """

    name: str
    categories: tuple[str, ...] = ()
    fill: float = 0.0


@dataclass(frozen=True)
class ImageFormat:
    """The size and mode that an image file is converted to. `white` is the largest pixel value."""

    height: int
    width: int
    mode: Literal["L", "RGB"] = "RGB"
    white: int = 255


@dataclass(frozen=True)
class Preprocessing:
    """Everything needed to turn raw input into model input, fitted on the training set only.

    Attributes:
        kind: What the run was trained on.
        inputs: The last step, from stored rows or images to the model's input.
        classes: The name of each output; none for regression.
        label: The column or array that was predicted.
        columns: A table's feature columns, in the model's order.
        positional: For a table without a header, the names given to all its columns.
        first_index: Whether a LIBSVM file counted its features from 0 or from 1.
        image: For images, how they are read.
        decimal: The decimal mark that a table's file had, if it showed one.
        edition: The `EDITION` of the rules by which the run reads tables.
    """

    kind: InputKind
    inputs: InputFormat
    classes: tuple[str, ...] = ()
    label: str | None = None
    columns: tuple[Column, ...] = ()
    positional: tuple[str, ...] = ()
    first_index: int = 1
    image: ImageFormat | None = None
    decimal: DecimalMark | None = None
    edition: int = 0

    def to_json(self) -> dict[str, Any]:
        return asdict(self, dict_factory=lambda items: {k: _listed(v) for k, v in items})

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Preprocessing":
        try:
            inputs, image = saved["inputs"], saved["image"]
            parts: dict[str, Any] = {
                "inputs": InputFormat(tuple(inputs["shape"]), inputs["mean"], inputs["std"]),
                "columns": tuple(Column(**_tupled(column)) for column in saved["columns"]),
                "image": image and ImageFormat(**image),
            }
            fields: dict[str, Any] = _tupled(saved) | parts | {"edition": edition_of(saved)}
            fields.pop("as_typed", None)
            return cls(**fields)
        except (KeyError, TypeError, AttributeError) as error:
            raise UsageError(
                f"The saved preprocessing is damaged or from a newer version ({error!r})."
            ) from error


def edition_of(saved: dict[str, Any]) -> int:
    """Return the edition of a checkpoint or saved `Preprocessing`. `as_typed` means edition 1."""
    return int(saved.get("edition", saved.get("as_typed", 0)))


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


def _tupled(saved: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(each) if isinstance(each, list) else each for key, each in saved.items()}
