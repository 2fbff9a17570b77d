"""The examples that a user's `--dataset FILE.py:FUNCTION` returns."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

from decentorch.data.examples import Data, Examples, hold_out
from decentorch.data.preprocessing import InputFormat, InputKind, Preprocessing
from decentorch.errors import UsageError
from decentorch.training.user_code import UserFunction, failure_reported

_EXPECTED = "a Dataset of (input, label) pairs, or two: one for training and one for testing"
_MOST_CLASSES = 2**16
_SPOT_CHECKS = 16


class _Items(Examples):
    """Wraps a user's Dataset. Inputs are fetched for each batch, so its augmentation applies."""

    def __init__(self, title: str, dataset: Any, places: Tensor, labels: Tensor) -> None:
        super().__init__(labels[places])
        self._title, self._dataset, self._places = title, dataset, places
        self.shape = _item(title, dataset, int(places[0]))[0].shape

    def images(self, indices: Tensor) -> Tensor:
        places = self._places[indices].tolist()
        inputs = [_item(self._title, self._dataset, place)[0] for place in places]
        for place, each in zip(places, inputs, strict=True):
            if each.shape != self.shape:
                raise UsageError(
                    f"{self._title}: item {place} has shape {tuple(each.shape)}, and the first has "
                    f"{tuple(self.shape)}. Resize or pad them to one shape."
                )
        return torch.stack(inputs)


def load_own_dataset(spec: str, task: str | None, *, takes_tokens: bool) -> Data:
    """Load the Dataset that `spec` names, unscaled. With `takes_tokens`, integers stay integers."""
    title = f"--dataset {spec}"
    parts = _parts(title, UserFunction("--dataset", spec)())
    labels = [_labels(title, part) for part in parts]
    classes = []
    if task == "classification" or (task is None and not labels[0].is_floating_point()):
        classes = _classes(title, parts[0], torch.cat(labels))
    labels = [each.long() if classes else each.double() for each in labels]
    what = f"{len(classes)} classes" if classes else "a number to predict"
    guesses = [f"The label is the second part of each item: {what}."]
    places = [torch.arange(len(each)) for each in labels]
    if len(parts) == 1:
        places = [*hold_out(labels[0] if classes else torch.zeros(len(labels[0])))]
        parts, labels = parts * 2, labels * 2
        if len(places[1]) == 0:
            raise UsageError(f"{title} has too few examples to hold out every fifth of a class.")
        guesses.append("Every fifth example is held out for testing.")
    train, test = (_Items(title, *each) for each in zip(parts, places, labels, strict=True))
    if train.shape != test.shape:
        raise UsageError(
            f"{title}: the training inputs have shape {tuple(train.shape)}, and the test inputs "
            f"{tuple(test.shape)}. Resize or pad them to one shape."
        )
    has_tokens = train.images(torch.tensor([0])).dtype in (torch.int32, torch.int64)
    kind: InputKind = "tokens" if has_tokens and takes_tokens else "tensors"
    preprocessing = Preprocessing(kind, InputFormat(tuple(train.shape), 0.0, 1.0), tuple(classes))
    return Data(spec, train, test, classes, preprocessing, guesses)


def _parts(title: str, returned: Any) -> list[Any]:
    def as_dataset(part: Any) -> Any:
        if not _is_pair(part) or not all(isinstance(each, Tensor | np.ndarray) for each in part):
            return part
        with failure_reported(f"{title}: making a TensorDataset of the inputs and the labels"):
            return TensorDataset(*map(torch.as_tensor, part))

    whole = as_dataset(returned)
    parts = [*map(as_dataset, whole)] if _is_pair(whole) else [whole]
    for part in parts:
        if isinstance(part, DataLoader):
            raise UsageError(f"{title} returns a DataLoader. Return its .dataset instead.")
        is_indexed = hasattr(part, "__len__") and hasattr(part, "__getitem__")
        if not is_indexed or isinstance(part, IterableDataset | dict | tuple | str):
            raise UsageError(
                f"{title} returns a {type(part).__name__}. It must return {_EXPECTED}. "
                "A Dataset needs __len__ and __getitem__."
            )
        if len(part) == 0:
            raise UsageError(f"{title} returns a Dataset without examples.")
    return parts


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _item(title: str, dataset: Any, index: int) -> tuple[Tensor, Tensor]:
    with failure_reported(f"{title}: reading item {index}"):
        item = dataset[index]
    if not _is_pair(item):
        raise UsageError(f"{title}: item {index} is not a pair. It must return {_EXPECTED}.")
    try:
        inputs, label = torch.as_tensor(item[0]), torch.as_tensor(np.asarray(item[1]))
    except (TypeError, ValueError, RuntimeError) as error:
        raise UsageError(
            f"{title}: item {index} is a {type(item[0]).__name__} and a {type(item[1]).__name__}, "
            "not a tensor and a number. Images need a transform such as ToTensor(), and classes "
            "need numbers from 0."
        ) from error
    if label.numel() != 1:
        raise UsageError(
            f"{title}: the label of item {index} has shape {tuple(label.shape)}. It must be one "
            "number: a class from 0, or a value to predict."
        )
    return inputs, label.reshape(())


def _labels(title: str, dataset: Any) -> Tensor:
    """Return all labels of a Dataset.

    They come from its own list, such as `targets`, if spot checks agree with that. This saves
    reading every input.
    """
    count, labels = len(dataset), _listed_labels(dataset)
    spread = np.linspace(0, count - 1, _SPOT_CHECKS).astype(int).tolist()
    checked = torch.stack([_item(title, dataset, index)[1] for index in spread])
    if labels is None or len(labels) != count or labels[spread].tolist() != checked.tolist():
        labels = torch.stack([_item(title, dataset, index)[1] for index in range(count)])
    if not (is_finite := labels.isfinite()).all():
        raise UsageError(f"{title}: the label of item {is_finite.int().argmin()} is not finite.")
    return labels.to(checked.dtype)


def _listed_labels(dataset: Any) -> Tensor | None:
    if type(dataset) is Subset:
        labels = _listed_labels(dataset.dataset)
        return None if labels is None else labels[torch.as_tensor(dataset.indices)]
    if type(dataset) is TensorDataset:
        return dataset.tensors[-1].flatten()
    if getattr(dataset, "target_transform", None) is not None:
        return None
    try:
        return torch.as_tensor(np.asarray(dataset.targets)).flatten()
    except (AttributeError, TypeError, ValueError):
        return None


def _classes(title: str, dataset: Any, labels: Tensor) -> list[str]:
    numbers = labels.double()
    least, most = numbers.min().item(), numbers.max().item()
    if least < 0 or not 0 < most < _MOST_CLASSES or numbers.frac().any():
        raise UsageError(
            f"{title}: the labels run from {least:g} to {most:g}, but classes must be whole "
            "numbers from 0, and at least two. For a value to predict, add --task regression."
        )
    while isinstance(dataset, Subset):
        dataset = dataset.dataset
    names = getattr(dataset, "classes", [])
    is_renumbered = getattr(dataset, "target_transform", None) is not None
    if is_renumbered or not isinstance(names, list | tuple | np.ndarray) or len(names) <= most:
        names = range(int(most) + 1)
    return [str(name) for name in names]
