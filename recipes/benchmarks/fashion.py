"""Fashion-MNIST from a folder with its four .gz files."""

import gzip
from functools import cache
from pathlib import Path

import torch
from torch import Tensor


def check_folder(folder: Path | None) -> None:
    if folder and not (folder / "train-images-idx3-ubyte.gz").exists():
        raise SystemExit(f"{folder} has no train-images-idx3-ubyte.gz.")


@cache
def read(folder: Path, part: str) -> tuple[Tensor, Tensor]:
    files = (folder / f"{part}-{kind}-ubyte.gz" for kind in ("images-idx3", "labels-idx1"))
    images, labels = (bytearray(gzip.decompress(path.read_bytes())) for path in files)
    pixels = torch.frombuffer(images, dtype=torch.uint8, offset=16).view(-1, 784)
    return pixels, torch.frombuffer(labels, dtype=torch.uint8, offset=8).long()


def scaled(pixels: Tensor) -> Tensor:
    return pixels.float().sub_(73).div_(90)
