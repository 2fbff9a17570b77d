"""Limiting a faulty node's updates, and warning about faulty nodes and mistakes in the script.

Each node clips its own packets, relative to the size of the other nodes' updates. If receivers
clipped them instead, each would use another limit, and their shared models would diverge.
"""

import statistics
import warnings

from decentorch.errors import DivergenceError
from decentorch.mixing.sparse.bound import ratio_for, too_large
from decentorch.streams.member import Member
from decentorch.streams.status import Status

# A node is faulty after _FAULTY_PACKETS oversized packets or _FAULTY_STEPS non-finite steps in a
# row; a GradScaler may skip a dozen steps to find its scale. After _HOPELESS_STEPS, the run fails
# if no peer has finite steps either.
_FAULTY_PACKETS, _FAULTY_STEPS, _HOPELESS_STEPS = 2, 24, 256
# The level, the peers' typical update size, falls by at most this factor with each packet.
_MEMORY = 0.99


class Watch:
    """Detects faulty nodes, and keeps `Status.size`, `excess` and `skipped` up to date."""

    def __init__(self, member: Member) -> None:
        self._member, self._node = member, member.node
        self._level, self._limit, self._too_large, self._skipped = 0.0, 0.0, 0, 0
        self._named: set[tuple[str, bool]] = set()
        self._has_named_twin = False

    def knows_level(self) -> bool:
        """Return whether the peers' update size is known, or no peer can report one.

        This also announces this node's own size, which peers need before their first packets.
        """
        if not self._node.status.size and self._peers():
            size = min(self._member.model.size(), 1e30)
            with self._node.lock:
                self._node.announce(size=size)
        return bool(self.renew_level()) or not any(not s.skipped for s in self._peers())

    def renew_level(self) -> float:
        """Update and return the level: the peers' recent median update size, or 0 if unknown."""
        step, peers = self._member.step, self._peers()
        # Scale up a lagging peer's size, which may date from earlier in a learning-rate warm-up.
        sizes = [s.size * max((step + 1) / (s.step + 1), 1) for s in peers if s.size > 0]
        self._level = max(self._level * _MEMORY, statistics.median_low(sizes)) if sizes else 0.0
        self._limit = self._level * ratio_for(len(peers) + 1)
        return self._level

    def note_packet(self, size: float) -> None:
        self._too_large = (self._too_large + 1) * (size > self._limit > 0)
        is_faulty = self._too_large >= _FAULTY_PACKETS
        self._node.status.size = min(size, 1e30)
        self._node.status.excess = min(size / self._level, 1e30) if is_faulty else 0.0

    def note_step(self, is_finite: bool) -> None:
        self._skipped = 0 if is_finite else self._skipped + 1
        self._node.status.skipped = self._skipped * (self._skipped >= _FAULTY_STEPS)
        self.name_faulty_nodes()
        self.name_early_leavers()
        self._name_twin()
        if self._skipped >= _HOPELESS_STEPS and all(each.skipped for each in self._peers()):
            raise DivergenceError(
                f"No machine has had a finite gradient for {self._skipped} steps, so the run "
                "cannot go on. Lower lr, or check the data and the loss."
            )

    def name_faulty_nodes(self) -> None:
        for each in filter(lambda each: each.is_faulty, [self._node.status, *self._peers()]):
            if (fault := (each.stream, bool(each.skipped))) not in self._named:
                self._named.add(fault)
                warnings.warn(_description(each), stacklevel=2)

    def name_early_leavers(self) -> None:
        while self._node.roster.left_early:
            warnings.warn(left_early(self._node.roster.left_early.popleft()), stacklevel=2)

    def _name_twin(self) -> None:
        """Warn once if a peer trains on the same batches as this node."""
        own = self._node.status
        for peer in self._peers() if any(own.batches) and not self._has_named_twin else []:
            if any(0 != a == b for a, b in zip(own.batches, peer.batches, strict=False)):
                self._has_named_twin = True
                warnings.warn(
                    f"Ranks {own.rank} and {peer.rank} train on the same batches, so one of the "
                    "two machines adds nothing. To torch, each machine is a job of its own, so "
                    "seeds and samplers come out alike on all. Add opt.communicator.rank to the "
                    "seed of the data, as in DistributedSampler(data, seed=1000 * "
                    "opt.communicator.rank).",
                    stacklevel=2,
                )
                return

    def _peers(self) -> list[Status]:
        with self._node.lock:
            return list(self._node.peers(training=True).values())


def left_early(node: Status) -> str:
    """Return the warning for a node that read the model outside a meeting and then left."""
    return (
        f"Rank {node.rank} has taken the model at step {node.step:.0f} and left without waiting "
        "for the other machines, so their model will differ. For one model on all, end the script "
        "with `with opt.synchronized(), opt.averaged(model):`."
    )


def _description(faulty: Status) -> str:
    if not faulty.skipped:
        return f"{too_large(faulty.rank, faulty.excess)} Its steps do not count while that lasts."
    return (
        f"Node {faulty.rank} has skipped {faulty.skipped} steps in a row, because its gradient was "
        "not finite. They do not count for the run. Check the node's data, loss and precision."
    )
