"""The checks that keep a node from ever sending a model with NaNs or infinities."""

import cmath
import warnings
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.optim import Optimizer

from decentorch._torch import local
from decentorch.comm import Communicator, Stats
from decentorch.errors import DivergenceError
from decentorch.mixing.flat import Flat
from decentorch.optim.model import gradients
from decentorch.optim.model.parameters import FlatParameters

# State keys under which optimizers keep a copy of the weights. These are reset to the weights,
# because zeros would pull the model towards 0.
COPIES_OF_WEIGHTS = {"z", "x0", "p0", "slow_buffer", "slow_params"}


class Guard:
    """Skips a node's update if its gradient or update is not finite. A lone node is not checked.

    The host synchronizes with a GPU only once per step, in `inspect`. So a bad update is undone on
    the GPU itself, and counted at the next synchronization. A node's shards all skip together.

    Attributes:
        skipping: A flag for each local node that skips this step, or None if none does.
    """

    def __init__(
        self,
        inner: Optimizer,
        flat: FlatParameters,
        network: Communicator,
        stats: Stats,
        recent: Flat | None,
    ) -> None:
        """Set up the guard, which keeps a copy of the model to roll back to.

        If the exchange refreshes such a copy anyway, pass it as `recent` to save the memory.
        """
        self._inner, self._flat, self._stats, self._recent = inner, flat, stats, recent
        self._network, self._nodes, self._alone = network, network.nodes, network.is_alone
        self._before = None if self._alone or recent else flat.values.clone()
        self._undone: list[Tensor] = []
        self._is_new, self._is_on_cpu = True, all(part.is_cpu for part in recent or flat.values)
        self.skipping: Tensor | None = None

    def inspect(self, found_inf: Tensor | None, resting: Tensor | None) -> bool:
        """Check this step's gradients, except those of the nodes flagged in `resting`.

        `found_inf` comes from a GradScaler. Returns whether the user has written to the model.
        """
        flat, is_touched = self._flat, self._flat.were_touched()
        checked = [] if self._alone else gradients.of(flat)
        changes = flat.changes(flat.values) if is_touched or not self._alone else []
        verdict = [] if found_inf is None else [found_inf]
        total, overflows, written, undone = _totals(checked, verdict, changes, self._undone)
        self.skipping = None
        if self._undone:
            self.settle(is_needed=bool(undone))
        self.skip(resting)
        bad = None if cmath.isfinite(total) else rows_not_finite(checked, len(self._nodes))
        if overflows and len(self._nodes) == 1:
            bad = _only_row()
        if self._network.shards is not None:
            flags = self._network.on_any_shard(bad is not None, written, is_touched)
            bad, written, is_touched = _only_row() if flags[0] else None, flags[1], flags[2]
        # Do not warn under a GradScaler, which overflows routinely while it adjusts its scale.
        self.skip_as_faulty(bad, "gradient" if found_inf is None else None)
        if bad is not None or written or is_touched or self._is_new:
            self._roll_back("model")
        self._is_new = False
        return bool(written)

    def skip(self, rows: Tensor | None) -> None:
        if rows is not None and rows.any():
            self.skipping = rows if self.skipping is None else self.skipping | rows

    def skip_as_faulty(self, rows: Tensor | None, what: str | None) -> None:
        if rows is not None:
            self._count(rows if self.skipping is None else rows & ~self.skipping, what)
            self.skip(rows)

    def not_finite(self, tensors: Iterable[Tensor]) -> Tensor | None:
        if self._alone:
            return None
        bad = rows_not_finite(tensors, len(self._nodes))
        if self._network.shards is None:
            return bad
        return _only_row() if any(self._network.on_any_shard(bad is not None)) else None

    def before_update(self, needs_copy: bool) -> Flat | None:
        """Save and return a copy of the model, if `needs_copy` or if the guard keeps one anyway."""
        if needs_copy or self._before is not None:
            self._before = (self._before or self._flat.values.zeros_like()).copy_(self._flat.values)
        return self._before

    def check_update(self) -> None:
        """Roll back each node whose parameters are not finite after the update."""
        values, finite = self._flat.values, self._before or self._recent
        if self._alone or finite is None or self._is_on_cpu:
            self._roll_back("update")
            return
        sizes = [
            torch.linalg.vector_norm(x, torch.inf, 1, keepdim=True) for x in values if x.numel()
        ]
        bad = ~torch.stack([each.isfinite().to(sizes[0].device) for each in sizes]).all(0)
        if self._network.shards is not None:
            self._network.shards.all_reduce(votes := bad.int(), "max")
            bad = votes.bool()
        for part, older in zip(values, finite, strict=True):
            torch.where(bad.to(part.device), older.to(part.dtype), part, out=part)
        self._undone.append(bad[:, 0])

    def settle(self, is_needed: bool = True) -> None:
        """Count the updates that were undone on the GPU, and reset those nodes' optimizer state."""
        undone, self._undone = self._undone, []
        for rows in (each.cpu() for each in undone if is_needed):
            if rows.any():
                self._note_rollback(rows, "update")

    def inner_state(self) -> Iterator[tuple[tuple[int, str], Tensor, Tensor]]:
        """Yield (key, tensor, reset value) for each state tensor that has its parameter's shape."""
        for index, parameter in enumerate(self._flat.parameters):
            for name, state in self._inner.state.get(parameter, {}).items():
                if isinstance(state, Tensor) and state.shape == parameter.shape:
                    own, weights = local(state), local(parameter).data
                    zeros = own.new_zeros(()).expand(own.shape)
                    yield (
                        (index, name),
                        own,
                        weights.to(own) if name in COPIES_OF_WEIGHTS else zeros,
                    )

    def _roll_back(self, what: str) -> None:
        values, finite = self._flat.values, self._before or self._recent
        if (bad := self.not_finite(values)) is None or finite is None:
            return
        values.copy_rows_(finite, bad)
        self._flat.write_back()
        if self.not_finite(values) is not None:
            raise DivergenceError(
                f"The parameters of node {self._first(bad)} are not finite, and it has no earlier "
                "ones to return to. Check the model's initial weights, and whatever writes to them."
            )
        self._note_rollback(bad, what)

    def _note_rollback(self, rows: Tensor, what: str) -> None:
        # Reset the optimizer's state, or the same momentum would spoil the next update too.
        chosen = rows if len(rows) > 1 else ...
        states = [state for _, state, _ in self.inner_state() if state.is_floating_point()]
        is_spoiled = what == "update" or rows_not_finite(states, len(rows)) is not None
        for _, state, fresh in self.inner_state() if is_spoiled else []:
            state[chosen] = fresh[chosen]
        self._count(rows, what)

    def _count(self, rows: Tensor, what: str | None) -> None:
        before = self._stats.skipped_updates
        self._stats.skipped_updates = total = before + int(rows.sum())
        if what and rows.any() and (before == 0 or len(str(total)) > len(str(before))):
            warnings.warn(
                f"The {what} of node {self._first(rows)} is not finite, so the node goes on from "
                f"its last finite model. Updates skipped so far: {total}. If this continues, "
                "training has diverged: lower lr, or check the node's data.",
                stacklevel=2,
            )

    def _first(self, rows: Tensor) -> int:
        return self._nodes[int(rows.nonzero()[0])]


def rows_not_finite(tensors: Iterable[Tensor], rows: int) -> Tensor | None:
    """Return a flag for each local node that has a NaN or an infinity, or None if none has."""
    listed = list(tensors)
    if cmath.isfinite(_totals(listed)[0]):  # A sum is several times quicker than isfinite.
        return None
    listed = [each for each in listed if each.numel()]
    finite = [each.to_dense().isfinite().reshape(rows, -1).all(1).cpu() for each in listed]
    bad = ~torch.stack(finite).all(0)
    return bad if bad.any() else None


def _only_row() -> Tensor:
    return torch.ones(1, dtype=torch.bool, device="cpu")


def _totals(*groups: list[Tensor]) -> list[complex]:
    """Return a number for each group that is finite or zero exactly if the group's sum is."""
    totals: list[complex] = [0] * len(groups)
    gpu = None
    for index, group in enumerate(groups):
        for each in group:
            if each.is_cpu:
                totals[index] += each.sum().item()
            else:
                gpu = each.device
    if gpu is not None:
        zero = torch.zeros((), device=gpu)
        sums = [sum((t.sum().to(zero.device) for t in g if not t.is_cpu), zero) for g in groups]
        fetched = torch.stack([each.abs().float() for each in sums]).tolist()  # The only GPU sync.
        totals = [near + far for near, far in zip(totals, fetched, strict=True)]
    return totals
