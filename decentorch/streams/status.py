"""What a node tells all others about itself, several times a second."""

from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from decentorch.sockets.frames import as_count, as_number, as_token

Phase = Literal["waiting", "joining", "training", "left"]
# A node is "inside" a meeting once all have come, and afterwards "done" until its next step.
MeetingState = Literal["", "waiting", "inside", "done"]


@dataclass
class Status:
    """The content of a heartbeat.

    Attributes:
        run: A random name for the run whose model it has or fetches; `stream`, for its stream.
        step: The run's step, by the packets that it has added. While it waits, the loaded step.
        own_steps: Its calls of `step`, which show that its program is running.
        share: The run's steps that it contributes in a step of its own; `pace`, in a second.
        size: `Notes.size` of its last packet.
        extents: `Log.extents`.
        meetings: How many the run has completed.
        excess: How many times too large its updates keep being, or 0.
        skipped: How many of its steps in a row were not finite, if that is unusually many.
        is_full: Whether it accepts no pieces until its next step.
        is_sharded: Whether it can give out its model only during a step, and no optimizer state.
        is_interrupted: Whether its training has ended with an error, in a process that lives on.
        is_blocked: Under `decentorch run`, whether it waits in one of the script's collectives.
        loaded_in: Under `decentorch run`, the last step before which the script loaded new weights.
        has_taken_model: Whether it has looked at the model outside a meeting, since its last step.
        batches: `FirstBatches.digests`.
        data_size: With its own data, their size; `stride` and `data_step`, as in `DataPosition`.
        clock: Its time, by which others measure how long its packets take.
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
        return self.extents[stream][1] if stream in self.extents else 0

    @classmethod
    def parse(cls, fields: Any) -> "Status":
        """From a JSON list of the fields. Whatever does not fit raises one of `MALFORMED`."""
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
