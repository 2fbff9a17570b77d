"""Asking a host whether a process has ended, which it tells by refusing that process's port."""

import errno
import socket
from contextlib import suppress

from decentorch.comm.open.views import Address


class Probes:
    """A socket for each address in doubt, of `kind` SOCK_DGRAM or SOCK_STREAM. It never waits."""

    def __init__(self, host: str, kind: socket.SocketKind) -> None:
        self._host, self._kind = host, kind
        self._sockets: dict[Address, socket.socket] = {}

    def refused(self, addresses: set[Address]) -> set[Address]:
        """Call it again and again, since a refusal takes a round trip."""
        for address in set(self._sockets) - addresses:
            self._sockets.pop(address).close()
        return set(filter(self._is_refused, addresses))

    def close(self) -> None:
        self.refused(set())

    def _is_refused(self, address: Address) -> bool:
        try:
            if (probe := self._sockets.get(address)) is None:
                probe = self._sockets[address] = socket.socket(type=self._kind)
                probe.setblocking(False)
                probe.bind((self._host, 0))
                with suppress(BlockingIOError):
                    probe.connect(address)
            if self._kind == socket.SOCK_DGRAM:
                probe.send(b"")
            probe.recv(1)
        except (ConnectionRefusedError, OverflowError):
            return True
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.ENOTCONN):  # No answer yet.
                return False
        if address in self._sockets:  # It has been hung up on, so the next call asks again.
            self._sockets.pop(address).close()
        return False
