"""Closing the inherited sockets in a forked child, such as a data loader's worker.

Otherwise they would stay open after the parent exits, and peers would notice that only by a
timeout. ZeroMQ does not expose the descriptors, so the child finds them by their addresses.
"""

import ipaddress
import os
import socket
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from decentorch.sockets.addresses import Address

# Unlike getpeername, this option of Linux also answers while a connection is still opening.
_SO_PEERNAME = 28
_TCP = (socket.AF_INET, socket.SOCK_STREAM), (socket.AF_INET6, socket.SOCK_STREAM)
# For each endpoint's listening address: a function that lists the addresses that it has dialled.
endpoints: dict[Address, Callable[[], Iterable[Address]]] = {}


def own_sockets(
    listening: Iterable[Address], dialled: Iterable[Address]
) -> Iterator[socket.socket]:
    """Yield this process's TCP sockets that listen at, have accepted at, or dial these addresses.

    Each socket object is valid only until the next one is yielded.
    """
    own, theirs = ({_plain(*each) for each in listed} for listed in (listening, dialled))
    for number in map(int, os.listdir("/proc/self/fd" if sys.platform == "linux" else "/dev/fd")):
        try:
            # With this flag, wrapping a descriptor never changes whether it blocks.
            kind = socket.SOCK_STREAM | getattr(socket, "SOCK_NONBLOCK", 0)
            found = socket.socket(type=kind, fileno=number)
        except OSError:  # Not a socket.
            continue
        try:
            if _is_among(found, own, theirs):
                yield found
        finally:
            found.detach()


def _drop_inherited_sockets() -> None:
    if not endpoints:
        return
    listening, dialled = list(endpoints), [a for listed in endpoints.values() for a in listed()]
    endpoints.clear()
    # Without SOCK_NONBLOCK, a default timeout would make a descriptor non-blocking in the parent.
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(None)
    with suppress(OSError), open(os.devnull, "rb") as nothing:
        for each in own_sockets(listening, dialled):
            # Keep the descriptor's number in use, so that ZeroMQ cannot reach an unrelated file
            # through it.
            os.dup2(nothing.fileno(), each.fileno(), inheritable=False)
    socket.setdefaulttimeout(timeout)


def _is_among(found: socket.socket, listening: set[Address], dialled: set[Address]) -> bool:
    try:
        if (found.family, found.getsockopt(socket.SOL_SOCKET, socket.SO_TYPE)) not in _TCP:
            return False
        own = _plain(*found.getsockname()[:2])
        return own in listening or Address("*", own.port) in listening or _peer_of(found) in dialled
    except OSError:  # It has no peer.
        return False


def _peer_of(found: socket.socket) -> Address:
    with suppress(OSError):
        if sys.platform == "linux":
            is_v4 = found.family == socket.AF_INET
            raw = found.getsockopt(socket.SOL_SOCKET, _SO_PEERNAME, 16 if is_v4 else 28)
            host = socket.inet_ntop(found.family, raw[4:8] if is_v4 else raw[8:24])
            return _plain(host, int.from_bytes(raw[2:4]))
    return _plain(*found.getpeername()[:2])


def _plain(host: str, port: int) -> Address:
    """Return an address in canonical form, with the host * for 0.0.0.0 and ::."""
    address = ipaddress.ip_address(host.partition("%")[0])
    address = getattr(address, "ipv4_mapped", None) or address
    return Address("*" if address.is_unspecified else str(address), port)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_inherited_sockets)
