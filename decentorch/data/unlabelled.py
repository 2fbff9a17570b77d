"""New rows or images to predict on, read as a run's training data were.

    new = read_unlabelled(Path("new.csv"), preprocessing)
    outputs = torch.cat([model(batch) for batch in new.batches(256)])

A table's columns are matched by name; the label and any other columns are ignored. Images are one
file, or all those in a folder at any depth. Input that does not fit raises `UsageError`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from decentorch.data.preprocessing import Preprocessing
from decentorch.data.tables.options import ReadOptions
from decentorch.errors import UsageError


@dataclass(frozen=True)
class Unlabelled:
    """`names` has each image's path, or each row's number from 1. `guesses` are for the user."""

    names: Sequence[str]
    guesses: Sequence[str]
    _read: Callable[[slice], Tensor]

    def __len__(self) -> int:
        return len(self.names)

    def batches(self, size: int) -> Iterator[Tensor]:
        """The model's input, scaled and in order. Images are read when their batch is due."""
        return (self._read(slice(start, start + size)) for start in range(0, len(self), size))


def read_unlabelled(
    source: Any, preprocessing: Preprocessing, options: ReadOptions | None = None
) -> Unlabelled:
    """`source` is a `Path`, a table in memory, or a list of image paths and PIL images.

    Of the `options`, only `header`, `delimiter`, `encoding` and `decimal` apply.
    """
    form, scale = preprocessing.image, preprocessing.inputs
    if isinstance(source, Path) and not source.exists():
        raise UsageError(f"Cannot read {source}: there is no such file or folder.")
    is_folder = isinstance(source, Path) and source.is_dir()
    if form is None:
        if is_folder:
            raise UsageError(f"{source} is a folder, but the model was trained on a file of rows.")
        from decentorch.data.tables.table_files import read_new_rows  # pandas is slow to import.

        rows, guesses = read_new_rows(source, preprocessing, options or ReadOptions())
        numbers = [str(number + 1) for number in range(len(rows))]
        return Unlabelled(numbers, guesses, lambda part: scale(rows[part]))

    from decentorch.data.images import files  # Pillow waits until it is needed.

    given = source if isinstance(source, list) else [source]
    paths, others = files.find_images(source) if is_folder else (given, [])
    if not paths:
        raise UsageError(" ".join([f"Found no image in {source}.", *files.skipped(others)]))

    def read(part: slice) -> Tensor:
        return scale(torch.stack([files.read_image(each, form) for each in paths[part]]))

    return Unlabelled([str(each) for each in paths], files.skipped(others), read)
