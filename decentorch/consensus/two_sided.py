"""Rounds that mix one vector by rows and others by columns, whole or sparsified."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentorch._state import Stateful
from decentorch.comm.router import Router, Routes
from decentorch.compression import Compressor
from decentorch.compression.packing import Packer
from decentorch.consensus.exchange import Exchange, Network
from decentorch.consensus.flat import Flat
from decentorch.topology.links import Floats


class DenseRounds(Stateful):
    """x <- A x for `averaged`, and y <- B y for each of `conserved`."""

    _saved = ("_exchanges",)

    def __init__(self, network: Network, averaged: Flat, conserved: list[Flat]) -> None:
        self._exchanges = [
            Exchange(replace(network, kind="row"), averaged),
            *(Exchange(replace(network, kind="column"), each) for each in conserved),
        ]

    def mix(self) -> None:
        for exchange in self._exchanges:
            exchange.send()
        for exchange in self._exchanges:
            exchange.finish()


class _Plan(NamedTuple):
    """One round's weights, as columns: the local nodes' own, and those of the coming messages."""

    routes: Routes
    speakers: Tensor  # the local nodes that have someone to send to
    row_own: Tensor
    row_in: Tensor
    column_own: Tensor
    column_in: Tensor


class SparseRounds(Stateful):
    """The same, where a node sends the same few entries of all the vectors in one message.

    Each entry has weights of its own, equations (5) and (6) of the Di-CS-SVRG paper: a row is
    normalized again over the nodes that sent the entry, and an entry that a node does not send
    stays whole with it.
    """

    _saved = "_last_sent", "_round"

    def __init__(
        self, network: Network, averaged: Flat, conserved: list[Flat], compressor: Compressor
    ) -> None:
        self._network, self._compressor = network, compressor
        self._vectors = list(zip(averaged, *conserved, strict=True))
        self._packers = [Packer(compressor, x, vectors=1 + len(conserved)) for x in averaged]
        self._routers = [network.communicator.router(x, network.stats) for x in averaged]
        self._last_sent = averaged.zeros_like()
        topology = network.topology
        self._plans = lru_cache(topology.phases if topology.periodic else 0)(self._build_plan)
        self._round = 0

    def mix(self) -> None:
        topology = self._network.topology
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
        routes, nodes = plan.routes, self._network.communicator.nodes
        chosen = self._compressor.choose(x - last_sent, np.array(nodes), self._round)
        sent = [vector.gather(1, chosen) for vector in vectors]
        deliver = router.post(routes, packer.pack(chosen, sent)[routes.senders], self._round)
        last_sent[plan.speakers[:, None], chosen[plan.speakers]] = sent[0][plan.speakers]
        indices, values, _ = packer.unpack(deliver(), routes.source[routes.coming], self._round)

        places = routes.receivers.to(x.device)[:, None] * x.shape[1] + indices
        weight = plan.row_in.to(x).expand_as(places)
        total = plan.row_own.to(x).repeat(1, x.shape[1]).put_(places, weight, accumulate=True)
        pull = (values[0] - x.take(places)) * weight / total.take(places)
        x.put_(places, pull, accumulate=True)
        for vector, own, theirs in zip(conserved, sent[1:], values[1:], strict=True):
            vector.scatter_(1, chosen, own * plan.column_own.to(x))
            vector.put_(places, theirs * plan.column_in.to(x), accumulate=True)

    def _build_plan(self, round: int) -> _Plan:
        topology, nodes = self._network.topology, self._network.communicator.nodes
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
