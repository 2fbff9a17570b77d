"""Images in one folder for each class."""

import itertools
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from decentorch.data.examples import Data, Examples, from_images, hold_out
from decentorch.data.images.pixels import (
    UnreadableImageError,
    find_images,
    is_visible,
    looks_readable,
    read_image,
    skipped,
)
from decentorch.data.preprocessing import ImageFormat
from decentorch.errors import UsageError
from decentorch.files.wording import listed

_TRAIN_WORDS = ("train", "training")
_TEST_WORDS = ("val", "valid", "validation", "eval", "test", "testing")
# Opening every file of a larger set would delay the start by minutes.
_CHECKED_FILES = 100_000


class ImageFiles(Examples):
    """Images that are read from disk on demand, a batch at a time.

    An unreadable image is replaced by a readable one. Dropping it would shift all later indices, so
    that the run could not be resumed once the file is repaired.
    """

    def __init__(self, samples: list[tuple[Path, int]], form: ImageFormat) -> None:
        super().__init__(torch.tensor([label for _, label in samples]))
        self._paths = [str(path) for path, _ in samples]
        self._form = form
        self._unreadable: set[int] = set()

    def __getitem__(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        pixels, read = zip(*map(self._read, indices.tolist()), strict=True)
        return torch.stack(pixels), self.labels[list(read)]

    def images(self, indices: Tensor) -> Tensor:
        return self[indices][0]

    def check(self) -> list[str]:
        """Find the files that fail `looks_readable`, and return a sentence about them, if any.

        Raises UsageError if most of the files are unreadable.
        """
        paths = [Path(path) for path in self._paths[:_CHECKED_FILES]]
        self._unreadable = {i for i, path in enumerate(paths) if not looks_readable(path)}
        if not self._unreadable:
            return []
        bad = [paths[index] for index in sorted(self._unreadable)]
        if len(bad) > len(paths) / 2 and (len(bad) > 5 or len(bad) == len(paths)):
            try:
                read_image(bad[0], self._form)
            except UnreadableImageError as error:
                raise UsageError(
                    f"{len(bad):,} of {len(paths):,} images are unreadable. {error}"
                ) from error
        return [f"Other images take the place of {len(bad):,} unreadable: {listed(map(str, bad))}."]

    def _read(self, index: int) -> tuple[Tensor, int]:
        if (pixels := self._try(index)) is not None:
            return pixels, index
        same_class = (self.labels == self.labels[index]).nonzero()[:, 0]
        in_turn = same_class.roll(-int((same_class <= index).sum())).tolist()
        for other in itertools.chain(in_turn, range(len(self))):
            if (pixels := self._try(other)) is not None:
                return pixels, other
        raise UsageError(f"Cannot read {self._paths[index]}, nor any image to take its place.")

    def _try(self, index: int) -> Tensor | None:
        if index in self._unreadable:
            return None
        try:
            return read_image(Path(self._paths[index]), self._form)
        except UnreadableImageError as error:
            if not Path(self._paths[index]).parent.is_dir():  # The disk is gone, not one image.
                raise
            self._unreadable.add(index)
            warnings.warn(f"{error} Another image takes its place.", stacklevel=1)
            return None


def read_image_folder(root: Path, size: int, test_folder: Path | None = None) -> Data:
    """Load the images in `root`, which has one folder for each class.

    The test set is `test_folder`; or root/val or root/test if there is a root/train; or else every
    fifth image of each class.
    """
    train_folder = _find_part(root, _TRAIN_WORDS)
    test_folder = test_folder or (_find_part(root, _TEST_WORDS) if train_folder else None)
    train_folder = train_folder or root
    classes = _class_names(train_folder)
    samples, others = _scan(train_folder, classes)
    if len(classes) < 2:
        raise UsageError(f"{train_folder} has one class folder only. Classification needs two.")
    guesses = [f"The label is the name of each folder in {train_folder}: {listed(classes)}."]
    if test_folder is None:
        kept, held = hold_out(torch.tensor([label for _, label in samples]))
        if len(held) == 0:
            raise UsageError(
                f"{root} has too few images to hold out a test set: a class needs at least 5. "
                "Add images, or make train/ and test/ folders."
            )
        samples, tested = ([samples[index] for index in part.tolist()] for part in (kept, held))
        guesses.append("Every fifth image of each class is held out for testing.")
    else:
        tested, more = _scan(test_folder, classes)
        others += more
        guesses.append(f"The test images are those in {test_folder}.")
    form = ImageFormat(size, size)
    train, test = ImageFiles(samples, form), ImageFiles(tested, form)
    guesses += [*skipped(others), *train.check(), *test.check()]
    return from_images("image-folder", train, test, classes, guesses)


def _find_part(root: Path, words: tuple[str, ...]) -> Path | None:
    """Return the subfolder named after the earliest of `words`, such as "train" or "seg_train"."""
    for word in words:
        for folder in sorted(_subfolders(root), key=lambda each: (len(each.name), each.name)):
            # A class may be called "train" too, but it holds images and not folders.
            if word in re.findall("[a-z]+", folder.name.lower()) and _subfolders(folder):
                return folder
    return None


def _subfolders(folder: Path) -> list[Path]:
    return [each for each in folder.iterdir() if each.is_dir() and is_visible(each.name)]


def _class_names(folder: Path) -> list[str]:
    if not (children := _subfolders(folder)):
        raise UsageError(
            f"Found no data set in {folder}. Expected MNIST-style IDX files, "
            "cifar-10-batches-py, or one folder of images for each class."
        )
    inner = {frozenset(each.name for each in _subfolders(child)) for child in children}
    if len(inner) == 1 and len(names := inner.pop()) > 1:
        raise UsageError(
            f"Every folder in {folder} has the same subfolders, such as {min(names)!r}, so it is "
            "unclear which level holds the classes. Use train/CLASS/ and test/CLASS/, or point "
            "--data at a folder of class folders."
        )
    return sorted(child.name for child in children)


def _scan(folder: Path, classes: Sequence[str]) -> tuple[list[tuple[Path, int]], list[Path]]:
    """Return the (image path, class index) pairs in `folder`, and the files that are not images."""
    samples, others = [], []
    for name in _class_names(folder):
        if name not in classes:
            raise UsageError(
                f"{folder} has the class {name!r}, which the training images lack. "
                "Use the same folder names in both."
            )
        found, rest = find_images(folder / name)
        if not found:
            cause = " ".join([*skipped(rest), "Every class folder needs an image."])
            raise UsageError(f"Found no image in {folder / name}. {cause}")
        label = classes.index(name)
        samples += [(path, label) for path in found]
        others += rest
    return samples, others
