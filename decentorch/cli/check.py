"""`decentorch check`: this machine's way to the run. It does not join, so no node notices."""

import secrets
import time
from collections.abc import Iterator
from contextlib import closing

import zmq

from decentorch.cli.commands import CheckCommand
from decentorch.errors import MismatchError, PeerError, UsageError
from decentorch.sockets import context, frames
from decentorch.sockets.addresses import Address
from decentorch.sockets.client import NOT_ACCEPTED, tcp_obstacle_at
from decentorch.sockets.directory import Directory
from decentorch.sockets.endpoint import Endpoint
from decentorch.sockets.frames import CONTROL, SERVER, Frame, Kind
from decentorch.sockets.invitation import VARIABLE, Invitation, invitation_from_environment

_PATIENCE_SECONDS, _MEASURING_SECONDS, _DIALLING_SECONDS = 4.0, 1.5, 1.5
_PIECE_BYTES, _MOST_PIECES = 2**15, 128


def run(command: CheckCommand) -> int:
    if (invitation := invitation_from_environment()) is None:
        raise UsageError(f"Set {VARIABLE} to the line that `decentorch serve` printed.")
    address, obstacle = tcp_obstacle_at(invitation.address)
    if address is None:
        raise PeerError(obstacle)
    with closing(context.SecureContext(invitation.secret)) as secure:
        probe = _Probe(secure, address)
        directory = probe.directory(NOT_ACCEPTED.format(invitation.address))
        _show("serve", f"reached at {invitation.address}; it accepts the invitation")
        _show("round trip", f"{1000 * min(probe.round_trip() for _ in range(3)):.1f} ms")
        _show("download", f"{probe.rate(0, _PIECE_BYTES) / 1e6:.1f} Mbit/s from serve")
        _show("upload", f"{probe.rate(_PIECE_BYTES, 0) / 1e6:.1f} Mbit/s to serve")
    state = "a run is under way" if directory.is_running else f"a run starts with {directory.size}"
    _show("nodes", f"{len(directory.nodes)} there; {state}")
    for rank, is_direct in sorted(_routes(invitation, directory)):
        _show(
            f"rank {rank}", "direct" if is_direct else "through serve, unless it can dial this one"
        )
    return 0


class _Probe:
    def __init__(self, secure: context.SecureContext, address: Address) -> None:
        self._token = secrets.token_hex(8)
        self._socket = secure.dialler(CONTROL + self._token.encode())
        context.dial(self._socket, address)

    def directory(self, refusal: str) -> Directory:
        self._next(Kind.PING, refusal)
        self._send(Kind.DIRECTORY)
        try:
            return Directory.parse(frames.from_json(self._next(Kind.DIRECTORY).body))
        except frames.MALFORMED as error:
            raise PeerError("The answer of `decentorch serve` cannot be read.") from error

    def round_trip(self) -> float:
        started = time.perf_counter()
        self._send(Kind.ECHO)
        self._next(Kind.ECHO)
        return time.perf_counter() - started

    def rate(self, up: int, down: int) -> float:
        """In bit/s. The window doubles in each round trip until it holds half a second's pieces."""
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
        # The first ones show the window's growth, and the burst that a shaped link allows.
        later = arrivals[len(arrivals) // 3 :]
        return 8 * (up + down) * (len(later) - 1) / (later[-1] - later[0])

    def _send(self, kind: Kind, number: int = 0, body: bytes = b"") -> None:
        context.send(self._socket, SERVER.encode(), frames.pack(kind, self._token, number, body))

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


def _routes(invitation: Invitation, directory: Directory) -> Iterator[tuple[int, bool]]:
    if not directory.nodes:
        return
    with closing(Endpoint(invitation.secret, "127.0.0.1")) as endpoint:
        for token, (_, addresses) in directory.nodes.items():
            endpoint.add_contact(token, addresses)
        deadline = time.monotonic() + _DIALLING_SECONDS
        while not endpoint.direct >= directory.nodes.keys() and time.monotonic() < deadline:
            time.sleep(0.02)
        yield from ((rank, endpoint.is_direct(t)) for t, (rank, _) in directory.nodes.items())


def _show(name: str, value: str) -> None:
    print(f"{name:<12}{value}", flush=True)
