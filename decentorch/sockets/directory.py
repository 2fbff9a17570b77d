"""What a node and the server tell each other."""

from typing import Any, NamedTuple

from decentorch.sockets.addresses import Address
from decentorch.sockets.frames import MAX_NODES, as_count, as_number, as_token

Scalar = tuple[bool, str, int, float]  # Whether it is the mean model's; its tag, step and value.
_LONGEST_TAG = 200


class Registration(NamedTuple):
    """A node sends this about twice a second, so a server that has restarted soon knows all.

    Attributes:
        rank: None until the server has given it one.
        address: Where it listens, as it sees that itself.
        patience: The seconds for which it may come back after falling silent.
        directory: The `version` of the last `Directory` that it has.
        activity: One of `ACTIVITIES`.
        direct: How many nodes it talks to without the server.
        examples: Those of its steps, if it has said; `run_examples`, the run's, once it knows.
    """

    rank: int | None
    address: str
    patience: float
    directory: int = 0
    activity: str = "starting"
    round: int = 0
    bytes_sent: int = 0
    direct: int = 0
    examples: int = 0
    run_examples: int = 0

    @property
    def is_training(self) -> bool:
        return self.activity in ("training", "faulty")

    @classmethod
    def parse(cls, fields: Any) -> "Registration":
        rank, address, patience, directory, activity, *counts = fields
        if activity not in ACTIVITIES:
            raise ValueError("unknown activity")
        round, bytes_sent, direct, examples, run_examples = map(as_count, counts)
        return cls(
            None if rank is None else as_count(rank, MAX_NODES - 1),
            str(Address.numeric(address)),
            as_number(patience),
            as_count(directory),
            activity,
            round,
            bytes_sent,
            direct,
            examples,
            run_examples,
        )


ACTIVITIES = "starting", "waiting", "joining", "training", "faulty"


class Directory(NamedTuple):
    """Who is there.

    Attributes:
        nodes: Each one's rank and addresses; `left`, those that have ended.
        examples: The sum of what the run's first nodes take in a step, once all have said.
    """

    version: int
    size: int
    nodes: dict[str, tuple[int, list[Address]]]
    left: list[str]
    is_running: bool = False
    examples: int = 0

    def fields(self) -> list[object]:
        nodes = [[token, rank, [*map(str, all)]] for token, (rank, all) in self.nodes.items()]
        return [self.version, self.size, nodes, self.left, self.is_running, self.examples]

    @classmethod
    def parse(cls, fields: Any) -> "Directory":
        version, size, listed, left, is_running, examples = fields
        nodes = {
            as_token(token): (as_count(rank, MAX_NODES - 1), [*map(Address.numeric, addresses)])
            for token, rank, addresses in listed
        }
        size = as_count(int(size) - 1, MAX_NODES - 1) + 1
        left = [*map(as_token, left)]
        return cls(as_count(version), size, nodes, left, bool(is_running), as_count(examples))


def parse_scalars(fields: Any) -> list[Scalar]:
    return [
        (bool(is_mean), _tag(tag), as_count(step), float(value))
        for is_mean, tag, step, value in fields
    ]


def _tag(text: Any) -> str:
    return str(text)[:_LONGEST_TAG].encode(errors="replace").decode()
