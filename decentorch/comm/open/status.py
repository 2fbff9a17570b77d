"""What a process tells the others about itself, and how that is read."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from decentorch.sockets.frames import as_count, as_number, as_token

# A place in the user's program: the round, and the number of the collective before its step.
Position = tuple[int, int]
STEP = 2**30
NOWHERE: Position = (-1, 0)


class Member(NamedTuple):
    """`token` names a process, and `attempt` which of its requests for a view this one answers."""

    rank: int
    token: str
    attempt: int


class Handover(NamedTuple):
    """The source's state at the start of the view `name`, which the joiners get meanwhile."""

    name: str
    source: str
    joiners: tuple[Member, ...]


class View(NamedTuple):
    """The members work together from `start` on. The receivers first get the source's state.

    Attributes:
        run_id: It belongs to that state, as does `loaded`. Both are as in `Status`.
        joiners: They are no members yet, and get that state in the background.
        prepared: If the receivers have an older state already, the name of its `Handover`.
        is_slow: Whether that took so long that they get only a rounded difference now.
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
        """Receivers begin with a step, since their program was elsewhere."""
        if position < self.start:
            return []
        everyone = self.is_initial or position[0] > self.start[0]
        return [member for member in self.members if everyone or member.token not in self.receivers]


@dataclass(frozen=True)
class Status:
    """The content of a heartbeat.

    Attributes:
        broken: Whether its latest view has ended.
        state_id: Equal for processes that have trained together; empty before the first view.
        done: Its last collective with others.
        begun: The last step or collective that it has begun in its view.
        is_stopping: Whether its view is to end between two rounds, for a newcomer's sake.
        stops_at: The step or collective before which it waits for that.
        busy: The seconds since it last waited for the network.
        moved: A count that rises while its messages make progress.
        address: Where it listens, unless a server tells that.
        hears: The processes that it has heard lately, with their addresses. This and `view` are
            left out while all of them are in its own intact view.
        run_id: Drawn at random when the run began.
        loaded: The round of the checkpoint that its state goes back to, or 0.
        rewinds_to: The earlier round that it has loaded and the others have not gone back to.
        hands_over_slowly: Whether it is training a model that is too large to pause for.
        handover: The one for which it keeps an older state.
        is_downloading: Whether it is getting a state in the background.
        prepared: The handover that it has completed; `is_slow`, whether that took long.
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
        """The handover whose source it is."""
        is_source = self.handover and self.handover.source == self.member.token
        return self.handover if is_source else None


def parse_status(fields: Any) -> Status:
    """From a JSON list of the fields. Whatever does not fit raises one of `frames.MALFORMED`."""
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
