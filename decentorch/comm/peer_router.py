"""One rank's router: the messages for a peer travel as one."""

import itertools
from collections.abc import Iterator
from typing import Literal

from torch import Tensor

from decentorch.comm.router import Router, Routes
from decentorch.comm.stats import Stats
from decentorch.comm.transport import InTransit, PeerTransport, Transfer
from decentorch.topology.links import Ints


class PeerRouter(Router):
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
