"""What `decentorch serve` shows: a table of the machines, and the whole run's curves."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from decentorch.cli.curves import Curves
from decentorch.cli.run_table import describe
from decentorch.errors import UsageError
from decentorch.sockets.directory import Scalar
from decentorch.sockets.memory import MOST_QUEUED_BYTES
from decentorch.sockets.overview import Machine, Overview
from decentorch.sockets.server import Server

_SECONDS_BETWEEN_TABLES, _SECONDS_AFTER_A_FULL_DISK = 10.0, 30.0
_CHANGES = "rank", "state", "loss_stands_out", "direct_links", "links_through_serve"


class Dashboard:
    """Writes the run's curves, and prints the table of machines to standard error.

    The table is printed at each change, and every ten seconds during training.
    """

    def __init__(self, folder: Path, size: int, own_data: bool = False) -> None:
        self._folder, self._curves = folder, Curves(folder, size, pools=own_data)
        self._shown: object = ("waiting", [])
        self._shown_at, self._overflows = 0.0, 0
        self._failed_at: float | None = None

    def prepare(self) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UsageError(
                f"Cannot write to {self._folder}: {error.strerror}. Choose another with --out."
            ) from error

    def write(self, overview: Overview, machine: Machine, scalars: list[Scalar]) -> None:
        if not self._is_disk_full():
            with self._outlasting_a_full_disk():
                self._curves.write(machine, scalars)
                self._curves.pool(_training_ranks(overview))

    def update(self, server: Server) -> None:
        now, summary = time.monotonic(), server.overview.summary()
        if server.overflows != self._overflows:
            self._overflows = server.overflows
            self.say(
                f"More than {MOST_QUEUED_BYTES >> 20} MiB were waiting here, so all connections "
                "were dropped. The nodes connect again by themselves."
            )
        shown = summary["state"], [[row[key] for key in _CHANGES] for row in summary["machines"]]
        is_due = summary["state"] == "training" and now - self._shown_at > _SECONDS_BETWEEN_TABLES
        if is_due or shown != self._shown:
            self._shown, self._shown_at = shown, now
            self.say(f"\n{time.strftime('%H:%M:%S')}  {describe(summary)}")
            for machine in server.overview.machines.values():
                self.write(server.overview, machine, _network_scalars(machine))

    def say(self, text: str) -> None:
        with suppress(OSError, UnicodeError):  # The terminal may have gone.
            print(text, file=sys.stderr, flush=True)

    def close(self) -> None:
        self._curves.close()

    def _is_disk_full(self) -> bool:
        since = self._failed_at
        return since is not None and time.monotonic() - since < _SECONDS_AFTER_A_FULL_DISK

    @contextmanager
    def _outlasting_a_full_disk(self) -> Iterator[None]:
        """Catch a write error, report it the first time, and close the event files.

        Later points go to new files, because TensorBoard stops reading at a truncated record.
        """
        try:
            yield
        except OSError as error:
            if self._failed_at is None:
                self.say(f"Cannot write the curves to {self._folder}: {error.strerror}.")
            self._failed_at = time.monotonic()
            with suppress(OSError):
                self._curves.close()


def _training_ranks(overview: Overview) -> list[int]:
    return [each.rank for each in overview.machines.values() if each.has_trained and not each.end]


def _network_scalars(machine: Machine) -> list[Scalar]:
    if (sent := machine.rate("bytes_sent")) is None:
        return []
    named = {
        "network/rounds_per_second": machine.rate("step"),
        "network/megabits_per_second": 8e-6 * sent,
        "time/own_steps_per_second": machine.own_pace,
    }
    step = machine.registration.step
    return [(False, tag, step, value) for tag, value in named.items() if value is not None]
