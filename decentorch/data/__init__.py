"""Data sets, their readers, and the ways to split them over nodes."""

from typing import Literal

# Here, because `--help` must not import torch for them.
DatasetName = Literal["digits", "mnist", "fashion-mnist", "cifar10", "image-folder"]
