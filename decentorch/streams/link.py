"""The streams on real sockets and clocks: on an open network, or in a process group."""

import os
import secrets
import socket
import sys
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

from decentorch.comm import Communicator
from decentorch.comm.open.rendezvous import Rendezvous
from decentorch.comm.open.store import own_host
from decentorch.errors import PeerError
from decentorch.sockets.addresses import Address
from decentorch.sockets.connections import SILENCE_BEFORE_AN_END
from decentorch.sockets.endpoint import Endpoint
from decentorch.sockets.frames import CHANNEL_SHIFT, Frame, Kind
from decentorch.sockets.keys import SharedKeys
from decentorch.streams.joining import Waiting
from decentorch.streams.member import Member
from decentorch.streams.node import KINDS, Node
from decentorch.streams.watch import left_early

_POLL_SECONDS = 0.02
# After a restart of `serve`, the other nodes reconnect within this time.
_RETURN_SECONDS = 1.0
# An error counts as interrupting the training if it comes within this time, plus the duration of
# three steps, after the last step.
_BETWEEN_STEPS_SECONDS = 2.0


class Link:
    """Implements `Network` and `Surroundings` for one node, and re-raises its threads' errors.

    Args:
        channel: Tells apart the links of several wrappers that share the `rendezvous`.

    Attributes:
        bytes_sent: The bytes sent as packets and other records.
        chunk_bytes: The bytes of the model sent to joiners and pulls.
    """

    def __init__(
        self,
        rendezvous: Rendezvous,
        setup: dict[str, str],
        peer_timeout: float,
        timeout: float,
        channel: int = 0,
    ) -> None:
        self._channel = channel << CHANNEL_SHIFT
        self._rendezvous, self._endpoint, self.timeout = rendezvous, rendezvous.enter(), timeout
        self.token, self.is_invited = self._endpoint.token, rendezvous.client is not None
        self.is_fixed, self.size = isinstance(rendezvous, AmongRanks), rendezvous.size
        self.node, self._news = Node(self, rendezvous.rank, setup, peer_timeout), threading.Event()
        self.bytes_sent = self.chunk_bytes = 0
        # A weak reference to `Member.serve_joiners`, for the donor thread.
        self._serve_joiners: Callable[[], Callable[[], None] | None] = lambda: None
        self._donor: threading.Thread | None = None
        self._error: BaseException | None = None
        # Wall-clock time, because the monotonic clock may stop while the machine sleeps.
        self._awake_at = time.time()
        # When `run` was last active, and the last error shown at an interactive prompt by then.
        self._ran_at, self._shown_error = time.monotonic(), _shown_error()
        self._endpoint.attach(self, *KINDS)

    def offer_model(self, member: Member, by_thread: bool) -> None:
        """Answer joiners and pulls by a thread, which is quicker, or else in the member's steps."""
        member.serves_in_steps = not by_thread
        if by_thread:
            self._serve_joiners = weakref.WeakMethod(member.serve_joiners)

    def run(self, work: Waiting) -> tuple[Any, float]:
        """Drive a coroutine to its end. Returns its result, and the seconds that it has waited."""
        waited = 0.0
        while True:
            self._ran_at, self._shown_error = time.monotonic(), _shown_error()
            self.node.status.is_interrupted = False
            self._endpoint.raise_any_error()
            if (error := self._error) is not None:
                raise PeerError(f"The network's thread has failed: {error!r}") from error
            self._notice_sleep()
            self._news.clear()
            try:
                next(work)
            except StopIteration as end:
                return end.value, waited
            started = time.perf_counter()
            self._news.wait(_POLL_SECONDS)
            waited += time.perf_counter() - started

    def leave(self) -> None:
        """Deliver the rest of this node's stream, and tell the peers that it is leaving.

        This does nothing on decentorch's own threads, where the garbage collector may call it.
        """
        with self.node.lock:
            status, has_peers = self.node.status, bool(self.node.peers(training=True))
        if threading.current_thread().name.startswith("decentorch-"):
            return
        with suppress(PeerError):
            self.run(self.node.leave())
        if status.has_taken_model and has_peers and self.is_invited:
            warnings.warn(left_early(status), stacklevel=1)

    def close(self) -> None:
        self._serve_joiners = lambda: None
        self._endpoint.detach(self)
        if self._donor is not None and self._donor is not threading.current_thread():
            self._donor.join()

    # The `Network`.

    now = staticmethod(time.monotonic)

    def send(self, kind: Kind, targets: dict[str, int], body: bytes) -> None:
        before = self._endpoint.bytes_sent
        self._endpoint.send(kind, {t: n | self._channel for t, n in targets.items()}, body)
        self.bytes_sent += (self._endpoint.bytes_sent - before) * (kind == Kind.STREAM_PIECE)
        self.chunk_bytes += (self._endpoint.bytes_sent - before) * (kind == Kind.CHUNK)

    def wake(self) -> None:
        self._endpoint.wake()

    def reachable(self) -> Collection[str]:
        return self._endpoint.reachable

    def has_ended(self, token: str) -> bool:
        return self._endpoint.has_ended(token)

    # The `Surroundings`.

    def may_start(self, ranks: set[int]) -> bool:
        """Return whether these ranks may start a run.

        A process's later wrappers only count the ranks, because the server regards the run as
        started once the first wrapper trains.
        """
        is_later = self._links()[0] is not self
        return (
            len(ranks) >= self._rendezvous.size if is_later else self._rendezvous.may_start(ranks)
        )

    def has_server(self) -> bool:
        return self._endpoint.has_had_server_for(_RETURN_SECONDS)

    def is_cut_off(self, silent: list[str]) -> bool:
        return self._rendezvous.is_cut_off([], len(silent) == len(self.node.roster.present()))

    def advice(self) -> str:
        return self._rendezvous.advice()

    # On the endpoint's thread.

    def handle(self, frame: Frame) -> None:
        if (number := frame.number ^ self._channel) >> CHANNEL_SHIFT == 0:
            self._notice_sleep()
            self.node.handle(frame._replace(number=number))
            if not self._news.is_set():  # Setting it takes a lock.
                self._news.set()

    def send_due(self) -> None:
        self._notice_sleep()
        self._awake_at = time.time()
        self._notice_interruption()
        self.node.send_due()
        if (client := self._rendezvous.client) and self._links()[:1] == [self]:
            status = self.node.status
            phase = "training" if status.phase == "left" else status.phase
            client.report(activity="faulty" if status.is_faulty else phase, has_shared_model=True)
        if (
            self.node.requests
            and not (self._donor and self._donor.is_alive())
            and self._serve_joiners()
        ):
            donor = threading.Thread(target=self._serve, name="decentorch-donor", daemon=True)
            donor.start()
            self._donor = donor  # Only now may `close` join it.

    def _links(self) -> list["Link"]:
        return [each for each in self._endpoint.handlers if isinstance(each, Link)]

    def _notice_interruption(self) -> None:
        """Mark the node as interrupted if an error has ended the notebook cell that was training.

        The process outlives the cell, so peers would keep waiting for it. An error in a later cell
        does not count, unless it is a `KeyboardInterrupt`.
        """
        if _shown_error() != self._shown_error:
            self._shown_error, idle = _shown_error(), time.monotonic() - self._ran_at
            was_training = idle < _BETWEEN_STEPS_SECONDS + 3 * self.node.pacing.step_seconds
            is_by_hand = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
            self.node.status.is_interrupted |= (was_training or is_by_hand) and not self.is_fixed

    def _notice_sleep(self) -> None:
        with self.node.lock:
            longest = min(SILENCE_BEFORE_AN_END, max(self.node.roster.peer_timeout / 2, 0.5))
            if time.time() - self._awake_at > longest:
                self._awake_at = time.time()
                self.node.roster.note_absence(self.now())

    def _serve(self) -> None:
        try:
            while self.node.requests and (serve := self._serve_joiners()):
                serve()
                time.sleep(0.001)
        except BaseException as error:
            self._error = error


class AmongRanks(Rendezvous):
    """The rendezvous of a process group, which all-gathers the ranks' listening addresses.

    All ranks must construct it.
    """

    def __init__(self, network: Communicator) -> None:
        self.rank, self.size, activity = network.rank, network.size, "opening the streams"
        secret = network.gather_texts({"secret": secrets.token_hex()}, activity)[0]["secret"]
        with network.agreement(activity):
            host = own_host(Address(os.environ.get("MASTER_ADDR") or _host_of_this_machine(), 1))
            self._endpoint = Endpoint(SharedKeys(secret.encode()), host)
        own = {"token": self._endpoint.token, "address": str(Address(host, self._endpoint.port))}
        for each in network.gather_texts(own, activity):
            self._endpoint.add_contact(each["token"], [Address.numeric(each["address"])])

    def enter(self) -> Endpoint:
        return self._endpoint

    def may_start(self, ranks: set[int]) -> bool:
        return False

    def is_cut_off(self, silent: list[str], is_alone: bool) -> bool:
        return True

    def advice(self) -> str:
        return "Let TCP pass between the hosts, or name their interface in GLOO_SOCKET_IFNAME."

    def close(self) -> None:
        self._endpoint.close()


def _shown_error() -> int:
    """Return the `id` of the last error that reached an interactive prompt.

    Keeping the error itself would keep its stack frames alive.
    """
    return id(getattr(sys, "last_value", None))


def _host_of_this_machine() -> str:
    """Return this machine's IP address, resolved from its host name as gloo does."""
    with suppress(OSError):
        return socket.gethostbyname(socket.gethostname())
    return "127.0.0.1"
