"""Reliable delivery of every stream to every node, over frames that may be lost or reordered.

A node pushes its own stream to all peers, which acknowledge the pieces with receipts. If an
incoming stream stalls although some peer has more of it, the node asks that peer, which then relays
the stream until the node has caught up.
"""

import math
import struct
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from decentorch.sockets.frames import Frame, Kind, as_token
from decentorch.sockets.streams import Window
from decentorch.streams.log import MOST_PIECES_AHEAD, Log
from decentorch.streams.status import Status

Send = Callable[[Kind, dict[str, int], bytes], None]
# A piece's header: the run, the stream, whether the piece ends its record, and when that record was
# published by the sender's clock, or NaN. The frame's number is the piece's number.
_PIECE = struct.Struct("!16s16s?d")
# A receipt: the run, the stream, and the last record's delay in seconds, or NaN. The frame's number
# is that of the first piece that the receipt's sender lacks.
_RECEIPT = struct.Struct("!16s16sd")
_STALL_SECONDS = 1.0
_MOST_TIMES_KEPT = 64


@dataclass
class _Feed:
    """The state of sending one stream to one peer.

    `flight` holds the size and send time of each unacknowledged piece.
    """

    confirmed: int
    moved_at: float
    flight: deque[tuple[int, float]] = field(default_factory=deque)
    bytes_in_flight: int = 0
    retries: int = 0

    @property
    def next(self) -> int:
        return self.confirmed + len(self.flight)


class Delivery:
    """Sends, acknowledges and resends the pieces of one run's streams.

    Args:
        own: The name of this node's stream.
        on_delivered: Called with a peer, the size of one of this node's records, and the seconds
            that it took to reach that peer.
    """

    def __init__(
        self,
        run: str,
        own: str,
        log: Log,
        send: Send,
        on_delivered: Callable[[str, int, float], None],
    ) -> None:
        self.run, self.own, self.log = run, own, log
        self._send, self._on_delivered = send, on_delivered
        self._feeds: dict[tuple[str, str], _Feed] = {}
        self._windows: dict[str, Window] = {}
        # The receipts to send, by peer and stream, with the delay to report.
        self._receipts: dict[tuple[str, str], float] = {}
        # For each stream that a peer has more of: the local piece count, and when that last changed
        # or more was requested.
        self._stalls: dict[str, tuple[int, float]] = {}
        # The time and size of this node's latest records, by the number after their last piece.
        self._published: dict[int, tuple[float, int]] = {}
        self._requests = 0

    def publish(self, record: bytes, now: float) -> None:
        self.log.publish(self.own, record)
        self._published[self.log.count(self.own)] = now, len(record)
        if len(self._published) > _MOST_TIMES_KEPT:
            del self._published[next(iter(self._published))]

    def confirmed_by(self, peer: str) -> int:
        """Return how many pieces of this node's stream the peer is known to have."""
        return self._feeds[peer, self.own].confirmed if (peer, self.own) in self._feeds else 0

    def backlog_seconds(self, peer: str, now: float) -> float:
        """Return the age of this node's oldest record that the peer lacks, minus a round trip."""
        confirmed = self.confirmed_by(peer)
        oldest = next((at for end, (at, _) in self._published.items() if end > confirmed), now)
        return max(now - oldest - self.round_trip(peer), 0.0)

    def round_trip(self, peer: str) -> float:
        least = self._windows[peer].least_delay if peer in self._windows else math.inf
        return least if least < math.inf else 0.0

    def take_piece(self, frame: Frame, delay_of: Callable[[float], float]) -> None:
        run, name, is_last, published_at = _PIECE.unpack_from(frame.body)
        if run.decode() == self.run and (stream := as_token(name.decode())) != self.own:
            self.log.add(stream, frame.number, bytes(frame.body[_PIECE.size :]), is_last)
            is_timed = math.isfinite(published_at) and self.log.count(stream) == frame.number + 1
            self._receipts[frame.source, stream] = delay_of(published_at) if is_timed else math.nan

    def take_receipt(self, frame: Frame, now: float) -> None:
        """Handle a receipt. If the stream is not being sent to that peer, this starts it."""
        run, name, delay = _RECEIPT.unpack(frame.body)
        if run.decode() != self.run or (stream := name.decode()) not in self.log.streams:
            return
        feed = self._feeds.setdefault((frame.source, stream), _Feed(frame.number, now))
        if stream == self.own and frame.number in self._published and 0 <= delay < math.inf:
            self._on_delivered(frame.source, self._published[frame.number][1], delay)
        self._confirm(frame.source, feed, frame.number, now)

    def send_due(self, peers: Mapping[str, Status], now: float) -> None:
        """Send the pending receipts, and the pieces that the windows allow.

        `peers` are the responsive nodes of this run.
        """
        for (peer, stream), delay in self._receipts.items():
            self._send_receipt(peer, stream, delay)
        self._receipts.clear()
        for (peer, stream), feed in list(self._feeds.items()):
            if peer in peers and not peers[peer].is_full:
                self._push(peer, stream, feed, peers, now)

    def maintain(self, peers: Mapping[str, Status], now: float) -> None:
        """Act on the peers' heartbeats.

        This opens and closes feeds, resends lost pieces, requests stalled streams and trims the
        log.
        """
        for peer, status in peers.items():
            feed = self._feeds.get((peer, self.own))
            # A peer that has fetched the model afresh may need pieces that it once confirmed.
            if feed is None or (feed.retries and status.count(self.own) < feed.confirmed):
                self._feeds[peer, self.own] = _Feed(status.count(self.own), now)
        for (peer, stream), feed in list(self._feeds.items()):
            is_done = stream != self.own and feed.confirmed >= self.log.count(stream)
            if peer not in peers or is_done:
                del self._feeds[peer, stream]
            else:
                self._confirm(peer, feed, peers[peer].count(stream), now)
                self._go_back_if_stalled(peer, feed, now)
        self._windows = {peer: each for peer, each in self._windows.items() if peer in peers}
        self._ask_for_stalled_streams(peers, now)
        self.log.trim(lambda name: min((s.count(name) for s in peers.values()), default=math.inf))

    def has_fallen_behind(self, peers: Mapping[str, Status]) -> bool:
        """Return whether this node needs pieces that all peers have already discarded."""
        return any(
            not self._suppliers(stream, peers)
            and any(s.count(stream) > count for s in peers.values())
            for stream, (count, _) in self._stalls.items()
            if count == self.log.count(stream)
        )

    def _confirm(self, peer: str, feed: _Feed, count: int, now: float) -> None:
        if count <= feed.confirmed:
            return
        window, in_flight = self._windows.setdefault(peer, Window()), feed.bytes_in_flight
        for _ in range(min(count - feed.confirmed, len(feed.flight))):
            nbytes, sent_at = feed.flight.popleft()
            feed.bytes_in_flight -= nbytes
            if not feed.retries:
                window.adapt(nbytes, in_flight, now - sent_at)
        feed.confirmed, feed.moved_at, feed.retries = count, now, 0

    def _go_back_if_stalled(self, peer: str, feed: _Feed, now: float) -> None:
        window = self._windows.setdefault(peer, Window())
        if (
            feed.flight
            and now - feed.moved_at > _STALL_SECONDS * 2**feed.retries + 3 * window.delay
        ):
            feed.flight.clear()
            feed.bytes_in_flight, feed.retries = 0, min(feed.retries + 1, 2)
            window.restart()

    def _push(
        self, peer: str, name: str, feed: _Feed, peers: Mapping[str, Status], now: float
    ) -> None:
        stream = self.log.streams.get(name)
        while stream and stream.first <= feed.next < stream.count and self._has_room(peer, feed, 1):
            number, piece, targets = feed.next, stream.piece(feed.next), {peer: feed}
            # Send to all peers that need this piece next, so that one copy serves all those behind
            # the server.
            if name == self.own:
                level = ((each, self._feeds.get((each, name))) for each in peers)
                targets |= {
                    each: other
                    for each, other in level
                    if other and other.next == number and self._has_room(each, other, 2)
                }
            for each in targets.values():
                each.moved_at = each.moved_at if each.flight else now
                each.flight.append((len(piece.data), now))
                each.bytes_in_flight += len(piece.data)
            is_timed = name == self.own and number + 1 in self._published and not feed.retries
            published_at = self._published[number + 1][0] if is_timed else math.nan
            header = _PIECE.pack(self.run.encode(), name.encode(), piece.is_last, published_at)
            self._send(Kind.STREAM_PIECE, dict.fromkeys(targets, number), header + piece.data)

    def _has_room(self, peer: str, feed: _Feed, windows: int) -> bool:
        size = self._windows.setdefault(peer, Window()).size
        return feed.bytes_in_flight < windows * size and len(feed.flight) < MOST_PIECES_AHEAD // 2

    def _ask_for_stalled_streams(self, peers: Mapping[str, Status], now: float) -> None:
        counts = {name: each.count for name, each in self.log.streams.items()}
        behind = {
            name
            for status in peers.values()
            for name, (_, count) in status.extents.items()
            if count > counts.get(name, 0)
        }
        senders = {each.stream for each in peers.values()}
        self._stalls = {name: each for name, each in self._stalls.items() if name in behind}
        for name in sorted(behind):
            count, since = self._stalls.get(name, (-1, now))
            if count < 0 and name not in senders:  # Its sender has gone, so ask without waiting.
                self._stalls[name] = self.log.count(name), -math.inf
            elif count != self.log.count(name):
                self._stalls[name] = self.log.count(name), now
            elif now - since > _STALL_SECONDS and (suppliers := self._suppliers(name, peers)):
                self._requests += 1
                self._stalls[name] = count, now
                self._send_receipt(suppliers[self._requests % len(suppliers)], name, math.nan)

    def _suppliers(self, name: str, peers: Mapping[str, Status]) -> list[str]:
        extents = ((peer, status.extents.get(name, (0, 0))) for peer, status in peers.items())
        return [peer for peer, (first, end) in extents if first <= self.log.count(name) < end]

    def _send_receipt(self, peer: str, name: str, delay: float) -> None:
        body = _RECEIPT.pack(self.run.encode(), name.encode(), delay)
        self._send(Kind.STREAM_RECEIPT, {peer: self.log.count(name)}, body)
