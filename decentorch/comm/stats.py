"""Counters of the bytes and time spent on communication."""

from dataclasses import dataclass

from decentorch._state import Stateful, keys


@dataclass
class Stats(Stateful):
    """This rank's communication cost so far. In the simulator, the total over all nodes.

    Attributes:
        bytes_sent: The payload bytes sent by the training steps.
        wait_seconds: The time those steps spent blocked on the network. Always 0 in the
            simulator, and under NCCL, where the GPU waits and the host does not.
        warmup_rounds: The warm-up rounds it took to learn π; 0 if none were needed.
        warmup_bytes: The payload bytes sent in the warm-up rounds.
        other_bytes: All other payload bytes: those of the start, joins, realignments, `averaged`
            and `consensus_distance`.
        skipped_updates: The local updates that were dropped, because they were not finite.
        exchanges: In an asynchronous run, the steps that applied a communication round's result.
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
        """The sum of `bytes_sent`, `warmup_bytes` and `other_bytes`."""
        return self.bytes_sent + self.warmup_bytes + self.other_bytes
