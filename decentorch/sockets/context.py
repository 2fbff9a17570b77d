"""ZeroMQ sockets that encrypt with CURVE, and admit only the keys that `Keys` knows."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress

import zmq
from zmq.utils import z85

from decentorch.sockets.addresses import Address
from decentorch.sockets.frames import MAX_FRAME_BYTES, SERVER
from decentorch.sockets.keys import Keys

# The queue limits of one connection, in messages. Beyond the send limit, messages are dropped, and
# the layers above resend them.
SEND_QUEUE, _RECEIVE_QUEUE = 256, 32
_BATCH = 64
_MOST_FILES = 8192
# A connection may open just before its key is announced, so an unknown key waits this long.
_UNKNOWN_KEY_SECONDS = 1.0
# Plain numbers, because each operation on one of pyzmq's enums takes a microsecond.
_NOW, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)


class SecureContext:
    """All sockets of one thread, and the authenticator for those that listen."""

    def __init__(self, keys: Keys) -> None:
        self.keys, self._context, self._poller = keys, zmq.Context(), zmq.Poller()
        self._context.set(zmq.MAX_SOCKETS, _MOST_FILES // 2)
        self._sockets: set[zmq.Socket] = set()
        self._authenticator = self._socket()
        self._authenticator.bind("inproc://zeromq.zap.01")
        # The authentication requests that are still unanswered, each with its deadline.
        self._undecided: deque[tuple[list[bytes], float]] = deque(maxlen=1024)

    def listen(self, address: Address, name: bytes) -> tuple[zmq.Socket, int]:
        """Return a socket and its port. The host * means all addresses, and the port 0 any port."""
        socket = self._router(name)
        if self.keys.listening:
            socket.curve_server, socket.curve_secretkey = True, self.keys.listening.private.encode()
        # Where there is no IPv6, ZeroMQ falls back on IPv4.
        socket.ipv6 = address.host == "*" or ":" in address.host
        try:
            socket.bind(f"tcp://{address}")
        except zmq.ZMQError as error:
            self.hang_up(socket)
            raise OSError(error.errno, zmq.strerror(error.errno or 0)) from None
        return socket, int(socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])

    def dial(self, name: bytes, address: Address, token: str = SERVER) -> zmq.Socket:
        """Return a socket that keeps dialling `token`, and sends an empty frame on each connection.

        Each dialled process gets its own socket, so that none can answer in another's name. The
        address must be numeric, or a slow name server would hold up every connection.
        """
        socket = self._router(name)
        if found := self.keys.to_dial(token):
            socket.curve_publickey, socket.curve_secretkey = (each.encode() for each in found[0])
            socket.curve_serverkey = found[1].encode()
        socket.immediate = socket.probe_router = True
        socket.connect_timeout, socket.reconnect_ivl_max = 2000, 400
        socket.ipv6 = ":" in address.host
        with suppress(zmq.ZMQError):
            if found or not self.keys.listening:
                socket.connect(f"tcp://{address}")
        return socket

    def hang_up(self, socket: zmq.Socket, linger_ms: int = 0) -> None:
        self._poller.unregister(socket)
        self._sockets.remove(socket)
        socket.close(linger_ms)

    def watch(self, descriptor: int) -> None:
        """Have `poll` also report when this file can be read."""
        self._poller.register(descriptor, zmq.POLLIN)

    def poll(self, seconds: float) -> list[zmq.Socket | int]:
        """Wait for messages, and return the sockets and files that have some."""
        self._authenticate()
        ready = [each for each, _ in self._poller.poll(int(1000 * seconds))]
        if self._authenticator in ready:
            ready.remove(self._authenticator)
            deadline = time.monotonic() + _UNKNOWN_KEY_SECONDS
            self._undecided.append((self._authenticator.recv_multipart(), deadline))
            self._authenticate()
        return ready

    def close(self, linger_ms: int = 0) -> None:
        for socket in list(self._sockets):
            self.hang_up(socket, linger_ms)
        self._context.term()

    def _authenticate(self) -> None:
        """Answer the pending authentication (ZAP) requests, admitting only known keys.

        By itself, CURVE would admit any client that knows the listener's public key.
        """
        for _ in range(len(self._undecided)):
            request, deadline = self._undecided.popleft()
            key = z85.encode(request[-1])
            is_known = self.keys.admits(key.decode())
            if is_known or time.monotonic() > deadline:
                # The envelope, version and request number; the status; and the key as the User-Id.
                verdict = [b"200" if is_known else b"400", b"", key, b""]
                self._authenticator.send_multipart([*request[:4], *verdict])
            else:
                self._undecided.append((request, deadline))

    def _socket(self) -> zmq.Socket:
        self._sockets.add(socket := self._context.socket(zmq.ROUTER))
        self._poller.register(socket, zmq.POLLIN)
        return socket

    def _router(self, name: bytes) -> zmq.Socket:
        socket = self._socket()
        socket.routing_id, socket.linger, socket.backlog = name, 0, 1024
        socket.maxmsgsize, socket.handshake_ivl = MAX_FRAME_BYTES + 64, 10_000
        socket.sndhwm, socket.rcvhwm = SEND_QUEUE, _RECEIVE_QUEUE
        # Report a closed connection, and let a process's new connection replace its old one.
        socket.router_mandatory = socket.router_handover = True
        return socket


def send(socket: zmq.Socket, name: bytes, frame: bytes) -> bool:
    """Send without waiting, and return False if there is no connection. A full queue drops it."""
    try:
        socket.send(name, _MORE)
        socket.send(frame, _NOW)
    except zmq.ZMQError as error:
        return error.errno != zmq.EHOSTUNREACH
    return True


def received(socket: zmq.Socket) -> Iterator[tuple[bytes, zmq.Frame]]:
    """Yield some waiting messages, each as its sender's name and its first frame."""
    for _ in range(_BATCH):
        try:
            name = socket.recv(_NOW)
        except zmq.Again:
            return
        frame = last = socket.recv(copy=False)
        while last.more:
            last = socket.recv(copy=False)
        yield name, frame


def key_of_sender(frame: zmq.Frame) -> str:
    """Return the public key that an accepted connection has proved, or "" without encryption."""
    try:
        return str(frame.get("User-Id"))
    except zmq.ZMQError:
        return ""


def allow_many_connections() -> None:
    """Raise the limit on open files. The usual 1,024 are too few for the largest networks."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < _MOST_FILES:
            wanted = _MOST_FILES if hard < 0 else min(hard, _MOST_FILES)
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
