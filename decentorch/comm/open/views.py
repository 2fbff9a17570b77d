"""Who forms the network next, and whose state counts. No clocks and no sockets here."""

import secrets
from collections import defaultdict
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
    """The members work together from `start` on. The receivers first get the source's state."""

    name: str
    members: tuple[Member, ...]
    start: Position
    source: str
    receivers: tuple[str, ...]
    is_initial: bool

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


def next_view(ready: list[Status], share_start: bool) -> View:
    """The largest group that has trained together keeps its state, and the others take it."""
    groups: dict[str, list[Status]] = defaultdict(list)
    for status in sorted(ready, key=lambda status: status.member):
        groups[status.state_id].append(status)

    def priority(group: list[Status]) -> tuple[bool, bool, int, Position]:
        furthest = max(status.position for status in group)
        return bool(group[0].state_id), furthest[0] > 0, len(group), furthest

    winners = max(groups.values(), key=priority)
    # Of two processes with one rank, a winner stays.
    by_rank = {status.member.rank: status for status in [*ready, *winners]}
    source = max((each for each in winners if each in by_rank.values()), key=lambda s: s.position)
    chosen = sorted(by_rank.values(), key=lambda status: status.member)
    is_initial = not source.state_id
    keepers = [source] if is_initial and share_start else winners
    return View(
        secrets.token_hex(8),
        tuple(status.member for status in chosen),
        source.position,
        source.member.token,
        tuple(status.member.token for status in chosen if status not in keepers),
        is_initial,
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
        name, members, start, source, receivers, is_initial = fields["view"]
        parsed = tuple(map(_member, members))
        view = View(
            str(name), parsed, _pair(start), str(source), _texts(receivers), bool(is_initial)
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
    )


def _member(fields: Any) -> Member:
    rank, token, attempt, (host, port) = fields
    return Member(int(rank), str(token), int(attempt), (str(host), int(port)))


def _pair(fields: Any) -> Position:
    first, second = fields
    return int(first), int(second)


def _texts(fields: Any) -> tuple[str, ...]:
    return tuple(map(str, fields))
