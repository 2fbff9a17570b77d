"""One rank's end of a channel or a router: point-to-point messages with its neighbors."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from decentorch._cache import cached
from decentorch._state import export, restore
from decentorch.comm.channel import Channel, Codec
from decentorch.comm.router import Router, Routes
from decentorch.comm.stats import Stats
from decentorch.comm.transport import InTransit, PeerTransport, Transfer
from decentorch.topology import Topology
from decentorch.topology.links import Ints
from decentorch.topology.weights import Kind


class _Part(NamedTuple):
    """One rank's neighbors and mixing weights in one communication round."""

    targets: list[tuple[int, int]]  # peer, delay
    sources: list[tuple[int, int]]  # peer, delay
    self_weight: float
    weights: dict[tuple[int, int], float]  # of the messages due, by peer and delay


class PeerChannel(Channel):
    """One rank's end of a channel, over point-to-point messages.

    Both ends post a message in the round in which it is sent, and wait for it in the round in which
    it is due. Posting together keeps the order in which NCCL matches messages. Waiting late lets a
    delayed link really be slow without blocking anyone.
    """

    def __init__(
        self,
        topology: Topology,
        kind: Kind,
        like: Tensor,
        stats: Stats,
        transport: PeerTransport,
        rank: int,
    ) -> None:
        super().__init__(topology, kind, stats)
        self._transport = transport
        self._rank, self._like = rank, like
        self._staged = transport.wire_device(like.device) != like.device
        self._plans = cached(self._build_plan, topology.phases if topology.periodic else 1)
        self._due = InTransit(transport, stats)
        # Buffers are reused: the pool grows to the most that one period of the topology needs.
        self._free = [transport.new_buffer(like) for _ in self._plan(0).sources]
        self._busy_until: dict[int, list[Tensor]] = defaultdict(list)

    def drain(self) -> None:
        self._due.drain()

    def backlog(self) -> list[tuple[int, Tensor]]:
        return [(transfer.round, transfer.buffer) for _, transfer in self._due.arrivals()]

    def state_dict(self) -> dict[str, Any]:
        arrivals = [(due, t.peer, t.round, t.buffer) for due, t in self._due.arrivals()]
        return super().state_dict() | {"arrivals": export(arrivals)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        for due, peer, round, message in state["arrivals"]:
            buffer = restore(self._borrow(self._like, due), message)
            self._due.add(due, Transfer("receive", peer, round, buffer))

    def _post(self, round: int, message: Tensor) -> None:
        plan = self._plan(round)
        targets = [(peer, round + delay) for peer, delay in plan.targets if round + delay >= 0]
        sources = [(peer, round + delay) for peer, delay in plan.sources if round + delay >= 0]
        outgoing = message
        last_due = max((due for _, due in targets), default=round)
        if targets and (self._staged or last_due > round):
            outgoing = self._borrow(message, last_due).copy_(message, non_blocking=message.is_cpu)
        # Post receives first, or gloo's ready-to-receive notice would queue behind a whole model.
        posted = [
            *(
                (due, Transfer("receive", p, round, self._borrow(message, due)))
                for p, due in sources
            ),
            *((due, Transfer("send", peer, round, outgoing)) for peer, due in targets),
        ]
        self._transport.post(transfers := [transfer for _, transfer in posted])
        for due, transfer in posted:
            self._due.add(due, transfer)
        self.stats.bytes_sent += self._transport.bytes_of(transfers)

    def _combine(self, sent: Tensor, out: Tensor, codec: Codec) -> None:
        plan = self._plan(self.round)
        arrived = [each for each in self._due.collect(self.round) if each.direction == "receive"]
        buffers = [each.buffer for each in arrived]
        for buffer in buffers:
            self._transport.share(buffer)
        if self._staged and buffers:
            # Each copy from a GPU makes the host wait, so stack the buffers and copy once.
            together = out.is_cpu and len(buffers) > 1
            buffers = [*torch.stack(buffers).cpu()] if together else buffers
            buffers = [buffer.to(out.device) for buffer in buffers]
        weights = (plan.weights[each.peer, self.round - each.round] for each in arrived)
        messages = list(zip(buffers, weights, strict=True))
        if out is sent:
            _mix_in_place(out, plan.self_weight, messages)
        else:
            codec.add_to(out, messages + [(sent, plan.self_weight - 1)] * (plan.self_weight != 1))
        self._free += self._busy_until.pop(self.round, [])

    def _borrow(self, like: Tensor, until: int) -> Tensor:
        buffer = self._free.pop() if self._free else self._transport.new_buffer(like)
        self._busy_until[until].append(buffer)
        return buffer

    def _plan(self, round: int) -> _Part:
        return self._plans(round % self.topology.phases if self.topology.periodic else round)

    def _build_plan(self, round: int) -> _Part:
        links = self.topology.links(round)
        leaving = links.select(links.source == self._rank)
        coming = links.select(links.target == self._rank)
        mixing = self.topology.mixing(round, self.kind)
        (due,) = (mixing.target == self._rank).nonzero()
        return _Part(
            list(zip(leaving.target.tolist(), leaving.delay.tolist(), strict=True)),
            list(zip(coming.source.tolist(), coming.delay.tolist(), strict=True)),
            float(mixing.self_weight[self._rank]),
            {(int(mixing.source[e]), int(mixing.delay[e])): float(mixing.weight[e]) for e in due},
        )


def _mix_in_place(own: Tensor, self_weight: float, messages: list[tuple[Tensor, float]]) -> None:
    # A running mean takes one pass per message, and leaves equal values exactly equal.
    total = self_weight
    for message, weight in messages:
        total += weight
        own.lerp_(message, weight / total)
    if abs(total - 1) > 1e-14:
        own.mul_(total)


class PeerRouter(Router):
    """One rank's end of a router. The messages for one peer are sent as a single tensor."""

    def __init__(self, like: Tensor, stats: Stats, transport: PeerTransport) -> None:
        super().__init__(like, stats)
        self._transport, self._in_transit = transport, InTransit(transport, stats)
        self.fans_out = transport.fans_out

    def collect(self, due: int) -> list[tuple[int, Tensor]]:
        self._in_transit.collect(due)
        arrivals = [(round, rows.to(self._device)) for round, rows in super().collect(due)]
        for _, rows in arrivals:
            self._transport.share(rows)
        return arrivals

    def drain(self) -> None:
        self._in_transit.drain()

    def _transfer(self, routes: Routes, payload: Tensor, round: int, due: int) -> Tensor:
        wire = self._transport.wire_device(payload.device)
        targets = routes.target[routes.leaving]
        is_one_row = self.fans_out and payload.stride(0) == 0 and len({*targets}) == len(targets)
        outgoing = payload[:1] if is_one_row else payload
        outgoing = outgoing.to(wire, non_blocking=payload.is_cpu).contiguous()
        incoming = outgoing.new_empty(len(routes.receivers), *payload.shape[1:])
        transfers = [
            *_by_peer("receive", routes.source[routes.coming], round, incoming),
            *(
                (Transfer("send", peer, round, outgoing) for peer in targets.tolist())
                if is_one_row
                else _by_peer("send", targets, round, outgoing)
            ),
        ]
        self._transport.post(transfers)
        self._in_transit.add(due, *transfers)
        self._stats.bytes_sent += self._transport.bytes_of(transfers)
        return incoming


def _by_peer(
    direction: Literal["send", "receive"], peers: Ints, round: int, rows: Tensor
) -> Iterator[Transfer]:
    start = 0
    for peer, run in itertools.groupby(peers.tolist()):
        stop = start + len(list(run))
        yield Transfer(direction, peer, round, rows[start:stop])
        start = stop
