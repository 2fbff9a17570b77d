"""One rank's router: the messages for a peer travel as one message."""

import itertools
from collections.abc import Iterator

from torch import Tensor

from decentorch.comm.base import Stats
from decentorch.comm.router import Delivery, Router, Routes
from decentorch.comm.transport import InTransit, Transfer, Transport
from decentorch.topology.links import Ints


class PeerRouter(Router):
    def __init__(self, stats: Stats, transport: Transport) -> None:
        self._stats = stats
        self._transport = transport
        self._in_transit = InTransit(transport, stats)
        self._tickets = itertools.count()

    def post(self, routes: Routes, payload: Tensor, round: int) -> Delivery:
        device = payload.device
        outgoing = payload.to(self._transport.wire_device(device)).contiguous()
        incoming = outgoing.new_empty(len(routes.receivers), *payload.shape[1:])
        transfers = [
            *(
                Transfer("receive", peer, round, rows)
                for peer, rows in _by_peer(routes.source[routes.coming], incoming)
            ),
            *(
                Transfer("send", peer, round, rows)
                for peer, rows in _by_peer(routes.target[routes.leaving], outgoing)
            ),
        ]
        self._transport.post(transfers)
        self._stats.bytes_sent += payload.nbytes * self._transport.sends
        ticket = next(self._tickets)
        self._in_transit.add(ticket, *transfers)

        def peek() -> Tensor:
            self._in_transit.collect(ticket)
            return incoming.to(device)

        return Delivery(peek, self._share)

    def drain(self) -> None:
        self._in_transit.drain()

    def _share(self, messages: Tensor) -> None:
        self._transport.share(messages)


def _by_peer(peers: Ints, rows: Tensor) -> Iterator[tuple[int, Tensor]]:
    start = 0
    for peer, run in itertools.groupby(peers.tolist()):
        stop = start + len(list(run))
        yield peer, rows[start:stop]
        start = stop
