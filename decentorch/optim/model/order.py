"""The order in which an optimizer's parameters travel, which must be the same on all ranks.

The optimizer's own lists stay as they are, because its state dict goes by their order.
"""

import zlib
from contextlib import suppress
from itertools import chain
from weakref import WeakKeyDictionary

from torch import Tensor, nn
from torch.optim import Optimizer

from decentorch._torch import is_composite
from decentorch.comm import Communicator

ANOTHER_ORDER = (
    "The ranks' optimizers list the same parameters in different orders, so layers would be "
    "swapped. Call dt.auto(optimizer, model), or build the optimizer from model.named_parameters()."
)
# For an optimizer whose order is not that of its own lists: each parameter's place.
_places: WeakKeyDictionary[Optimizer, dict[Tensor, int]] = WeakKeyDictionary()


def groups_of(optimizer: Optimizer) -> list[list[Tensor]]:
    """Each group's parameters in that order, without frozen ones that are quantized."""
    groups = [
        [each for each in group["params"] if each.requires_grad or not is_composite(each)]
        for group in optimizer.param_groups
    ]
    if places := _places.get(optimizer):
        for group in groups:
            group.sort(key=lambda each: places.get(each, len(places)))
    return groups


def agree_on_order(
    optimizer: Optimizer, model: nn.Module | None, network: Communicator, may_sort: bool
) -> dict[str, str]:
    """Sort each group by the model's order, or else by the optimizer's `param_names`.

    Ranks of a process group whose lists agree keep them, and so the layout of their checkpoints.
    Every rank calls it. It returns what the ranks must then have in common, if it knows the names.
    """
    _places.pop(optimizer, None)
    if network.stacked or not (places := _known_places(optimizer, model)):
        return {}

    def description() -> dict[str, str]:
        listed = [[places.get(each) for each in group] for group in groups_of(optimizer)]
        return {"parameters' order": f"{zlib.crc32(repr(listed).encode()):08x}"}

    everyone = network.gather_texts(description(), "wrapping the optimizer")
    if may_sort and (network.is_open or any(each != everyone[0] for each in everyone)):
        _places[optimizer] = places
    return description()


def _known_places(optimizer: Optimizer, model: nn.Module | None) -> dict[Tensor, int]:
    groups, ordered = optimizer.param_groups, list[Tensor]()
    if model is not None:
        own = {each for group in groups_of(optimizer) for each in group}
        ordered = [each for each in model.parameters() if each in own]
    else:
        with suppress(KeyError, ValueError):
            pairs = (zip(each["params"], each["param_names"], strict=True) for each in groups)
            names = dict(chain.from_iterable(pairs))
            ordered = sorted(names, key=names.__getitem__)
    return {each: place for place, each in enumerate(ordered)}
