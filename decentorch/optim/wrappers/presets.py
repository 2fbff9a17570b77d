"""The settings that measured best on each kind of link."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch.optim import Optimizer

from decentorch.errors import UsageError
from decentorch.mixing.compression.compressors import Rotating
from decentorch.optim.base import DecentralizedOptimizer
from decentorch.optim.wrappers.gossip import DSGD, DTGO
from decentorch.topology.names import TopologyLike

Link = Literal["fast", "slow"]
# A smaller fraction costs accuracy, and a larger one takes longer than a step to send at
# 100 Mbit/s. Sending in every second step halves the fixed cost of messages.
_SLICES = Rotating(1 / 3, every=2)
PRESETS: dict[Link, tuple[Callable[..., DecentralizedOptimizer], dict[str, Any]]] = {
    "fast": (DTGO, {"overlap": True, "wire": torch.bfloat16}),
    "slow": (DSGD, {"overlap": True, "wire": torch.int8, "compressor": _SLICES}),
}


def for_link(
    link: Link, optimizer: Optimizer, topology: TopologyLike = "one-peer-exp", **options: Any
) -> DecentralizedOptimizer:
    """Wrap `optimizer` for "fast" links, of about 1 Gbit/s or more, or for "slow" ones.

    "fast" is `DTGO` with overlap and bfloat16 on the wire. "slow" is `DSGD` with overlap, int8 on
    the wire and `Rotating(1 / 3, every=2)`. `options` go to the algorithm, and override these.

    Examples:
        >>> import torch, decentorch as dt
        >>> type(dt.for_link("slow", torch.optim.SGD([torch.zeros(3)]))).__name__
        'DSGD'
    """
    if isinstance(link, Optimizer):
        raise UsageError('The kind of link comes first, as in for_link("fast", optimizer).')
    if link not in tuple(PRESETS):
        raise UsageError(f"link must be 'fast' or 'slow', not {link!r}.")
    wrapper, preset = PRESETS[link]
    return wrapper(optimizer, topology, **preset | options)
