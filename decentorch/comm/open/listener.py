"""Making TCP connections whose two ends both know the run's secret."""

import hashlib
import selectors
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from decentorch.comm.open.signing import SIGNATURE_BYTES, Signer
from decentorch.comm.open.views import MAX_PEERS, Address

_DIGEST_BYTES = 16
_TICKET_BYTES = 2 * _DIGEST_BYTES
_POLL_SECONDS = 0.1


def ticket_for(view_name: str, link_name: str) -> bytes:
    """What both ends call one connection. No two views have the same name."""
    return _digest(view_name) + _digest(link_name)


class Listener:
    """Keeps each connection until it is claimed, since the caller may know of a view sooner."""

    def __init__(self, server: socket.socket, signer: Signer, timeout: float) -> None:
        self._server, self._signer, self._timeout = server, signer, timeout
        self._host = server.getsockname()[0]
        self._unclaimed: dict[bytes, socket.socket] = {}
        self._greeting = threading.Semaphore(MAX_PEERS)
        self._changed, self._is_closed = threading.Condition(), False
        server.settimeout(_POLL_SECONDS)
        self._thread = threading.Thread(target=self._accept, name="decentorch-accept", daemon=True)
        self._thread.start()

    def call(self, address: Address, ticket: bytes, is_wanted: Callable[[], bool]) -> socket.socket:
        """Returns once the other end has claimed the connection. Raises OSError otherwise."""
        connection, deadline = socket.socket(), time.monotonic() + self._timeout
        try:
            connection.bind((self._host, 0))
            connection.setblocking(False)
            with suppress(BlockingIOError):
                connection.connect(address)
            with selectors.DefaultSelector() as selector:
                selector.register(connection, selectors.EVENT_WRITE)
                while not selector.select(_POLL_SECONDS):
                    if not is_wanted() or time.monotonic() > deadline:
                        raise TimeoutError
            connection.settimeout(_POLL_SECONDS)
            connection.sendall(self._signer.sign("call", ticket))
            answer = _read(connection, SIGNATURE_BYTES, is_wanted)
            if self._signer.verified("answer", answer + ticket) is None:
                raise ConnectionError("The other end does not know the secret.")
        except OSError:
            connection.close()
            raise
        return connection

    def claim(self, ticket: bytes, is_wanted: Callable[[], bool]) -> socket.socket:
        """The other end of `call`."""
        with self._changed:
            while ticket not in self._unclaimed:
                if not is_wanted():
                    raise ConnectionAbortedError
                self._changed.wait(_POLL_SECONDS)
            connection = self._unclaimed.pop(ticket)
        with suppress(OSError):  # It shows again at the first message.
            connection.sendall(self._signer.signature("answer", ticket))
        return connection

    def keep_only(self, view_name: str) -> None:
        with self._changed:
            for ticket in [t for t in self._unclaimed if not t.startswith(_digest(view_name))]:
                self._unclaimed.pop(ticket).close()

    def close(self) -> None:
        self._is_closed = True
        self._thread.join()
        self._server.close()
        self.keep_only("")

    def _accept(self) -> None:
        while not self._is_closed:
            try:
                connection, _ = self._server.accept()
            except TimeoutError:
                continue
            except OSError:  # Such as too many open files.
                time.sleep(_POLL_SECONDS)
                continue
            if self._greeting.acquire(blocking=False):
                threading.Thread(target=self._greet, args=[connection], daemon=True).start()
            else:
                connection.close()

    def _greet(self, connection: socket.socket) -> None:
        ticket, deadline = None, time.monotonic() + self._timeout

        def keeps_waiting() -> bool:
            # A probe's connection that stayed open would say that this process is still there.
            return not self._is_closed and time.monotonic() < deadline

        with suppress(OSError):
            connection.settimeout(_POLL_SECONDS)
            signed = _read(connection, SIGNATURE_BYTES + _TICKET_BYTES, keeps_waiting)
            ticket = self._signer.verified("call", signed)
        self._greeting.release()
        with self._changed:
            if ticket is None or ticket in self._unclaimed or self._is_closed:
                connection.close()
            else:
                self._unclaimed[ticket] = connection
                self._changed.notify_all()


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.encode()).digest()[:_DIGEST_BYTES]


def _read(connection: socket.socket, length: int, keeps_waiting: Callable[[], bool]) -> bytes:
    data = b""
    while len(data) < length:
        try:
            if not (piece := connection.recv(length - len(data))):
                raise ConnectionResetError
            data += piece
        except TimeoutError:
            if not keeps_waiting():
                raise
    return data
