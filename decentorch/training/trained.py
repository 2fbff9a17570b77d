"""Loading a finished run's model and preprocessing, to predict on new input."""

import json
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from decentorch._checks import check_count
from decentorch.data.loading import read_unlabelled
from decentorch.data.preprocessing import Preprocessing
from decentorch.data.tables.options import ReadOptions
from decentorch.errors import UsageError
from decentorch.training.models.built_in import build_model, model_input
from decentorch.training.models.own_model import rebuild_own_model
from decentorch.training.options.config import ModelOptions
from decentorch.training.options.data import names_function
from decentorch.training.saving.older_runs import preprocessing_of_older_run
from decentorch.training.saving.outputs import MODEL_FILE, SUMMARY_FILE
from decentorch.training.transformer import SAMPLE_BYTES, continuation
from decentorch.training.user_code import failure_reported

_BATCH = 256
_OTHER_SOURCES = {
    "table": "a table's path, a DataFrame, a dict or a list of dicts",
    "images": "the path of an image or a folder, a PIL image, or a list of images or their paths",
}


class TrainedModel:
    """A trained model with its preprocessing, as `load_run` returns it.

    The methods take a `source` of new input, in the units of the training data:

    - The path of a table, an image or a folder of images. Columns are matched by name. For a
      table's file, `options` are `header`, `delimiter`, `encoding` and `decimal`, as for
      `read_table`.
    - A pandas DataFrame, a dict of columns, a list of records, or one row as a dict or a Series.
    - A PIL image, or a list of such images or of their paths.
    - A tensor, an array or an `.npy` file, with one example in each row. Images have the shape
      (examples, channels, height, width).

    Attributes:
        model: The mean model, on the CPU and in eval mode. You may move it to another device.
        classes: The name of each output; none for regression and text.
        summary: The content of the run's `summary.json`.
    """

    def __init__(
        self, model: nn.Module, preprocessing: Preprocessing, summary: dict[str, Any]
    ) -> None:
        self.model, self.summary, self._preprocessing = model, summary, preprocessing
        self.classes = list(preprocessing.classes)
        self.is_text = preprocessing.kind == "text"

    def inputs(self, source: Any, **options: Any) -> Tensor:
        """Return the source as one batch for `model`, encoded and scaled as in training."""
        return torch.cat(list(self.read(source, **options)[1]))

    def predict(self, source: Any, **options: Any) -> list[str] | list[float]:
        """Return each example's class; or for regression its value, in the label's units."""
        return self.interpret(self.outputs(self.read(source, **options)[1]))

    def probabilities(self, source: Any, **options: Any) -> Tensor:
        """Return probabilities, with a row for each example and a column for each of `classes`."""
        self.require_probabilities()
        return self.outputs(self.read(source, **options)[1]).softmax(1)

    def generate(self, prompt: str = "", length: int = SAMPLE_BYTES, *, seed: int = 0) -> str:
        """Sample `length` bytes of text that continue `prompt`. The run must be on text."""
        if not self.is_text:
            raise UsageError("This run was not trained on text. Use predict.")
        check_count("length", length)
        check_count("seed", seed, least=0)
        (context,) = self._preprocessing.inputs.shape
        return continuation(self.model, prompt.encode(), context, length, seed)

    # The methods below are the steps of `predict`. `decentorch predict` calls them one by one.

    def read(self, source: Any, **options: Any) -> tuple[Sequence[str], Iterator[Tensor]]:
        """Return the images' paths, if the source has any, and batches for the model."""
        kind, source = self._preprocessing.kind, _expanded(source)
        items = [*map(_expanded, source)] if isinstance(source, list | tuple) else [source]
        if isinstance(source, Path):
            if source.suffix.lower() == ".npy":
                return [], self._batches_of(_read_npy(source))
            if kind in ("text", "tensors", "tokens"):
                raise UsageError(
                    f"This run cannot read {source}: it takes arrays of shape "
                    f"{self._stored_shape()}, as it did in training. Stack them into one "
                    "array, and save that as .npy."
                )
        elif kind == "images" and all(map(_is_image, items)):
            source = items
        elif kind != "table" or not all(map(_has_columns, items)):
            return [], self._batches_of(source)
        new = read_unlabelled(source, self._preprocessing, ReadOptions(**options))
        if not len(new):
            raise UsageError(f"{source} has no rows.")
        for guess in new.guesses:
            warnings.warn(guess, stacklevel=3)
        return new.names if self._preprocessing.image else [], new.batches(_BATCH)

    @torch.no_grad()
    def outputs(self, batches: Iterable[Tensor]) -> Tensor:
        if self.is_text:
            raise UsageError("This run was trained on text. Use generate.")
        device, rows = next(self.model.parameters()).device, []
        for batch in batches:
            with failure_reported("Running the model"):
                rows.append(self.model(batch.to(device)).reshape(len(batch), -1).cpu())
        outputs = torch.cat(rows)
        if len(broken := outputs.isnan().any(1).nonzero()):
            raise UsageError(
                f"The model gives NaN for example {int(broken[0]) + 1}. Check its values."
            )
        return outputs

    def interpret(self, outputs: Tensor) -> list[str] | list[float]:
        if self.classes:
            return [self.classes[index] for index in outputs.argmax(1).tolist()]
        scale = self.summary["output"]
        return (outputs[:, 0].double() * scale["std"] + scale["mean"]).tolist()

    def require_probabilities(self) -> None:
        if not self.classes or self.summary["flags"]["--model"] == "linear":
            raise UsageError(
                "Only a classifier that was trained with cross-entropy gives probabilities; "
                "regression, text and --model linear do not."
            )

    def _stored_shape(self) -> tuple[int, ...]:
        """Return the shape of one example, before it is resized for the model."""
        if form := self._preprocessing.image:
            return len(form.mode), form.height, form.width
        return tuple(self.summary.get("example_shape", self._preprocessing.inputs.shape))

    def _batches_of(self, array: Any) -> Iterator[Tensor]:
        try:
            stored = array.cpu() if isinstance(array, Tensor) else torch.tensor(np.asarray(array))
        except (TypeError, ValueError) as error:
            others = _OTHER_SOURCES.get(self._preprocessing.kind, "the path of a file")
            raise UsageError(
                f"This run cannot use the {type(array).__name__} that it was given. It takes an "
                f"array that holds only numbers, or {others}."
            ) from error
        form, shape = self._preprocessing.image, self._stored_shape()
        if form is not None and stored.ndim == 3 and shape[0] == 1:
            stored = stored[:, None]
        if self._preprocessing.kind == "npz" and stored.ndim > 2:
            stored = stored.flatten(1)
        if stored.shape[1:] != shape or not stored.numel():
            raise UsageError(
                f"The input has shape {tuple(stored.shape)}, but this run takes one or more "
                f"examples of shape {shape}, stacked along a first axis."
            )
        has_fractions = stored.is_floating_point() and bool(stored.frac().any())
        if has_fractions and self._preprocessing.kind in ("text", "tokens"):
            raise UsageError("The input has fractions, but this run takes whole numbers.")
        if has_fractions and form is not None and stored.max() <= 1:
            raise UsageError(
                f"The pixels are all at most 1, but this run takes them from 0 to {form.white}. "
                f"Multiply them by {form.white}."
            )
        return (model_input(part.clone(), self._preprocessing) for part in stored.split(_BATCH))


def load_run(folder: str | os.PathLike[str], *, model: str | None = None) -> TrainedModel:
    """Load the model that `decentorch train` saved in `folder`, with its preprocessing.

    If the run had its own `--model`, this runs that Python code. Load only runs that you trust.

    Args:
        folder: The run's folder, which holds `model.pt` and `summary.json`.
        model: FILE.py:FUNCTION or module:function, for an own model whose code has moved.
    """
    run = Path(folder).expanduser()
    run = run.parent if run.name == MODEL_FILE else run
    _check_finished(run)
    try:
        summary = json.loads((run / SUMMARY_FILE).read_text("utf-8"))
        flags = summary["flags"]
        sizes = tuple(flags["--hidden"]), flags.get("--width"), flags.get("--layers")
        options = ModelOptions(model or flags["--model"], *sizes)
        if "preprocessing" in summary:
            preprocessing = Preprocessing.from_json(summary["preprocessing"])
        else:
            preprocessing = preprocessing_of_older_run(run, summary)
    except UsageError:
        raise
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise UsageError(f"{run / SUMMARY_FILE} is damaged ({error!r}).") from error
    if model is not None and not names_function(model):
        raise UsageError(f"The model must be FILE.py:FUNCTION or module:function, not {model!r}.")
    # The initial weights are thrown away, so they must not use up the caller's random numbers.
    with torch.random.fork_rng(devices=[]):
        if names_function(options.model):
            module = rebuild_own_model(options.model, run, None if model else summary.get("code"))
        else:
            outputs = len(preprocessing.classes) or 1
            module = build_model(options, preprocessing.inputs, outputs, resizable=False)[0]
    _load_weights(module, run / MODEL_FILE, options.model)
    return TrainedModel(module.cpu().eval(), preprocessing, summary)


def _expanded(source: Any) -> Any:
    return Path(source).expanduser() if isinstance(source, str | os.PathLike) else source


# These two check attributes instead of types, because pandas and Pillow are slow to import.
def _is_image(source: Any) -> bool:
    return isinstance(source, Path) or hasattr(source, "getbands")


def _has_columns(source: Any) -> bool:
    return isinstance(source, Mapping) or hasattr(source, "iloc")


def _check_finished(run: Path) -> None:
    if (run / "checkpoints").is_dir() and not (run / MODEL_FILE).is_file():
        raise UsageError(
            f"The run in {run} has not finished. To resume it, repeat its command with --out {run}"
        )
    for name in MODEL_FILE, SUMMARY_FILE:
        if not (run / name).is_file():
            inner = sorted(run.glob(f"*/{MODEL_FILE}"))
            hint = f", such as {inner[-1].parent}" if inner else ""
            raise UsageError(f"There is no {run / name}. Name the folder of a finished run{hint}.")


def _load_weights(module: nn.Module, file: Path, name: str) -> None:
    try:
        state = torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:
        raise UsageError(f"{file} is damaged, or holds more than tensors.") from error
    try:
        module.load_state_dict(state)
    except (RuntimeError, TypeError) as error:
        cause = " ".join(str(error).split())[:300]
        raise UsageError(f"{file} does not fit the model {name}. {cause}") from error


def _read_npy(path: Path) -> np.ndarray:
    try:
        return np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        cause = getattr(error, "strerror", None) or "it is not an array of numbers"
        raise UsageError(f"Cannot read {path}: {cause}.") from error
