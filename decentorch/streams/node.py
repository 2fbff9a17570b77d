"""A node's message handling: heartbeats, pieces and requests. `Network` does the I/O."""

import itertools
import math
import threading
from collections import deque
from collections.abc import Callable, Collection, Generator
from dataclasses import replace
from functools import partial
from typing import Protocol

from decentorch.comm.open.refusals import Refusals
from decentorch.sockets import frames
from decentorch.sockets.frames import Frame, Kind
from decentorch.streams.delivery import Delivery
from decentorch.streams.log import Log
from decentorch.streams.pacing import Pacing
from decentorch.streams.roster import Roster
from decentorch.streams.status import Status

KINDS = (
    *(Kind.STATUS, Kind.REFUSAL),
    *(Kind.STREAM_PIECE, Kind.STREAM_RECEIPT, Kind.CHUNK_REQUEST, Kind.CHUNK, Kind.PULL_REQUEST),
)
_MAINTENANCE_SECONDS = 0.05
# The queues hold what all joiners can have in flight. Any excess is dropped and requested again.
_MOST_REQUESTS, _MOST_CHUNKS = 4096, 128
# Heartbeat numbers are process-wide, so that they keep rising when a new wrapper replaces an old
# one under the same token.
_serials = itertools.count(1)


class Network(Protocol):
    """The transport and the clock that a node uses. `Link` implements it on real sockets."""

    token: str

    def now(self) -> float: ...

    def send(self, kind: Kind, targets: dict[str, int], body: bytes) -> None: ...

    def wake(self) -> None:
        """Have `Node.send_due` called soon."""

    def reachable(self) -> Collection[str]: ...

    def has_ended(self, token: str) -> bool: ...


class Node:
    """A node's protocol state: its status, its peers, and the messages in transit.

    `handle` and `send_due` run on the network thread. All other use must hold `lock`. A heartbeat
    from a node with a different `setup` is answered with a refusal.

    Attributes:
        status: What this node's heartbeats report.
        delivery: The `Delivery` of the run that this node trains in or is joining.
        outgoing: Returns this node's next record, or None while a GPU is still computing it.
        requests: Other processes' requests for chunks of the model.
        chunks: The answers to this node's own requests.
    """

    def __init__(
        self, network: Network, rank: int, setup: dict[str, str], peer_timeout: float
    ) -> None:
        self.network, self.lock = network, threading.RLock()
        self.refusals = Refusals(setup)
        self.status, self.roster, self.pacing = Status(rank), Roster(peer_timeout), Pacing()
        self.delivery: Delivery | None = None
        self.outgoing: Callable[[], bytes | None] | None = None
        self.requests: deque[Frame] = deque(maxlen=_MOST_REQUESTS)
        self.chunks: deque[Frame] = deque(maxlen=_MOST_CHUNKS)
        self._outbox: deque[tuple[Kind, dict[str, int], bytes]] = deque()
        self._sent_at = self._maintained_at = -math.inf

    def peers(self, *, responsive: bool = False, training: bool = False) -> dict[str, Status]:
        """Return the statuses of the other nodes in this node's run, by token."""
        listed = self.roster.responsive(self.network.now()) if responsive else self.roster.present()
        return {
            token: each
            for token, each in listed.items()
            if each.run
            and each.run == self.status.run
            and ((each.phase == "training" and not each.is_interrupted) or not training)
        }

    def follow(self, run: str, stream: str, log: Log) -> None:
        """Start receiving this run's streams, and open a new stream for this node."""
        self.delivery = Delivery(run, stream, log, self.network.send, self.pacing.note_delivery)
        self.outgoing = None
        self.announce(run=run, stream=stream)

    def announce(self, **fields: object) -> None:
        """Update these fields of the status, and send a heartbeat at once."""
        vars(self.status).update(fields)
        self._sent_at = -math.inf
        self.network.wake()

    def publish(self, record: bytes) -> None:
        assert self.delivery is not None
        self.delivery.publish(record, self.network.now())
        self.network.wake()

    def publish_outgoing(self) -> bool:
        """Publish the pending record if it is ready. Returns whether none is left pending."""
        if self.outgoing is not None and (record := self.outgoing()) is not None:
            self.outgoing = None
            self.publish(record)
        return self.outgoing is None

    def post(self, kind: Kind, token: str, number: int, body: bytes) -> None:
        self._outbox.append((kind, {token: number}, body))
        self.network.wake()

    def leave(self) -> Generator[None, None, None]:
        """Wait until the responsive peers have this node's whole stream, then announce "left".

        The wait ends early after `peer_timeout` without progress.
        """
        moved_at, lacking = self.network.now(), -1
        while (delivery := self.delivery) is not None:
            with self.lock:
                peers, count = (
                    self.peers(responsive=True, training=True),
                    delivery.log.count(delivery.own),
                )
                before, lacking = (
                    lacking,
                    sum(count - delivery.confirmed_by(each) for each in peers),
                )
            moved_at = moved_at if lacking == before else self.network.now()
            if lacking <= 0 or self.network.now() - moved_at > self.roster.peer_timeout:
                break
            yield
        with self.lock:
            self.announce(phase="left")
        while self._sent_at == -math.inf:
            yield

    def handle(self, frame: Frame) -> None:
        with self.lock:
            now, peer = self.network.now(), self.roster.peers.get(frame.source)
            if frame.kind in (Kind.STATUS, Kind.REFUSAL):
                self._take_heartbeat(frame, now)
            elif frame.kind == Kind.PULL_REQUEST:
                self.requests.append(frame)
            elif peer is None:
                return
            elif frame.kind == Kind.CHUNK_REQUEST:
                self.requests.append(frame)
            elif frame.kind == Kind.CHUNK:
                self.chunks.append(frame)
            elif self.delivery is not None and frame.kind == Kind.STREAM_PIECE:
                self.delivery.take_piece(frame, partial(peer.delay_of, now=now))
            elif self.delivery is not None:
                self.delivery.take_receipt(frame, now)

    def send_due(self) -> None:
        with self.lock:
            now, peers = self.network.now(), self.peers(responsive=True)
            self.publish_outgoing()
            if now - self._maintained_at >= max(_MAINTENANCE_SECONDS, self.roster.interval / 4):
                self._maintained_at = now
                self.roster.forget_ended(self.network.has_ended, len(self.network.reachable()))
                if self.delivery is not None:
                    self.delivery.maintain(peers, now)
            if now - self._sent_at >= self.roster.interval:
                self._send_heartbeat(now)
            if self.delivery is not None:
                self.delivery.send_due(peers, now)
            while self._outbox:
                self.network.send(*self._outbox.popleft())

    def _send_heartbeat(self, now: float) -> None:
        self._sent_at, status = now, replace(self.status, clock=now)
        if self.delivery is not None:
            status.extents, status.is_full = self.delivery.log.extents(), self.delivery.log.is_full
        body = frames.to_json([self.refusals.digest, [*vars(status).values()]])
        targets = dict.fromkeys(self.network.reachable(), next(_serials))
        self.network.send(Kind.STATUS, targets, body)

    def _take_heartbeat(self, frame: Frame, now: float) -> None:
        content = frames.from_json(frame.body)
        if frame.kind == Kind.REFUSAL:
            self.refusals.take(frame.source, content, now)
        elif content[0] != self.refusals.digest:
            refusal = self.refusals.message(self.status.phase == "training", self.status.rank)
            self.network.send(Kind.REFUSAL, {frame.source: 0}, refusal)
        elif self.roster.hear(frame.source, Status.parse(content[1]), frame.number, now):
            self._sent_at = min(self._sent_at, now - self.roster.interval + 0.05)
