"""The list of the other nodes, kept up to date from their heartbeats."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from decentorch.sockets.frames import MAX_NODES
from decentorch.streams.status import Status

# Clocks drift, so the offset to a peer's clock is estimated afresh this often.
_CLOCK_SECONDS = 20.0
# For this long after this node was suspended, heartbeats may be old ones from a buffer.
_STALE_SECONDS = 1.0
# The interval between heartbeats grows by this much with each peer.
_SECONDS_PER_PEER = 0.03


@dataclass
class Peer:
    """One peer's latest heartbeat. `stepped_at` is when its step count or phase last changed."""

    status: Status
    serial: int
    heard_at: float
    stepped_at: float
    # The minimum of a heartbeat's local arrival time minus the peer's send time, over the previous
    # period and over the current one.
    offsets: tuple[float, float]
    offset_since: float

    def delay_of(self, sent_at: float, now: float) -> float:
        """Return a message's delay beyond that of the fastest heartbeat.

        `sent_at` is by the peer's clock, and `now` by this node's.
        """
        return max(now - sent_at - min(self.offsets), 0.0)


class Roster:
    """The known peers. Each is listed from its first heartbeat until it ends or is dropped.

    Attributes:
        interval: The seconds between two heartbeats, which grow with the number of nodes.
        absent_since: When this node was suspended or cut off, if it has heard nobody since.
        lost: The peers that have ended or been dropped without announcing that they leave.
        left_early: The peers that read the model outside a meeting and then left, until a warning
            has named them.
        meetings: For each run, the most meetings that any peer has completed, and how many nodes
            were in the last of them.
    """

    def __init__(self, peer_timeout: float) -> None:
        self.peer_timeout, self.interval = peer_timeout, min(0.1, peer_timeout / 10)
        self.peers: dict[str, Peer] = {}
        self.lost: dict[str, Status] = {}
        self.left_early: deque[Status] = deque(maxlen=MAX_NODES)
        self.absent_since: float | None = None
        self.meetings: dict[str, tuple[int, int]] = {}

    def hear(self, token: str, status: Status, serial: int, now: float) -> bool:
        """Record a heartbeat, and return whether the peer is new."""
        offset, peer = now - status.clock, self.peers.get(token)
        if peer is None:
            if status.phase != "left" and len(self.peers) < 4 * MAX_NODES:
                self.peers[token] = Peer(status, serial, now, now, (offset, offset), now)
                self.lost.pop(token, None)
        elif serial > peer.serial:
            if (status.own_steps, status.phase) != (peer.status.own_steps, peer.status.phase):
                peer.stepped_at = now
            # A peer's clock stands still while its machine sleeps.
            if now - peer.heard_at > _STALE_SECONDS + 3 * self.interval:
                peer.offsets = offset, offset
            if now - peer.offset_since > _CLOCK_SECONDS:
                peer.offsets, peer.offset_since = (peer.offsets[1], offset), now
            if status.has_taken_model and status.phase == "left" != peer.status.phase:
                self.left_early.append(status)
            peer.offsets = peer.offsets[0], min(peer.offsets[1], offset)
            peer.status, peer.serial, peer.heard_at = status, serial, now
        if status.meetings and len(self.meetings) < MAX_NODES:
            last = status.meetings, status.met_with
            self.meetings[status.run] = max(self.meetings.get(status.run, last), last)
        is_fresh = self.absent_since is not None and now - self.absent_since > _STALE_SECONDS
        if is_fresh and status.phase != "left":
            self.absent_since = None
        return peer is None

    def note_absence(self, now: float) -> None:
        """Record that this node was suspended, and restart the peers' timeouts."""
        if self.present():
            self.absent_since = now
        for peer in self.peers.values():
            peer.heard_at = max(peer.heard_at, now - self._quiet_seconds)

    def forget_ended(self, has_ended: Callable[[str], bool], reached: int) -> None:
        # All nodes together send N² heartbeats, so many nodes send them rarely.
        crowded = min(_SECONDS_PER_PEER * reached, self.peer_timeout / 4)
        self.interval = max(min(0.1, self.peer_timeout / 10), crowded)
        for token in [*filter(has_ended, self.peers)]:
            self.drop(token)

    def drop(self, token: str) -> None:
        """Remove a peer. Its next heartbeat, if any, lists it again."""
        if (status := self.peers.pop(token).status).phase != "left":
            self.lost[token] = status
            if len(self.lost) > MAX_NODES:
                del self.lost[next(iter(self.lost))]

    def present(self) -> dict[str, Status]:
        return {t: each.status for t, each in self.peers.items() if each.status.phase != "left"}

    def responsive(self, now: float) -> dict[str, Status]:
        """Return the peers that have been heard within the last few heartbeat intervals."""
        since = now - self._quiet_seconds
        return {t: each for t, each in self.present().items() if self.peers[t].heard_at > since}

    def silent(self, now: float) -> list[str]:
        """Return the tokens of the peers that have not been heard for `peer_timeout`."""
        return [t for t in self.present() if now - self.peers[t].heard_at > self.peer_timeout]

    @property
    def _quiet_seconds(self) -> float:
        return 0.3 + 3 * self.interval
