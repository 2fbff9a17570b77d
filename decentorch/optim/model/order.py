"""The order in which an optimizer's parameters are sent, which must be the same on all ranks.

The optimizer's own lists stay as they are, because its state dict depends on their order.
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
# Each parameter's position in the sending order, for optimizers whose `param_groups` are reordered.
_places: WeakKeyDictionary[Optimizer, dict[Tensor, int]] = WeakKeyDictionary()


def groups_of(optimizer: Optimizer) -> list[list[Tensor]]:
    """Return each group's parameters in sending order, except frozen quantized ones."""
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
    """Set the sending order from the model, or else from the optimizer's `param_names`.

    All ranks must call it. If the ranks of a process group already list the same order, they keep
    it, and with it their checkpoints' layout. Returns a checksum of the order for the ranks to
    compare, or an empty dict if neither a model nor names are available.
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
