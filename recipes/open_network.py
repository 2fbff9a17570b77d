"""Fashion-MNIST through two kills, a stall and a join, against an undisturbed run.

    python recipes/open_network.py --data FOLDER

Each rank is one `decentorch train --open` process on loopback, and the faults are real signals.
"""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tyro
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

# At which fraction of the run, what happens to which rank. Rank 3 lives through it all.
FAULTS = [(0.1, "kill", 0), (0.25, "join", 4), (0.6, "stall", 2), (0.8, "kill", 1)]
WITNESS = 3


@dataclass(frozen=True)
class Flags:
    """Train through faults, and report the pause that each causes."""

    data: Path | None = None
    """The folder with Fashion-MNIST. Default: download it."""
    out: Path | None = None
    """The folder for both runs and the plot. Default: a new one under runs/."""
    algorithm: str = "daeron"
    steps: int = 1500
    peer_timeout: float = 3.0


class Run:
    """A store, and the ranks that meet at it."""

    def __init__(self, flags: Flags, folder: Path) -> None:
        self.flags, self.folder, self.ranks = flags, folder, dict[int, subprocess.Popen]()
        folder.mkdir(parents=True)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.store = self._start("store", ["store", "--port", str(self.port)], {})
        self._events = EventAccumulator(str(folder / f"rank{WITNESS}"), {"scalars": 0})
        assert self.store.stdout is not None
        self.store.stdout.readline()  # It is listening, so rank 0 will not host one itself.

    def start(self, rank: int) -> None:
        flags = self.flags
        command = f"train --open --algorithm {flags.algorithm} --peer-timeout {flags.peer_timeout}"
        command += f" --steps {flags.steps} --log-every 1 --dataset fashion-mnist"
        paths = ["--out", str(self.folder), *(["--data", str(flags.data)] if flags.data else [])]
        variables = {
            "RANK": rank,
            "WORLD_SIZE": 4,
            # With the one that joins there are five ranks. Given as many GPUs, each takes its own.
            "LOCAL_RANK": rank,
            "LOCAL_WORLD_SIZE": 5,
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": self.port,
        }
        self.ranks[rank] = self._start(f"rank{rank}", command.split() + paths, variables)

    def curve(self, tag: str) -> np.ndarray:
        """The witness's time, step and value, as three rows."""
        if (self.folder / f"rank{WITNESS}").exists() and tag in self._events.Reload().Tags()[
            "scalars"
        ]:
            return np.array([(e.wall_time, e.step, e.value) for e in self._events.Scalars(tag)]).T
        return np.zeros((3, 0))

    def wait_for_step(self, step: float) -> None:
        while self.curve("train/loss")[1].max(initial=0) < step:
            if self.ranks[WITNESS].poll():
                raise SystemExit((self.folder / f"rank{WITNESS}.log").read_text("utf-8")[-500:])
            time.sleep(1)

    def accuracy(self) -> float:
        self.wait_for_step(self.flags.steps)
        for process in self.ranks.values():
            process.wait()
        return json.loads((self.folder / "summary.json").read_text("utf-8"))["accuracy"]

    def stop(self) -> None:
        for process in self.store, *self.ranks.values():
            process.kill()

    def _start(self, name: str, arguments: list[str], variables: dict) -> subprocess.Popen:
        environment = (
            os.environ | {"OMP_NUM_THREADS": "1"} | {k: str(v) for k, v in variables.items()}
        )
        with (self.folder / f"{name}.log").open("w") as log:
            command, out = [sys.executable, "-m", "decentorch", *arguments], subprocess.PIPE
            return subprocess.Popen(command, env=environment, stdout=out, stderr=log)


def train(flags: Flags, folder: Path, faults: list[tuple[float, str, int]]) -> tuple[Run, float]:
    run = Run(flags, folder)
    try:
        for rank in range(4):
            run.start(rank)
        for fraction, kind, rank in faults:
            run.wait_for_step(fraction * flags.steps)
            if kind == "join":
                run.start(rank)
            elif kind == "kill":
                run.ranks[rank].kill()
            else:
                run.ranks[rank].send_signal(signal.SIGSTOP)
                time.sleep(2 * flags.peer_timeout)
                run.ranks[rank].send_signal(signal.SIGCONT)
        return run, run.accuracy()
    finally:
        run.stop()


def report_pauses(run: Run) -> None:
    """A pause is the longest time between two of the witness's steps around a change."""
    times, steps, live = run.curve("network/live_peers")
    # An evaluation logs its step a second time, and is no pause.
    gaps = np.where(np.diff(steps) > 0, np.diff(times), 0)
    print(f"{'step':>6}{'live ranks':>13}{'pause':>9}    (a usual step: {np.median(gaps):.3f} s)")
    for index in np.flatnonzero(np.diff(live)):
        change, pause = f"{live[index]:.0f} -> {live[index + 1]:.0f}", gaps[index : index + 3].max()
        print(f"{steps[index + 1]:>6.0f}{change:>13}{pause:>7.2f} s")


def plot(runs: dict[str, Run], path: Path) -> None:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    accuracy, members, clock = figure.subplots(1, 3)
    for name, run in runs.items():
        mean = EventAccumulator(str(run.folder / "mean")).Reload().Scalars("test/accuracy")
        accuracy.plot(*zip(*sorted((e.step, e.value) for e in mean), strict=True), ".-", label=name)
        times, steps, live = run.curve("network/live_peers")
        members.plot(steps, live)
        clock.plot(times - times[0], steps)
    accuracy.set(xlabel="step", ylabel="test accuracy of the mean model")
    members.set(xlabel="step", ylabel="live ranks", yticks=range(6))
    clock.set(xlabel="seconds", ylabel="step")
    accuracy.legend()
    figure.savefig(path, dpi=100)


def main(flags: Flags) -> None:
    out = flags.out or Path("runs", f"{time.strftime('%Y%m%d-%H%M%S')}-open-network")
    if out.exists():
        raise SystemExit(f"{out} exists already. Choose another --out.")
    calm, calm_accuracy = train(flags, out / "undisturbed", [])
    rough, rough_accuracy = train(flags, out / "faults", FAULTS)
    print(f"accuracy: {calm_accuracy:.2%} undisturbed, {rough_accuracy:.2%} with faults")
    print("faults:", ", ".join(f"{kind} rank {rank}" for _, kind, rank in FAULTS))
    report_pauses(rough)
    plot({"undisturbed": calm, "with faults": rough}, out / "run.png")
    print(f"plot: {out / 'run.png'}")


if __name__ == "__main__":
    main(tyro.cli(Flags))
