"""Bounding the memory that ZeroMQ holds for messages that have not been read.

ZeroMQ limits frame sizes and queue lengths, but a multipart message may have endless frames.
"""

import mmap
import socket
import struct
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

MOST_QUEUED_BYTES = 2**28
# More than the bytes that ZeroMQ and CURVE add to a frame on the wire.
_FRAMING_BYTES = 128
# Where Linux's struct tcp_info has the bytes that a connection has received.
_BYTES_RECEIVED = struct.Struct("=128xQ")


def resident_bytes() -> int:
    """Return this process's resident memory in bytes, or 0 if the system does not report it."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
    with suppress(ImportError):
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # On macOS, the peak in bytes.
    return 0


class UnreadBytes:
    """Bounds the bytes buffered in ZeroMQ, for a process that trains.

    Such a process's resident memory varies too much to serve as the measure. So this compares the
    bytes received over TCP with those read from ZeroMQ. Only Linux reports the former.

    Args:
        own_sockets: Lists the TCP sockets that ZeroMQ has open.
    """

    def __init__(self, own_sockets: Callable[[], Iterable[socket.socket]]) -> None:
        self._own_sockets, self._unread, self._least_memory = own_sockets, 0, resident_bytes()
        self._received: dict[tuple[object, object], int] = {}

    def note_read(self, nbytes: int) -> None:
        self._unread -= nbytes + _FRAMING_BYTES

    def enforce_bound(self) -> None:
        """Reset all connections if too much is unread. ZeroMQ then frees it, and reconnects."""
        if sys.platform != "linux":
            return
        memory = resident_bytes()
        self._least_memory = min(self._least_memory, memory)
        if memory - self._least_memory < MOST_QUEUED_BYTES // 8:  # Listing sockets takes long.
            return
        before, self._received, self._least_memory = self._received, dict(self._counters()), memory
        arrived = sum(count - before.get(ends, 0) for ends, count in self._received.items())
        self._unread = max(self._unread + arrived, 0)
        if self._unread > MOST_QUEUED_BYTES:
            self._unread = 0
            for each in self._own_sockets():
                with suppress(OSError):
                    each.getpeername()  # The listening socket has none, and must stay open.
                    each.shutdown(socket.SHUT_RDWR)

    def _counters(self) -> Iterator[tuple[tuple[object, object], int]]:
        for each in self._own_sockets():
            with suppress(OSError, struct.error):
                info = each.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _BYTES_RECEIVED.size)
                yield (each.getsockname(), each.getpeername()), _BYTES_RECEIVED.unpack(info)[0]
