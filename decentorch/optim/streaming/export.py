"""The model's state dict with the shared model in it, for `decentorch pull`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from decentorch import _torch
from decentorch.optim.model.entries import PART
from decentorch.optim.model.parameters import is_writable
from decentorch.optim.model.sharding import is_sharded
from decentorch.optim.step.replica import TorchReplica
from decentorch.streams.model import Export

# Takes a tensor's name, and returns the bytes of its entries from a start to a stop.
Reader = Callable[[str, int, int], bytes]


def named_tensors(replica: TorchReplica) -> dict[str, Any]:
    """Return the model's state dict. Without a model, it has the optimizer's parameters."""
    if (model := replica.untrained.model) is None:
        groups = replica.inner.param_groups
        parameters = [each for group in groups for each in group["params"]]
        names = [each for group in groups for each in group.get("param_names", [])]
        return dict(zip(names or map(str, range(len(parameters))), parameters, strict=False))
    if type(model) is nn.ModuleList and len(model) == 1:  # Integrations wrap the model in a list.
        model = model[0]
    model = getattr(model, "_orig_mod", model)
    if isinstance(model, DistributedDataParallel):
        model = model.module
    state = model.state_dict(keep_vars=True)
    return {name.replace("_orig_mod.", ""): each for name, each in state.items()}


def export(tensors: dict[str, Any], trained: set[Tensor], read: Reader) -> Export:
    """Copy the trained parameters and the buffers now. Frozen parameters are read on demand."""
    plain = {name: each for name, each in tensors.items() if _is_plain(each)}
    # A tied parameter has several names, and travels once.
    first_names = {each: name for name, each in reversed(plain.items())}
    items = {each: item for item, each in enumerate(first_names)}
    copies = {
        name: b"".join(
            read(name, start, min(start + PART, each.numel()))
            for start in range(0, each.numel(), PART)
        )
        for each, name in first_names.items()
        if each in trained or not isinstance(each, nn.Parameter)
    }
    wires = [
        torch.promote_types(each.dtype, torch.float32) if each in trained else each.dtype
        for each in items
    ]
    names = list(first_names.values())

    def read_item(item: int, start: int, stop: int) -> bytes:
        if not start < stop <= plain[names[item]].numel():
            raise ValueError("entries outside the tensor")
        if names[item] not in copies:
            return read(names[item], start, stop)
        return copies[names[item]][start * wires[item].itemsize : stop * wires[item].itemsize]

    description = {
        "items": [[each.numel(), str(wire)] for each, wire in zip(items, wires, strict=True)],
        "tensors": [
            [name, items[each], str(each.dtype), each.shape, _strides(each, each in trained)]
            for name, each in plain.items()
        ],
        "left_out": sorted(tensors.keys() - plain.keys()),
    }
    return Export(description, read_item)


def _is_plain(value: Any) -> bool:
    if not isinstance(value, Tensor) or value.is_meta or value.is_quantized:
        return False
    return is_sharded(value) or (is_writable(value) and not _torch.is_composite(value))


def _strides(tensor: Tensor, is_trained: bool) -> tuple[int, ...]:
    """Return the strides of the exported entries.

    The shared model keeps a parameter's memory format, such as channels-last.
    """
    if is_trained and not is_sharded(tensor):
        return torch.empty_like(tensor, device="meta").stride()
    return torch.empty(tensor.shape, device="meta").stride()
