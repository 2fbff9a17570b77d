"""Who forms the network next, and whose state counts. No clocks and no sockets here."""

import secrets
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

from decentorch.errors import PeerError

# A view must fit into one datagram.
MAX_PEERS = 256
# A place in the user's program: the round, and the number of the collective before its step.
Position = tuple[int, int]
STEP = 2**30
Address = tuple[str, int]


class ViewChangedError(PeerError):
    """The view has ended under an operation."""


class Member(NamedTuple):
    """`token` names a process, and `attempt` which of its requests for a view this one answers."""

    rank: int
    token: str
    attempt: int
    address: Address


class View(NamedTuple):
    """The members work together from `start` on. The receivers first get the source's state.

    `run_id` and `loaded` belong to that state, and are as in `Status`.
    """

    name: str
    members: tuple[Member, ...]
    start: Position
    source: str
    receivers: tuple[str, ...]
    is_initial: bool
    run_id: str = ""
    loaded: int = 0

    def find(self, token: str) -> Member | None:
        return next((member for member in self.members if member.token == token), None)

    def in_collective(self, position: Position) -> list[Member]:
        """Receivers begin with a step, since their program was elsewhere."""
        if position < self.start:
            return []
        everyone = self.is_initial or position[0] > self.start[0]
        return [member for member in self.members if everyone or member.token not in self.receivers]


@dataclass(frozen=True)
class Status:
    """What a process tells the others about itself.

    Attributes:
        state_id: Equal for processes that have trained together; empty before the first view.
        done: Its last collective with others.
        busy: The seconds since it last waited for the network.
        hears: The processes that it has heard lately. This and `view` are not sent to the
            members of its own intact view.
        run_id: Drawn at random when the run began.
        loaded: The round of the checkpoint that its state goes back to, or 0.
        rewinds_to: The earlier round that it has loaded and the others have not gone back to.
    """

    member: Member
    wants_view: bool
    broken: bool
    view_name: str
    state_id: str
    position: Position
    done: Position
    busy: float
    hears: tuple[str, ...] = ()
    view: View | None = None
    run_id: str = ""
    loaded: int = 0
    rewinds_to: int = -1


def winners_among(statuses: list[Status]) -> list[Status]:
    """The group with a common past whose state counts.

    That is the one with the furthest checkpoint, or one that has gone back to a round which most
    have asked for, or else the largest.
    """
    groups: dict[str, list[Status]] = defaultdict(list)
    for status in sorted(statuses, key=lambda status: status.member):
        groups[status.state_id].append(status)
    votes = Counter(status.rewinds_to for status in statuses)

    def priority(group: list[Status]) -> tuple[object, ...]:
        furthest, loaded = max(s.position for s in group), max(s.loaded for s in group)
        is_wanted = 2 * votes[furthest[0]] > len(statuses)
        return bool(group[0].state_id), loaded, is_wanted, furthest[0] > 0, len(group), furthest

    return max(groups.values(), key=priority)


def one_for_each_rank(statuses: list[Status]) -> list[Status]:
    """Of two processes with one rank, a winner stays, or else one that has trained."""
    winners = {status.member for status in winners_among(statuses)}
    in_order = sorted(statuses, key=lambda s: (s.member in winners, bool(s.state_id), s.member))
    return sorted({s.member.rank: s for s in in_order}.values(), key=lambda s: s.member)


def next_view(ready: list[Status], share_start: bool) -> View:
    """The winners keep their state, and the others take it."""
    chosen = one_for_each_rank(ready)
    winners = winners_among(chosen)
    source = max(winners, key=lambda status: status.position)
    is_initial = not source.state_id
    keepers = [source] if is_initial and share_start else winners
    return View(
        secrets.token_hex(8),
        tuple(status.member for status in chosen),
        source.position,
        source.member.token,
        tuple(status.member.token for status in chosen if status not in keepers),
        is_initial,
        source.run_id or secrets.token_hex(8),
        source.loaded,
    )


def hearing_each_other(statuses: list[Status]) -> list[Status]:
    """The first, and as many of the others in turn as hear, and are heard by, all so far."""
    chosen: list[Status] = []
    for new in statuses:
        if all(new.member.token in old.hears and old.member.token in new.hears for old in chosen):
            chosen.append(new)
    return chosen[:MAX_PEERS]


def parse_status(fields: dict[str, Any]) -> Status:
    """From JSON. Whatever does not fit raises a LookupError, TypeError or ValueError."""
    view = None
    if fields["view"] is not None:
        name, members, start, source, receivers, is_initial, run_id, loaded = fields["view"]
        parsed = tuple(map(_member, members))
        view = View(
            str(name),
            parsed,
            _pair(start),
            str(source),
            _texts(receivers),
            bool(is_initial),
            str(run_id),
            int(loaded),
        )
    return Status(
        _member(fields["member"]),
        bool(fields["wants_view"]),
        bool(fields["broken"]),
        str(fields["view_name"]),
        str(fields["state_id"]),
        _pair(fields["position"]),
        _pair(fields["done"]),
        float(fields["busy"]),
        _texts(fields["hears"]),
        view,
        str(fields["run_id"]),
        int(fields["loaded"]),
        int(fields["rewinds_to"]),
    )


def _member(fields: Any) -> Member:
    rank, token, attempt, (host, port) = fields
    return Member(int(rank), str(token), int(attempt), (str(host), int(port)))


def _pair(fields: Any) -> Position:
    first, second = fields
    return int(first), int(second)


def _texts(fields: Any) -> tuple[str, ...]:
    return tuple(map(str, fields))
