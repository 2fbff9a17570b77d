"""Sending frozen parameters and buffers, which no packet changes, to joiners and peers."""

import json
import struct
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from decentorch import _torch
from decentorch.comm import Communicator
from decentorch.comm.open.handover import DTYPES
from decentorch.optim.model.comparing import checksums
from decentorch.optim.model.entries import Entries, from_bytes
from decentorch.optim.model.inner import parameters_of
from decentorch.optim.model.sharding import is_sharded
from decentorch.optim.step.replica import TorchReplica
from decentorch.sockets.frames import as_count
from decentorch.streams.model import BUFFERS

# A record of buffers is its kind, the length of its list of pieces, that list, and their bytes.
_HEADER, _RECORD_BYTES = struct.Struct("!cI"), 2**20
# To save hashing it again, a frozen parameter counts as unchanged while this many entries at its
# start, middle and end are.
_WATCHED = 32


class Others:
    """Frozen parameters and buffers. Where they are sharded, all ranks make the same calls."""

    def __init__(self, replica: TorchReplica, shards: Communicator | None) -> None:
        self._replica, self._shards = replica, shards
        # The tensors offered to joiners, by key. A tensor's number is its index, and never changes.
        self._offered: dict[str, Tensor] = {}
        # For each frozen parameter: a cheap signature that reveals changes, and its cached digest.
        self._digests: dict[str, tuple[object, int]] = {}
        # Each buffer's checksum when it was last sent, and the pieces that are still to be sent.
        self._sent: dict[str, int] = {}
        self._unsent: list[tuple[str, int, int]] = []

    def describe(self) -> list[list[Any]]:
        """Return [key, number, dtype, numel, digest] for each tensor.

        The digest is None for a parameter that has changed since it was hashed.
        """
        self._offered.update(present := self._present())
        return [
            [key, number, str(each.dtype), each.numel(), self._digest(key, each, afresh=False)]
            for number, (key, each) in enumerate(self._offered.items())
            if key in present
        ]

    def entries(self, number: int) -> Entries:
        return Entries.of([*self._offered.values()][number], self._shards)

    def wanted(self, description: Iterable[list[Any]]) -> dict[int, tuple[str, Entries]]:
        """Return the key and entries of each tensor that differs from a peer's, by its number."""
        own, wanted = self._present(), {}
        for key, number, dtype, count, digest in description:
            if (tensor := own.get(key)) is None or tensor.numel() != count:
                continue
            if digest is None or digest != self._digest(key, tensor, afresh=True):
                wanted[as_count(number)] = key, Entries.of(tensor, self._shards, DTYPES[dtype])
                self._digests.pop(key, None)
        return wanted

    def buffers_record(self) -> bytes:
        """Return the next record of the learned buffers that have changed, or b"" if none has."""
        buffers = self._replica.untrained.buffers(only_learned=True)
        if buffers and not self._unsent:
            sums = dict(zip(buffers, checksums([*buffers.values()])[0].tolist(), strict=True))
            for key in (key for key in buffers if sums[key] != self._sent.get(key)):
                count, step = buffers[key].numel(), _RECORD_BYTES // buffers[key].itemsize
                self._unsent += [(key, at, min(at + step, count)) for at in range(0, count, step)]
            self._sent = sums
        pieces, data = [], b""
        while self._unsent and len(data) < _RECORD_BYTES:
            key, start, stop = self._unsent.pop(0)
            if key in buffers and stop <= (count := buffers[key].numel()):
                pieces.append([key, str(buffers[key].dtype), count, start, stop])
                data += Entries(buffers[key]).read_bytes(start, stop)
        listed = json.dumps(pieces).encode()
        return data and _HEADER.pack(BUFFERS, len(listed)) + listed + data

    def take_buffers(self, record: bytes) -> None:
        """Write a peer's record into the buffers, skipping mismatched parts and those with NaN."""
        buffers = self._replica.untrained.buffers(only_learned=True)
        end = _HEADER.size + _HEADER.unpack_from(record)[1]
        for key, name, count, start, stop in json.loads(record[_HEADER.size : end]):
            begin, end = end, end + (as_count(stop) - as_count(start)) * DTYPES[name].itemsize
            if not (begin < end <= len(record) and stop <= count):
                raise ValueError("entries outside the record")
            values = from_bytes(record[begin:end], DTYPES[name])
            if key in buffers and buffers[key].numel() == count and not values.isnan().any():
                Entries(buffers[key]).write(start, values)

    def _present(self) -> dict[str, Tensor]:
        replica = self._replica
        travelling, listed = set(replica.layout.flat.parameters), parameters_of(replica.inner)
        frozen = {f"frozen {i}": each for i, each in enumerate(listed) if each not in travelling}
        return frozen | replica.untrained.for_joiners()

    def _digest(self, key: str, tensor: Tensor, afresh: bool) -> int | None:
        """Return a tensor's digest, or None for a parameter that has changed, unless `afresh`.

        A frozen parameter's digest is cached, because hashing it stalls the donor's training.
        """
        entries = Entries.of(tensor, self._shards)
        if "/" in key or not entries.count:  # A buffer.
            return entries.digest()
        starts = 0, entries.count // 2, max(entries.count - _WATCHED, 0)
        sample = [entries.read_bytes(at, min(at + _WATCHED, entries.count)) for at in starts]
        signature = sample, is_sharded(tensor) or _torch.versions([tensor])
        if key not in self._digests or (afresh and self._digests[key][0] != signature):
            self._digests[key] = signature, entries.digest(is_coarse=True)
        return self._digests[key][1] if self._digests[key][0] == signature else None
