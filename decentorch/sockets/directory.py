"""The two messages that keep `serve` and the nodes informed of each other."""

from typing import Any, Literal, NamedTuple, get_args

from zmq.utils import z85

from decentorch.sockets.addresses import Address
from decentorch.sockets.frames import MAX_NODES, as_count, as_number, as_token

# A logged metric: whether it is of the mean model, and its tag, step and value.
Scalar = tuple[bool, str, int, float]
# A "visiting" process only inspects the run. An "assisting" one is a rank other than a machine's
# first under `decentorch run`. Both are visitors, which are not nodes and get no rank.
Activity = Literal[
    "visiting",
    "assisting",
    "starting",
    "waiting",
    "joining",
    "training",
    "faulty",
    "finished",
    "failed",
]
RunState = Literal["waiting", "training", "finished", "failed"]
LONGEST_NAME, _LONGEST_TAG = 64, 200


class Registration(NamedTuple):
    """A node's heartbeat to `serve`. It is sent twice a second, so a new server soon catches up.

    Attributes:
        key: The public key for direct links to it.
        patience: The seconds for which it keeps its rank after falling silent.
        address: Its listening address as seen locally, before any NAT.
        host: Its machine's name.
        rank: None until the server has given it one.
        run: The name of the run in which it trains, or from whose checkpoint it will.
        directory: The `version` of the last `Directory` that it has.
        step: The run's step.
        last_step: The step at which the run ends, or 0 if it is unknown.
        own_steps: Its number of `step` calls.
        busy_ms: The time that those steps took, without waiting for peers.
        direct: How many nodes it talks to without the server.
        batch_size: The examples in one of its steps, or 0 if unknown.
        data_size: The examples in its data, or 0 if unknown.
        has_shared_model: Whether `decentorch pull` can fetch the model from it.
    """

    key: str
    patience: float
    address: str = "127.0.0.1:1"
    host: str = ""
    rank: int | None = None
    activity: Activity = "starting"
    run: str = ""
    has_shared_model: bool = False
    directory: int = 0
    step: int = 0
    last_step: int = 0
    own_steps: int = 0
    busy_ms: int = 0
    bytes_sent: int = 0
    direct: int = 0
    batch_size: int = 0
    data_size: int = 0

    @property
    def is_training(self) -> bool:
        return self.activity in ("training", "faulty")

    @property
    def is_visitor(self) -> bool:
        return self.activity in ("visiting", "assisting")

    @classmethod
    def parse(cls, fields: Any) -> "Registration":
        key, patience, address, host, rank, activity, run, has_shared_model, *counts = fields
        if activity not in get_args(Activity):
            raise ValueError("unknown activity")
        return cls(
            as_key(key),
            as_number(patience),
            str(Address.numeric(address)),
            _text(host, LONGEST_NAME),
            _rank(rank),
            activity,
            _text(run, LONGEST_NAME),
            bool(has_shared_model),
            *map(as_count, counts),
        )


class Entry(NamedTuple):
    """One process in the `Directory`. A visitor has no rank, and `member` names its invitation."""

    rank: int | None
    addresses: list[Address]
    key: str
    member: str


class Directory(NamedTuple):
    """The membership and the run's state, which `serve` broadcasts whenever they change.

    Attributes:
        size: The number of nodes with which a run starts.
        nodes: The nodes' entries, by token.
        visitors: The entries of the processes without a rank, by token.
        left: The tokens of the processes that have ended.
        members: The `member_id` of each valid invitation.
        is_running: Whether some node that the server hears is training.
        run: The latest run's name.
        state: That run's state.
        final_step: Its last step, if it has ended.
        own_data: Whether `serve` was started with --own-data.
    """

    version: int
    size: int
    nodes: dict[str, Entry]
    visitors: dict[str, Entry]
    left: list[str]
    members: list[str]
    is_running: bool = False
    run: str = ""
    state: RunState = "waiting"
    final_step: int = 0
    own_data: bool = False

    def __contains__(self, token: object) -> bool:
        """Return whether the server forwards frames to this process."""
        return token in self.nodes or token in self.visitors

    @classmethod
    def empty(cls) -> "Directory":
        return cls(0, 0, {}, {}, [], [])

    @classmethod
    def parse(cls, fields: Any) -> "Directory":
        version, size, nodes, visitors, left, members, is_running, run, state, *rest = fields
        step, own_data = rest
        if state not in get_args(RunState):
            raise ValueError("unknown state")
        return cls(
            as_count(version),
            as_count(int(size) - 1, MAX_NODES - 1) + 1,
            _entries(nodes),
            _entries(visitors),
            [*map(as_token, left)],
            [*map(str, members)],
            bool(is_running),
            _text(run, LONGEST_NAME),
            state,
            as_count(step),
            bool(own_data),
        )


def parse_scalars(fields: Any) -> list[Scalar]:
    return [
        (bool(is_mean), _text(tag, _LONGEST_TAG), as_count(step), float(value))
        for is_mean, tag, step, value in fields
    ]


def as_key(value: Any) -> str:
    if len(z85.decode(str.encode(value))) != 32:
        raise ValueError("not a key")
    return value


def _entries(fields: Any) -> dict[str, Entry]:
    return {
        as_token(token): Entry(
            _rank(rank), [Address.numeric(str(Address(*a))) for a in listed], as_key(key), str(who)
        )
        for token, (rank, listed, key, who) in dict(fields).items()
    }


def _rank(value: Any) -> int | None:
    return None if value is None else as_count(value, MAX_NODES - 1)


def _text(value: Any, longest: int) -> str:
    return str(value)[:longest].encode(errors="replace").decode()
