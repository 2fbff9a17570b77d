"""The two messages that keep `serve` and the nodes informed of each other."""

from typing import Any, Literal, NamedTuple, get_args

from zmq.utils import z85

from decentorch.sockets.addresses import Address
from decentorch.sockets.frames import MAX_NODES, as_count, as_number, as_token

Scalar = tuple[bool, str, int, float]  # Whether it is the mean model's; its tag, step and value.
# A process that is "visiting" only looks at the run. One that is "assisting" is a machine's further
# rank under `decentorch run`. Both are visitors, which are no nodes and get no rank.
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
    """A node's report to `serve`. It is sent twice a second, so a restarted server soon knows all.

    Attributes:
        key: The public key for direct links to it.
        patience: The seconds for which it keeps its rank after falling silent.
        address: Where it listens, as it sees that itself.
        host: Its machine's name.
        rank: None until the server has given it one.
        run: The name of the run in which it trains, or from whose checkpoint it will.
        directory: The `version` of the last `Directory` that it has.
        step: The run's step; `last_step`, that at which the run ends, or 0 if it is unknown.
        own_steps: Its calls of `step`; `busy_ms`, the time that they took without any waiting.
        direct: How many nodes it talks to without the server.
        batch_size: The examples in one of its steps; `data_size`, in its data. 0 is unknown.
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
    """What `serve` tells all nodes whenever it changes.

    Attributes:
        size: The number of nodes with which a run starts.
        nodes: By token; `visitors`, the same for processes that do not train.
        left: The tokens of those that have ended.
        members: The invitations that are valid.
        is_running: Whether some node that the server hears is training.
        run: The latest run's name; `state`, its state; `final_step`, its step if it has ended.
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
