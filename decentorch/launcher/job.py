"""The ranks of all machines: numbering them, and ending all if one fails."""

import hashlib
import logging
import math
import os
import socket
import sys
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple

from decentorch.errors import PeerError, UsageError
from decentorch.files.wording import printable
from decentorch.launcher.launch import Launch
from decentorch.sockets import frames
from decentorch.sockets.endpoint import Endpoint
from decentorch.sockets.frames import Frame, Kind, as_count

_log = logging.getLogger("decentorch")
# A rank is "done" when its script has ended, and "leaving" when it has seen that all are done.
MEETING, RUNNING, DONE, LEAVING, FAILED = range(5)
_MEETING_INTERVAL, _INTERVAL = 0.1, 1.0
# Before the job starts, a rank that has been silent for this long is not counted.
_STALE_SECONDS = 3.0
# How long a closed connection may take to reopen, and a machine may sleep. Longer times ride out
# more faults, and delay the news that a rank was killed or lost its power.
_CLOSED_SECONDS, _SILENT_SECONDS = 10.0, 300.0
_NOTICE_SECONDS = 10.0
# A rank remembers the lr of this many steps, to compare with the heartbeats of ranks that lag.
_RATES_KEPT = 1024
# The advice when ranks have decided differently.
DECIDE_TOGETHER = (
    "The machines' models differ slightly, so all-reduce a validation loss before it decides "
    "anything, such as early stopping or a lower lr."
)


class Heartbeat(NamedTuple):
    """What each rank tells all others.

    Attributes:
        order: The machines' ranks follow it, so that they stay the same when the job restarts.
        members: The digest of the tokens of the job's ranks, as far as it knows them.
        error: Why the job has failed.
        steps: The optimizer steps that it has taken.
        lr: The lr of the last of them.
    """

    machine: str
    host: str
    order: str
    node_rank: int | None
    local_rank: int
    local_ranks: int
    state: int = MEETING
    members: str = ""
    error: str = ""
    steps: int = 0
    lr: float = 0.0

    @classmethod
    def parse(cls, fields: Any) -> "Heartbeat":
        *rest, steps, lr = fields
        machine, host, order, node_rank, local_rank, local_ranks, state, members, error = rest
        texts = (printable(str(each)[:2000]) for each in (machine, host, order, members, error))
        machine, host, order, members, error = texts
        local_rank, local_ranks, state = (
            as_count(n, 2**16) for n in (local_rank, local_ranks, state)
        )
        wish = None if node_rank is None else as_count(node_rank)
        place = machine, host, order, wish, local_rank, local_ranks
        return cls(*place, state, members, error, as_count(steps), float(lr))


class Job:
    """This rank's view of the job.

    Attributes:
        tokens: Each rank's name on the network.
        machines: The ranks of each machine.
        name: The same on all ranks, and different in each attempt.
    """

    def __init__(self, endpoint: Endpoint, launch: Launch, order: str) -> None:
        self.endpoint, self._launch = endpoint, launch
        place = launch.node_rank, launch.local_rank, launch.local_ranks
        self._own = Heartbeat(launch.machine, socket.gethostname(), order, *place)
        self._heard: dict[str, tuple[Heartbeat, float]] = {}
        self._closed_since: dict[str, float] = {}
        self._sent_at, self._checked_at, self._named_at = 0.0, time.monotonic(), -1e9
        self._serial = 0
        self._serials: dict[str, int] = {}
        self.tokens: list[str] = []
        self.machines: list[range] = []
        self.rank, self.name, self._steps = 0, "", 0
        # The lr of this rank's latest steps, by their number.
        self._rates: dict[int, float] = {}
        self._has_named_lr = False
        self._ending = threading.Lock()
        self.before_exit = lambda: None
        endpoint.attach(self, Kind.JOB)

    @property
    def machine(self) -> int:
        return next(index for index, ranks in enumerate(self.machines) if self.rank in ranks)

    @property
    def local_ranks(self) -> range:
        return self.machines[self.machine]

    def describe(self, rank: int) -> str:
        heard = self._heard.get(self.tokens[rank])
        return f"rank {rank} on {(heard[0] if heard else self._own).host}"

    def is_done(self, rank: int) -> bool:
        heard = self._heard.get(self.tokens[rank])
        return heard is not None and heard[0].state in (DONE, LEAVING)

    def rendezvous(self, machines: int | None, timeout: float) -> None:
        """Wait until `machines`, or `Launch.ranks` ranks, agree on the members, and set ranks."""
        started, has_said = time.monotonic(), False
        while True:
            self.endpoint.raise_any_error()
            heard = self._candidates()
            listed = _in_order(heard, machines, self._launch.ranks)
            tokens = [token for machine in listed for token in machine]
            digest = hashlib.sha256(" ".join(tokens).encode()).hexdigest()[:16] * bool(tokens)
            if digest != self._own.members:
                self._announce(members=digest)
            others = (heard[token].members for token in tokens if token != self.endpoint.token)
            if self.endpoint.token in tokens and all(each == digest for each in others):
                break
            waited = time.monotonic() - started
            if waited > timeout or (waited > 3 * _CLOSED_SECONDS and self._hears_another_job()):
                raise PeerError(self._why_not_started(heard, machines, waited))
            if waited > _NOTICE_SECONDS and not (has_said or self._own.local_rank):
                has_said = True
                _log.warning("decentorch run: waiting for the other machines.")
            time.sleep(0.01)
        sizes = [len(machine) for machine in listed]
        self.machines = [range(sum(sizes[:i]), sum(sizes[: i + 1])) for i in range(len(sizes))]
        self.rank, self.name, self.tokens = tokens.index(self.endpoint.token), digest, tokens
        self._announce(state=RUNNING)

    def count_step(self, lr: float) -> None:
        self._rates[self._steps + 1] = lr
        self._steps += 1
        self._rates.pop(self._steps - _RATES_KEPT, None)

    def finish(self) -> None:
        """Wait until every rank's script has ended, so that all machines end with one verdict."""
        self._announce(state=DONE)
        while (states := self._states()) and LEAVING not in states and set(states) != {DONE}:
            time.sleep(0.01)
        self._check_steps()
        with self._ending:  # If the job has failed, this waits for the end of the process.
            self._announce(state=LEAVING)
        deadline = time.monotonic() + 2
        while self._sent_at == 0 or not set(self._states()) <= {LEAVING}:
            if time.monotonic() > deadline:
                break
            time.sleep(0.01)

    def fail(self, error: str) -> None:
        """Tell the other ranks, which then end. Only the first error is passed on."""
        if self._ending.acquire(blocking=False):
            self._announce(state=FAILED, error=error)
            time.sleep(3 * _MEETING_INTERVAL)

    # On the endpoint's thread.

    def handle(self, frame: Frame) -> None:
        heartbeat = Heartbeat.parse(frames.from_json(frame.body))
        is_wanted = frame.source in self.tokens if self.tokens else len(self._heard) < 2**12
        if is_wanted and frame.number > self._serials.get(frame.source, 0):
            self._serials[frame.source] = frame.number
            self._heard = self._heard | {frame.source: (heartbeat, time.monotonic())}
            if heartbeat.state == FAILED and self.tokens:
                self._end_process(heartbeat.error)

    def send_due(self) -> None:
        now, endpoint = time.monotonic(), self.endpoint
        if now - self._sent_at > (_INTERVAL if self._own.state == RUNNING else _MEETING_INTERVAL):
            self._sent_at, self._serial = now, self._serial + 1
            targets = {*endpoint.reachable, *endpoint.directory.visitors} - {endpoint.token}
            own = self._own._replace(steps=(steps := self._steps), lr=self._rates.get(steps, 0.0))
            endpoint.send(Kind.JOB, dict.fromkeys(targets, self._serial), frames.to_json(own))
        if now - self._checked_at > _INTERVAL / 2 and self.tokens and self._own.state < LEAVING:
            self._check_others(now)

    def _check_others(self, now: float) -> None:
        if now - self._checked_at > _STALE_SECONDS:  # This machine has slept.
            self._heard = {token: (each, now) for token, (each, _) in self._heard.items()}
        self._checked_at = now
        self._check_steps()
        closed = (t for t in self.tokens if t != self.endpoint.token and self.endpoint.has_ended(t))
        self._closed_since = {token: self._closed_since.get(token, now) for token in closed}
        silences = {t: now - self._heard[t][1] for t in self.tokens if t in self._heard}
        gone = [t for t, since in self._closed_since.items() if now - since > _CLOSED_SECONDS]
        if self._launch.parent not in (0, os.getppid()) and os.name == "posix":
            self._end_process(f"`decentorch run` was killed above {self.describe(self.rank)}")
        elif self.endpoint.error:
            self._end_process(f"{self.describe(self.rank)}: {self.endpoint.error}")
        elif gone:
            self._end_process(f"{self._list(gone)} ended without a word, as after a kill")
        elif silent := [t for t, seconds in silences.items() if seconds > _SILENT_SECONDS]:
            self._end_process(f"{self._list(silent)} gave no sign for {_SILENT_SECONDS:g} s")
        quiet = [token for token, seconds in silences.items() if seconds > 2 * _NOTICE_SECONDS]
        if quiet and now - self._named_at > _SILENT_SECONDS and not self._own.local_rank:
            self._named_at = now
            _log.warning("decentorch run: waiting to hear %s again.", self._list(quiet))

    def _check_steps(self) -> None:
        """End the job if a rank has stopped sooner than another, whose steps it then lacks."""
        heard = {token: each for token, (each, _) in self._heard.items() if token in self.tokens}
        self._compare_rates(heard)
        done = {t: each.steps for t, each in heard.items() if each.state in (DONE, LEAVING)}
        most = max([self._steps, *done.values()])
        if self._own.state == DONE:
            done[self.endpoint.token] = self._steps
        if short := [token for token, steps in done.items() if steps < most]:
            self._end_process(
                f"{self._list(short)} ended after {done[short[0]]} optimizer steps, and another "
                "rank has taken more. Unless it was interrupted, give all ranks equally many "
                f"batches and the same checkpoint. {DECIDE_TOGETHER}"
            )

    def _compare_rates(self, heard: dict[str, Heartbeat]) -> None:
        """Warn once if another rank has had another lr in the same step."""
        for token, each in heard.items():
            own = self._rates.get(each.steps, each.lr)
            if not (math.isclose(own, each.lr, rel_tol=1e-4) or self._has_named_lr):
                self._has_named_lr = True
                text = "decentorch run: in step %d, rank %d had an lr of %g, and %s of %g. %s"
                other = self._list([token])
                _log.warning(text, each.steps, self.rank, own, other, each.lr, DECIDE_TOGETHER)

    def _end_process(self, error: str) -> None:
        """Report `error` and exit from a new thread, since no exception may reach the script."""

        def end() -> None:
            self._announce(state=FAILED, error=error)
            with suppress(OSError, ValueError):
                sys.stdout.flush()
                sys.stderr.write(f"decentorch run: rank {self.rank} ends, because {error}\n")
                sys.stderr.flush()
            time.sleep(3 * _MEETING_INTERVAL)
            self.before_exit()
            os._exit(1)

        if self._ending.acquire(blocking=False):
            threading.Thread(target=end, name="decentorch-end").start()

    # Helpers.

    def _announce(self, **fields: Any) -> None:
        self._own, self._sent_at = self._own._replace(**fields), 0.0
        self.endpoint.wake()

    def _states(self) -> list[int]:
        return [self._heard[t][0].state for t in self.tokens if t != self.endpoint.token]

    def _list(self, tokens: list[str]) -> str:
        return " and ".join(self.describe(self.tokens.index(each)) for each in tokens)

    def _recent(self) -> dict[str, Heartbeat]:
        since, has_ended = time.monotonic() - _STALE_SECONDS, self.endpoint.has_ended
        return {t: each for t, (each, at) in self._heard.items() if at > since and not has_ended(t)}

    def _candidates(self) -> dict[str, Heartbeat]:
        """Return the ranks that are meeting, or have just agreed to run with this one."""
        return {
            token: each
            for token, each in self._recent().items()
            if each.state == MEETING or each.members == self._own.members
        } | {self.endpoint.token: self._own}

    def _hears_another_job(self) -> bool:
        recent = self._recent().values()
        return any(each.state == RUNNING and each.members != self._own.members for each in recent)

    def _why_not_started(
        self, heard: dict[str, Heartbeat], machines: int | None, waited: float
    ) -> str:
        if self._hears_another_job():
            return (
                "A job is running without this machine, and as under torchrun none can join it. "
                "For machines that come and go, wrap the optimizer with dt.auto instead."
            )
        hosts = sorted({each.machine: each.host for each in heard.values()}.values())
        wanted = f"{machines} machines" if machines else f"{self._launch.ranks} ranks"
        return (
            f"The job needs {wanted}, but within {waited:.0f} s only these have come: {hosts}. "
            "Start `decentorch run` on the others."
        )


def _in_order(
    heard: dict[str, Heartbeat], machines: int | None, ranks: int | None
) -> list[list[str]]:
    """Return each machine's tokens, in the order of the ranks, or nothing if too few have come."""
    by_machine: dict[str, dict[int, str]] = {}
    for token, each in sorted(heard.items()):
        by_machine.setdefault(each.machine, {})[each.local_rank] = token
    listed = ([tokens[rank] for rank in sorted(tokens)] for tokens in by_machine.values())
    whole = [tokens for tokens in listed if len(tokens) == heard[tokens[0]].local_ranks]
    if len(whole) < (machines or 0) or sum(map(len, whole)) < (ranks or 0):
        return []
    whole = sorted(whole, key=lambda tokens: (heard[tokens[0]].order, tokens))[:machines]
    wishes = [heard[tokens[0]].node_rank for tokens in whole]
    chosen = {wish: tokens for wish, tokens in zip(wishes, whole, strict=True) if wish is not None}
    if len(chosen) + wishes.count(None) < len(whole) or max(chosen, default=0) >= len(whole):
        raise UsageError(
            f"The {len(whole)} machines have asked for the --node-rank values {wishes}. Give each "
            f"another from 0 to {len(whole) - 1}, or none."
        )
    rest = (tokens for wish, tokens in zip(wishes, whole, strict=True) if wish is None)
    return [chosen.get(place) or next(rest) for place in range(len(whole))]
