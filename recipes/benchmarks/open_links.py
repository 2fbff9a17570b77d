"""What an open network carries, what its step costs, and how long a join pauses it.

    python recipes/benchmarks/open_links.py            # needs root, iproute2 and nftables
    python recipes/benchmarks/open_links.py --only step --baseline FOLDER

Each node is a process on a test host of its own, and its gradients cost next to nothing.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import IO, Literal, NamedTuple, get_args

import tyro
from internet import PORT, Internet, Kind, is_available

Part = Literal["direct", "relay", "step", "join"]
MODEL = 5_000_000  # 20 MB.


@dataclass(frozen=True)
class Flags:
    """Measure an open network on test hosts."""

    only: tuple[Part, ...] = get_args(Part)
    baseline: Path | None = None
    """A checkout of another commit, whose step is measured in turns with this one's."""
    rates: tuple[int, ...] = (10, 100)
    """The caps on a direct link, in Mbit/s."""
    congestion: tuple[str, ...] = ("reno", "bbr")
    """TCP's congestion control on that link."""


class Step(NamedTuple):
    ended: float
    live: int
    has_trained: bool


class Run:
    """Nodes that print a line for each step."""

    def __init__(self, hosts: Internet, stack: ExitStack) -> None:
        self.hosts, self._stack, self._logs = hosts, stack, list[IO[str]]()
        self._processes: list[subprocess.Popen] = []
        self._folder = stack.enter_context(tempfile.TemporaryDirectory())
        self.variables = {"XDG_STATE_HOME": self._folder, "OMP_NUM_THREADS": "1"}

    def serve(self, nodes: int) -> int:
        """On host 0. Returns its process id."""
        flags = f"serve --nodes {nodes} --address {self.hosts.address(0)}:{PORT}"
        server = self._start(0, ["-m", "decentorch", *flags.split()], subprocess.PIPE)
        assert server.stdout is not None
        self.variables["DECENTORCH_INVITE"] = server.stdout.readline().strip()
        return server.pid

    def add_node(self, host: int, algorithm: str, inner: str, numbers: int) -> None:
        path = Path(self._folder, f"node{len(self._logs)}")
        self._logs.append(log := self._stack.enter_context(path.open("a+")))
        self._start(
            host, [str(Path(__file__).resolve()), "node", algorithm, inner, str(numbers)], log
        )

    def steps(self, count: int, live: int, node: int = 0) -> list[Step]:
        """All of a node's, once it has taken that many with that many nodes."""
        deadline = time.monotonic() + 600
        while time.monotonic() < deadline and all(p.poll() is None for p in self._processes):
            lines = os.pread(self._logs[node].fileno(), 2**26, 0).split(b"\n")[:-1]
            steps = [Step(*json.loads(line)) for line in lines]
            if sum(step.live == live and step.has_trained for step in steps) >= count:
                return steps
            time.sleep(0.5)
        raise SystemExit("A node has failed or stalled.")

    def step_seconds(self, count: int) -> float:
        """The mean, after three to warm up."""
        steps = self.steps(count + 4, len(self._logs))[3:]
        return (steps[-1].ended - steps[0].ended) / (len(steps) - 1)

    def _start(self, host: int, arguments: list[str], out: IO[str] | int) -> subprocess.Popen:
        process = subprocess.Popen(
            [*self.hosts.command(host), sys.executable, *arguments],
            env=os.environ | self.variables,
            cwd=self._folder,
            stdout=out,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        self._processes.append(process)
        return process


@contextmanager
def run_on(kinds: Sequence[Kind]) -> Iterator[Run]:
    with Internet(kinds) as hosts, ExitStack() as stack:
        yield Run(hosts, stack)


def direct(megabits: int, congestion: str) -> None:
    """Two nodes swap their models, which is about a second's worth, in each step."""
    numbers = megabits * 10**6 // 32
    with run_on(["one port", "public", "nat"]) as run:
        run.hosts.cap(f"{megabits}mbit")
        run.hosts.set_congestion_control(congestion)
        run.serve(2)
        for host in 1, 2:
            run.add_node(host, "DSGD", "SGD", numbers)
        rate = 32e-6 * numbers / run.step_seconds(20)
    print(f"direct, {congestion}, {megabits} Mbit/s: {rate:.1f} each way, {rate / megabits:.1%}")


def relay() -> None:
    with run_on(["one port", "nat", "nat"]) as run:
        stat = Path(f"/proc/{run.serve(2)}/stat")
        for host in 1, 2:
            run.add_node(host, "DSGD", "SGD", MODEL)
        samples = []
        for count in 4, 60:
            steps = len(run.steps(count, 2))
            ticks = sum(map(int, stat.read_text().split()[13:15]))
            samples.append(
                (steps * 2 * 32e-6 * MODEL, ticks / os.sysconf("SC_CLK_TCK"), time.time())
            )
    megabits, working, seconds = (late - early for early, late in zip(*samples, strict=True))
    print(f"relay: {megabits / seconds:.0f} Mbit/s in all; {megabits / working:.0f} for each core")


def step(baseline: Path | None, numbers: int) -> None:
    """Through a store, which every release has."""
    setups = {"no secret": {}, "encrypted": {"DECENTORCH_SECRET": "words"}}
    setups |= {"baseline": {"PYTHONPATH": str(baseline.resolve())}} if baseline else {}
    seconds: dict[str, list[float]] = {name: [] for name in setups}
    for name in [*setups] * 3:
        with run_on(["public", "public"]) as run:
            store = {"MASTER_ADDR": run.hosts.address(0), "MASTER_PORT": str(PORT)}
            for rank in range(2):
                run.variables |= setups[name] | store | {"RANK": str(rank), "WORLD_SIZE": "2"}
                run.add_node(rank, "DSGD", "SGD", numbers)
            seconds[name].append(run.step_seconds(30 if numbers == MODEL else 1000))
    medians = {name: statistics.median(each) for name, each in seconds.items()}
    for name, median in medians.items():
        ratio = f", {median / medians['baseline']:.2f} of the baseline's" if baseline else ""
        print(f"step with {4 * numbers:,} bytes, {name}: {1000 * median:.2f} ms{ratio}")


def join(algorithm: str) -> None:
    with run_on(["one port", "public", "public", "nat"]) as run:
        run.hosts.cap("10mbit")
        run.serve(2)
        for host in 1, 2:
            run.add_node(host, algorithm, "Adam", MODEL)
        usual, started = run.step_seconds(5), time.time()
        run.add_node(3, algorithm, "Adam", MODEL)
        joined = run.steps(1, 3, node=2)[0].ended
        pauses = []
        for node in range(2):
            times = [s.ended for s in run.steps(12, 3, node) if s.has_trained]
            pauses += [late - early for early, late in pairwise(times) if late > started]
    print(
        f"join under {algorithm}: it took {joined - started:.0f} s; the longest time between two "
        f"steps of the others was {max(pauses):.2f} s, and {usual:.2f} s before"
    )


def node(algorithm: str, inner: str, numbers: int) -> None:
    import torch

    import decentorch as dt

    network, parts = dt.OpenNetwork(), torch.zeros(numbers).chunk(10)
    torch.manual_seed(network.rank)
    parameters = [part.clone().requires_grad_() for part in parts]
    gradients = [torch.randn_like(part) for part in parts]
    local = getattr(torch.optim, inner)(parameters, lr=1e-3)
    if algorithm == "slices":
        opt = dt.for_link("slow", local, communicator=network)
    else:
        opt = getattr(dt, algorithm)(local, communicator=network)
    while True:
        age = network.age
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
        opt.step()
        print(json.dumps([time.time(), len(network.live), network.age > age]), flush=True)


def main(flags: Flags) -> None:
    if not is_available():
        raise SystemExit("The test hosts need root, iproute2 and nftables.")
    for megabits in flags.rates if "direct" in flags.only else ():
        for congestion in flags.congestion:
            direct(megabits, congestion)
    if "relay" in flags.only:
        relay()
    for numbers in (1000, MODEL) if "step" in flags.only else ():
        step(flags.baseline, numbers)
    for algorithm in ("SparseRelay", "slices") if "join" in flags.only else ():
        join(algorithm)


if __name__ == "__main__":
    if sys.argv[1:2] == ["node"]:
        node(sys.argv[2], sys.argv[3], int(sys.argv[4]))
    else:
        main(tyro.cli(Flags))
