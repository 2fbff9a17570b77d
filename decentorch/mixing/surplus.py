"""Surplus consensus: reaching the true mean by remembering what row-stochastic mixing moved."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch

from decentorch._checks import check_count
from decentorch._state import Stateful, keys
from decentorch.errors import TopologyError, UsageError
from decentorch.mixing.base import Context, Mixer
from decentorch.mixing.compressors import Sparsifier
from decentorch.mixing.dense import DenseMixer
from decentorch.mixing.flat import Flat
from decentorch.mixing.master import Master
from decentorch.mixing.sparse_rounds import SparseRounds
from decentorch.mixing.step_sizes import check_gamma, surplus_gamma
from decentorch.topology import Topology


class Surplus(Stateful):
    """Keeps the sum of x + y over the nodes constant, for the surplus y in `values`.

    In every round y takes what mixing removed from x. In the last round of each window, γ times
    the y of the window's start goes back into x.
    """

    saved = keys(values="values", at_window_start="_at_window_start", round="_round")

    def __init__(self, state: Flat, gamma: float, window: int = 1) -> None:
        self.values = state.zeros_like()
        self._state, self._gamma, self._window = state, gamma, window
        self._at_window_start, self._moved = state.zeros_like(), state.zeros_like()
        self._round = 0

    @contextmanager
    def around_mixing(self) -> Iterator[None]:
        """Enclose one round, which mixes the state by rows and `values` by columns."""
        if self._round % self._window == 0:
            self._at_window_start.copy_(self.values)
        self._moved.copy_(self._state)
        yield
        self._moved.add_(self._state, -1)
        self.values.add_(self._moved, 1)
        self._round += 1
        if self._round % self._window == 0:
            self._state.add_(self._at_window_start, self._gamma)
            self.values.add_(self._at_window_start, -self._gamma)


class SurplusMixer(Mixer):
    """Di-CS-AC on `value`. `tracker` goes through the same column-stochastic mixing as the surplus.

    With `overlap`, the value and the surplus leave in `start`, which changes no iterate.
    """

    saved = keys(surplus="surplus", master="_master", dense="_dense", sparse="_sparse")

    def __init__(
        self,
        context: Context,
        value: Flat,
        gamma: float | None,
        window: int,
        tracker: Flat | None = None,
        *,
        sparsifier: Sparsifier | None = None,
        overlap: bool = False,
        wire: torch.dtype | None = None,
    ) -> None:
        if sparsifier and overlap:
            raise UsageError(f"With a surplus, {sparsifier} cannot overlap. Drop one of the two.")
        self._master, self._overlap = Master(value), overlap
        value = self._master.values
        fraction = sparsifier.least_fraction(part.shape[1] for part in value) if sparsifier else 1
        self.gamma = gamma or surplus_gamma(context.graph, fraction, window)
        self.surplus = Surplus(value, self.gamma, window)
        conserved = [self.surplus.values] if tracker is None else [self.surplus.values, tracker]
        self._sparse = SparseRounds(context, value, conserved, sparsifier) if sparsifier else None
        self._dense: list[DenseMixer] = []
        if sparsifier is None:
            rows, columns = (replace(context, kind=kind) for kind in ("row", "column"))
            self._dense = [
                DenseMixer(rows, value, lagged=overlap, wire=wire),
                *(
                    DenseMixer(columns, y, lagged=overlap, steady=True, wire=wire)
                    for y in conserved
                ),
            ]

    def start(self) -> None:
        if self._overlap:
            self._master.take_changes()
            for mixer in self._dense[:2]:  # The tracker has to wait for the gradient.
                mixer.start()

    def finish(self) -> None:
        self._master.take_changes()
        with self.surplus.around_mixing():
            if self._sparse is not None:
                self._sparse.mix()
            for mixer in self._dense:
                mixer.send()
            for mixer in self._dense:
                mixer.finish()
        self._master.write_back()

    def forget_older_values(self) -> None:
        if self._overlap:
            self._master.take_changes()
            self._dense[0].forget_older_values()


def check_surplus(topology: Topology, gamma: float | None, window: int) -> None:
    check_count("window", window)
    check_gamma(gamma)
    if topology.max_delay:
        raise TopologyError(
            "The surplus methods do not support delays. Use PushSum, which takes a compressor "
            "too, or PushDIGing, which is exact."
        )
    topology.require(topology.size, "column")
