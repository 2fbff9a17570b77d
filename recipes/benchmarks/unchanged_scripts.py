"""DDP scripts under `decentorch run` on slow links, against torchrun on fast ones.

    python recipes/benchmarks/unchanged_scripts.py

Under `decentorch run`, one of two test hosts is behind NAT, and both have capped and delayed links.
Under torchrun, both are public and have no cap. It needs root, and Debian's vde2 and dict-gcide.
"""

import gzip
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import tyro
from hosts import delayed
from internet import PORT, Internet

SCRIPT = Path(__file__).with_name("ddp_scripts.py")


@dataclass(frozen=True)
class Flags:
    scripts: tuple[str, ...] = ("plain", "trainer", "sft", "lightning", "accelerate")
    steps: int = 300
    rate: str = "10mbit"
    delay: str = "15"
    """The milliseconds in each direction, which are half of a round trip."""
    text: Path = Path("/usr/share/dictd/gcide.dict.dz")


class Result(NamedTuple):
    """The seconds are those of the whole command, and the bytes all that one host has sent."""

    loss: float
    seconds: float
    megabytes: float


def _timed(hosts: Internet, command: Callable[[int], list[str]], **variables: str) -> Result:
    started, shared = time.monotonic(), {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "eth0"}
    with ExitStack() as stack:
        log, machines = stack.enter_context(tempfile.TemporaryFile("a+")), []
        for host in range(2):
            words, environment = [*hosts.command(host), sys.executable, *command(host)], os.environ
            machines.append(
                subprocess.Popen(
                    words, env=environment | shared | variables, stdout=log, stderr=log
                )
            )
            stack.callback(machines[-1].terminate)
        has_failed, seconds = any(each.wait() for each in machines), time.monotonic() - started
        log.seek(0)
        found = re.search(r"held-out loss (\S+)", output := log.read())
    if has_failed or not found:
        raise RuntimeError(output)
    return Result(float(found[1]), seconds, hosts.bytes_sent(1) / 1e6)


def under_torchrun(script: list[str]) -> Result:
    with Internet(["public", "public"]) as hosts:
        flags = f"--nnodes 2 --master-addr {hosts.address(0)} --master-port {PORT} --node-rank"
        torchrun = ["-m", "torch.distributed.run", *flags.split()]
        return _timed(hosts, lambda host: [*torchrun, str(host), *script])


def under_decentorch(script: list[str], rate: str, delay: str) -> Result:
    with Internet(["one port", "nat"]) as hosts, ExitStack() as stack:
        hosts.cap(rate)
        if delay:
            stack.enter_context(delayed(hosts.switch, 1, delay, "main"))
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        serve = f"-m decentorch serve --nodes 2 --address {hosts.address(0)}:{PORT} --out {folder}"
        server = subprocess.Popen(
            [*hosts.command(0), sys.executable, *serve.split()],
            env=os.environ | {"XDG_STATE_HOME": folder},
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        stack.enter_context(server)
        stack.callback(server.terminate)
        assert server.stdout is not None
        invitation = server.stdout.readline().strip()
        command = ["-m", "decentorch", "run", *script]
        return _timed(hosts, lambda _: command, DECENTORCH_INVITE=invitation)


def main(flags: Flags) -> None:
    columns = "script", "loss", "DDP's", "seconds", "DDP's", "MB sent", "DDP's"
    print(f"| {' | '.join(columns)} |\n" + "| --- " * len(columns) + "|")
    with tempfile.NamedTemporaryFile() as text:
        with gzip.open(flags.text) as file:
            text.write(file.read(8_000_000))
        text.flush()
        for name in flags.scripts:
            script = [str(SCRIPT), name, text.name, str(flags.steps)]
            ours, ddp = under_decentorch(script, flags.rate, flags.delay), under_torchrun(script)
            pairs = zip(ours, ddp, (".3f", ".0f", ".1f"), strict=True)
            cells = (f"{own:{form}} | {theirs:{form}}" for own, theirs, form in pairs)
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(tyro.cli(Flags))
