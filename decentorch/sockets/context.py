"""ZeroMQ sockets that only the holders of a secret can talk to. CURVE does the cryptography."""

import hmac
from collections.abc import Iterator
from contextlib import suppress

import zmq
from zmq.utils import z85

from decentorch.sockets.addresses import Address
from decentorch.sockets.frames import MAX_FRAME_BYTES

# The messages that may wait for one connection. Further ones are dropped, and sent again.
SEND_QUEUE, _RECEIVE_QUEUE = 256, 32
_BATCH = 64
# Plain numbers, because each operation on one of pyzmq's enums takes a microsecond.
_NOW, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)


class SecureContext:
    """Without a secret, nothing is encrypted and everyone is admitted.

    Attributes:
        authenticator: Poll it along with a listening socket, and then call `authenticate`.
    """

    def __init__(self, secret: bytes) -> None:
        self._context, self._is_encrypted = zmq.Context(), bool(secret)
        self._listening, self._dialling = (_key_pair(secret, role) for role in (b"listen", b"dial"))
        self.authenticator = self._context.socket(zmq.REP)
        self.authenticator.bind("inproc://zeromq.zap.01")
        self._sockets: list[zmq.Socket] = []

    def listen(self, address: Address, name: bytes) -> tuple[zmq.Socket, int]:
        """The socket and its port. The host * means all addresses, and the port 0 any port."""
        socket = self._router(name)
        if self._is_encrypted:
            socket.curve_server, socket.curve_secretkey = True, self._listening[1]
        # Where there is no IPv6, ZeroMQ falls back on IPv4.
        socket.ipv6 = address.host == "*" or ":" in address.host
        try:
            socket.bind(f"tcp://{address}")
        except zmq.ZMQError as error:
            socket.close(0)
            raise OSError(error.errno, zmq.strerror(error.errno or 0)) from None
        return socket, int(socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])

    def dialler(self, name: bytes) -> zmq.Socket:
        """A socket for any number of `dial`s. It sends an empty frame on each new connection."""
        socket = self._router(name)
        if self._is_encrypted:
            socket.curve_serverkey = self._listening[0]
            socket.curve_publickey, socket.curve_secretkey = self._dialling
        socket.immediate = socket.probe_router = True
        socket.connect_timeout, socket.reconnect_ivl_max = 2000, 400
        return socket

    def authenticate(self) -> None:
        """By itself, CURVE would admit any client that knows the listener's public key."""
        version, request, *_, key = self.authenticator.recv_multipart()
        is_known = hmac.compare_digest(key, z85.decode(self._dialling[0]))
        verdict = b"200" if is_known or not self._is_encrypted else b"400"
        self.authenticator.send_multipart([version, request, verdict, b"", b"", b""])

    def close(self, linger_ms: int = 0) -> None:
        for socket in *self._sockets, self.authenticator:
            socket.close(linger_ms)
        self._context.term()

    def _router(self, name: bytes) -> zmq.Socket:
        self._sockets.append(socket := self._context.socket(zmq.ROUTER))
        socket.routing_id, socket.linger, socket.backlog = name, 0, 1024
        socket.maxmsgsize, socket.handshake_ivl = MAX_FRAME_BYTES + 64, 10_000
        socket.sndhwm, socket.rcvhwm = SEND_QUEUE, _RECEIVE_QUEUE
        # Report a closed connection, and let a process's new connection replace its old one.
        socket.router_mandatory = socket.router_handover = True
        return socket


def dial(socket: zmq.Socket, address: Address) -> None:
    """The address must be numeric, or a slow name server would hold up every connection."""
    socket.ipv6 = ":" in address.host
    with suppress(zmq.ZMQError):
        socket.connect(f"tcp://{address}")


def hang_up(socket: zmq.Socket, address: Address) -> None:
    with suppress(zmq.ZMQError):  # ZeroMQ forgets an address that has failed its handshake.
        socket.disconnect(f"tcp://{address}")


def send(socket: zmq.Socket, name: bytes, frame: bytes) -> bool:
    """Never waits. Returns False if there is no connection, and drops what finds a full queue."""
    try:
        socket.send(name, _MORE)
        socket.send(frame, _NOW)
    except zmq.ZMQError as error:
        return error.errno != zmq.EHOSTUNREACH
    return True


def received(socket: zmq.Socket) -> Iterator[tuple[bytes, zmq.Frame]]:
    """Some of the waiting messages, each with its sender's name. Further frames are dropped."""
    for _ in range(_BATCH):
        try:
            name = socket.recv(_NOW)
        except zmq.Again:
            return
        frame = last = socket.recv(copy=False)
        while last.more:
            last = socket.recv(copy=False)
        yield name, frame


def allow_many_connections() -> None:
    """The usual limit of 1,024 open files is too low for the largest networks."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < 4096:
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (4096 if hard < 0 else min(hard, 4096), hard)
            )


def _key_pair(secret: bytes, role: bytes) -> tuple[bytes, bytes]:
    private = z85.encode(hmac.digest(secret, role, "sha256"))
    return zmq.curve_public(private), private
