"""Labelled images or rows of a table, in the one form that the trainer reads."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.utils.data import Dataset

from decentorch.data.preprocessing import ImageFormat, InputFormat, Preprocessing


class Examples(Dataset, ABC):
    """A Dataset indexed by batch. Images are uint8, of shape (batch, channels, height, width)."""

    def __init__(self, labels: Tensor) -> None:
        self.labels = labels if labels.is_floating_point() else labels.long()

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        return self.images(indices), self.labels[indices]

    @abstractmethod
    def images(self, indices: Tensor) -> Tensor: ...


class InMemory(Examples):
    def __init__(self, images: Tensor, labels: Tensor) -> None:
        super().__init__(labels)
        self._images = images

    def images(self, indices: Tensor) -> Tensor:
        return self._images[indices]


class Rows(InMemory):
    """The rows of a table, in float64. `images` returns rows here."""


@dataclass(frozen=True)
class Data:
    """A training set and a test set, with their preprocessing.

    If `classes` is empty, the labels are regression targets. `guesses` are sentences that tell the
    user what was inferred about the data, starting with the label. `columns` names a table's
    features.
    """

    name: str
    train: Examples
    test: Examples
    classes: list[str]
    preprocessing: Preprocessing
    guesses: Sequence[str] = ()
    columns: list[str] = field(default_factory=list)

    def fingerprint(self) -> str:
        """Return the sizes, and an order-dependent checksum of the labels and any table rows."""
        digest = hashlib.sha256()
        for part in self.train, self.test:
            digest.update(part.labels.numpy().tobytes())
            if isinstance(part, Rows):
                digest.update(part.images(torch.arange(len(part))).numpy().data)
        counts = f"{len(self.train):,} + {len(self.test):,}"
        return f"{counts} examples (checksum {digest.hexdigest()[:12]})"


def from_images(
    name: str, train: Examples, test: Examples, classes: list[str], guesses: Sequence[str] = ()
) -> Data:
    spread = torch.linspace(0, len(train) - 1, min(len(train), 256)).long()
    sample = train.images(spread.clamp_max(len(train) - 1))
    channels, height, width = sample.shape[1:]
    # The pixels of scikit-learn's digits run from 0 to 16.
    form = ImageFormat(
        height, width, "L" if channels == 1 else "RGB", 16 if name == "digits" else 255
    )
    preprocessing = Preprocessing(
        "images", InputFormat.of_images(sample), tuple(classes), image=form
    )
    return Data(name, train, test, classes, preprocessing, guesses)


def hold_out(labels: Tensor) -> tuple[Tensor, Tensor]:
    """Return the training and test indices. Every fifth example of each class is for testing."""
    is_test = torch.zeros(len(labels), dtype=torch.bool)
    for label in labels.unique():
        is_test[(labels == label).nonzero()[4::5]] = True
    return (~is_test).nonzero()[:, 0], is_test.nonzero()[:, 0]
