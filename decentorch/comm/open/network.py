"""`OpenNetwork`: the communicator that outlives its peers."""

import json
import logging
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.util import Finalize
from typing import Literal, NoReturn

from torch import Tensor

from decentorch._checks import check_number
from decentorch.comm import startup
from decentorch.comm.base import Communicator, Reduction, Stats
from decentorch.comm.open import handover, rendezvous
from decentorch.comm.open.connections import Connections
from decentorch.comm.open.handover import Snapshot
from decentorch.comm.open.membership import Membership
from decentorch.comm.open.signing import signer_from_environment
from decentorch.comm.open.view_group import reduced
from decentorch.comm.open.views import STEP, Position, View, ViewChangedError
from decentorch.errors import PeerError, UsageError
from decentorch.topology.links import Mask

_log = logging.getLogger("decentorch")
_PROTOCOL = "3"
# A rank gives up when it has been too slow this often, without one round in between.
_MOST_TIMES_TOO_SLOW = 3


class OpenNetwork(Communicator):
    """Real processes that may leave, stall and join while the others train on.

    It reads torchrun's variables, and serves one wrapper. Wrapping waits for the WORLD_SIZE
    initial ranks, or else joins the run that they have begun and takes their state. With
    DECENTORCH_SECRET or DECENTORCH_SECRET_FILE set, it hears only those with the same secret.

    Args:
        peer_timeout: The seconds of silence, or of keeping others waiting, after which a rank is
            left out. A rank whose process has ended is noticed at once.
        timeout: The seconds to wait for the initial ranks, and for any one message.
        run: A name that all processes of the run share. By default DECENTORCH_RUN, or
            torchrun's --rdzv-id. Without a name, WORLD_SIZE must match instead.

    Attributes:
        size: WORLD_SIZE, the number of initial ranks. One that joins may have a higher `rank`.
        live: The ranks present, as this process last learned.
        age: The rounds that this process's buffers have had since it last took another's state.
    """

    stacked, is_open = False, True

    def __init__(
        self, *, peer_timeout: float = 10.0, timeout: float | None = None, run: str | None = None
    ) -> None:
        timeout = startup.DEFAULT_TIMEOUT if timeout is None else timeout
        for name, seconds in ("peer_timeout", peer_timeout), ("timeout", timeout):
            check_number(name, seconds, zero_allowed=False, most=10**6)
        self._launch = rendezvous.launch_from_environment()
        self._signer = signer_from_environment()
        self.size, self.nodes = self._launch.size, range(self._launch.rank, self._launch.rank + 1)
        self.live = []
        self._timeouts = max(peer_timeout, 0.05), max(timeout, 0.05)
        if run is None:
            run = os.environ.get("DECENTORCH_RUN") or os.environ.get("TORCHELASTIC_RUN_ID", "none")
        self._setup = {"protocol": _PROTOCOL, "run": str(run)}
        self.age = self._times_too_slow = 0
        self._view: View | None = None
        # Whether this is an initial rank that has not trained yet.
        self._is_starting = False
        self._loaded_round: int | None = None
        self._membership: Membership | None = None
        self._next: Position = (0, 0)
        # A peer's state that has come, and that the wrapper has not taken yet.
        self.snapshot: Snapshot | None = None

    def __repr__(self) -> str:
        return f"OpenNetwork(rank {self.rank}, with {self.live})"

    @property
    def is_alone(self) -> bool:
        return False

    @property
    def leads(self) -> bool:
        """Whether this is the lowest live rank."""
        return self.rank == min(self.live, default=0)

    def identify_run(self) -> str:
        return self._entered().run_id

    def close(self) -> None:
        """Leave the network. This also happens at exit."""
        if self._membership is not None:
            self._leave()

    @contextmanager
    def agreement(self, activity: str) -> Iterator[dict[str, str]]:
        """Until this process enters, its setup is collected for the others to compare."""
        yield self._setup if self._membership is None else {}

    def all_reduce(self, values: Tensor, reduction: Reduction, stats: Stats | None = None) -> None:
        values.copy_(self._reduce(values, reduction))

    def mean(self, values: Tensor, among: Mask | None = None) -> Tensor:
        return self._reduce(values[0], "mean")

    def gather_texts(self, texts: dict[str, str], activity: str) -> list[dict[str, str]]:
        return [json.loads(json.dumps(texts))]

    def for_plain_tensors(self) -> NoReturn:
        self._refuse()

    def broadcast(self, values: Tensor) -> NoReturn:
        self._refuse()

    def channel(self, *_: object) -> NoReturn:
        self._refuse()

    def router(self, *_: object) -> NoReturn:
        self._refuse()

    # What follows serves the wrapper.

    def enter(self, pack: Callable[[], Snapshot], most_bytes: int, share_start: bool) -> None:
        """`pack` gives this process's state, and `most_bytes` bounds a peer's."""
        if self._membership is not None:
            raise UsageError("An OpenNetwork serves one wrapper. Give that one all the parameters.")
        self._pack, self._most_bytes, self._share_start = pack, most_bytes, share_start
        if self._setup["run"] == "none":  # Which is also what torchrun calls a run without a name.
            self._setup["WORLD_SIZE"] = str(self.size)
        launch, host = self._launch, rendezvous.own_host(self._launch.store)
        membership = Membership(launch, host, self._setup, self._signer, *self._timeouts)
        self._membership, datagrams = membership, membership.datagrams
        directory = rendezvous.Directory(
            launch, datagrams.address, self._signer, datagrams.add_contact
        )
        # Before the channels drain, which they do at priority 1.
        self._leave = Finalize(self, _leave, (membership, directory), exitpriority=2)
        try:
            with membership.waiting((0, 0)):
                directory.enter(self._timeouts[1])
                self.current_links((0, 0))
        except BaseException:
            self._leave()
            raise

    @contextmanager
    def stepping(self, round: int) -> Iterator[None]:
        with self._entered().waiting((round, STEP)):
            yield

    def move_to(self, round: int) -> None:
        """The wrapper is in this round now."""
        self._entered().position = self._next = round, 0

    def count_round(self) -> None:
        """The wrapper has trained for a round."""
        self.age, self._times_too_slow, self._is_starting = self.age + 1, 0, False

    def load(self, round: int, before: int) -> None:
        """The wrapper, which was in round `before`, has a state that is not the others' now."""
        membership = self._entered()
        self.move_to(round)
        if round > before or self._is_starting:
            membership.loaded, self.age = round, round
        elif round < before:
            membership.rewinds_to = round
        membership.state_id, self.snapshot = secrets.token_hex(8), None
        self._loaded_round = round if round != before else None
        if membership.connections is not None:
            membership.connections.cut()

    def current_links(self, position: Position) -> Connections:
        """The current view's connections. If that view has ended, this waits for the next."""
        membership = self._entered()
        while (connections := membership.connections) is None or connections.is_cut:
            if self.snapshot is not None:
                position = self.snapshot.header["round"], STEP
            connections = membership.request_view(position, self._share_start)
            with suppress(ViewChangedError):
                self._enter_view(membership, connections)
        return connections

    def _enter_view(self, membership: Membership, connections: Connections) -> None:
        view, token = connections.view, connections.own.token
        self._is_starting |= view.is_initial
        if token in view.receivers:
            self._check_pace(membership, connections)
            self.snapshot = handover.broadcast_snapshot(connections, None, self._most_bytes)
            self.age = 0
        membership.take_on(view)
        self._report(membership, connections)
        if token == view.source and view.receivers:
            handover.broadcast_snapshot(
                connections, self.snapshot or self._pack(), self._most_bytes
            )

    def _check_pace(self, membership: Membership, connections: Connections) -> None:
        """A rank that is too slow for every step would only hold the others up, for ever."""
        busy, membership.last_busy = membership.last_busy, 0
        if busy <= self._timeouts[0] or self._view is None or self._loaded_round is not None:
            return
        self._times_too_slow += 1
        text = (
            f"Rank {self.rank} was left out because it spent {busy:.1f} s between two steps, and "
            f"peer_timeout is {self._timeouts[0]:g} s."
        )
        advice = "Raise peer_timeout (--peer-timeout for the trainer) on all ranks."
        if self._times_too_slow >= _MOST_TIMES_TOO_SLOW:
            connections.cut()
            raise PeerError(
                f"{text} That has happened {self._times_too_slow} times in a row, so none of its "
                f"work counts. {advice}"
            )
        _log.warning("%s If that is usual: %s", text, advice)

    def _report(self, membership: Membership, connections: Connections) -> None:
        view, news, notes = connections.view, [], ""
        live = [member.rank for member in view.members]
        if connections.own.token in view.receivers:
            news.append("has taken a peer's state")
            if self._loaded_round not in (None, view.start[0]):
                notes = (
                    f" That replaces the state of round {self._loaded_round} that it had loaded."
                )
        else:
            came = [each.rank for each in view.members if each.token in view.receivers]
            lost = (
                [each for each in self._view.members if each.rank not in live] if self._view else []
            )
            news += [f"has lost ranks {[each.rank for each in lost]}"] * bool(lost)
            news += [f"is joined by {came}"] * bool(came)
            if overdue := [each.rank for each in lost if membership.is_overdue(each)]:
                notes = (
                    f" Ranks {overdue} were silent or busy for more than peer_timeout, which is "
                    f"{self._timeouts[0]:g} s."
                )
        if not view.is_initial:
            told = " and ".join(news) or "has opened its links again"
            _log.warning(
                "Rank %d %s in round %d. Live: %s.%s", self.rank, told, view.start[0], live, notes
            )
        self.live, self._view, self._loaded_round = live, view, None

    def _reduce(self, values: Tensor, reduction: Reduction | Literal["mean"]) -> Tensor:
        """Over the ranks that take part, which is this one alone if the others have passed."""
        membership, position = self._entered(), self._next
        self._next = position[0], position[1] + 1
        with membership.waiting(position):
            while True:
                connections = self.current_links(position)
                participants = (
                    connections.view.in_collective(position) if self.snapshot is None else []
                )
                if connections.own not in participants:
                    return reduced(connections, "", [connections.own], values, reduction, position)
                with suppress(ViewChangedError):
                    result = reduced(
                        connections, "collectives", participants, values, reduction, position
                    )
                    membership.done = position
                    membership.position = self._next
                    return result

    def _entered(self) -> Membership:
        if self._membership is None:
            self._refuse()
        if not self._leave.still_active():
            raise UsageError("This OpenNetwork has been closed. Do that after the last step.")
        return self._membership

    def _refuse(self) -> NoReturn:
        raise UsageError(
            "An OpenNetwork serves one wrapped optimizer, and cannot average plain tensors. Pass "
            "it as communicator= to a wrapper such as DTGO."
        )


def _leave(membership: Membership, directory: rendezvous.Directory) -> None:
    membership.close()
    directory.close()
