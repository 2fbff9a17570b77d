"""Surplus consensus, which reaches the true mean by tracking what row-stochastic mixing changed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentorch._cache import cached
from decentorch._checks import check_count
from decentorch._state import Stateful, keys
from decentorch.comm.router import Router, Routes
from decentorch.errors import TopologyError, UsageError
from decentorch.mixing.base import Context, Mixer
from decentorch.mixing.compression.compressors import Sparsifier
from decentorch.mixing.compression.packing import Packer
from decentorch.mixing.flat import Flat, beside
from decentorch.mixing.mixers.dense import DenseMixer
from decentorch.mixing.mixers.master import Master
from decentorch.mixing.mixers.step_sizes import check_gamma, surplus_gamma
from decentorch.topology import Topology
from decentorch.topology.links import Floats


class Surplus(Stateful):
    """Keeps the sum of x + y over the nodes constant, for the surplus y in `values`.

    In every communication round, y gains what mixing removed from x. In the last round of each
    window, γ times the y from the window's start moves back into x.
    """

    saved = keys(values="values", at_window_start="_at_window_start", round="_round")

    def __init__(self, state: Flat, gamma: float, window: int = 1) -> None:
        self.values = state.zeros_like()
        self._state, self._gamma, self._window = state, gamma, window
        self._at_window_start, self._moved = state.zeros_like(), state.zeros_like()
        self._round = 0

    @contextmanager
    def around_mixing(self) -> Iterator[None]:
        """Wrap one round that mixes x with row weights and y with column weights, then update y."""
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
    """Runs Di-CS-AC on `value`. `tracker` is mixed with the same column weights as the surplus.

    With `overlap`, the value and the surplus are sent in `start`, which gives the same iterates.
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


class _Plan(NamedTuple):
    """One round's weights, as columns: the local nodes' self-weights, and those of arrivals."""

    routes: Routes
    sending: Tensor  # the local nodes that have someone to send to
    row_own: Tensor
    row_in: Tensor
    column_own: Tensor
    column_in: Tensor


class SparseRounds(Stateful):
    """Sets x <- A x for `averaged`, and y <- B y for each of `conserved`, with one sparse message.

    Each entry has its own weights, equations (5) and (6) of the Di-CS-SVRG paper: a row is
    renormalized over the nodes that sent the entry, and a node keeps all of an entry that it does
    not send.
    """

    saved = keys(last_sent="_last_sent", round="_round")

    def __init__(
        self, context: Context, averaged: Flat, conserved: list[Flat], compressor: Sparsifier
    ) -> None:
        self._context, self._compressor = context, compressor
        self._vectors = list(zip(averaged, *conserved, strict=True))
        self._packers = [Packer(compressor, x, vectors=1 + len(conserved)) for x in averaged]
        self._routers = [context.router(x) for x in averaged]
        self._last_sent = averaged.zeros_like()
        topology = context.topology
        self._plans = cached(self._build_plan, topology.phases if topology.periodic else 0)
        self._round = 0

    def mix(self) -> None:
        topology = self._context.topology
        plan = self._plans(self._round % topology.phases if topology.periodic else self._round)
        if len(plan.routes.source):
            parts = self._vectors, self._last_sent, self._packers, self._routers
            for each in zip(*parts, strict=True):
                self._mix_part(plan, *each)
        self._round += 1

    def _mix_part(
        self,
        plan: _Plan,
        vectors: tuple[Tensor, ...],
        last_sent: Tensor,
        packer: Packer,
        router: Router,
    ) -> None:
        x, *conserved = vectors
        routes, nodes = plan.routes, self._context.communicator.nodes
        chosen = self._compressor.choose(x - last_sent, np.array(nodes), self._round)
        sent = [vector.gather(1, chosen) for vector in vectors]
        senders, sending = beside(x, routes.senders), beside(x, plan.sending)
        arrived = router.exchange(routes, packer.pack(chosen, sent)[senders], self._round)
        last_sent[sending[:, None], chosen[sending]] = sent[0][sending]
        indices, values, _ = packer.unpack(arrived, routes.source[routes.coming], self._round)

        places = beside(x, routes.receivers)[:, None] * x.shape[1] + indices
        row_own, row_in, column_own, column_in = (beside(x, w.to(x.dtype)) for w in plan[2:])
        weight = row_in.expand_as(places)
        total = _add_at(row_own.repeat(1, x.shape[1]), places, weight)
        _add_at(x, places, (values[0] - x.take(places)) * weight / total.take(places))
        for vector, own, theirs in zip(conserved, sent[1:], values[1:], strict=True):
            _add_at(vector.scatter_(1, chosen, own * column_own), places, theirs * column_in)

    def _build_plan(self, round: int) -> _Plan:
        topology, nodes = self._context.topology, self._context.communicator.nodes
        row, column = topology.mixing(round, "row"), topology.mixing(round, "column")
        routes = Routes(row.source, row.target, nodes)
        return _Plan(
            routes,
            routes.senders.unique(),
            _column(row.self_weight[nodes]),
            _column(row.weight[routes.coming]),
            _column(column.self_weight[nodes]),
            _column(column.weight[routes.coming]),
        )


def _column(weights: Floats) -> Tensor:
    return torch.from_numpy(weights)[:, None]


def _add_at(tensor: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """Add `values` at the flat indices `places`, deterministically.

    A GPU adds duplicate indices in any order, so it gets one message at a time, which has none.
    """
    messages = max(len(places), 1) if tensor.is_cpu else 1
    for index, own in zip(places.split(messages), values.split(messages), strict=True):
        # put_ is refused under torch.use_deterministic_algorithms.
        tensor.view(-1).index_add_(0, index.flatten(), own.flatten())
    return tensor
