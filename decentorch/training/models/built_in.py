"""The trainer's models. Each is a plain torch module, so its state dict loads anywhere."""

import difflib
import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from decentorch.data.preprocessing import InputFormat, Preprocessing
from decentorch.errors import UsageError
from decentorch.training.options.config import ModelOptions
from decentorch.training.transformer import LAYERS, WIDTH, ByteTransformer

DENSE_MODELS = ("logistic", "linear", "mlp")
# Tried in turn, for torchvision models that cannot take the images as they are.
_LARGER_SIZES = (32, 64, 96, 224)


def model_input(stored: Tensor, preprocessing: Preprocessing) -> Tensor:
    """Return the model's input: int64 for bytes and tokens, and scaled floats for the rest."""
    is_integer = preprocessing.kind in ("text", "tokens")
    return stored.long() if is_integer else preprocessing.inputs(stored)


def build_model(
    flags: ModelOptions, inputs: InputFormat, classes: int, *, resizable: bool
) -> tuple[nn.Module, InputFormat]:
    """Return the model and its input format. torchvision's models get 3 channels."""
    name, hidden = flags.model, flags.hidden
    if name == "transformer":
        width, blocks = flags.width or WIDTH, flags.layers or LAYERS
        return ByteTransformer(width, blocks, context=inputs.shape[0]), inputs
    if name in DENSE_MODELS:
        widths = [math.prod(inputs.shape), *(hidden if name == "mlp" else ()), classes]
        layers: list[nn.Module] = [nn.Flatten()]
        for fan_in, fan_out in itertools.pairwise(widths):
            layers += [nn.Linear(fan_in, fan_out), nn.ReLU()]
        return nn.Sequential(*layers[:-1]), inputs
    if len(inputs.shape) != 3:
        what = "A table" if len(inputs.shape) == 1 else f"Input of shape {inputs.shape}"
        raise UsageError(
            f"{what} needs one of the models {', '.join(DENSE_MODELS)} or your own, as "
            f"FILE.py:FUNCTION, not {name}."
        )
    if name == "cnn":
        return _small_cnn(inputs.shape, classes), inputs
    return _torchvision_model(name, inputs, classes, resizable)


def _small_cnn(shape: tuple[int, ...], classes: int) -> nn.Module:
    channels, height, width = shape
    return nn.Sequential(
        nn.Conv2d(channels, 16, 3, padding=1),
        nn.ReLU(),
        nn.MaxPool2d(2, ceil_mode=True),
        nn.Conv2d(16, 32, 3, padding=1),
        nn.ReLU(),
        nn.MaxPool2d(2, ceil_mode=True),
        nn.Flatten(),
        nn.Linear(32 * math.ceil(height / 4) * math.ceil(width / 4), 128),
        nn.ReLU(),
        nn.Linear(128, classes),
    )


def _torchvision_model(
    name: str, inputs: InputFormat, classes: int, resizable: bool
) -> tuple[nn.Module, InputFormat]:
    import torchvision.models  # Slow to import, and the other models do not need it.

    known = torchvision.models.list_models(module=torchvision.models)
    if name not in known:
        close = difflib.get_close_matches(
            name.lower(), [*DENSE_MODELS, "cnn", "transformer", *known]
        )
        raise UsageError(
            f"Unknown model {name!r}. Use logistic, linear, mlp, cnn, transformer, your own as "
            "FILE.py:FUNCTION, or the name of a torchvision classifier, such as "
            f"{' or '.join(close or ['resnet18'])}."
        )
    if inputs.shape[0] not in (1, 3):
        raise UsageError(f"{name} takes images of 1 or 3 channels, not of shape {inputs.shape}.")
    # These two would return extra outputs while training.
    plain = {"aux_logits": False, "init_weights": True}
    options = plain if name in ("googlenet", "inception_v3") else {}
    model = torchvision.models.get_model(name, num_classes=classes, **options)

    own = inputs.shape[1:]
    larger = [(size, size) for size in _LARGER_SIZES if size > min(own)]
    sizes = [own] if not resizable else larger if min(own) < 32 else [own, *larger]
    for size in sizes:
        try:
            with torch.no_grad():
                model.eval()(torch.zeros(1, 3, *size))
        except (RuntimeError, AssertionError, ValueError):
            continue
        return model.train(), replace(inputs, shape=(3, *size))
    raise UsageError(f"{name} cannot take images of {own[0]}x{own[1]}. Try --image-size 224.")
