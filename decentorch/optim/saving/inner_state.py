"""Encoding an optimizer's state and groups as JSON and raw tensors, so nothing is unpickled.

Numbers, strings and None are stored as they are. Any other value is a list led by a type tag.
"""

import math
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from decentorch.comm.open.handover import DTYPES
from decentorch.optim.model.inner import parameters_of
from decentorch.sockets.frames import MALFORMED

# No optimizer keeps more than this many float64 numbers for each parameter.
_MOST_STATE = 8
_MOST_DIMENSIONS = 64
# Keys of a parameter group that are specific to a machine, and so are never sent.
_OWN = {"params", "param_names", "fused", "foreach", "capturable", "differentiable"}
# torch keeps these on the host, unless the group is fused or capturable.
_COUNTERS = "step", "mu_product"
_PLAIN = bool, int, float, str, type(None)
_SEQUENCES = {"list": list, "tuple": tuple, "set": set, "Size": torch.Size}


def most_bytes(inner: Optimizer) -> int:
    return 16 * _MOST_STATE * sum(each.numel() + 1 for each in parameters_of(inner))


def describe(inner: Optimizer) -> tuple[dict[str, Any], list[Tensor]]:
    """Return a description with the keys "state" and "groups", and the tensors it refers to.

    The tensors are not copied, but sparse ones are made dense. An entry that holds an object
    of another kind, such as a function, is left out.
    """
    parameters = parameters_of(inner)
    positions = {each: index for index, each in enumerate(parameters)}
    tensors: dict[Tensor, int] = {}

    def encoded(value: Any, near: Tensor) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if type(value) in _PLAIN:
            return value
        if isinstance(value, Tensor):
            if value in positions:
                return ["parameter", positions[value]]
            index = tensors.setdefault(value, len(tensors))
            on_host = value.is_cpu and not near.is_cpu  # On the CPU, unlike its parameter.
            return ["tensor", index, str(value.dtype), [*value.shape], on_host]
        if isinstance(value, torch.dtype):
            return ["dtype", str(value)]
        if isinstance(value, dict):
            return ["dict", [[encoded(each, near) for each in pair] for pair in value.items()]]
        if isinstance(value, deque):
            return ["deque", [encoded(each, near) for each in value], value.maxlen]
        if type(value) in _SEQUENCES.values():
            return [type(value).__name__, [encoded(each, near) for each in value]]
        raise TypeError

    def entries(items: dict[Any, Any], near: Tensor) -> list[Any]:
        pairs = []
        for pair in items.items():
            count = len(tensors)
            with suppress(TypeError, RecursionError):
                pairs.append([encoded(each, near) for each in pair])
                continue
            while len(tensors) > count:
                tensors.popitem()
        return pairs

    state = []
    for key, value in inner.state.items():
        if key in positions and isinstance(value, dict):
            state.append([encoded(key, key), ["dict", entries(value, key)]])
        elif key in positions or not isinstance(key, Tensor):
            state += entries({key: value}, key if key in positions else parameters[0])
    groups = []
    for group in inner.param_groups:
        shared = {k: v for k, v in group.items() if isinstance(k, str) and k not in _OWN}
        groups.append(dict(entries(shared, (group["params"] or parameters)[0])))
    return {"state": state, "groups": groups}, [each.to_dense() for each in tensors]


def rebuild(
    inner: Optimizer,
    description: dict[str, Any],
    with_state: bool = True,
    keep: Collection[str] = (),
) -> list[Tensor | None]:
    """Rebuild a peer's optimizer state in `inner` from its `description`, with zeroed tensors.

    A group's entries stay if they are in `keep`, or if the peer's group lacks them.

    Returns:
        The tensors to fill, in the order of `describe`, with None for those that were left out.

    Raises:
        ValueError: The description is malformed or too large. Nothing has changed then.
    """
    try:
        (trial := _Reader(inner, allocates=False)).read(description, True, ())
        if sorted(trial.tensors) != [*range(len(trial.tensors))]:
            raise ValueError("a tensor is missing")
    except (*MALFORMED, AttributeError, RuntimeError) as error:
        raise ValueError(f"The optimizer's state cannot be rebuilt: {error!r}.") from error
    if with_state:
        inner.state.clear()  # First, so that the old and the new never take memory together.
    else:  # A group's step count without the moments would switch off Adam's bias correction.
        keep = [*keep, *_COUNTERS]
    reader = _Reader(inner, allocates=True)
    state, groups = reader.read(description, with_state, keep)
    inner.state.update(state)
    for group, entries in zip(inner.param_groups, groups, strict=True):
        group.update(entries)
    return [reader.tensors.get(index) for index in range(len(trial.tensors))]


class _Reader:
    """Decodes a description. Without `allocates` it only validates, and each tensor is a scalar."""

    def __init__(self, inner: Optimizer, allocates: bool) -> None:
        self._groups, self._parameters = inner.param_groups, parameters_of(inner)
        self._allocates, self._bytes_left = allocates, most_bytes(inner)
        self._counting_on_device = {
            each
            for group in self._groups
            if group.get("fused") or group.get("capturable")
            for each in group["params"]
        }
        self._layouts: dict[int, tuple[torch.dtype, list[int]]] = {}
        self.tensors: dict[int, Tensor] = {}

    def read(
        self, description: dict[str, Any], with_state: bool, keep: Collection[str]
    ) -> tuple[dict[Any, Any], list[dict[str, Any]]]:
        state = self._value(["dict", description["state"] if with_state else []])
        groups = []
        for own, theirs in zip(self._groups, description["groups"], strict=True):
            if not _OWN.isdisjoint(theirs):
                raise ValueError("an entry that belongs to the machine")
            near = own["params"][0] if own["params"] else None
            wanted = ((name, code) for name, code in theirs.items() if name not in keep)
            groups.append({name: self._setting(code, own.get(name), near) for name, code in wanted})
        return state, groups

    def _setting(self, theirs: Any, own: Any, near: Tensor | None) -> Any:
        """Decode a group's setting. A tensor lr stays a tensor on its device, for the kernels."""
        if not isinstance(own, Tensor):
            return self._value(theirs, near)
        if isinstance(theirs, float) and own.is_floating_point() and own.numel() == 1:
            return torch.full_like(own, theirs)
        return self._value(theirs, own)

    def _value(self, code: Any, near: Tensor | None = None, name: Any = None) -> Any:
        """Decode the value stored under the key `name`, with its tensors on `near`'s device."""
        match code:
            case ["tensor", int(index), str(dtype), [*shape], bool(on_host)]:
                near = self._parameters[0] if near is None else near
                if isinstance(name, str) and name in _COUNTERS and not shape:
                    on_host = near not in self._counting_on_device
                return self._tensor(index, DTYPES[dtype], shape, near, on_host)
            case ["parameter", int(index)] if index >= 0:
                return self._parameters[index]
            case ["dtype", str(dtype)]:
                return DTYPES[dtype]
            case ["dict", [*pairs]]:
                items = ((self._value(key, near), value) for key, value in pairs)
                return {
                    key: self._value(value, key if isinstance(key, Tensor) else near, key)
                    for key, value in items
                }
            case ["deque", [*members], length]:
                return deque((self._value(each, near) for each in members), length)
            case [str(kind), [*members]]:
                return _SEQUENCES[kind]([self._value(each, near) for each in members])
        if type(code) not in _PLAIN:
            raise ValueError("a value of an unknown kind")
        return code

    def _tensor(
        self, index: int, dtype: torch.dtype, shape: list[int], near: Tensor, on_host: bool
    ) -> Tensor:
        if self._layouts.setdefault(index, (dtype, shape)) != (dtype, shape):
            raise ValueError("two layouts for one tensor")
        if index in self.tensors:
            return self.tensors[index]
        if len(shape) > _MOST_DIMENSIONS or not all(type(n) is int and n >= 0 for n in shape):
            raise ValueError("not a shape")
        # A size of 0 counts as 1, or the others could be large enough to overflow torch's strides.
        self._bytes_left -= dtype.itemsize * math.prod(filter(None, shape))
        if self._bytes_left < 0:
            raise ValueError("more state than the model allows for")
        if not self._allocates:
            tensor = torch.zeros((), dtype=dtype, device="cpu")
        elif shape == [*near.shape] and not on_host:  # In the parameter's memory order.
            tensor = torch.zeros_like(near, dtype=dtype)
        else:
            tensor = torch.zeros(shape, dtype=dtype, device="cpu" if on_host else near.device)
        return self.tensors.setdefault(index, tensor)
