"""What `decentorch serve` shows: a table of the nodes, and the whole run's curves."""

import sys
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from decentorch.errors import UsageError
from decentorch.sockets.directory import Scalar
from decentorch.sockets.server import MOST_QUEUED_BYTES, NodeRecord, Server

_SECONDS_BETWEEN_TABLES = 10.0
_SILENT_SECONDS = 3.0
_ROW = "{:>4}  {:<24}  {:<8}  {:>9}  {:>8}  {:>7}  {}"


class _Sample(NamedTuple):
    at: float
    round: int
    bytes_sent: int


class Dashboard:
    """The table is printed to standard error at each change, and every ten seconds of training."""

    def __init__(self, folder: Path, size: int) -> None:
        self._folder, self._digits = folder, len(str(size - 1))
        self._files: dict[str, BinaryIO] = {}
        self._samples: dict[str, deque[_Sample]] = {}
        self._shown: object = ([], 0)
        self._shown_at, self._overflows, self._has_failed = 0.0, 0, False

    def prepare(self) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UsageError(
                f"Cannot write to {self._folder}: {error.strerror}. Choose another with --out."
            ) from error

    def write(self, rank: int, scalars: list[Scalar]) -> None:
        """A full disk must not stop the run."""
        try:
            for is_mean, tag, step, value in scalars:
                summary = Summary(value=[Summary.Value(tag=tag, simple_value=value)])
                run = "mean" if is_mean else f"rank{rank:0{self._digits}}"
                _append(self._file(run), Event(wall_time=time.time(), step=step, summary=summary))
        except OSError as error:
            if not self._has_failed:
                self.say(f"Cannot write the curves to {self._folder}: {error.strerror}.")
            self._has_failed = True

    def update(self, server: Server) -> None:
        now, nodes = time.monotonic(), sorted(server.nodes.items(), key=lambda each: each[1].rank)
        self._samples = {token: self._samples.get(token, deque(maxlen=20)) for token, _ in nodes}
        for token, node in nodes:
            report, samples = node.registration, self._samples[token]
            if not report.is_training:  # Its round jumps when it joins.
                samples.clear()
            samples.append(_Sample(node.heard_at, report.round, report.bytes_sent))
        if server.overflows != self._overflows:
            self._overflows = server.overflows
            self.say(
                f"More than {MOST_QUEUED_BYTES >> 20} MiB were waiting here, so all connections "
                "were dropped. The nodes connect again by themselves."
            )
        states = [(_activity(node), _route(node, len(nodes) - 1)) for _, node in nodes]
        is_training = any(activity in ("training", "faulty") for activity, _ in states)
        is_due = is_training and now - self._shown_at > _SECONDS_BETWEEN_TABLES
        if is_due or self._shown != (states, len(nodes)):
            self._shown, self._shown_at = (states, len(nodes)), now
            lines = [f"\n{time.strftime('%H:%M:%S')}  {len(nodes)} node(s)"]
            lines += [_ROW.format("rank", "from", "state", "round", "rounds/s", "Mbit/s", "route")]
            lines += [self._row(*each, *state) for each, state in zip(nodes, states, strict=True)]
            self.say("\n".join(lines if nodes else lines[:1]))

    def say(self, text: str) -> None:
        with suppress(OSError):  # The terminal may have gone.
            print(text, file=sys.stderr, flush=True)

    def close(self) -> None:
        for file in self._files.values():
            file.close()

    def _row(self, token: str, node: NodeRecord, activity: str, route: str) -> str:
        first, last = self._samples[token][0], self._samples[token][-1]
        pace = rate = "-"
        if (seconds := last.at - first.at) > 0.4 and activity != "silent":
            rounds = max(last.round - first.round, 0) / seconds
            megabits = 8e-6 * (last.bytes_sent - first.bytes_sent) / seconds
            pace, rate = f"{rounds:.2f}", f"{megabits:.1f}"
            named = ("rounds_per_second", rounds), ("megabits_per_second", megabits)
            self.write(node.rank, [(False, f"network/{k}", last.round, v) for k, v in named])
        host = node.addresses[0].host
        return _ROW.format(node.rank, host, activity, f"{last.round:,}", pace, rate, route)

    def _file(self, run: str) -> BinaryIO:
        if run not in self._files:
            (self._folder / run).mkdir(parents=True, exist_ok=True)
            path = self._folder / run / f"events.out.tfevents.{time.time():.6f}.serve"
            self._files[run] = path.open("wb", buffering=0)
            _append(self._files[run], Event(wall_time=time.time(), file_version="brain.Event:2"))
        return self._files[run]


def _append(file: BinaryIO, event: Event) -> None:
    RecordWriter(file).write(event.SerializeToString())


def _activity(node: NodeRecord) -> str:
    is_silent = time.monotonic() - node.heard_at > _SILENT_SECONDS
    return "silent" if is_silent else node.registration.activity


def _route(node: NodeRecord, others: int) -> str:
    direct = min(node.registration.direct, others)
    if direct in (0, others):
        return "direct" if direct else "through serve" if others else "-"
    return f"direct to {direct}, through serve to {others - direct}"
