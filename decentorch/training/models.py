"""The trainer's models. Each is a plain torch module, so its state dict loads anywhere."""

import difflib
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import nn

from decentorch.data.preprocessing import InputFormat
from decentorch.errors import UsageError

DENSE_MODELS = ("logistic", "linear", "mlp")
# Tried in turn, for torchvision models that cannot take the images as they are.
_LARGER_SIZES = (32, 64, 96, 224)


def build_model(
    name: str, inputs: InputFormat, classes: int, hidden: Sequence[int], *, resizable: bool
) -> tuple[nn.Module, InputFormat]:
    """The model, and the input it takes, which for torchvision's has 3 channels."""
    if name in DENSE_MODELS:
        widths = [math.prod(inputs.shape), *(hidden if name == "mlp" else ()), classes]
        layers: list[nn.Module] = [nn.Flatten()]
        for fan_in, fan_out in itertools.pairwise(widths):
            layers += [nn.Linear(fan_in, fan_out), nn.ReLU()]
        return nn.Sequential(*layers[:-1]), inputs
    if len(inputs.shape) == 1:
        raise UsageError(f"A table needs one of the models {', '.join(DENSE_MODELS)}, not {name}.")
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
    import torchvision.models  # It takes seconds, and the other models do without.

    known = torchvision.models.list_models(module=torchvision.models)
    if name not in known:
        close = difflib.get_close_matches(name.lower(), [*DENSE_MODELS, "cnn", *known])
        raise UsageError(
            f"Unknown model {name!r}. Use logistic, linear, mlp, cnn or the name of a torchvision "
            f"classifier, such as {' or '.join(close or ['resnet18'])}."
        )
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
