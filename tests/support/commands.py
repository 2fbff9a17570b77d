"""Running real commands, on loopback and with a deadline."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
DEADLINE = 120
_QUICK = {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT / "tests" / "support" / "quick_start")}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def torchrun(ranks):
    return [
        *(sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"),
        *("--master-addr=127.0.0.1", f"--master-port={free_port()}"),
    ]


def forking_torchrun(ranks, *options):
    """For a script's path. The agent imports torch once, and its workers are forked from it."""
    modules = "decentorch.cli.train, decentorch.training.drawing, sklearn.datasets, torch._dynamo"
    agent = f"import {modules}, torch.distributed.run as run; run.main()"
    flags = [*torchrun(ranks)[3:], *options, "--start-method=fork", "--run-path"]
    return [sys.executable, "-c", agent, *flags]


def launcher_variables(rank, size, port):
    variables = {"RANK": rank, "WORLD_SIZE": size, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    return {name: str(value) for name, value in variables.items()}


@contextlib.contextmanager
def started(command, folder, **variables):
    """A process in a group of its own, all of which is gone afterwards."""
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    process = subprocess.Popen(
        command,
        cwd=folder,
        env=os.environ | loopback | _QUICK | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        # torchrun's workers have groups of their own, and it stops them on SIGTERM.
        process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(10)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for(condition, process):
    deadline = time.monotonic() + DEADLINE
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def run(command, folder, code=0, **variables):
    with started(command, folder, **variables) as process:
        output, _ = process.communicate(timeout=DEADLINE)
    assert process.returncode == code, output
    return output
