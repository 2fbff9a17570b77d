"""`decentorch check`: test this machine's connection to a run, without joining it."""

import secrets
import time
from contextlib import closing

import zmq

from decentorch.cli.commands import CheckCommand
from decentorch.errors import MismatchError, PeerError
from decentorch.files.wording import significant
from decentorch.sockets import context, frames
from decentorch.sockets.addresses import Address
from decentorch.sockets.client import NOT_ACCEPTED, Client, tcp_obstacle_at
from decentorch.sockets.frames import CONTROL, SERVER, Frame, Kind
from decentorch.sockets.invitation import required_invitation
from decentorch.sockets.keys import MemberKeys

_PATIENCE_SECONDS, _MEASURING_SECONDS, _DIALLING_SECONDS = 4.0, 1.5, 1.5
_PIECE_BYTES, _MOST_PIECES = 2**15, 128


def run(command: CheckCommand) -> int:
    invitation = required_invitation()
    address, obstacle = tcp_obstacle_at(invitation.address)
    if address is None:
        raise PeerError(obstacle)
    keys = MemberKeys(invitation.key_pair(), invitation.server_key())
    with closing(context.SecureContext(keys)) as secure:
        probe = _Probe(secure, address, NOT_ACCEPTED.format(invitation.address))
        _show("serve", f"reached at {invitation.address}; it accepts the invitation")
        _show("round trip", f"{significant(1000 * min(probe.round_trip() for _ in range(3)))} ms")
        _show("download", f"{significant(probe.rate(0, _PIECE_BYTES) / 1e6)} Mbit/s from serve")
        _show("upload", f"{significant(probe.rate(_PIECE_BYTES, 0) / 1e6)} Mbit/s to serve")
    with closing(Client(invitation, patience=30, activity="visiting")) as client:
        _show_routes(client)
    return 0


class _Probe:
    """A connection to `serve` that measures latency and bandwidth with echo requests."""

    def __init__(self, secure: context.SecureContext, address: Address, refusal: str) -> None:
        self._socket = secure.dial(CONTROL + secrets.token_hex(16).encode(), address)
        self._next(Kind.PING, refusal)

    def round_trip(self) -> float:
        started = time.perf_counter()
        self._send(Kind.ECHO)
        self._next(Kind.ECHO)
        return time.perf_counter() - started

    def rate(self, up: int, down: int) -> float:
        """Return the throughput in bit/s, for requests of `up` bytes and replies of `down` bytes.

        The number of requests in flight doubles in each round trip, until it covers half a second
        of traffic.
        """
        started, arrivals, sent, window = time.perf_counter(), list[float](), 0, 2
        while (now := time.perf_counter()) - started < _MEASURING_SECONDS or len(arrivals) < 2:
            for _ in range(len(arrivals) + window - sent):
                self._send(Kind.ECHO, down, bytes(up))
                sent += 1
            self._next(Kind.ECHO)
            arrivals.append(time.perf_counter())
            window = min(window + 1, 2 + sum(now - each < 0.5 for each in arrivals[-_MOST_PIECES:]))
        for _ in range(sent - len(arrivals)):
            self._next(Kind.ECHO)
            arrivals.append(time.perf_counter())
        # Skip the first third, which reflects the ramp-up and a shaped link's initial burst.
        later = arrivals[len(arrivals) // 3 :]
        return 8 * (up + down) * (len(later) - 1) / (later[-1] - later[0])

    def _send(self, kind: Kind, number: int = 0, body: bytes = b"") -> None:
        context.send(self._socket, SERVER.encode(), frames.pack(kind, "", number, body))

    def _next(self, kind: Kind, refusal: str = "") -> Frame:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while (left := deadline - time.monotonic()) > 0 and self._socket.poll(int(1000 * left)):
            try:
                frame = frames.unpack(memoryview(self._socket.recv_multipart(zmq.DONTWAIT)[-1]))
            except frames.OtherProtocolError as error:
                raise MismatchError(f"`decentorch serve` is from {error}") from None
            except frames.MALFORMED:
                continue
            if frame.kind == kind:
                return frame
        raise PeerError(
            refusal
            or "`decentorch serve` has stopped answering. If it still runs, large packets may be "
            "lost on the way: lower the MTU of this machine's VPN or container."
        )


def _show_routes(client: Client) -> None:
    client.wait_until_listed(max(_PATIENCE_SECONDS, 1), is_quiet=True)
    endpoint, directory = client.endpoint, client.endpoint.directory
    state = "a run is under way" if directory.is_running else f"a run starts with {directory.size}"
    _show("nodes", f"{len(directory.nodes)} there; {state}")
    deadline = time.monotonic() + _DIALLING_SECONDS
    while not endpoint.direct >= directory.nodes.keys() and time.monotonic() < deadline:
        time.sleep(0.02)
    for token, entry in sorted(directory.nodes.items(), key=lambda each: each[1].rank or 0):
        route = "direct" if endpoint.is_direct(token) else "through serve, unless it can dial here"
        _show(f"rank {entry.rank}", route)


def _show(name: str, value: str) -> None:
    print(f"{name:<12}{value}", flush=True)
