"""Mixing on messages of one byte an entry.

A message is a float32 scale for each block of entries, then the entries in whole multiples of
their scale. A block's largest entry is ±127 of those, and the last block is filled with zeros.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentorch._state import export
from decentorch.comm import Communicator, Stats
from decentorch.comm.base import Channel
from decentorch.comm.router import Delivery, Routes
from decentorch.consensus.flat import at_least_single
from decentorch.topology import Topology
from decentorch.topology.weights import Kind

_BLOCK = 256


class _Plan(NamedTuple):
    """A term for each local node's own message, and then for each that comes."""

    routes: Routes
    rows: Tensor
    weights: Tensor


class QuantizedChannel(Channel):
    """Adds (W - I) of the rounded values, so the rounding error stays with its node. No delays."""

    _saved = "round", "_own", "_is_void"

    def __init__(
        self, network: Communicator, topology: Topology, kind: Kind, like: Tensor, stats: Stats
    ) -> None:
        super().__init__(topology, kind, stats)
        self._nodes, self._router = network.nodes, network.router(like, stats)
        # A multiple of 4 keeps the scales of every row aligned.
        block = min(_BLOCK, like.shape[1] + -like.shape[1] % 4)
        self._blocks = blocks = -(-like.shape[1] // block)
        self._own = like.new_zeros(len(like), blocks * (4 + block), dtype=torch.int8)
        self._scratch = like.new_empty(len(like), blocks, block, dtype=at_least_single(like.dtype))
        self._plans = lru_cache(topology.phases if topology.periodic else 1)(self._build_plan)
        self._delivery: Delivery | None = None
        self._is_void = False

    def drain(self) -> None:
        self._router.drain()

    def replace_backlog(self, values: Tensor) -> None:
        self._is_void = self._delivery is not None

    def backlog(self) -> list[Tensor]:
        raise NotImplementedError("Rounded messages cannot be written to.")

    def _export(self) -> dict[str, Any]:
        return super()._export() | {"arrivals": export(self._delivery and self._delivery.peek())}

    def _import(self, state: dict[str, Any]) -> None:
        super()._import(state)
        if state["arrivals"] is not None:
            self._delivery = self._router.delivered(state["arrivals"], self._own)

    def _post(self, round: int, values: Tensor) -> None:
        (scales, codes), blocks = self._fields(self._own), self._scratch[: len(values)]
        entries, filling = blocks.flatten(1).tensor_split([values.shape[1]], dim=1)
        filling.zero_()
        entries.copy_(values).abs_()
        scales.copy_(blocks.amax(2, keepdim=True).div_(127)).clamp_(min=1e-37)
        entries.copy_(values)
        codes.copy_(blocks.div_(scales).round_())
        routes = self._plan(round).routes
        self._delivery = self._router.post(
            routes, self._own.index_select(0, routes.senders.to(self._own.device)), round
        )

    def _combine(self, sent: Tensor, out: Tensor) -> None:
        assert self._delivery is not None
        messages, self._delivery = torch.cat([self._own, self._delivery()]), None
        if self._is_void:
            self._is_void = False
            return
        if len(self._scratch) < len(messages):
            self._scratch = self._scratch.new_empty(len(messages), *self._scratch.shape[1:])
        plan, (scales, codes) = self._plan(self.round), self._fields(messages)
        terms = self._scratch[: len(messages)].copy_(codes).mul_(scales * plan.weights)
        precise, terms = out.to(terms.dtype), terms.flatten(1)[:, : out.shape[1]]
        if len(self._nodes) == 1:  # This is several times quicker than index_add_.
            for term in terms.unbind():
                precise.add_(term)
        else:
            precise.index_add_(0, plan.rows, terms)
        if precise is not out:
            out.copy_(precise)

    def _fields(self, messages: Tensor) -> tuple[Tensor, Tensor]:
        scales, codes = messages.tensor_split([4 * self._blocks], dim=1)
        return scales.view(torch.float32)[..., None], codes.unflatten(1, (self._blocks, -1))

    def _plan(self, round: int) -> _Plan:
        return self._plans(round % self.topology.phases if self.topology.periodic else round)

    def _build_plan(self, round: int) -> _Plan:
        mixing = self.topology.mixing(round, self.kind)
        routes = Routes(mixing.source, mixing.target, self._nodes)
        weights = np.r_[mixing.self_weight[self._nodes] - 1, mixing.weight[routes.coming]]
        rows = np.r_[np.arange(len(self._nodes)), routes.receivers.numpy()]
        return _Plan(
            routes,
            torch.from_numpy(rows).to(self._own.device),
            torch.from_numpy(weights).to(self._scratch).view(-1, 1, 1),
        )
