"""Keeping machines that hold different data at the same point of the epoch.

All take equally many steps in an epoch: as many as the one with the most batches needs for one
pass. The others repeat their data, with updates scaled by 1 / passes. So a machine's weight
is its share of the pooled data, whatever its speed, and a machine that is ahead waits.

Taking fewer steps at full weight would avoid the repeats, but makes the gradient offsets for skewed
data oscillate. On the three sites of recipes/own_data.py, that cost five points of accuracy.
"""

import math
from typing import NamedTuple

from decentorch.errors import PeerError
from decentorch.streams.member import Member
from decentorch.streams.status import Status

# A machine may lead by _LEAD of the run's steps plus those of a round trip, up to _MOST_LEAD. A
# larger lead means less waiting, but longer stretches in which one site's data dominate.
_LEAD, _MOST_LEAD = 4, 64


class OwnData(NamedTuple):
    """This machine's part of the pooled data.

    Attributes:
        size: The number of its examples.
        stride: The run's steps in an epoch, divided by this machine's steps in an epoch.
        emphasis: The factor on its updates: 1 over its number of passes in an epoch.
    """

    size: int
    stride: float
    emphasis: float


class DataPosition:
    """How far this machine has read its data, counted in the run's steps."""

    def __init__(self, member: Member, data: OwnData) -> None:
        self._member, self._node = member, member.node
        self._node.status.data_size, self.stride, self.emphasis = data
        self._node.status.stride, self._stepped_at = self.stride, -math.inf

    @property
    def step(self) -> float:
        return self._node.status.data_step

    def begin(self) -> None:
        """Start at the slowest peer's position, or in a new run at the run's first step."""
        member, positions = self._member, (each.data_step for each in self._peers().values())
        is_new = member.surroundings.is_fixed or not member.packets
        self._node.status.data_step = member.step if is_new else min(positions, default=member.step)

    def advance(self) -> None:
        """Advance by one step. If far behind all peers, as after a sleep, jump to the slowest."""
        if self._member.surroundings.is_fixed:  # All may have paused together, as to evaluate.
            self._stepped_at = self._node.network.now()
        own, reading = self._node.status, self._reading_peers().values()
        own.data_step += self.stride
        margins = (each.data_step - each.stride - own.stride - 2 * _MOST_LEAD for each in reading)
        if min(margins, default=0.0) > own.data_step:
            own.data_step = min(each.data_step for each in reading)

    def is_ahead(self, round_trip: float) -> bool:
        """Return whether this machine leads some peer by so much that it must wait."""
        for peer in self._reading_peers().values():
            position = max(peer.data_step, self._member.data_steps.get(peer.stream, 0.0))
            speed = peer.stride * peer.pace / peer.share if peer.share else 0.0
            if self.step > position + peer.stride + min(_LEAD + speed * round_trip, _MOST_LEAD):
                return True
        return False

    def share(self) -> float:
        """Return this machine's fraction of the data of all machines that are present."""
        own = self._node.status.data_size
        return own / (own + sum(each.data_size for each in self._peers().values()))

    def _peers(self) -> dict[str, Status]:
        """Return the training peers. Silent ones are included only in a process group."""
        with self._node.lock:
            is_fixed = self._member.surroundings.is_fixed
            return self._node.peers(responsive=not is_fixed, training=True)

    def _reading_peers(self) -> dict[str, Status]:
        """Return the peers to wait for: those that are not at a meeting, blocked or hung.

        A fixed set of machines cannot go on without one that hangs, so that raises a `PeerError`.
        """
        node, surroundings = self._node, self._member.surroundings
        with node.lock:
            peers, since = self._peers().items(), node.network.now() - surroundings.timeout
            reading = {t: s for t, s in peers if s.meeting != "waiting" and not s.is_blocked}
            hung = [
                t for t in reading if max(node.roster.peers[t].stepped_at, self._stepped_at) < since
            ]
        if hung and surroundings.is_fixed:
            raise PeerError(
                f"Rank {self._member.rank} has waited for rank {reading[hung[0]].rank}, which has "
                f"taken no step within the timeout of {surroundings.timeout:g} s."
            )
        return {token: each for token, each in reading.items() if token not in hung}
