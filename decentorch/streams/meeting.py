"""The one place where nodes wait for each other, so that all of them have the same packets.

A node's messages for a meeting are records in its stream. So whoever has one also has all the
packets that came before it, and any node can pass it on.
"""

import hashlib
import struct
from collections import defaultdict
from collections.abc import Callable, Container
from functools import partial

from decentorch.sockets import frames
from decentorch.streams.joining import Waiting
from decentorch.streams.model import MEETING
from decentorch.streams.node import Node
from decentorch.streams.status import Status

# The meeting's number, the exchange's within it, and whether that compares positions.
_HEADER = struct.Struct("!cQQ?")


class LeftOutError(Exception):
    """The others have completed this meeting without this node."""


class Meetings:
    """All of one node's meetings in one run.

    Args:
        keep_up: `Member.keep_up`.

    Attributes:
        members: The other nodes of the present meeting, by their streams, once it is complete.
    """

    def __init__(self, node: Node, keep_up: Callable[..., object]) -> None:
        self._node, self._keep_up = node, keep_up
        self._heard: dict[tuple[int, int], dict[str, tuple[bool, bytes]]] = defaultdict(dict)
        self._number = self._exchange = 0
        self._arrived: set[str] = set()
        self.members: list[str] = []

    def take(self, stream: str, record: bytes) -> None:
        _, number, exchange, is_position = _HEADER.unpack_from(record)
        if (number, exchange) >= (self._number, self._exchange):
            self._heard[number, exchange][stream] = is_position, record[_HEADER.size :]

    def meet(self, is_expected: Callable[[str], bool]) -> Waiting:
        """Wait until all expected peers have the same position, and agree on who is there."""
        node = self._node
        with node.lock:
            met = [each.meetings for each in node.peers(training=True).values()]
            self._number, self._exchange = max([node.status.meetings, *met]) + 1, 0
            node.announce(meetings=self._number - 1, meeting="waiting")
        self._arrived.clear()

        def expected() -> dict[str, Status]:
            peers = node.peers(training=True).items()
            return {each.stream: each for token, each in peers if is_expected(token)}

        while True:
            self._keep_up(accepts=lambda name, start: self._accepts([name], name, start))
            with node.lock:
                assert node.delivery is not None
                members, position = expected(), node.delivery.log.position()
                everyone = sorted([*members, node.status.stream])
            # The members' own streams are whole by now, and have these very records in them.
            others = {name: count for name, count in position.items() if name not in everyone}
            own = hashlib.sha256(frames.to_json([everyone, sorted(others.items())])).digest()
            heard = yield from self._gather(own, True, expected)
            if sorted(heard) == everyone and set(heard.values()) == {own}:
                break
            if self._exchange > 1:  # Someone still lacks a piece of a node that has gone.
                yield
        self.members = list(members)
        with node.lock:
            node.announce(meetings=self._number, meeting="inside")

    def gather(self, payload: bytes) -> Waiting:
        """Returns every member's payload, by its stream. A member that has gone has none."""

        def expected() -> dict[str, Status]:
            peers = self._node.peers(training=True).values()
            return {each.stream: each for each in peers if each.stream in self.members}

        heard = yield from self._gather(payload, False, expected)
        own = self._node.status.stream
        self.members = [each for each in self.members if each in heard]
        return {name: heard[name] for name in sorted([*self.members, own])}

    def leave(self) -> None:
        with self._node.lock:
            self._node.announce(meeting="done")
        self._heard = defaultdict(
            dict, {k: v for k, v in self._heard.items() if k[0] > self._number}
        )

    def _gather(
        self, payload: bytes, is_position: bool, expected: Callable[[], dict[str, Status]]
    ) -> Waiting:
        node, key = self._node, (self._number, self._exchange)
        with node.lock:
            node.publish(_HEADER.pack(MEETING, *key, is_position) + payload)
        while True:
            with node.lock:  # Before reading, so that a status never outruns its records.
                assert node.delivery is not None
                log, peers = node.delivery.log, expected()
                over = {name for name, each in peers.items() if self._is_past(each, is_position)}
                over = {name for name in over if log.count(name) >= peers[name].count(name)}
            self._keep_up(accepts=partial(self._accepts, peers if is_position else {}))
            heard = self._heard[key]
            if is_position and (over - heard.keys() or not all(flag for flag, _ in heard.values())):
                raise LeftOutError
            if peers.keys() <= heard.keys() | over:
                break
            yield
        self._exchange += 1
        return {name: data for name, (_, data) in self._heard.pop(key).items()} | {
            node.status.stream: payload
        }

    def _accepts(self, awaited: Container[str], stream: str, start: bytes) -> bool:
        """Only the packets that a member has sent before it came may still change the model."""
        if start[:1] != MEETING or len(start) < _HEADER.size:
            return stream in awaited and stream not in self._arrived
        if _HEADER.unpack_from(start)[1] >= self._number:
            self._arrived.add(stream)
        return True

    def _is_past(self, peer: Status, is_position: bool) -> bool:
        """Whether the peer will send no more records of this kind in this meeting."""
        if peer.meetings != self._number:
            return peer.meetings > self._number
        return is_position or peer.meeting != "inside"
