"""Meetings: barriers after which all nodes have added the same packets, and can all-gather.

A node's messages for a meeting are records in its stream. So a node that has received one also has
all of the sender's earlier packets, and any node can relay it.
"""

import hashlib
import struct
from collections import defaultdict
from collections.abc import Callable, Container
from functools import partial

from decentorch.errors import PeerError
from decentorch.sockets import frames
from decentorch.streams.joining import Waiting
from decentorch.streams.model import MEETING
from decentorch.streams.node import Node
from decentorch.streams.status import Status

# The record's kind, the meeting's number, the all-gather's number within the meeting, and whether
# the payload is a digest.
_HEADER = struct.Struct("!cQQ?")
_GAP = (
    "Rank {} has lost messages of a meeting, and the other machines no longer have them. Start it "
    "again, or take the model that one of them has saved."
)


class LeftOutError(Exception):
    """The others have met without this node, or it lacks packets that none of them keeps."""


class Meetings:
    """Runs one node's side of all meetings in one run.

    Args:
        keep_up: `Member.keep_up`.

    Attributes:
        members: The stream names of the other nodes in the current meeting.
    """

    def __init__(self, node: Node, keep_up: Callable[..., object]) -> None:
        self._node, self._keep_up = node, keep_up
        self._heard: dict[tuple[int, int], dict[str, tuple[bool, bytes]]] = defaultdict(dict)
        self._number = self._exchange = 0
        self._arrived: set[str] = set()
        self.members: list[str] = []

    def take(self, stream: str, record: bytes) -> None:
        _, number, exchange, is_digest = _HEADER.unpack_from(record)
        if (number, exchange) >= (self._number, self._exchange):
            self._heard[number, exchange][stream] = is_digest, record[_HEADER.size :]

    def meet(self, is_expected: Callable[[str], bool]) -> Waiting:
        """All-gather a digest of the member list and the log's position, until all digests match.

        Each member's own packets precede its digest, and other streams' packets are not added
        during an all-gather. So members with equal digests have added the same packets.
        """
        node = self._node
        with node.lock:
            met = [each.meetings for each in node.peers(training=True).values()]
            self._number, self._exchange = max([node.status.meetings, *met]) + 1, 0
            node.announce(meetings=self._number - 1, meeting="waiting")
        self._arrived.clear()
        while True:
            self._keep_up(accepts=lambda name, start: self._accepts([name], name, start))
            with node.lock:
                assert node.delivery is not None
                peers, position = node.peers(training=True), node.delivery.log.position()
                self.members = [each.stream for token, each in peers.items() if is_expected(token)]
            everyone = sorted([*self.members, node.status.stream])
            # A member's own stream needs no comparing: its packets come before its digest.
            others = {name: count for name, count in position.items() if name not in everyone}
            digest = hashlib.sha256(frames.to_json([everyone, sorted(others.items())])).digest()
            heard = yield from self.gather(digest, is_expected)
            if list(heard) == everyone and set(heard.values()) == {digest}:
                break
            yield
        with node.lock:
            node.announce(meetings=self._number, met_with=len(everyone), meeting="inside")

    def gather(self, payload: bytes, is_expected: Callable[[str], bool] | None = None) -> Waiting:
        """All-gather `payload`, and return the payloads by stream name, in sorted order.

        All members must call it. One that has left is missing from the result. Only `meet` passes
        `is_expected`, for its digests.
        """
        node, key, is_digest = self._node, (self._number, self._exchange), is_expected is not None
        with node.lock:
            node.publish(_HEADER.pack(MEETING, *key, is_digest) + payload)
        while True:
            # Read the statuses first, so that none is newer than the records read below.
            with node.lock:
                assert node.delivery is not None
                log, listed = node.delivery.log, node.peers(training=True).items()
                peers = {
                    each.stream: each
                    for token, each in listed
                    if each.stream in self.members and (is_expected is None or is_expected(token))
                }
                over = {name for name, each in peers.items() if self._is_past(each, is_digest)}
                over = {name for name in over if log.count(name) >= peers[name].count(name)}
                has_a_gap = node.delivery.has_fallen_behind(node.peers(responsive=True))
            if has_a_gap:
                raise LeftOutError if is_digest else PeerError(_GAP.format(node.status.rank))
            self._keep_up(accepts=partial(self._accepts, peers if is_digest else {}))
            heard = {name: each for name, each in self._heard[key].items() if name in self.members}
            if is_digest and (over - heard.keys() or not all(flag for flag, _ in heard.values())):
                raise LeftOutError
            if peers.keys() <= heard.keys() | over:
                self._exchange += 1
                break
            # A joiner has missed the digests that were sent before it came.
            if is_digest and (later := self._latest_digests()) > self._exchange:
                self._exchange = later
                break
            yield
        del self._heard[key]
        self.members = sorted(heard)
        payloads = {name: data for name, (_, data) in heard.items()} | {node.status.stream: payload}
        return dict(sorted(payloads.items()))

    def leave(self) -> None:
        with self._node.lock:
            self._node.announce(meeting="done")
        for key in [key for key in self._heard if key[0] <= self._number]:
            del self._heard[key]

    def _latest_digests(self) -> int:
        """Return the number of this meeting's latest all-gather in which a member sent a digest."""
        return max(
            exchange
            for (number, exchange), heard in self._heard.items()
            if (number, exchange) == (self._number, self._exchange)
            or (number == self._number and any(heard.get(n, [False])[0] for n in self.members))
        )

    def _accepts(self, awaited: Container[str], stream: str, start: bytes) -> bool:
        """Return whether to read the record that begins with `start` now.

        Meeting records are always read. Others change the model, so they are read only if an
        awaited member sent them before it arrived at the meeting.
        """
        if start[:1] != MEETING or len(start) < _HEADER.size:
            return stream in awaited and stream not in self._arrived
        if _HEADER.unpack_from(start)[1] >= self._number:
            self._arrived.add(stream)
        return True

    def _is_past(self, peer: Status, is_digest: bool) -> bool:
        """Return whether the peer will send no more records of this kind in this meeting."""
        if peer.meetings != self._number:
            return peer.meetings > self._number
        return is_digest or peer.meeting != "inside"
