"""Data sets, their readers, and the ways to split them over nodes."""

from typing import Literal

# Defined here so that `--help` can list the names without importing torch.
DatasetName = Literal["digits", "mnist", "fashion-mnist", "cifar10", "image-folder"]
