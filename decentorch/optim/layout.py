"""Which of the optimizer's parameters travel: those that some rank trains."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim import Optimizer

from decentorch.comm import Communicator
from decentorch.optim.inner import parameters_of
from decentorch.optim.parameters import FlatParameters, by_kind, is_frozen, trained
from decentorch.topology.links import Mask

_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32}
_PIECE = 2**22


class Layout:
    """Follows the user's freezing and unfreezing.

    A parameter leaves the exchange only once, so a loop that toggles it does not keep restarting.

    Attributes:
        everyone: The optimizer's floating-point parameters, by dtype and device.
        flat: Those of them that travel.
    """

    def __init__(self, inner: Optimizer, communicator: Communicator) -> None:
        self._inner, self._communicator = inner, communicator
        self._started: set[Tensor] = set()
        self._have_left: set[Tensor] = set()
        self.everyone: list[Tensor] = []
        # Which parameters were frozen when `change` last found nothing to do.
        self._unchanged: list[bool] = []
        self._list_parameters()
        self.flat = FlatParameters(trained(self.everyone) or self.everyone, communicator)
        self._wanted = set(self.flat.parameters)

    def change(self) -> Literal["added", "unfrozen", "frozen"] | None:
        """How this rank's parameters differ from what the ranks last agreed on."""
        frozen = list(map(is_frozen, parameters_of(self._inner)))
        if frozen == self._unchanged:
            return None
        if len(frozen) != self._count:
            return "added"
        wanted, travelling = self._wish(), set(self.flat.parameters)
        if wanted - travelling:
            return "unfrozen"
        if wanted not in (self._wanted, travelling):
            return "frozen"
        self._unchanged = frozen
        return None

    def agree(self, communicator: Communicator, present: Mask) -> None:
        """Every rank calls it. A parameter that leaves takes the nodes' mean, and stays there."""
        self._list_parameters()
        wish, travelling = self._wish(), set(self.flat.parameters)
        own = [each in chosen for chosen in (wish, travelling) for each in self.everyone]
        flags = torch.tensor([own] * len(communicator.nodes), dtype=torch.int64, device="cpu")
        communicator.all_reduce(flags, "max")
        wanted = []
        for parameter, (stays, has_travelled) in zip(
            self.everyone, flags[0].view(2, -1).T.tolist(), strict=True
        ):
            if stays:
                wanted.append(parameter)
            elif has_travelled:
                rows = self._communicator.rows_of(parameter, "a parameter")
                _overwrite(parameter, communicator.mean(rows, present).expand_as(rows))
                self._have_left.add(parameter)
        self._wanted = wish
        self._use(wanted, aligned=True)

    def share_start(self, communicator: Communicator, broadcast: bool) -> None:
        """Frozen parameters are sent only if they differ, for they may be most of the model."""
        new = [each for each in self.everyone if each not in self._started]
        self._started.update(new)
        travelling = set(self.flat.parameters)
        unequal = differing([each for each in new if each not in travelling], communicator)
        if not broadcast and unequal:
            warnings.warn(
                f"{len(unequal)} frozen parameter(s) differ between the nodes, and will stay so. "
                "Load or seed them alike, or drop broadcast_init=False.",
                stacklevel=2,
            )
        for parameter in (
            [each for each in new if each in travelling] + unequal if broadcast else []
        ):
            rows = communicator.rows_of(parameter, "a parameter").clone()
            communicator.broadcast(rows)
            _overwrite(parameter, rows)

    def state_dict(self) -> dict[str, Any]:
        def places(chosen: set[Tensor]) -> list[int]:
            return [place for place, each in enumerate(self.everyone) if each in chosen]

        travelling = places(set(self.flat.parameters))
        return {"travel": travelling, "left": places(self._have_left), "aligned": self.flat.aligned}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        travelling = [self.everyone[place] for place in state["travel"]]
        self._use(travelling, state["aligned"])
        self._have_left = {self.everyone[place] for place in state["left"]}
        # Format 1's layout holds frozen parameters too, and lasts until the user changes those.
        self._wanted, self._unchanged = set(travelling) if state["aligned"] else self._wish(), []

    def _use(self, parameters: list[Tensor], aligned: bool) -> None:
        if set(parameters) != set(self.flat.parameters) or aligned != self.flat.aligned:
            frozen = (
                set() if aligned else set(parameters) - set(trained(self.everyone) or parameters)
            )
            self.flat = FlatParameters(parameters, self._communicator, self.flat, aligned, frozen)

    def _list_parameters(self) -> None:
        listed = parameters_of(self._inner)
        self._count, self._unchanged = len(listed), []
        real = (each for each in listed if each.is_floating_point() or each.is_complex())
        self.everyone = [each for group in by_kind(real) for each in group]

    def _wish(self) -> set[Tensor]:
        own, travelling = set(trained(self.everyone)), set(self.flat.parameters)
        return own | (travelling & self._have_left) if own else travelling


def differing(tensors: Sequence[Tensor], communicator: Communicator) -> list[Tensor]:
    """Those that are not the same on all nodes, by a checksum. Every rank calls it."""
    if not tensors or communicator.is_alone:
        return []
    sums = []
    for tensor in tensors:
        rows = communicator.rows_of(tensor, "a parameter").contiguous()
        bits = rows.view(_INTEGERS.get(rows.itemsize, torch.int64))
        pieces = [piece.sum(1, dtype=torch.int64) for piece in bits.split(_PIECE, dim=1)]
        sums.append(torch.stack(pieces).sum(0).cpu())
    extremes = torch.stack([*sums, *(~each for each in sums)], dim=1)
    communicator.all_reduce(extremes, "max")
    high, low = extremes[0].view(2, -1)
    return [each for each, differs in zip(tensors, (high != ~low).tolist(), strict=True) if differs]


def _overwrite(parameter: Tensor, rows: Tensor) -> None:
    parameter.detach().copy_(rows.reshape(parameter.shape))
