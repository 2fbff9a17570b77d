"""Making the shared models of a meeting's members bitwise equal.

The nodes add packets in different orders, which changes the last bits. The member with the lowest
name broadcasts a parity bit for each entry, with which all round to the same values. If it leaves,
the next one begins again.
"""

import itertools
import struct
import warnings

import numpy as np

from decentorch.streams.joining import Waiting
from decentorch.streams.meeting import Meetings
from decentorch.streams.member import Member

# The shared model's sum and norm, and the part of the model whose parity bits follow.
_HEADER, _NOT_LEADING = struct.Struct("!ddi"), -1
# The fraction of the norm by which the nodes' sums and norms may differ.
_TOLERANCE = 1e-3


class EqualCopies:
    """Rounds one node's shared model in the meetings of one run."""

    def __init__(self, member: Member, meetings: Meetings) -> None:
        self._member, self._meetings = member, meetings
        # The packet count and the meeting's members at the last rounding.
        self._rounded: tuple[int, list[str]] = 0, []

    def make(self, most_bytes: float) -> Waiting:
        """Round the shared model as the other members do, and warn if they differ by more.

        The rounding is skipped if its parity bits would take more than `most_bytes`.
        """
        member, meetings, model = self._member, self._meetings, self._member.model
        own, packets, parts = member.node.status.stream, member.packets, itertools.count()
        state = packets, sorted(meetings.members)
        rounds_off = model.nbytes(8) <= most_bytes and packets and state != self._rounded
        fingerprint = model.fingerprint()
        while True:
            part, parities = _NOT_LEADING, b""
            if own == min([own, *meetings.members]):
                with member.tensors:
                    part = next(parts)
                    parities = model.round_off(part, packets, None) if rounds_off else b""
            heard = yield from meetings.gather(_HEADER.pack(*fingerprint, part) + parities)
            leader = min(heard)
            part, parities = _HEADER.unpack_from(heard[leader])[2], heard[leader][_HEADER.size :]
            if part != _NOT_LEADING and not parities:
                break
            if parities and leader != own:
                with member.tensors:
                    model.round_off(part, packets, parities)
        self._rounded = state
        sums = np.array([_HEADER.unpack_from(each)[:2] for each in heard.values()])
        if np.ptp(sums, axis=0).max() > _TOLERANCE * sums[:, 1].max():
            warnings.warn(
                "The machines have added the same packets, but their shared models differ by more "
                "than rounding. Check each machine's memory, and compare the models they save.",
                stacklevel=2,
            )
