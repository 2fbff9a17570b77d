"""What `serve` knows of the run and its machines, for its table and for `decentorch status`."""

import math
import secrets
import statistics
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from decentorch.sockets.directory import Registration, RunState, Scalar
from decentorch.sockets.frames import MAX_NODES

LOSS_TAGS = "train/loss", "train/batch_loss"
_LINK_TAGS = {"auto/link_mbit_per_s": "link_mbit_per_s", "auto/latency_ms": "latency_ms"}
_SILENT_SECONDS = 3.0
# A machine's loss is the median of its last _LOSSES reports. It stands out if the last _FAR_LOSSES
# are all above _HIGH, or all below _LOW, times the median over the machines. Sites with different
# data often differ by less. Differences below _NEGLIGIBLE_LOSS are ignored.
_LOSSES, _FAR_LOSSES, _HIGH, _LOW, _NEGLIGIBLE_LOSS = 5, 3, 2.0, 0.1, 0.05
# A run counts as finished if a machine ended without an error within this many steps, or this
# fraction, of the run's highest step.
_NEAR_STEPS, _NEAR_SHARE = 16, 0.02


@dataclass
class Machine:
    """One machine's row in the status table.

    Attributes:
        name: The name of its personal invitation, or else the host name that it reports.
        seen_from: Its address, as the server sees it.
        reports: Its registrations while it trains, about one a second, with their times.
        end: How it has ended: "finished", "failed", "lost" or "removed".
    """

    name: str
    is_personal: bool
    rank: int
    seen_from: str
    registration: Registration
    heard_at: float = 0.0
    has_trained: bool = False
    end: str = ""
    reports: deque[tuple[float, Registration]] = field(default_factory=lambda: deque(maxlen=30))
    losses: deque[float] = field(default_factory=lambda: deque(maxlen=_LOSSES))
    link: dict[str, float] = field(default_factory=dict)

    @property
    def state(self) -> str:
        is_silent = time.monotonic() - self.heard_at > _SILENT_SECONDS
        return self.end or ("silent" if is_silent else self.registration.activity)

    @property
    def loss(self) -> float | None:
        return statistics.median_low(self.losses) if self.losses else None

    def rate(self, counter: str) -> float | None:
        """Return the recent increase per second of this `Registration` field, if known."""
        if len(self.reports) < 2 or self.state not in ("training", "faulty"):
            return None
        (start, first), (end, last) = self.reports[0], self.reports[-1]
        return max(getattr(last, counter) - getattr(first, counter), 0) / (end - start)

    @property
    def own_pace(self) -> float | None:
        """The machine's steps per second, not counting the time that it waits for others."""
        steps, busy = self.rate("own_steps"), self.rate("busy_ms")
        if steps and busy:
            return 1000 * steps / busy
        report = self.registration  # Use the totals, since a step may outlast all the kept reports.
        return 1000 * report.own_steps / report.busy_ms if report.busy_ms else None


class Overview:
    """The latest run. A machine that has ended stays listed until it returns, or a run begins.

    Attributes:
        machines: By token.
        run: The run's name, which stays the same when it is resumed from checkpoints.
    """

    def __init__(self, size: int, own_data: bool) -> None:
        self.size, self.own_data, self.machines = size, own_data, dict[str, Machine]()
        self.state: RunState = "waiting"
        self.run, self.step, self.last_step = "", 0, 0

    def add(self, token: str, machine: Machine) -> None:
        """List a new machine, in place of the row that it had before a restart."""

        def is_replaced(old: Machine) -> bool:
            is_same = old.name == machine.name and (old.is_personal or old.rank == machine.rank)
            return bool(old.end) and (is_same or len(self.machines) >= MAX_NODES)

        self.machines = {t: each for t, each in self.machines.items() if not is_replaced(each)}
        self.machines[token] = machine

    def note_registration(self, token: str, report: Registration) -> None:
        if (machine := self.machines.get(token)) is None or machine.end:
            return
        machine.registration, machine.heard_at = report, time.monotonic()
        if report.is_training:
            if self.state != "training":
                self._begin_run()
            machine.has_trained, self.last_step = True, report.last_step or self.last_step
            is_due = not machine.reports or machine.heard_at - machine.reports[-1][0] > 0.9
            if report.own_steps and is_due:
                machine.reports.append((machine.heard_at, report))
        else:  # Its step jumps when it joins.
            machine.reports.clear()
        if machine.has_trained:
            self.step = max(self.step, report.step)
        if report.activity in ("finished", "failed"):
            self.note_end(token, report.activity)

    def note_scalars(self, token: str, scalars: list[Scalar]) -> None:
        machine = self.machines[token]
        for is_mean, tag, _, value in scalars:
            if tag in LOSS_TAGS and not is_mean:
                machine.losses.append(value if math.isfinite(value) else math.inf)
            elif tag in _LINK_TAGS and math.isfinite(value):
                machine.link[_LINK_TAGS[tag]] = value

    def note_end(self, token: str, how: str) -> None:
        if (machine := self.machines.get(token)) is None or machine.end:
            return
        machine.end = how
        if not machine.has_trained and how != "removed":
            del self.machines[token]
        trained = [each for each in self.machines.values() if each.has_trained]
        if self.state == "training" and all(each.end for each in trained):
            near = self.step - max(_NEAR_STEPS, _NEAR_SHARE * self.step)
            is_done = any(m.end == "finished" and m.registration.step >= near for m in trained)
            self.state = "finished" if is_done else "failed"

    def summary(self) -> dict[str, Any]:
        """Return what `decentorch status --json` prints."""
        present = [each for each in self.machines.values() if not each.end]
        speed = max((each.rate("step") or 0 for each in present), default=0)
        steps_left = max(self.last_step - self.step, 0) if self.last_step else None
        weigh = _data_size if self.own_data else _examples_per_second
        total = sum(map(weigh, present))
        losses = [each.loss for each in present if each.loss is not None]
        usual_loss = statistics.median_low(losses) if len(losses) > 1 else None
        ordered = sorted(self.machines.values(), key=lambda each: (each.rank, not each.end))
        return {
            "run": self.run or None,
            "state": self.state,
            "step": self.step,
            "last_step": self.last_step or None,
            "seconds_left": steps_left / speed if speed and steps_left is not None else None,
            "nodes": self.size,
            "own_data": self.own_data,
            "machines": [
                _row(each, weigh(each) / total if total else None, usual_loss, len(present) - 1)
                for each in ordered
            ],
        }

    def _begin_run(self) -> None:
        """Start tracking a run.

        One that is resumed, or predates a server restart, keeps its name.
        """
        self.machines = {token: each for token, each in self.machines.items() if not each.end}
        names = [each.registration.run for each in self.machines.values() if each.registration.run]
        self.run = statistics.mode(names) if names else secrets.token_hex(4)
        self.state, self.step, self.last_step = "training", 0, 0


def _row(machine: Machine, share: float | None, usual: float | None, others: int) -> dict[str, Any]:
    report, loss, sent = machine.registration, machine.loss, machine.rate("bytes_sent")
    direct = 0 if machine.end else min(report.direct, others)
    return {
        "name": machine.name,
        "has_personal_invitation": machine.is_personal,
        "rank": machine.rank,
        "address": machine.seen_from,
        "state": machine.state,
        "step": report.step,
        "steps_per_second": machine.own_pace,
        "share": share,
        "examples": report.data_size or None,
        "loss": loss if loss is not None and math.isfinite(loss) else None,
        "loss_stands_out": usual is not None and not machine.end and _stands_out(machine, usual),
        "sent_mbit_per_s": sent and 8e-6 * sent,
        **{name: machine.link.get(name) for name in _LINK_TAGS.values()},
        "direct_links": direct,
        "links_through_serve": 0 if machine.end else others - direct,
        "has_shared_model": report.has_shared_model,
    }


def _data_size(machine: Machine) -> float:
    return 0 if machine.end else machine.registration.data_size


def _examples_per_second(machine: Machine) -> float:
    return (machine.rate("own_steps") or 0) * max(machine.registration.batch_size, 1)


def _stands_out(machine: Machine, usual: float) -> bool:
    recent = list(machine.losses)[-_FAR_LOSSES:]
    if len(recent) < _FAR_LOSSES:
        return False
    is_high = min(recent) - usual > max((_HIGH - 1) * abs(usual), _NEGLIGIBLE_LOSS)
    return is_high or (usual > _NEGLIGIBLE_LOSS and 0 <= max(recent) < _LOW * usual)
