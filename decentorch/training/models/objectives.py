"""The loss and the metric (accuracy or R2) for classification, regression and text."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from decentorch.data.corpus import BYTES
from decentorch.data.examples import Data
from decentorch.errors import UsageError


class Classification:
    metric = "accuracy"

    def __init__(self, classes: int, squared: bool) -> None:
        self.outputs, self._squared = classes, squared
        self.usage: dict[str, Any] = {}
        self.meaning = f"a score for each of the {classes} classes"

    def score(self, predictions: Tensor, labels: Tensor) -> Tensor:
        predictions = predictions.reshape(len(labels), -1)  # A model may squeeze a batch of one.
        if self._squared:
            losses = (predictions - F.one_hot(labels, self.outputs)).square().mean(-1) / 2
        else:
            losses = F.cross_entropy(predictions, labels, reduction="none")
        return torch.stack([losses, (predictions.argmax(-1) == labels).float()])


class Regression:
    """Squared error on the standardized target, so that one lr suits targets in any unit."""

    metric, outputs = "r2", 1
    meaning = "one number for each example, because the labels are values and not classes"

    def __init__(self, data: Data, moments: tuple[float, float] | None = None) -> None:
        labels = data.train.labels
        self.mean, self.std = moments or (labels.mean().item(), labels.std().item())
        if not self.std > 0:
            raise UsageError(f"All the training targets in {data.name} are equal. Check --label.")
        self._test_variance = data.test.labels.var(correction=0).item() / self.std**2 or 1.0
        self.usage = {"output": {"mean": self.mean, "std": self.std}}

    def score(self, predictions: Tensor, labels: Tensor) -> Tensor:
        targets = ((labels - self.mean) / self.std).to(predictions.dtype)
        squares = (predictions.reshape(len(labels)) - targets).square()
        return torch.stack([squares / 2, 1 - squares.detach() / self._test_variance])


class NextByte:
    """Next-byte cross-entropy. A window's loss and accuracy are the means over its bytes."""

    metric, outputs = "accuracy", BYTES
    meaning = f"at each place, a score for each of the {BYTES} bytes that may follow"

    def __init__(self) -> None:
        self.usage: dict[str, Any] = {}

    def score(self, predictions: Tensor, labels: Tensor) -> Tensor:
        losses = F.cross_entropy(predictions.flatten(0, 1), labels.flatten(), reduction="none")
        hits = predictions.argmax(-1) == labels
        return torch.stack([losses.view_as(labels).mean(1), hits.float().mean(1)])


Objective = Classification | Regression | NextByte


def objective_for(model: str, data: Data, moments: tuple[float, float] | None = None) -> Objective:
    """Return the loss. `moments` replaces the mean and the deviation of a regression's targets."""
    if data.preprocessing.kind == "text":
        return NextByte()
    if data.classes:
        return Classification(len(data.classes), squared=model == "linear")
    if model == "logistic":
        raise UsageError("The logistic model is a classifier. For regression, use linear or mlp.")
    return Regression(data, moments)
