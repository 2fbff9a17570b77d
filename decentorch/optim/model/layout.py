"""Choosing which of the optimizer's parameters are exchanged: those that any rank trains."""

import warnings
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim import Optimizer

from decentorch._torch import local
from decentorch.comm import Communicator, Stats
from decentorch.comm.base import mean_bytes
from decentorch.errors import MismatchError
from decentorch.optim.model.comparing import are_unequal, checksums, copy_from_node_0, differing
from decentorch.optim.model.inner import parameters_of
from decentorch.optim.model.order import ANOTHER_ORDER
from decentorch.optim.model.parameters import FlatParameters, by_kind, reshard, trained
from decentorch.topology.links import Mask


class Layout:
    """The set of exchanged parameters, which follows the user's freezing and unfreezing.

    Changing it is a collective, so a change may be triggered only by what all ranks observe.

    Args:
        holds_frozen: Give frozen parameters a slot too.

    Attributes:
        everyone: The optimizer's floating-point parameters, by dtype and device.
        flat: Those of them that are exchanged.
    """

    def __init__(
        self, inner: Optimizer, communicator: Communicator, holds_frozen: bool, stats: Stats
    ) -> None:
        self._stats = stats
        self._inner, self._communicator, self._holds_frozen = inner, communicator, holds_frozen
        self._started: set[Tensor] = set()
        # Parameters that stay in the exchange even when frozen: those that were removed once before
        # (the loop may be toggling them), and those that only some ranks have frozen.
        self._staying: set[Tensor] = set()
        self.everyone: list[Tensor] = []
        # The parameters' flags when `change` last found nothing to do.
        self._unchanged: list[tuple[bool, bool]] = []
        self._list_parameters()
        self._required = self._requiring_gradients()
        first = self.everyone if holds_frozen else trained(self.everyone) or self.everyone
        self.flat = FlatParameters(first, communicator)

    def change(self) -> Literal["added", "unfrozen", "frozen"] | None:
        """Return how this rank's parameters have changed since the ranks last agreed, or None."""
        flags = [(each.requires_grad, each.grad is None) for each in parameters_of(self._inner)]
        if flags == self._unchanged:
            return None
        if len(flags) != self._count:
            return "added"
        travelling, required = set(self.flat.parameters), self._requiring_gradients()
        if self._wish() - travelling:
            return "unfrozen"
        # Use only `requires_grad` here, because a leftover `grad` may exist on some ranks only.
        if required and not self._holds_frozen and self._required - required - self._staying:
            return "frozen"
        self._unchanged, self._required = flags, required or self._required
        return None

    def agree(self, communicator: Communicator, present: Mask) -> None:
        """Agree on the parameters to exchange, by an all-reduce. All ranks must call it.

        A parameter that leaves the exchange is set to the nodes' mean first.
        """
        self._list_parameters()
        wish, travelling, required = (
            self._wish(),
            set(self.flat.parameters),
            self._requiring_gradients(),
        )
        own = [
            [p in wish, p in travelling, p in required, p not in required] for p in self.everyone
        ]
        flags = torch.tensor([own] * len(communicator.nodes), dtype=torch.int64, device="cpu")
        communicator.all_reduce(flags.flatten(1), "max")
        wanted = []
        for parameter, votes in zip(self.everyone, flags[0].tolist(), strict=True):
            is_wanted, has_travelled, some_train, some_do_not = votes
            if is_wanted:
                wanted.append(parameter)
            elif has_travelled:
                rows = self._communicator.rows_of(local(parameter), "a parameter")
                _overwrite(parameter, communicator.mean(rows, present).expand_as(rows))
                self._stats.other_bytes += mean_bytes(rows, communicator.size)
            if (some_train and some_do_not) or (has_travelled and not is_wanted):
                self._staying.add(parameter)
        self._required = required
        self._use(wanted, aligned=True)

    def add_trained_parameters(self) -> None:
        """Add new and unfrozen parameters without a collective. All ranks must already agree."""
        self._list_parameters()
        wanted, self._required = (
            self._wish() | set(self.flat.parameters),
            self._requiring_gradients(),
        )
        self._use([each for each in self.everyone if each in wanted], aligned=True)

    def share_start(self, communicator: Communicator, broadcast: bool) -> None:
        """Broadcast new parameters from node 0, or else warn if frozen ones differ.

        All ranks must call it. Only parameters that differ are sent, so a model that all ranks
        have loaded costs just its checksums.
        """
        new = [each for each in self.everyone if each not in self._started]
        self._started.update(new)
        travelling = set(self.flat.parameters)
        unequal = differing([p for p in new if broadcast or p not in travelling], communicator)
        if not broadcast and unequal:
            warnings.warn(
                f"{len(unequal)} frozen parameter(s) differ between the nodes, and will stay so. "
                "Load or seed them alike, or drop broadcast_init=False.",
                stacklevel=2,
            )
        if broadcast:
            _check_order(unequal, communicator)
            self._stats.other_bytes += copy_from_node_0(unequal, communicator)
        reshard(self.everyone)

    def state_dict(self) -> dict[str, Any]:
        def places(chosen: set[Tensor]) -> list[int]:
            return [place for place, each in enumerate(self.everyone) if each in chosen]

        sets = {
            "travel": set(self.flat.parameters),
            "stay": self._staying,
            "required": self._required,
        }
        return {key: places(each) for key, each in sets.items()} | {"aligned": self.flat.aligned}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._use([self.everyone[place] for place in state["travel"]], state["aligned"])
        self._staying, self._unchanged = {self.everyone[place] for place in state["stay"]}, []
        self._required = {self.everyone[place] for place in state["required"]}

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

    def _requiring_gradients(self) -> set[Tensor]:
        return {each for each in self.everyone if each.requires_grad}

    def _wish(self) -> set[Tensor]:
        """Return the parameters that this rank wants exchanged."""
        if self._holds_frozen:
            return set(self.everyone)
        own, travelling = set(trained(self.everyone)), set(self.flat.parameters)
        return own | (travelling & self._staying) if own else travelling


def _check_order(unequal: list[Tensor], communicator: Communicator) -> None:
    """Raise `MismatchError` if the ranks hold the same tensors in different orders."""
    if len(unequal) > 1 and not communicator.stacked:
        as_a_set = checksums(unequal).sort().values
        if not any(communicator.on_any_shard(any(are_unequal(as_a_set, communicator)))):
            raise MismatchError(ANOTHER_ORDER)


def _overwrite(parameter: Tensor, rows: Tensor) -> None:
    own = local(parameter).detach()
    own.copy_(rows.reshape(own.shape))
