"""The running cost of communication."""

from dataclasses import dataclass

from decentorch._state import Stateful, keys


@dataclass
class Stats(Stateful):
    """What communication has cost this rank so far; in the simulator, all nodes together.

    Attributes:
        bytes_sent: The payload of the training steps.
        wait_seconds: The time those steps spent blocked on the network. Always 0 in the
            simulator, and under NCCL, where the GPU waits and the host does not.
        warmup_rounds: The rounds it took to learn π; 0 where no warm-up was needed.
        warmup_bytes: The payload of those rounds.
        other_bytes: All further payload: the start, joins, realignments, `averaged` and
            `consensus_distance`.
        skipped_updates: The local updates that were dropped, because they were not finite.
        exchanges: In an asynchronous run, the steps that took in the result of a round.
    """

    saved = keys(bytes_sent="bytes_sent", skipped_updates="skipped_updates")

    bytes_sent: int = 0
    wait_seconds: float = 0.0
    warmup_rounds: int = 0
    warmup_bytes: int = 0
    skipped_updates: int = 0
    exchanges: int = 0
    other_bytes: int = 0

    @property
    def total_bytes(self) -> int:
        """The payload of the steps, the warm-up and everything else."""
        return self.bytes_sent + self.warmup_bytes + self.other_bytes
