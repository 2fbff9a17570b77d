"""The trainer's way in: from what a user names to examples for training and testing.

`load_data` returns a `Data`. Its `guesses` are sentences for the user, the label first; nothing
here prints. Its `preprocessing` is what `unlabelled.read_unlabelled` needs to treat new input
alike. A separate `test` file or folder is read under that preprocessing, and then nothing is held
out from the training data.
"""

from dataclasses import replace
from pathlib import Path

from decentorch.data.examples import Data
from decentorch.data.images import datasets
from decentorch.data.images.datasets import DatasetName
from decentorch.data.tables.options import ReadOptions
from decentorch.errors import UsageError


def load_data(
    path: Path | None,
    options: ReadOptions | None = None,
    *,
    test: Path | None = None,
    dataset: DatasetName | None = None,
    image_size: int | None = None,
    as_typed: bool = True,
) -> Data:
    """Load the table in the file `path`, the images in the folder `path`, or a named data set."""
    options = options or ReadOptions()
    test = test and test.expanduser()
    if path is not None and path.expanduser().is_file():
        if dataset or image_size:
            raise UsageError(f"{path} is a file, so --dataset and --image-size do not apply.")
        from decentorch.data.tables.table_files import load_table  # pandas is slow to import.

        return replace(load_table(path.expanduser(), options, test, as_typed), name=str(path))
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
