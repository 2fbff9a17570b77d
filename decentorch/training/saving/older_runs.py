"""Compatibility with runs of earlier releases, which keep their rules for reading input."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from decentorch.comm import Communicator
from decentorch.data.preprocessing import (
    EDITION,
    Column,
    ImageFormat,
    InputFormat,
    Preprocessing,
    edition_of,
)
from decentorch.errors import UsageError
from decentorch.training.saving.checkpoints import FOLDER


def edition_of_run(run: Path | None, network: Communicator) -> int:
    """Return the oldest edition in any rank's checkpoint, or `EDITION`. All ranks must call it."""
    edition = EDITION
    for file in run.glob(f"{FOLDER}/*/rank*.pt") if run else ():
        with suppress(Exception):  # Resuming reports a damaged file.
            edition = edition_of(torch.load(file, "cpu", weights_only=True, mmap=True))
            break
    everyone = network.gather_texts({"edition": str(edition)}, "looking for checkpoints")
    return min(int(each["edition"]) for each in everyone)


def preprocessing_of_older_run(run: Path, summary: dict[str, Any]) -> Preprocessing:
    saved, classes, flags = summary["input"], tuple(summary["classes"]), summary["flags"]
    inputs = InputFormat(tuple(saved["shape"]), saved["mean"], saved["std"])
    if len(inputs.shape) == 3:
        image = _image_format(summary["dataset"], flags["--image-size"], inputs.shape)
        return Preprocessing("images", inputs, classes, image=image)
    if "columns" in saved:
        columns = zip(saved["columns"], saved["mean"], strict=True)
        named = tuple(Column(name, fill=mean) for name, mean in columns)
        return Preprocessing("table", inputs, classes, flags["--label"], named)
    if summary["dataset"].lower().endswith(".npz"):
        return Preprocessing("npz", inputs, classes, flags["--label"])
    raise UsageError(
        f"{run} was made by an earlier version, which did not record whether its LIBSVM file "
        "counted the features from 0 or from 1. Train again, or load model.pt and scale the rows "
        'yourself by "input" in summary.json.'
    )


def _image_format(dataset: str, size: int | None, shape: tuple[int, ...]) -> ImageFormat:
    if dataset == "image-folder":
        return ImageFormat(size or 64, size or 64)
    if dataset == "cifar10":
        return ImageFormat(32, 32)
    if dataset == "digits":
        return ImageFormat(8, 8, "L", 16)
    height, width = (28, 28) if dataset in ("mnist", "fashion-mnist") else shape[1:]
    return ImageFormat(height, width, "L")
