"""Loading what the data flags name: a table, images, a text, or a user's Dataset."""

import random
from dataclasses import asdict
from pathlib import Path
from typing import cast

import numpy as np
import torch

from decentorch.data import DatasetName
from decentorch.data.corpus import load_text
from decentorch.data.examples import Data
from decentorch.data.loading import load_data
from decentorch.data.tables.options import ReadOptions
from decentorch.errors import UsageError
from decentorch.files.text import suffix_of
from decentorch.training.examples.own_dataset import load_own_dataset
from decentorch.training.options.config import TrainConfig
from decentorch.training.options.data import names_function
from decentorch.training.transformer import CONTEXT

_TABLE_SUFFIXES = ".csv", ".tsv", ".parquet", ".npz", ".libsvm", ".svm"


def load(config: TrainConfig, edition: int) -> Data:
    flags = config.data
    if flags.dataset and names_function(flags.dataset):
        has_own_model = names_function(config.model)
        return load_own_dataset(flags.dataset, config.table.task, takes_tokens=has_own_model)
    if flags.data and config.is_text:
        if config.table.task is None and suffix_of(flags.data) in _TABLE_SUFFIXES:
            raise UsageError(
                f"The transformer is a language model, and {flags.data} looks like a table. Use "
                "--model mlp; or to read the file as text, add --task text."
            )
        context = config.context or CONTEXT
        return load_text(flags.data, context, flags.test_data, config.files.encoding)
    try:
        return load_data(
            flags.data,
            ReadOptions(**asdict(config.table), **asdict(config.files)),
            test=flags.test_data,
            dataset=cast(DatasetName | None, flags.dataset),
            image_size=flags.image_size,
            edition=edition,
        )
    except UsageError as error:
        if config.table.label or not _may_be_prose(flags.data):
            raise
        flag = "--task text" if names_function(config.model) else "--model transformer"
        raise UsageError(f"{error} If it is plain text and no table, add {flag}.") from error


def seed_everything(seed: int) -> None:
    """Seed torch, random and NumPy, because a user's code may draw from any of them."""
    torch.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed % 2**32)


def _may_be_prose(path: Path | None) -> bool:
    return path is not None and path.is_file() and suffix_of(path) in (".txt", ".md", ".text")
