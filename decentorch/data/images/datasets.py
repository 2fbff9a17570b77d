"""Finding a data set by name or in a folder, and downloading it if need be."""

import gzip
import math
import os
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor

from decentorch.data import DatasetName
from decentorch.data.examples import Data, InMemory, from_images, hold_out
from decentorch.errors import UsageError

_TORCHVISION_CLASSES = {"mnist": "MNIST", "fashion-mnist": "FashionMNIST", "cifar10": "CIFAR10"}
_CIFAR_FOLDER = "cifar-10-batches-py"
_FOLDER_IMAGE_SIZE = 64
_GZIP_MAGIC = b"\x1f\x8b"
_UNSIGNED_BYTES = b"\x00\x00\x08"


def load(
    name: DatasetName | None,
    folder: Path | None,
    image_size: int | None = None,
    test: Path | None = None,
) -> Data:
    """Load the named data set, or the one that `folder` holds, or else the digits."""
    data = _find(name, folder, image_size, test)
    if test is not None and data.name != "image-folder":
        raise UsageError(f"{data.name} has its own test part, so {test} does not apply.")
    if image_size is None:
        return data
    inputs = data.preprocessing.inputs
    resized = replace(inputs, shape=(inputs.shape[0], image_size, image_size))
    return replace(data, preprocessing=replace(data.preprocessing, inputs=resized))


def _find(
    name: DatasetName | None, folder: Path | None, image_size: int | None, test: Path | None
) -> Data:
    if folder is None:
        if name in (None, "digits"):
            return _digits()
        if name == "image-folder":
            raise UsageError("image-folder needs --data: a folder with a subfolder for each class.")
        assert name is not None
        folder = _download(name)
    elif name == "digits":
        raise UsageError("The digits come with scikit-learn and take no --data. Drop one of them.")
    folder = folder.expanduser()
    check_exists(folder)

    if name in (None, "mnist", "fashion-mnist") and (found := _find_idx(folder, name)):
        return _idx(found, name)
    if name in ("mnist", "fashion-mnist"):
        raise UsageError(
            f"Found no IDX files such as train-images-idx3-ubyte.gz in {folder}. "
            "Point --data at the folder that holds them, or drop --data to download them."
        )
    cifar_root = folder.resolve().parent if folder.resolve().name == _CIFAR_FOLDER else folder
    if name == "cifar10" or (name is None and (cifar_root / _CIFAR_FOLDER).is_dir()):
        return _cifar10(cifar_root)
    # Here and below, slow imports are deferred until they are needed.
    from decentorch.data.images.folders import read_image_folder

    return read_image_folder(folder, image_size or _FOLDER_IMAGE_SIZE, test)


def check_exists(folder: Path | None) -> None:
    if folder is not None and not folder.expanduser().is_dir():
        raise UsageError(f"--data must be a folder or a file, and {folder} is not one.")


def _digits() -> Data:
    from sklearn.datasets import load_digits

    digits = load_digits()
    images = torch.from_numpy(digits.images).to(torch.uint8)[:, None]
    labels = torch.from_numpy(digits.target)
    train, test = (InMemory(images[part], labels[part]) for part in hold_out(labels))
    return from_images("digits", train, test, [str(digit) for digit in range(10)])


def _find_idx(folder: Path, name: str | None) -> Path | None:
    kinds = [name] if name else ["mnist", "fashion-mnist"]
    places = [folder, folder / "raw", *(folder / _TORCHVISION_CLASSES[k] / "raw" for k in kinds)]
    found = [place for place in places if any(place.glob("*idx[13]-ubyte*"))]
    if len(found) > 1 and name is None:
        raise UsageError(f"{folder} holds more than one data set. Choose with --dataset.")
    return found[0] if found else None


def _idx(folder: Path, name: str | None) -> Data:
    train, test = _read_idx_pair(folder, "train"), _read_idx_pair(folder, "t10k")
    first = torch.tensor([0])
    if train.images(first).shape != test.images(first).shape:
        raise UsageError(f"The training and test images in {folder} differ in size.")
    classes = int(max(train.labels.max(), test.labels.max())) + 1
    return from_images(name or str(folder), train, test, [str(label) for label in range(classes)])


def _read_idx_pair(folder: Path, part: str) -> InMemory:
    """Read the images and labels of `part`, which is "train" or "t10k"."""
    images = _read_idx(folder, f"{part}-images-idx3-ubyte", dimensions=3)
    labels = _read_idx(folder, f"{part}-labels-idx1-ubyte", dimensions=1)
    if len(images) != len(labels):
        raise UsageError(
            f"{folder} has {len(images):,} {part} images but {len(labels):,} labels. "
            "The files must come from the same data set."
        )
    return InMemory(images[:, None], labels)


def _read_idx(folder: Path, stem: str, dimensions: int) -> Tensor:
    """Read an IDX file, gzipped or not. torchvision needs them unpacked and in its own layout."""
    # Some unpackers write "train-images.idx3-ubyte".
    names = stem, f"{stem}.gz", stem.replace("-idx", ".idx")
    path = next((folder / name for name in names if (folder / name).is_file()), None)
    if path is None:
        raise UsageError(f"{folder} has no {stem} or {stem}.gz. All four IDX files are needed.")
    try:
        content = path.read_bytes()
        # Detect gzip by content, because browsers often unpack a download and keep its name.
        if content.startswith(_GZIP_MAGIC):
            content = gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise UsageError(f"Cannot read {path}: {error}. Fetch the file again.") from error
    header = 4 + 4 * dimensions
    if content[:4] != _UNSIGNED_BYTES + bytes([dimensions]) or len(content) < header:
        raise UsageError(
            f"{path} is not an IDX file of bytes in {dimensions} dimension(s). Fetch it again."
        )
    shape = np.frombuffer(content, ">u4", dimensions, offset=4).tolist()
    if math.prod(shape) == 0:
        raise UsageError(f"{path} holds no data: its header gives the shape {tuple(shape)}.")
    if len(content) - header != math.prod(shape):
        raise UsageError(
            f"{path} is damaged: its header announces {math.prod(shape):,} bytes but "
            f"{len(content) - header:,} follow. Fetch the file again."
        )
    return torch.from_numpy(np.frombuffer(content, np.uint8, offset=header).reshape(shape).copy())


def _cifar10(root: Path) -> Data:
    from torchvision.datasets import CIFAR10

    try:
        # torchvision checks each file's checksum before it unpickles it.
        parts = [CIFAR10(root, train=train) for train in (True, False)]
    except RuntimeError as error:
        raise UsageError(
            f"{root / _CIFAR_FOLDER} is missing or damaged. Unpack cifar-10-python.tar.gz "
            "there, or drop --data to download it."
        ) from error
    train, test = (
        InMemory(
            torch.from_numpy(part.data).permute(0, 3, 1, 2).contiguous(), torch.tensor(part.targets)
        )
        for part in parts
    )
    return from_images("cifar10", train, test, parts[0].classes)


def _download(name: str) -> Path:
    import torchvision.datasets

    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "decentorch"
    try:
        cache.mkdir(parents=True, exist_ok=True)
        # The ranks of one host would overwrite each other's half-written files.
        with FileLock(cache / f"{name}.lock"):
            getattr(torchvision.datasets, _TORCHVISION_CLASSES[name])(cache, download=True)
    except (OSError, RuntimeError) as error:
        raise UsageError(
            f"Could not download {name} to {cache}: {' '.join(str(error).split())} "
            "Fetch the files another way and pass their folder as --data."
        ) from error
    return cache
