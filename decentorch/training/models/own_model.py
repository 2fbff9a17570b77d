"""Building and validating the module that a user's `--model FILE.py:FUNCTION` returns."""

import hashlib
import warnings
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor, nn

from decentorch.errors import UsageError
from decentorch.training.models.objectives import Classification, NextByte, Objective
from decentorch.training.saving.outputs import SOURCE_FILE
from decentorch.training.user_code import UserFunction, failure_reported


def build_own_model(function: UserFunction) -> nn.Module:
    model = function()
    if not isinstance(model, nn.Module):
        raise UsageError(
            f"{function.title} returns a {type(model).__name__}, not a torch.nn.Module."
        )
    return model


def whereabouts(function: UserFunction) -> dict[str, str | None]:
    """Return the paths that `rebuild_own_model` needs to find the code from any folder."""
    return {"file": str(function.file) if function.file else None, "folder": str(function.folder)}


def rebuild_own_model(spec: str, run: Path, code: dict[str, str] | None) -> nn.Module:
    """Build the model from its original file, or from the run's copy if that changed or is gone."""
    folder, copy = Path(code["folder"]) if code else None, None
    if code and code["file"]:
        file, saved = Path(code["file"]), run / SOURCE_FILE
        if saved.is_file() and _content(file) != _content(saved):
            copy = saved
        spec = f"{file}:{spec.rpartition(':')[2]}"
    try:
        return build_own_model(UserFunction("--model", spec, folder, copy))
    except UsageError as error:
        if code is None:
            raise
        raise UsageError(f"{error} If the code has moved, name it with --model.") from error


def _content(file: Path) -> bytes | None:
    with suppress(OSError):
        return file.read_bytes()
    return None


def layout_of(model: nn.Module) -> str:
    """Return the parameter count and a checksum of the state dict's names and shapes.

    It differs if the code has changed so that a checkpoint no longer fits.
    """
    shapes = [(name, *tensor.shape) for name, tensor in model.state_dict().items()]
    size = sum(parameter.numel() for parameter in model.parameters())
    return (
        f"of {size:,} parameters (checksum {hashlib.sha256(repr(shapes).encode()).hexdigest()[:8]})"
    )


@torch.no_grad()
def try_model(title: str, model: nn.Module, batch: Tensor, objective: Objective) -> None:
    """Run the model on `batch`, and raise UsageError if it cannot be trained on this objective.

    This initializes lazy layers and leaves the model in training mode. Buffers are restored.
    """
    is_text = isinstance(objective, NextByte)
    expected = (*batch.shape[: 1 + is_text], objective.outputs)
    wanted = f"return one tensor of shape {expected}: {objective.meaning}."
    given = f"a batch of shape {tuple(batch.shape)} and type {batch.dtype}"

    def run(inputs: Tensor, *, training: bool = False) -> Tensor:
        with failure_reported(f"{title}: running {given}", f"It must take that, and {wanted}"):
            result = model.train(training)(inputs.clone())
        if not isinstance(result, Tensor):
            raise UsageError(
                f"{title} returns a {type(result).__name__} from forward. It must {wanted}"
            )
        if expected not in (result.shape, (*result.shape, 1)):
            raise UsageError(
                f"{title} returns shape {tuple(result.shape)} for {given}. It must {wanted}"
            )
        return result

    scores = run(batch)
    if is_text and torch.equal(scores, run(batch)):
        half = batch.shape[1] // 2
        changed = torch.cat([batch[:, :half], (batch[:, half:] + 1) % objective.outputs], dim=1)
        if not torch.allclose(scores[:, :half], run(changed)[:, :half], rtol=1e-4, atol=1e-5):
            raise UsageError(
                f"{title} looks ahead: its scores at one place change with the bytes after it, so "
                "it could read its answers. Give it a causal mask."
            )
    is_distribution = scores.min() >= 0 and (scores.sum(-1) - 1).abs().max() < 1e-5
    if is_distribution and isinstance(objective, Classification | NextByte):
        warnings.warn(
            f"{title} seems to end in a softmax. The loss applies its own, so remove that one.",
            stacklevel=2,
        )
    before = [(buffer, buffer.clone()) for buffer in model.buffers()]
    run(batch, training=True)
    for buffer, value in before:
        buffer.copy_(value)
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise UsageError(f"{title} has no parameters to train.")
    for name, value in model.state_dict().items():
        if not isinstance(value, Tensor) or nn.parameter.is_lazy(value):
            raise UsageError(
                f"{title} has {name!r} in its state dict, which is not a sized tensor."
            )
