"""A node's steps and meetings: when to send a packet, how to weight it, and when to wait."""

import statistics
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from decentorch.algorithms.base import equalizing_factors
from decentorch.algorithms.sparse_relay.drift import Schedule
from decentorch.errors import PeerError
from decentorch.streams.brake import Brake
from decentorch.streams.equal_copies import EqualCopies
from decentorch.streams.joining import Waiting
from decentorch.streams.meeting import LeftOutError, Meetings
from decentorch.streams.member import Member
from decentorch.streams.model import Order, Packet
from decentorch.streams.own_data import DataPosition, OwnData
from decentorch.streams.pacing import GROUPS
from decentorch.streams.status import Status
from decentorch.streams.watch import Watch
from decentorch.topology.links import Floats

# A gradient that is n > _FRESH_STEPS of the run's steps stale is scaled by _FRESH_STEPS / n.
_FRESH_STEPS = 8
# A node waits for packets while a peer's shared model is more than this many of the run's steps
# ahead. A larger value means less waiting, but staler gradients.
_MOST_LAG = 64
# The next packet is postponed while an earlier one has been unacknowledged for a round trip plus
# this many seconds.
_BUSY_SECONDS = 0.3
# The time for sending the remaining drift at a meeting: this fraction of the time since the last
# meeting, but at least these seconds. More time loses less drift, but delays the meeting.
_CLOSING_SHARE, _CLOSING_SECONDS = 0.02, 2.0
_SMALL_PACKET = 2**17


@dataclass(frozen=True)
class Rules:
    """The settings that the wrapper passes to the engine.

    Attributes:
        share: The fraction of one of the run's steps that a step of this node counts as. With None
            it is 1 / nodes, and all nodes' data get equal weight whatever their speeds.
        schedule_for: Returns the packets' schedule for a number of peers. With None, the schedule
            adapts to the link.
        max_staleness: The most steps that the node takes while it is disconnected or its link is
            busy.
        own_data: Given if each machine holds different data.
    """

    share: float | None
    schedule_for: Callable[[int], Schedule] | None
    max_staleness: int
    own_data: OwnData | None = None


class Engine:
    """Runs one node's steps and meetings. Its coroutines yield while they wait for the network.

    Attributes:
        schedule: The schedule of the next packet.
        unsent: This node's progress since its last packet, in the run's steps.
        last_step: The run's step when this node last stepped.
    """

    def __init__(self, member: Member, rules: Rules) -> None:
        self.member, self.node, self.model, self.rules = member, member.node, member.model, rules
        self.watch, self.exchanges, self.last_step = Watch(member), 0, 0.0
        self.schedule, self._work_seconds = Schedule(GROUPS[-1], 1), 0.0
        self._data = rules.own_data and DataPosition(member, rules.own_data)
        self.begin()

    @property
    def run_step(self) -> float:
        """The run's step: the progress of all added packets, or with own data the data position."""
        return self._data.step if self._data else self.member.step

    @property
    def own_step(self) -> float:
        """`run_step` plus this node's progress that no packet includes yet."""
        return self._data.step if self._data else self.member.step + self.unsent

    def start(self, step: float, has_loaded: bool = False) -> Waiting:
        """Begin a run from this step with the first nodes, or join one that is under way."""
        yield from self.member.enter(step, has_loaded)
        self.begin()
        yield from self.member.wait_for_the_first_nodes(0)

    def start_together(self, run: str, step: float, nodes: int) -> Waiting:
        """Begin a run among a fixed number of nodes, which already have the same model."""
        self.member.found(run, step)
        self.begin()
        yield from self.member.wait_for_the_first_nodes(nodes)

    def is_awaited(self) -> bool:
        """Return whether a peer is waiting for this node at a meeting."""
        with self.node.lock:
            return any(
                each.meeting == "waiting" for each in self.node.peers(training=True).values()
            )

    def leads(self) -> bool:
        """Return whether this node has the lowest rank among the stepping, non-faulty nodes."""
        own, stepping = self.node.status, (s for s in self._peers().values() if not s.meeting)
        return not own.is_faulty and all(own.rank < s.rank or s.is_faulty for s in stepping)

    def link_speed(self) -> tuple[float, float]:
        """Return the lowest bandwidth to any peer in bytes a second, and the longest round trip."""
        with self.node.lock:
            peers, delivery = list(self._peers()), self.node.delivery
            trips = map(delivery.round_trip, peers) if delivery else []
            return self.node.pacing.rate(peers), max(trips, default=0.0)

    def begin(self) -> None:
        """Reset the engine after the node has started a run or fetched a peer's model."""
        self.meetings = Meetings(self.node, self.member.keep_up)
        self.member.on_record = self.meetings.take
        self.unsent, self._steps, self._out_of_touch, self._has_drift = 0.0, 0, 0, False
        self._taken: Callable[[bool], Packet | None] | None = None
        self._stepped_at: float | None = None
        self._brake = Brake()
        self._met_at, self._skew = self.node.network.now(), 0.0
        self._equal_copies = EqualCopies(self.member, self.meetings)
        if self._data:
            self._data.begin()

    def step(self) -> Waiting:
        """Add the received packets, take a local step, and send a packet if one is due."""
        node, member, now = self.node, self.member, self.node.network.now
        started = now()
        self._finish_taking()
        late = member.keep_up()
        waiting_since = now()
        self._work_seconds += waiting_since - started
        while not (must_rejoin := member.must_rejoin()) and self._must_wait(waiting_since):
            yield
            late += member.keep_up()
        if must_rejoin:
            yield from self.rejoin()
            return
        waited, share = now() - waiting_since, self._share()
        if not self.exchanges:
            self._choose_schedule()
        with member.tensors:
            # With own data, a discount would tilt the model towards the faster machines' data.
            discount = 1.0 if self._data else _FRESH_STEPS / max(late, _FRESH_STEPS)
            discount *= self._brake.factor(self.model.lr, self.model.lr_increase)
            has_stepped = self.model.descend(self.schedule, share, discount)
        self._steps, self._out_of_touch = self._steps + has_stepped, self._out_of_touch + 1
        self.unsent += share * (has_stepped and not node.status.excess)
        self._has_drift, self.last_step = True, member.step + self.unsent
        with node.lock:
            if self._stepped_at is not None:
                node.pacing.note_step(now() - self._stepped_at - waited)
            status, seconds = node.status, node.pacing.step_seconds
            status.own_steps, status.meeting, status.share = status.own_steps + 1, "", share
            status.has_taken_model = False
            status.pace = share / seconds if seconds and has_stepped else 0.0
        self._stepped_at = now()
        self.watch.note_step(has_stepped)
        if self._data:
            self._data.advance()
        if self._is_due():
            self._send(self.schedule.group)
            node.pacing.note_work(self._work_seconds + now() - self._stepped_at)
            self._work_seconds = 0.0
            self._choose_schedule()
        if self._data:
            yield from self._wait_for_slower_machines(self._data)

    def skip_step(self) -> None:
        """Advance past a batch without stepping, because its gradient is of a replaced model."""
        if self._data:
            self._data.advance()

    def rejoin(self, loaded_step: float | None = None) -> Waiting:
        """Fetch the model from a peer again.

        `loaded_step` is the step of a state that was just loaded. The nodes may then start a new
        run from that state instead.
        """
        step = self.run_step if loaded_step is None else loaded_step
        yield from self.start(step, has_loaded=loaded_step is not None)

    def meet(self, sends_drift: bool = True) -> Waiting:
        """Send the rest of the drift, and wait until all nodes have the same shared model."""
        node, member = self.node, self.member
        while True:
            if member.must_rejoin():
                yield from self.rejoin()
                continue
            if member.has_missed_a_meeting() or node.roster.absent_since is not None:
                yield
                member.keep_up()
                continue
            with node.lock:
                node.announce(meeting="waiting", pace=0.0, has_taken_model=False)
            self._has_drift &= sends_drift
            yield from self.send_the_rest()
            with suppress(LeftOutError):
                yield from self.meetings.meet(partial(self._is_expected, node.network.now()))
                break
            yield
        with member.tensors:
            self.model.settle()
        if self.meetings.members:
            yield from self._equal_copies.make(self.link_speed()[0] * self._closing_seconds() / 2)
        self.watch.name_faulty_nodes()

    def leave_meeting(self) -> None:
        self.meetings.leave()
        self._met_at, self._stepped_at = self.node.network.now(), None

    def send_the_rest(self) -> Waiting:
        """Send the remaining drift in ever denser packets, as far as time and bandwidth allow."""
        now, nbytes, group = self.node.network.now, self.model.nbytes, self.schedule.group
        deadline = now() + self._closing_seconds()
        while self._has_drift:
            # Grow the packets gradually, since a rate measured on small ones may be only a burst
            # rate.
            room = min(
                self.link_speed()[0] * (deadline - now()), max(4 * nbytes(group), _SMALL_PACKET)
            )
            fitting = [each for each in GROUPS if nbytes(each) <= room]
            if not (fitting or self._steps):
                break
            self._send(group := min(fitting, default=GROUPS[-1]), is_closing=True)
            self._finish_taking()
            self._has_drift = group > 1
            while self._has_drift and self._is_unconfirmed() and now() < deadline:
                yield
                self.member.keep_up()
        self._finish_taking()
        self._has_drift = False

    def _wait_for_slower_machines(self, data: DataPosition) -> Waiting:
        """Wait while this machine is too far ahead in its data.

        This comes after the step, so that the next gradient is computed at the latest model.
        """
        started = self.node.network.now()
        while data.is_ahead(self.link_speed()[1]) and not self.member.must_rejoin():
            yield
            self._finish_taking()
            self.member.keep_up()
        if self._stepped_at is not None:
            self._stepped_at += self.node.network.now() - started

    def _share(self) -> float:
        with self.node.lock:
            return self.rules.share or 1 / (1 + len(self.node.peers(training=True)))

    def _must_wait(self, since: float) -> bool:
        node, member, most = self.node, self.member, self.rules.max_staleness
        if member.has_missed_a_meeting() or node.roster.absent_since is not None:
            return True
        if member.is_in_touch():
            self._out_of_touch = 0
        elif self._out_of_touch >= most:
            return True
        is_behind = any(each.step > member.step + _MOST_LAG for each in self._peers().values())
        is_held_up = self._steps >= self.schedule.interval + most and self._backlog() > 1
        if (is_behind or is_held_up) and node.network.now() - since > member.surroundings.timeout:
            raise PeerError(
                f"Rank {member.rank} hears the others, but packets have not got through for "
                f"{member.surroundings.timeout:g} s. Its link is too slow for this run, or loses "
                "large messages."
            )
        return is_behind or is_held_up

    def _is_due(self) -> bool:
        if self._steps < self.schedule.interval or self._backlog() > _BUSY_SECONDS:
            return False
        # Hold back the first packet until the size of the peers' updates is known. Without it, the
        # node could not tell whether its own are faulty.
        is_first = not self.exchanges and self._steps < self.rules.max_staleness
        return not is_first or self.watch.knows_level()

    def _send(self, group: int, is_closing: bool = False) -> None:
        self._finish_taking()
        paces, share = self._paces(), self._share()
        pace_share, emphasis = paces[0] / paces.sum() if paces[0] else 1 / len(paces), 1.0
        if self.rules.share is None:
            pace_share, emphasis = share, float(equalizing_factors(paces)[0])
        elif self._data:
            pace_share, emphasis = self._data.share(), self._data.emphasis
        order = Order(
            group=group,
            usual=(self.schedule.group, self.schedule.interval),
            share=share,
            emphasis=emphasis,
            progress=self.unsent,
            pace_share=float(pace_share),
            level=self.watch.renew_level(),
            nodes=len(paces),
            total_share=share + sum(each.share for each in self._peers().values() if each.pace),
            skew=self._skew,
            closing_after=self.node.status.own_steps * is_closing,
        )
        with self.member.tensors:
            taken, data_step = self.model.take(order), self.node.status.data_step
            self.member.count(self.unsent, 1)
            with self.node.lock:
                self.node.outgoing = lambda: (
                    (packet := taken(False)) and packet._replace(data_step=data_step).pack()
                )
                self.node.publish_outgoing()
        self._taken, self.unsent, self._steps, self.exchanges = taken, 0.0, 0, self.exchanges + 1

    def _finish_taking(self) -> None:
        """Publish the last packet if it is still pending, and read its notes.

        A GPU has normally finished the packet by now, so this rarely blocks.
        """
        if self._taken is not None and (packet := self._taken(True)) is not None:
            with self.node.lock:
                self.node.publish_outgoing()
            _, steps, size, self._skew = packet.notes(self.model.parameters)[:4].tolist()
            if steps:
                self.watch.note_packet(size)
                self._brake.note_packet(size)
        self._taken = None

    def _choose_schedule(self) -> None:
        with self.node.lock:
            if self.rules.schedule_for is not None:
                self.schedule = self.rules.schedule_for(len(self.node.peers(training=True)))
            else:
                pacing, run_pace = self.node.pacing, float(self._paces().sum())
                if self._data:
                    run_pace = self._data.stride / (pacing.step_seconds or 1.0)
                link = list(self._peers()), run_pace, self.link_speed()[1]
                self.schedule = pacing.choose(self.model.nbytes, *link, self.model.is_skewed)

    def _peers(self) -> dict[str, Status]:
        """Return the responsive peers that are training and have room for packets."""
        with self.node.lock:
            peers = self.node.peers(responsive=True, training=True)
        return {token: each for token, each in peers.items() if not each.is_full}

    def _paces(self) -> Floats:
        """Return the run's steps a second that this node and each peer contribute, in that order.

        A peer that has been idle for many times its usual step gets 0.
        """
        node, share = self.node, self._share()
        with node.lock:
            now, peers = node.network.now(), node.peers(responsive=True, training=True)
            idle = {token: now - node.roster.peers[token].stepped_at for token in peers}
        paces = (s.pace * (idle[t] < 1 or idle[t] * s.pace < 16 * share) for t, s in peers.items())
        return np.array([node.status.pace, *paces])

    def _backlog(self) -> float:
        """Return the peers' median backlog in seconds, which ignores one slow or failed peer."""
        with self.node.lock:
            delivery, now = self.node.delivery, self.node.network.now()
            assert delivery is not None
            backlogs = [delivery.backlog_seconds(each, now) for each in self._peers()]
        return statistics.median_low(backlogs or [0.0])

    def _is_unconfirmed(self) -> bool:
        with self.node.lock:
            delivery = self.node.delivery
            assert delivery is not None
            count = delivery.log.count(delivery.own)
            return any(delivery.confirmed_by(each) < count for each in self._peers())

    def _closing_seconds(self) -> float:
        return max(_CLOSING_SECONDS, _CLOSING_SHARE * (self.node.network.now() - self._met_at))

    def _is_expected(self, since: float, token: str) -> bool:
        """Return whether a meeting should wait for this peer.

        It should not once the peer has made no progress for the whole timeout. In a process group,
        that raises `PeerError`.
        """
        peer, surroundings = self.node.roster.peers[token], self.member.surroundings
        idle = self.node.network.now() - max(since, peer.stepped_at)
        if peer.status.meeting == "waiting" or idle <= surroundings.timeout:
            return True
        if surroundings.is_fixed:
            raise PeerError(
                f"Rank {self.member.rank} has waited for the others, and had no answer from rank "
                f"{peer.status.rank} within the timeout of {surroundings.timeout:g} s."
            )
        return False
