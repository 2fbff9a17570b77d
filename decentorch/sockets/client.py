"""A node's standing with the server: its rank, its reports, and why it gets no answer."""

import logging
import socket
import threading
import time
from collections import deque
from contextlib import suppress

from decentorch.errors import MismatchError, PeerError
from decentorch.sockets import frames
from decentorch.sockets.addresses import Address, is_loopback
from decentorch.sockets.directory import Registration, Scalar
from decentorch.sockets.endpoint import Endpoint
from decentorch.sockets.frames import SERVER, Frame, Kind
from decentorch.sockets.invitation import VARIABLE, Invitation

_REPORT_SECONDS, _WARNING_SECONDS = 0.5, 5.0
_SCALARS_IN_A_FRAME = 32
NOT_ACCEPTED = (
    "Something listens at {}, but it does not accept this invitation. If that is `decentorch "
    f"serve`, set {VARIABLE} to the line that it printed. Otherwise give `serve` a port of its own."
)


class Client:
    """It connects again by itself, also to a server that has restarted or moved.

    Args:
        patience: The seconds of silence for which the server should keep this node's rank.
    """

    def __init__(self, invitation: Invitation, patience: float) -> None:
        self.address, self._closed = invitation.address, threading.Event()
        host = self.address.host
        own = ("::1" if ":" in host else "127.0.0.1") if is_loopback(host) else "*"
        self.endpoint = Endpoint(invitation.secret, own)
        self._registration = Registration(None, "", patience)
        self._activity, self._round, self._own_host = "starting", 0, "127.0.0.1"
        self._reported_at = 0.0
        self._scalars: deque[Scalar] = deque(maxlen=2**16)
        self.endpoint.attach(self)
        threading.Thread(target=self._look_up, name="decentorch-names", daemon=True).start()

    def wait_for_rank(self, timeout: float) -> tuple[int, int]:
        """Returns this node's rank, and the number of nodes with which the run starts."""
        endpoint, started, has_warned = self.endpoint, time.monotonic(), False
        while endpoint.token not in (directory := endpoint.directory).nodes:
            waited = time.monotonic() - started
            if endpoint.other_release:
                raise MismatchError(f"`decentorch serve` is from {endpoint.other_release}")
            if len(directory.nodes) >= frames.MAX_NODES:
                raise PeerError(f"The run is full: it has {frames.MAX_NODES} nodes.")
            if waited > timeout:
                raise PeerError(f"No answer within the timeout of {timeout:g} s. {self.obstacle()}")
            if waited > _WARNING_SECONDS and not has_warned and endpoint.server_since is None:
                has_warned = True
                logging.getLogger("decentorch").warning("Still trying. %s", self.obstacle())
            time.sleep(0.01)
        rank = directory.nodes[endpoint.token][0]
        self._registration = self._registration._replace(rank=rank)
        return rank, directory.size

    def wait_for_examples(self, own: int, timeout: float) -> int:
        """Tell how many examples this node takes in a step, and learn how many the run does."""
        self._registration, self._reported_at = self._registration._replace(examples=own), 0
        started, has_said = time.monotonic(), False
        while not (directory := self.endpoint.directory).examples:
            waited = time.monotonic() - started
            if waited > timeout:
                raise PeerError(
                    f"The run's {directory.size} machines were not all ready to train within the "
                    f"timeout of {timeout:g} s. `decentorch serve` shows who has come. Start the "
                    "same script on the others, with the same invitation."
                )
            if waited > _WARNING_SECONDS and not has_said:
                has_said = True
                logging.getLogger("decentorch").warning(
                    "Waiting until all %d machines are ready to train.", directory.size
                )
            time.sleep(0.01)
        self._registration = self._registration._replace(run_examples=directory.examples)
        return directory.examples

    def obstacle(self) -> str:
        """Why the server may not have answered, and what to change."""
        return tcp_obstacle_at(self.address)[1] or NOT_ACCEPTED.format(self.address)

    def report(self, activity: str, round: int, *, is_urgent: bool = False) -> None:
        if is_urgent and activity != self._activity:
            self._reported_at = 0
        self._activity, self._round = activity, round

    def log(self, scalar: Scalar) -> None:
        self._scalars.append(scalar)

    def close(self) -> None:
        deadline = time.monotonic() + 2
        while self._scalars and self.endpoint.server_since and time.monotonic() < deadline:
            time.sleep(0.01)
        self._closed.set()
        self.endpoint.close()

    def handle(self, frame: Frame) -> None:
        """The endpoint takes the server's answers."""

    def send_due(self) -> None:
        endpoint, now = self.endpoint, time.monotonic()
        if endpoint.server_since is None:
            return
        if now - self._reported_at > _REPORT_SECONDS or self._reported_at < endpoint.server_since:
            self._reported_at = now
            registration = self._registration._replace(
                address=str(Address(self._own_host, endpoint.port)),
                directory=endpoint.directory.version,
                activity=self._activity,
                round=self._round,
                bytes_sent=endpoint.bytes_sent,
                direct=len(endpoint.direct),
            )
            endpoint.send(Kind.REGISTER, {SERVER: 0}, frames.to_json(registration))
        if count := min(len(self._scalars), _SCALARS_IN_A_FRAME):
            scalars = [self._scalars.popleft() for _ in range(count)]
            endpoint.send(Kind.SCALARS, {SERVER: 0}, frames.to_json(scalars))

    def _look_up(self) -> None:
        """On a thread of its own, because a name server may take long to answer."""
        known: list[Address] = []
        while not self._closed.wait(1 if known else 0):
            with suppress(OSError):
                if self.endpoint.server_since is None:
                    known = self.address.resolved()
                    with suppress(OSError):
                        self._own_host = known[0].source_host().partition("%")[0]
                    self.endpoint.add_contact(SERVER, known)
            if not known:
                self._closed.wait(1)


def tcp_obstacle_at(address: Address) -> tuple[Address | None, str]:
    """The numeric address at which a TCP connection opens, or else what to change."""
    try:
        candidates = address.resolved()
    except OSError as error:
        return None, (
            f"The invitation's host {address.host} cannot be looked up here ({error}). Start "
            "`decentorch serve` with an --address that this machine knows, such as its IP address."
        )
    errors = []
    for candidate in candidates[:3]:
        try:
            socket.create_connection(candidate, timeout=3).close()
        except OSError as error:
            errors.append(error)
        else:
            return candidate, ""
    if not any(isinstance(each, ConnectionRefusedError) for each in errors):
        return None, (
            f"{address} cannot be reached ({errors[0]}). Open or forward TCP port {address.port} "
            "in the firewall of the machine with `decentorch serve`, and check that its --address "
            "is the one that other machines dial."
        )
    if is_loopback(candidates[0].host):
        return None, (
            f"Nothing listens at {address}, which is this machine. Start `decentorch serve` here, "
            "or on another machine with an --address that this one can dial."
        )
    return None, (
        f"Nothing listens at {address}. Start `decentorch serve` there. If that port is forwarded "
        "to another number, give it that number as --listen."
    )
