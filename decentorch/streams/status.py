"""The status that a node broadcasts in its heartbeats."""

from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from decentorch.sockets.frames import as_count, as_number, as_token

Phase = Literal["waiting", "joining", "training", "left"]
# A node is "waiting" until all members have arrived at a meeting, then "inside" it, and afterwards
# "done" until its next step.
MeetingState = Literal["", "waiting", "inside", "done"]


@dataclass
class Status:
    """The content of a heartbeat.

    Attributes:
        run: The random name of the run that the node trains in or is joining.
        stream: The random name of the node's stream.
        step: The run's step, from the packets added so far. In the phase "waiting", the loaded
            step.
        own_steps: The node's number of `step` calls, which shows that its script is making
            progress.
        share: The run's steps that the node contributes with each local step.
        pace: The run's steps that it contributes in a second.
        size: `Notes.size` of its last packet.
        extents: `Log.extents`.
        meetings: The number of meetings that the run has completed.
        met_with: The number of nodes in this node's last meeting, including itself.
        excess: Its update size over the peers' typical one if that stays over the limit, or else 0.
        skipped: How many of its steps in a row were not finite, if that is unusually many.
        is_full: Whether its log is full, so that it accepts no pieces until its next step.
        is_sharded: Whether its model is sharded. It can then serve joiners only during a step, and
            without optimizer state.
        is_interrupted: Whether its training has ended with an error, in a process that lives on.
        is_blocked: Under `decentorch run`, whether it waits in one of the script's collectives.
        loaded_in: Under `decentorch run`, the last step before which the script loaded new weights.
        has_taken_model: Whether it has entered `averaged` outside a meeting since its last step.
        batches: `FirstBatches.digests`.
        data_size: With own data, its number of examples.
        stride: `OwnData.stride`.
        data_step: `DataPosition.step`.
        clock: The send time by its own clock, which peers need to measure its packets' delay.
    """

    rank: int
    phase: Phase = "waiting"
    run: str = ""
    stream: str = ""
    step: float = 0.0
    own_steps: int = 0
    share: float = 0.0
    pace: float = 0.0
    size: float = 0.0
    extents: dict[str, tuple[int, int]] = field(default_factory=dict)
    meetings: int = 0
    met_with: int = 0
    meeting: MeetingState = ""
    excess: float = 0.0
    skipped: int = 0
    is_full: bool = False
    is_sharded: bool = False
    is_interrupted: bool = False
    is_blocked: bool = False
    has_taken_model: bool = False
    loaded_in: int = 0
    batches: list[int] = field(default_factory=list)
    data_size: int = 0
    stride: float = 0.0
    data_step: float = 0.0
    clock: float = 0.0

    @property
    def is_faulty(self) -> bool:
        return bool(self.excess or self.skipped)

    def count(self, stream: str) -> int:
        """Return how many pieces of this stream the node has received without a gap."""
        return self.extents[stream][1] if stream in self.extents else 0

    @classmethod
    def parse(cls, fields: Any) -> "Status":
        """Parse a JSON list of the fields. Invalid input raises one of `MALFORMED`."""
        status = cls(*(parse(each) for parse, each in zip(_PARSERS, fields, strict=True)))
        if status.phase not in get_args(Phase) or status.meeting not in get_args(MeetingState):
            raise ValueError("an unknown state")
        return status


def _name(value: Any) -> str:
    return "" if value == "" else as_token(value)


def _extents(fields: Any) -> dict[str, tuple[int, int]]:
    return {
        as_token(k): (as_count(first), as_count(end)) for k, (first, end) in dict(fields).items()
    }


def _digests(fields: Any) -> list[int]:
    return [as_count(each) for each in fields[:2]]


_PARSERS: tuple[Any, ...] = (
    *(as_count, str, _name, _name, as_number, as_count, *[as_number] * 3, _extents),
    *(
        as_count,
        as_count,
        str,
        as_number,
        as_count,
        *[bool] * 5,
        as_count,
        _digests,
        as_count,
        *[as_number] * 3,
    ),
)
