"""The options that wrappers pass on to `DecentralizedOptimizer`, which has their defaults.

A wrapper declares the options that it accepts, as in `**options: Unpack[WireOptions]`.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypedDict, get_args

import torch

from decentorch.comm import Communicator
from decentorch.mixing.compression.compressors import Compressor


class BasicOptions(TypedDict, total=False):
    communicator: Communicator | None
    broadcast_init: bool
    max_grad_norm: float | None


class CompressorOptions(BasicOptions, total=False):
    """Adds `compressor`. An algorithm that supports none accepts it too, to raise a clear error."""

    compressor: Compressor | None


class WireOptions(CompressorOptions, total=False):
    wire: torch.dtype | None


class OverlapOptions(CompressorOptions, total=False):
    overlap: bool


class SurplusOptions(WireOptions, OverlapOptions): ...


class AnyPaceOptions(OverlapOptions, total=False):
    asynchronous: bool
    max_staleness: int


class GossipOptions(WireOptions, AnyPaceOptions): ...


def spelled_out(init: Callable[..., None], base: Callable[..., None]) -> Callable[..., None]:
    """Wrap `init` so that its signature lists each of its `**options`, with `base`'s defaults.

    Like an ordinary constructor, the result raises `TypeError` for any other keyword.
    """
    annotation = getattr(init, "__annotations__", {}).get("options")
    offered = next(iter(get_args(annotation)), None)
    if offered is None or getattr(offered, "__module__", None) != __name__:  # A user's subclass.
        return init
    own, shared = inspect.signature(init), inspect.signature(base).parameters.values()
    listed = [each for each in own.parameters.values() if each.name != "options"]
    listed += [each for each in shared if each.name in offered.__annotations__]
    signature = own.replace(parameters=listed)

    @wraps(init)
    def checked(*arguments: Any, **keywords: Any) -> None:
        for name in keywords.keys() - signature.parameters.keys():
            raise TypeError(f"{init.__qualname__}() got an unexpected keyword argument {name!r}")
        init(*arguments, **keywords)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked
