"""Loading the data that a user names, for training and testing or for prediction.

`load_data` returns a `Data`. Nothing here prints: messages for the user go into its `guesses`,
starting with the label. Pass its `preprocessing` to `read_unlabelled` to encode new input in the
same way. A separate `test` file or folder is read with that preprocessing too, and then nothing is
held out from the training data.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from decentorch.data import DatasetName
from decentorch.data.examples import Data
from decentorch.data.images import datasets
from decentorch.data.preprocessing import EDITION, Preprocessing
from decentorch.data.tables.options import ReadOptions
from decentorch.errors import UsageError


def load_data(
    path: Path | None,
    options: ReadOptions | None = None,
    *,
    test: Path | None = None,
    dataset: DatasetName | None = None,
    image_size: int | None = None,
    edition: int = EDITION,
) -> Data:
    """Load the table in the file `path`, the images in the folder `path`, or a named data set."""
    options = options or ReadOptions()
    test = test and test.expanduser()
    if path is not None and path.expanduser().is_file():
        if dataset or image_size:
            raise UsageError(f"{path} is a file, so --dataset and --image-size do not apply.")
        from decentorch.data.tables.table_files import load_table  # pandas is slow to import.

        return replace(load_table(path.expanduser(), options, test, edition), name=str(path))
    # The encoding and the decimal mark may be meant for a graph's file.
    for name, value in vars(replace(options, encoding=None, decimal=None)).items():
        if value not in (getattr(ReadOptions, name), []):
            datasets.check_exists(path)
            raise UsageError(
                "--label, --task, --ignore and the other options for tables apply only where "
                "--data is a file."
            )
    if test is not None and not test.is_dir():
        raise UsageError(f"The test images must be in a folder, and {test} is not one.")
    return datasets.load(dataset, path, image_size, test)


@dataclass(frozen=True)
class Unlabelled:
    """Input to predict on, without labels.

    `names` has each image's path, or each row's number from 1. `guesses` are messages for the user.
    """

    names: Sequence[str]
    guesses: Sequence[str]
    _read: Callable[[slice], Tensor]

    def __len__(self) -> int:
        return len(self.names)

    def batches(self, size: int) -> Iterator[Tensor]:
        """Yield scaled batches for the model, in order. Images are read on demand."""
        return (self._read(slice(start, start + size)) for start in range(0, len(self), size))


def read_unlabelled(
    source: Any, preprocessing: Preprocessing, options: ReadOptions | None = None
) -> Unlabelled:
    """Read new input, and encode it with a run's `preprocessing`.

    `source` is a `Path`, a table in memory, or a list of image paths and PIL images. A table's
    columns are matched by name; the label and any other columns are ignored. A folder's images are
    found at any depth. Of the `options`, only `header`, `delimiter`, `encoding` and `decimal`
    apply.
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

    # Deferred, so that Pillow is imported only for images.
    from decentorch.data.images.pixels import find_images, read_image, skipped

    given = source if isinstance(source, list) else [source]
    paths, others = find_images(source) if is_folder else (given, [])
    if not paths:
        raise UsageError(" ".join([f"Found no image in {source}.", *skipped(others)]))

    def read(part: slice) -> Tensor:
        return scale(torch.stack([read_image(each, form) for each in paths[part]]))

    return Unlabelled([str(each) for each in paths], skipped(others), read)
