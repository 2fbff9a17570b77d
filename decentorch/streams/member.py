"""A node's membership in a run: starting or joining it, tracking its peers, and rejoining."""

import logging
import secrets
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

from decentorch.errors import PeerError
from decentorch.sockets import frames
from decentorch.sockets.frames import Kind
from decentorch.streams import joining
from decentorch.streams.joining import DonorLostError, Download, Waiting
from decentorch.streams.log import Accepts, Log, Position
from decentorch.streams.model import BUFFERS, MEETING, Model, Packet
from decentorch.streams.node import Node
from decentorch.streams.pulls import Pulls
from decentorch.streams.status import Status

_log = logging.getLogger("decentorch")
# How long a refusal for different settings must persist before it is an error. Meanwhile, a
# matching run may still turn up.
_MISMATCH_GRACE_SECONDS = 1.5
_MOST_DOWNLOADS = 8
# Before it starts a run, a node waits this long for heartbeats from all nodes that it can reach.
_LISTENING_SECONDS = 1.0
# If two runs find each other, one that is over this many steps ahead wins, or else the one whose
# name sorts first.
_CLEAR_LEAD = 16
# The log keeps one byte of recent records for each entry of the model, but at least this many.
_LEAST_ROOM = 2**23


class Surroundings(Protocol):
    """What a node learns about its peers from the rendezvous, beyond their heartbeats.

    Attributes:
        size: The number of nodes with which a run starts.
        is_fixed: Whether the nodes form a process group, so that none may leave.
        timeout: The seconds that the node waits without any progress.
    """

    size: int
    is_fixed: bool
    is_invited: bool
    timeout: float

    def may_start(self, ranks: set[int]) -> bool: ...

    def has_server(self) -> bool:
        """Return whether this node is connected to `decentorch serve`.

        If so, silent peers cannot be training on in another partition of the network.
        """

    def is_cut_off(self, silent: list[str]) -> bool:
        """Return whether these peers may be silent because this node has lost its connection.

        The call may take seconds.
        """

    def advice(self) -> str: ...


class Member:
    """One node's membership in a run. Its coroutines yield while they wait for the network.

    Attributes:
        tensors: The lock for changing the model or reading it for a joiner. Acquire it before
            `node.lock`.
        step: The run's step: the total progress of the packets in the shared model.
        packets: The number of those packets.
        joined_at: The run's step when this node last fetched a peer's model, or 0.
        came_late: Whether the others had begun to train by then.
        serves_in_steps: Whether only the thread that trains may call `serve_joiners`.
        data_steps: For each stream, the `Packet.data_step` of its last packet.
        on_record: Called with the stream's name and the record, for each record of a meeting.
    """

    def __init__(self, node: Node, model: Model, surroundings: Surroundings) -> None:
        self.node, self.model, self.surroundings = node, model, surroundings
        self.tensors, self.step, self.packets = threading.RLock(), 0.0, 0
        self.on_record: Callable[[str, bytes], None] = lambda *_: None
        self.joined_at, self.came_late, self.serves_in_steps = 0.0, False, False
        self.data_steps: dict[str, float] = {}
        self._pulls, self._listed = Pulls(node, model), dict[str, int]()
        self._cut_off_since: float | None = None
        node.status.is_sharded = model.is_sharded

    @property
    def rank(self) -> int:
        return self.node.status.rank

    def enter(self, step: float, has_loaded: bool = False) -> Waiting:
        """Start a run from this step with the other waiting nodes, or join a run in progress.

        `has_loaded` means that the node has loaded a state in mid-run. It then gives the others
        `peer_timeout` seconds to do the same before it rejoins their run.
        """
        node, started, downloads = self.node, self.node.network.now(), 0
        patience, left = node.roster.peer_timeout * has_loaded, node.status.run
        while True:
            with node.lock:
                if (node.status.phase, node.status.step) != ("waiting", step):
                    node.delivery = node.outgoing = None
                    node.announce(phase="waiting", run="", step=step, meetings=0, meeting="")
                now, peers = node.network.now(), node.roster.responsive(node.network.now())
                is_whole = len(peers) == len(node.roster.present()) and (
                    now - started > _LISTENING_SECONDS
                    or len(peers) >= len(node.network.reachable())
                )
            training = {token: each for token, each in peers.items() if each.phase == "training"}
            is_ahead = has_loaded and all(step > s.step + _CLEAR_LEAD for s in training.values())
            is_new = any(each.run != left for each in training.values())
            if training and not is_ahead and (is_new or now - started >= patience):
                with suppress(DonorLostError):
                    yield from self._join(training)
                    return
                started, patience, downloads = node.network.now(), 0, downloads + 1
                if downloads >= _MOST_DOWNLOADS:
                    raise PeerError(
                        f"Rank {self.rank} has begun to fetch the run's model {downloads} times, "
                        "and each time the sender left or the link could not keep up with the run."
                    )
            elif (training and is_ahead) or (
                is_whole
                and (has_loaded or not (downloads or left))
                and self._leads(peers, step, has_loaded)
            ):
                self.found(secrets.token_hex(8), step)
                return
            self._check_admission(
                now - started, peers, has_run=bool(downloads or left) and not has_loaded
            )
            yield

    def found(self, run: str, step: float) -> None:
        """Begin a run from this node's parameters."""
        with self.tensors:
            self.model.begin()
            self._follow(run, {}, step, packets=0, meetings=0)
            with self.node.lock:
                self.node.announce(phase="training")

    def wait_for_the_first_nodes(self, count: int) -> Waiting:
        """Wait until at least `count` nodes are training, and all known peers are among them.

        The wait ends early once any packet has been added.
        """
        started = self.node.network.now()
        while not self.packets:
            self.keep_up()
            with self.node.lock:
                present, peers = self.node.roster.present(), self.node.peers(training=True)
            if len(peers) >= count - 1 and all(s.phase == "training" for s in present.values()):
                return
            if len(present) < count - 1 and self._has_timed_out(started):
                raise PeerError(
                    f"Rank {self.rank} cannot reach all other ranks. {self.surroundings.advice()}"
                )
            yield

    def keep_up(self, until: Position | None = None, accepts: Accepts | None = None) -> float:
        """Apply the received records to the model, and update the membership.

        Returns the added packets' progress in the run's steps. The arguments are as for `Log.read`.
        """
        node, model, packets = self.node, self.model, []
        with self.tensors:
            with node.lock:
                assert node.delivery is not None
                records = list(node.delivery.log.read(until, accepts))
            for stream, record in records:
                with suppress(*frames.MALFORMED):
                    if record[:1] == MEETING:
                        self.on_record(stream, record)
                    elif record[:1] == BUFFERS:
                        model.take_buffers(record)
                    else:
                        packets.append(Packet.parse(record, model.parameters, model.nbytes))
                        self.data_steps[stream] = packets[-1].data_step
            del records
            if packets:
                model.add(packets)
            progress = sum(each.progress for each in packets)
            self.count(progress, len(packets))
            self._pulls.free_if_unused()
        if self.serves_in_steps:
            self.serve_joiners()
        self._follow_peers()
        return progress

    def count(self, progress: float, packets: int) -> None:
        """Add packets and their progress to this node's packet count and to the run's step."""
        self.step, self.packets = self.step + progress, self.packets + packets
        self.node.status.step = self.step

    def serve_joiners(self) -> None:
        """Answer the queued requests of joiners and of `decentorch pull`."""
        for _ in range(len(self.node.requests)):
            with self.tensors, suppress(*frames.MALFORMED):
                with self.node.lock:
                    # The model includes a packet that the log's position does not yet.
                    if not self.node.publish_outgoing():
                        return
                if (request := self.node.requests.popleft()).kind == Kind.PULL_REQUEST:
                    self._pulls.answer(request, int(self.node.status.data_step or self.step))
                else:
                    joining.answer(self.node, self.model, request, self._facts)

    def must_rejoin(self) -> bool:
        """Return whether this node must fetch the model again.

        It must if it lacks packets that no peer keeps any more, or if a rival run wins over its
        own.
        """
        with self.node.lock:
            node, own = self.node, self.node.status
            assert node.delivery is not None
            if node.delivery.has_fallen_behind(node.peers(responsive=True)):
                return True
            heard = node.roster.responsive(node.network.now()).values()
            rivals = [each for each in heard if each.phase == "training" and each.run != own.run]
        return not self.surroundings.is_fixed and any(
            each.step > own.step + _CLEAR_LEAD
            or (each.step >= own.step - _CLEAR_LEAD and each.run < own.run)
            for each in rivals
        )

    def has_missed_a_meeting(self) -> bool:
        """Return whether the peers are in a meeting without this node, and may end with its model.

        If its members have all left since, the nodes that missed it go on if they are more, and
        otherwise this raises `PeerError`.
        """
        with self.node.lock:
            own, peers = self.node.status, self.node.peers(training=True).values()
            gone_on = (each.meetings for each in peers if each.meeting in ("", "waiting"))
            own.meetings = max([own.meetings, *gone_on])
            last, members = self.node.roster.meetings.get(own.run, (0, 0))
            if last <= own.meetings or any(each.meetings >= last for each in peers):
                return last > own.meetings
            if 1 + len(peers) <= members:
                raise self.went_on_without_it()
            own.meetings = last
        warnings.warn(
            f"{members} machine(s) lost touch with the other {1 + len(peers)}, and have ended with "
            f"a model of their own. Use the model of rank {self.rank} or of another that stayed.",
            stacklevel=2,
        )
        return False

    def is_in_touch(self) -> bool:
        """Return whether this node hears all peers, or else the server.

        The server is enough, because peers that cannot reach it stop training.
        """
        with self.node.lock:
            roster = self.node.roster
            if roster.absent_since is not None:
                return False
            is_whole = len(self.node.peers(responsive=True)) == len(self.node.peers())
        return is_whole or self.surroundings.has_server()

    def _leads(self, peers: dict[str, Status], step: float, has_run: bool) -> bool:
        """Return whether this node should start the run.

        That is the waiting node with the highest loaded step, and among those the lowest rank.
        """
        if any(each.phase != "waiting" for each in peers.values()):
            return False
        own = step, -self.rank, self.node.network.token
        if any((each.step, -each.rank, token) > own for token, each in peers.items()):
            return False
        return has_run or self.surroundings.may_start(
            {self.rank, *(s.rank for s in peers.values())}
        )

    def _join(self, training: dict[str, Status]) -> Waiting:
        node, model = self.node, self.model

        def suitability(token: str) -> tuple[object, ...]:
            """Return a donor's sort key.

            A lagging one would make the joiner buffer many packets.
            """
            each, recent = training[token], max(s.step for s in training.values()) - _CLEAR_LEAD
            is_best_run = each.run == min(s.run for s in training.values() if s.step >= recent)
            is_fit = not (each.is_sharded or each.is_faulty)
            return is_best_run, each.step >= recent, is_fit, each.pace, -each.rank

        donor, loaded_step = max(training, key=suitability), node.status.step
        with node.lock:
            node.announce(phase="joining")
        download = Download(node, donor, training[donor].run, self.surroundings.timeout)
        try:
            position, facts = yield from download.description()
            with self.tensors:
                items = model.prepare(facts["model"])
                step, packets = frames.as_number(facts["step"]), frames.as_count(facts["packets"])
                meetings = frames.as_count(facts["meetings"])
                self._follow(training[donor].run, position, step, packets, meetings)
            yield from download.fetch(items, model, self.keep_up)
        except frames.MALFORMED as error:
            raise PeerError(
                f"Rank {training[donor].rank} has sent a model that does not fit: {error}. Check "
                "that all machines run the same script and the same release."
            ) from error
        with self.tensors:
            model.adopt()
            with node.lock:
                node.announce(phase="training")
        self.joined_at, self.came_late = self.step, bool(packets)
        if packets:
            _log.warning("Rank %d has taken a peer's state at step %d.", self.rank, self.step)
        elif self.step > loaded_step:
            text = "Rank %d goes on from the checkpoint that rank %d has loaded, at step %d."
            _log.warning(text, self.rank, training[donor].rank, self.step)

    def _follow(
        self, run: str, position: Position, step: float, packets: int, meetings: int
    ) -> None:
        room, most = max(self.model.nbytes(1), _LEAST_ROOM), 2 * self.model.nbytes(1) + 2**24
        self.step, self.packets = step, packets
        with self.node.lock:
            self.node.follow(run, secrets.token_hex(8), Log(position, room, most))
            self.node.announce(step=step, meetings=meetings, meeting="")

    def _facts(self) -> dict[str, Any]:
        return {"step": self.step, "packets": self.packets, "meetings": self.node.status.meetings}

    def _follow_peers(self) -> None:
        """Drop the silent peers unless this node may be the one cut off, and log the changes."""
        node, roster, surroundings = self.node, self.node.roster, self.surroundings
        with node.lock:
            silent = roster.silent(node.network.now())
            is_absent, lost = roster.absent_since is not None, list(roster.lost.values())
            is_alone = not roster.present()
        if surroundings.is_fixed and lost:
            raise PeerError(f"Rank {lost[0].rank} has ended without closing its optimizer.")
        if is_absent and is_alone:
            raise self.went_on_without_it()
        is_cut_off = bool(silent) and (surroundings.is_fixed or surroundings.is_cut_off(silent))
        with node.lock:
            now = node.network.now()
            if is_cut_off and not surroundings.is_fixed:
                roster.absent_since = now
            is_lost = bool(silent) and (is_cut_off or roster.absent_since is not None)
            self._cut_off_since = (self._cut_off_since or now) if is_lost else None
            for token in [] if is_lost or not silent else roster.silent(now):
                roster.drop(token)
        if self._cut_off_since is not None and (
            surroundings.is_fixed or self._has_timed_out(self._cut_off_since)
        ):
            raise PeerError(
                f"Rank {self.rank} was cut off from the others at step {self.step:.0f}, and has "
                f"not found them again within the timeout of {surroundings.timeout:g} s. "
                + surroundings.advice()
            )
        self._report_changes()

    def _report_changes(self) -> None:
        with self.node.lock:
            before, lost = self._listed, self.node.roster.lost
            self._listed = {t: each.rank for t, each in self.node.peers(training=True).items()}
            gone = sorted(rank for token, rank in before.items() if token in lost)
        came = sorted(rank for token, rank in self._listed.items() if token not in before)
        live = sorted([self.rank, *self._listed.values()])
        for news, ranks in ("has lost ranks", gone), ("is joined by", came):
            if ranks and self.node.status.own_steps:
                text = "Rank %d %s %s at step %d. Live: %s."
                _log.warning(text, self.rank, news, ranks, self.step, live)

    def went_on_without_it(self) -> PeerError:
        return PeerError(
            f"The run went on without rank {self.rank}, which was asleep, cut off or late at step "
            f"{self.step:.0f}, and the other machines have ended since. Its own model is not the "
            "run's. Take the model that one of them has saved."
        )

    def _check_admission(self, waited: float, peers: dict[str, Status], has_run: bool) -> None:
        """Raise an error if this node has been refused, has timed out, or its run has ended."""
        node, surroundings = self.node, self.surroundings
        with node.lock:
            for token in node.roster.silent(node.network.now()):
                node.roster.drop(token)
        if has_run and not peers and not node.roster.present():
            raise self.went_on_without_it()
        if waited < min(_MISMATCH_GRACE_SECONDS, surroundings.timeout):
            return
        heard = sorted({self.rank, *(each.rank for each in peers.values())})
        if all(each.phase == "waiting" for each in peers.values()):
            patience = surroundings.timeout
            if not surroundings.is_invited:
                patience = min(3 * node.roster.peer_timeout, patience)
            size, is_invited = surroundings.size, surroundings.is_invited
            node.refusals.check(
                node.network.now(), self.rank, heard, size, is_invited, waited > patience
            )
        if waited > surroundings.timeout + node.roster.peer_timeout * bool(peers):
            raise PeerError(
                f"Rank {self.rank} found neither a run to join nor all initial ranks within "
                f"{surroundings.timeout:g} s; it has heard of ranks {heard}. "
                + surroundings.advice()
            )

    def _has_timed_out(self, since: float) -> bool:
        return self.node.network.now() - since > self.surroundings.timeout
