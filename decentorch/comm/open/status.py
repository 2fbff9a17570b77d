"""The status that a process sends in its heartbeats, and its parser."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from decentorch.sockets.frames import as_count, as_number, as_token

# A point in the user's program: (step count, index of the collective since the last step). The
# step itself has the index STEP, so it sorts after the collectives that precede it.
Position = tuple[int, int]
STEP = 2**30
NOWHERE: Position = (-1, 0)


class Member(NamedTuple):
    """A process in a view. `token` identifies it, and `attempt` numbers its requests for a view."""

    rank: int
    token: str
    attempt: int


class Handover(NamedTuple):
    """A background transfer to joiners of the source's state at the start of the view `name`."""

    name: str
    source: str
    joiners: tuple[Member, ...]


class View(NamedTuple):
    """A fixed set of members that train together from the position `start` on.

    The receivers first get the state of the source.

    Attributes:
        run_id: The `Status.run_id` of the source's state.
        loaded: The `Status.loaded` of the source's state.
        joiners: Processes that are not members yet, and get that state in the background.
        prepared: If the receivers have an older state already, the name of its `Handover`.
        is_slow: Whether that handover was so slow that they now get only a quantized difference.
    """

    name: str
    members: tuple[Member, ...]
    start: Position
    source: str
    receivers: tuple[str, ...]
    is_initial: bool
    run_id: str = ""
    loaded: int = 0
    joiners: tuple[Member, ...] = ()
    prepared: str = ""
    is_slow: bool = False

    def find(self, token: str) -> Member | None:
        return next((member for member in self.members if member.token == token), None)

    def in_collective(self, position: Position) -> list[Member]:
        """Return the members that take part in the collective at `position`.

        Receivers skip the collectives before their first step, because their program was at another
        position.
        """
        if position < self.start:
            return []
        everyone = self.is_initial or position[0] > self.start[0]
        return [member for member in self.members if everyone or member.token not in self.receivers]


@dataclass(frozen=True)
class Status:
    """The content of a heartbeat.

    Attributes:
        broken: Whether the sender's latest view has ended.
        state_id: Equal for processes that have trained together; empty before the first view.
        done: The position of the last collective that it completed with others.
        begun: The last step or collective that it has begun in its view.
        is_stopping: Whether its view will end between two steps, to admit a newcomer.
        stops_at: The step or collective before which it waits for the view to end.
        busy: The seconds since it last waited for the network.
        moved: A counter that increases while its messages make progress.
        address: The address at which it listens. Empty if a server distributes the addresses.
        hears: The peers whose heartbeats it has received lately, with their addresses. This and
            `view` are omitted while all of those peers are in its own unbroken view.
        run_id: A random ID, drawn when the run began.
        loaded: The step count of the checkpoint that its state descends from, or 0.
        rewinds_to: The step count of an earlier state that it has loaded and the run has not gone
            back to yet, or -1.
        hands_over_slowly: Whether its model is too large to send while training pauses.
        handover: The handover for which it keeps an older snapshot.
        is_downloading: Whether it is getting a state in the background.
        prepared: The name of the handover whose snapshot it has downloaded.
        is_slow: Whether that download was slow.
    """

    member: Member
    wants_view: bool = False
    broken: bool = True
    view_name: str = ""
    state_id: str = ""
    position: Position = (0, 0)
    done: Position = NOWHERE
    begun: Position = NOWHERE
    stops_at: Position = NOWHERE
    is_stopping: bool = False
    busy: float = 0.0
    moved: int = 0
    address: str = ""
    hears: dict[str, str] = field(default_factory=dict)
    view: View | None = None
    run_id: str = ""
    loaded: int = 0
    rewinds_to: int = -1
    hands_over_slowly: bool = False
    handover: Handover | None = None
    is_downloading: bool = False
    prepared: str = ""
    is_slow: bool = False

    @property
    def gives(self) -> Handover | None:
        """The handover of which this process is the source, if any."""
        is_source = self.handover and self.handover.source == self.member.token
        return self.handover if is_source else None


def parse_status(fields: Any) -> Status:
    """Parse a JSON list of the fields. Invalid input raises one of `frames.MALFORMED`."""
    return Status(*(parse(each) for parse, each in zip(_STATUS, fields, strict=True)))


def _member(fields: Any) -> Member:
    rank, token, attempt = fields
    return Member(as_count(rank), as_token(token), as_count(attempt))


def _members(fields: Any) -> tuple[Member, ...]:
    return tuple(map(_member, fields))


def _position(fields: Any) -> Position:
    first, second = fields
    return as_count(int(first) + 1) - 1, as_count(second)


def _name(value: Any) -> str:
    return "" if value == "" else as_token(value)


def _hears(fields: Any) -> dict[str, str]:
    return {as_token(token): str(address) for token, address in dict(fields).items()}


def _view(fields: Any) -> View | None:
    if fields is None:
        return None
    view = View(*(parse(each) for parse, each in zip(_VIEW, fields, strict=True)))
    tokens, ranks = {each.token for each in view.members}, {each.rank for each in view.members}
    is_whole = len(tokens) == len(ranks) == len(view.members) and view.source in tokens
    if not (is_whole and {*view.receivers} <= tokens - {view.source}):
        raise ValueError("not a view")
    return view


def _handover(fields: Any) -> Handover | None:
    if fields is None:
        return None
    name, source, joiners = fields
    return Handover(as_token(name), as_token(source), _members(joiners))


_VIEW: tuple[Any, ...] = (
    *(as_token, _members, _position, as_token, lambda tokens: tuple(map(as_token, tokens))),
    *(bool, as_token, as_count, _members, _name, bool),
)
_STATUS: tuple[Any, ...] = (
    *(_member, bool, bool, _name, _name, *[_position] * 4, bool, as_number, as_count, str),
    *(_hears, _view, _name, as_count, int, bool, _handover, bool, _name, bool),
)
