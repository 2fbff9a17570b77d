"""The client of `decentorch serve`: it gets a node's rank, and sends its reports and metrics."""

import logging
import os
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from decentorch import _exits
from decentorch.errors import MismatchError, PeerError
from decentorch.sockets import frames
from decentorch.sockets.addresses import Address, is_loopback
from decentorch.sockets.directory import Activity, Registration, Scalar
from decentorch.sockets.endpoint import Endpoint
from decentorch.sockets.frames import SERVER, Frame, Kind
from decentorch.sockets.invitation import VARIABLE, Invitation
from decentorch.sockets.keys import MemberKeys
from decentorch.sockets.totals import Total

_log = logging.getLogger("decentorch")
_REPORT_SECONDS, _ASKING_SECONDS, _WARNING_SECONDS = 0.5, 0.2, 5.0
_SCALARS_IN_A_FRAME = 32
NOT_ACCEPTED = (
    "Something listens at {}, but it does not accept this invitation. If that is `decentorch "
    f"serve`, this machine has been removed, or {VARIABLE} is not the line that it printed. "
    "Otherwise give `serve` a port of its own."
)


class Client:
    """A connection to `serve`. It reconnects by itself, also if `serve` restarts or changes IP.

    Args:
        patience: The seconds of silence for which the server should keep this node's rank.
        activity: "visiting" or "assisting" for a process that takes no rank.

    Attributes:
        run: The server's name for the run in which this node trains, or "" before it trains.
        has_failed: Set this if an error has ended the training, and has been caught.
    """

    has_failed = False

    def __init__(
        self, invitation: Invitation, patience: float, activity: Activity = "starting"
    ) -> None:
        self.address, self._closed = invitation.address, threading.Event()
        host = self.address.host
        own = ("::1" if ":" in host else "127.0.0.1") if is_loopback(host) else "*"
        keys = MemberKeys(invitation.key_pair(), invitation.server_key())
        self.endpoint = Endpoint(keys, "127.0.0.1" if activity == "visiting" else own)
        self._fields: dict[str, Any] = {
            "key": keys.listening.public,
            "patience": patience,
            "run": "",
            "host": socket.gethostname(),
            "activity": activity,
        }
        self._own_host, self._reported_at, self._asked_at = "127.0.0.1", 0.0, 0.0
        self._is_visitor = activity != "starting"
        is_restart = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0") != "0"
        self._knows_of_a_run = self._is_visitor or is_restart
        self._reported, self.run = ("", ""), ""
        self._scalars: deque[Scalar] = deque(maxlen=2**16)
        # By topic: this node's layout and numbers, and the server's answer.
        self._parts: dict[str, tuple[str, list[float]]] = {}
        self._totals: dict[str, Total] = {}
        self._overview: dict[str, Any] | None = None
        self._wants_overview = False
        self.endpoint.attach(self, Kind.TOTAL, Kind.OVERVIEW)
        threading.Thread(target=self._look_up, name="decentorch-names", daemon=True).start()

    def wait_until_listed(self, timeout: float, is_quiet: bool = False) -> None:
        def is_listed() -> bool:
            directory, token = self.endpoint.directory, self.endpoint.token
            if self.endpoint.other_release:
                raise MismatchError(f"`decentorch serve` is from {self.endpoint.other_release}")
            is_full = len(directory.nodes) >= frames.MAX_NODES
            if token not in directory and is_full and not self._is_visitor:
                raise PeerError(f"The run is full: it has {frames.MAX_NODES} nodes.")
            return token in directory

        def explain() -> None:
            if self.endpoint.server_since is None and not is_quiet:
                _log.warning("Still trying. %s", self.obstacle())

        if not self._wait_until(is_listed, timeout, explain):
            raise PeerError(f"No answer within the timeout of {timeout:g} s. {self.obstacle()}")

    def wait_for_rank(self, timeout: float) -> tuple[int, int]:
        """Return this node's rank, and the number of nodes with which the run starts."""
        self.wait_until_listed(timeout)
        directory = self.endpoint.directory
        if (entry := directory.nodes.get(self.endpoint.token)) is None or entry.rank is None:
            return self.wait_for_rank(timeout)  # The server has restarted just now.
        self.report(rank=entry.rank)
        return entry.rank, directory.size

    def total(
        self, topic: str, numbers: Sequence[float], timeout: float, layout: str = ""
    ) -> Total:
        """Return the elementwise sums and maxima of `numbers` over the nodes that start the run.

        It blocks until that many nodes have called it with this `topic`.
        """
        self._parts, self._asked_at = self._parts | {topic: (layout, list(numbers))}, 0
        self.endpoint.wake()
        size = self.endpoint.directory.size

        def explain() -> None:
            _log.warning("Waiting until all %d machines are ready to train.", size)

        if not self._wait_until(lambda: topic in self._totals, timeout, explain):
            raise PeerError(
                f"The run's {size} machines were not all ready to train within the timeout of "
                f"{timeout:g} s. `decentorch status` shows who has come. Start the same script on "
                "the others, each with an invitation from the same `serve`."
            )
        return self._totals[topic]

    def overview(self, timeout: float) -> dict[str, Any]:
        """Return the server's `Overview.summary`."""
        self._overview, self._wants_overview, self._asked_at = None, True, 0
        self.endpoint.wake()
        self._wait_until(lambda: self._overview is not None, timeout, lambda: None)
        if self._overview is None:
            raise PeerError(f"`decentorch serve` has stopped answering. {self.obstacle()}")
        return self._overview

    def obstacle(self) -> str:
        """Return why the server may not have answered, and what to change."""
        return tcp_obstacle_at(self.address)[1] or NOT_ACCEPTED.format(self.address)

    def report(self, **fields: Any) -> None:
        """Change these fields of the `Registration`. Any thread may call this."""
        self._fields.update(fields)

    def log(self, scalar: Scalar) -> None:
        self._scalars.append(scalar)

    def close(self) -> None:
        """Send the remaining metrics, tell the server how this node has ended, and disconnect."""
        if not self._is_visitor:
            has_failed = self.has_failed or _exits.is_failure(_exits.error_at_exit())
            self.report(activity="failed" if has_failed else "finished")
        self.endpoint.wake()
        deadline, endpoint = time.monotonic() + 2, self.endpoint
        while self._scalars or self._has_news():
            is_connected = endpoint.server_since and not endpoint.error and endpoint.runs_apart()
            if not is_connected or time.monotonic() > deadline:
                break
            time.sleep(0.002)
        self._closed.set()
        self.endpoint.close()

    # On the endpoint's thread.

    def handle(self, frame: Frame) -> None:
        if frame.source != SERVER:
            return
        content = frames.from_json(frame.body)
        if frame.kind == Kind.OVERVIEW:
            self._overview, self._wants_overview = dict(content), False
        elif content[0] in self._parts:
            self._totals.setdefault(content[0], Total.parse(content[1]))

    def send_due(self) -> None:
        endpoint, now = self.endpoint, time.monotonic()
        if endpoint.server_since is None:
            return
        if count := min(len(self._scalars), _SCALARS_IN_A_FRAME):
            self._send(Kind.SCALARS, [self._scalars.popleft() for _ in range(count)])
        if self._fields["activity"] == "training" and endpoint.directory.state == "training":
            self.run = self._fields["run"] = endpoint.directory.run
        has_news = self._has_news() and not self._scalars
        is_new_connection = self._reported_at < endpoint.server_since
        if has_news or is_new_connection or now - self._reported_at > _REPORT_SECONDS:
            self._register(now)
        if is_new_connection or now - self._asked_at > _ASKING_SECONDS:
            self._asked_at = now
            for topic, part in self._parts.items():
                if is_new_connection or topic not in self._totals:
                    self._send(Kind.TOTAL, [topic, *part, self._totals.get(topic)])
            if self._wants_overview:
                self._send(Kind.OVERVIEW, None)
        self._tell_of_an_ended_run()

    def _has_news(self) -> bool:
        """Return whether the activity or the run has changed since the last report.

        That is reported at once, or a newcomer might miss that a run has begun, and start another.
        """
        return self._reported != (self._fields["activity"], self._fields["run"])

    def _register(self, now: float) -> None:
        endpoint = self.endpoint
        self.report(
            address=str(Address(self._own_host, endpoint.port)),
            directory=endpoint.directory.version,
            bytes_sent=endpoint.bytes_sent,
            direct=len(endpoint.direct),
        )
        self._send(Kind.REGISTER, registration := Registration(**self._fields))
        self._reported_at, self._reported = now, (registration.activity, registration.run)
        self._knows_of_a_run |= registration.is_training

    def _send(self, kind: Kind, content: object) -> None:
        self.endpoint.send(kind, {SERVER: 0}, frames.to_json(content))

    def _tell_of_an_ended_run(self) -> None:
        directory = self.endpoint.directory
        if directory.state in ("finished", "failed") and not self._knows_of_a_run:
            self._knows_of_a_run = True
            _log.warning(
                "The last run of this invitation has ended: it %s at step %d. This machine will "
                "start a new run, or resume from a checkpoint, once %d machine(s) have come. If "
                "you only meant to join that run, stop this machine.",
                directory.state,
                directory.final_step,
                directory.size,
            )

    def _wait_until(
        self, is_done: Callable[[], bool], timeout: float, explain: Callable[[], None]
    ) -> bool:
        """Wait for `is_done`, or return False on timeout. A long wait calls `explain` once."""
        started, has_explained = time.monotonic(), False
        while not is_done():
            self.endpoint.raise_any_error()
            if (waited := time.monotonic() - started) > timeout:
                return False
            if waited > _WARNING_SECONDS and not has_explained:
                has_explained = True
                explain()
            time.sleep(0.01)
        return True

    def _look_up(self) -> None:
        """Resolve the server's name while disconnected. DNS may be slow, so this has a thread."""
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
    """Try a TCP connection. Returns (numeric address, "") on success, or else (None, advice)."""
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
            "is the one that other machines dial. If nobody can open a port, use `ssh -R` as the "
            'manual shows under "Without an open port".'
        )
    if is_loopback(candidates[0].host):
        return None, (
            f"Nothing listens at {address}, which is this machine. Start `decentorch serve` here, "
            "or on another machine with an --address that this one can dial."
        )
    return None, (
        f"Nothing listens at {address}. Start `decentorch serve` there. If that port is forwarded "
        "to another number, give it that number as --listen. If it is forwarded by `ssh -R`, the "
        "ssh server needs `GatewayPorts clientspecified`."
    )
