"""Running real commands, on loopback and with a deadline."""

import contextlib
import os
import select
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
DEADLINE = 120
_PATHS = ROOT / "tests" / "support" / "quick_start", ROOT
_QUICK = {"OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(map(str, _PATHS))}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def torchrun(ranks):
    return [
        *(sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"),
        *("--master-addr=127.0.0.1", f"--master-port={free_port()}"),
    ]


def environment():
    return os.environ | _QUICK | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}


def launcher_variables(rank, size, port):
    variables = {"RANK": rank, "WORLD_SIZE": size, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    return {name: str(value) for name, value in variables.items()}


@contextlib.contextmanager
def started(command, folder, errors=subprocess.STDOUT, **variables):
    """A process in a group of its own, all of which is gone afterwards."""
    process = subprocess.Popen(
        command,
        cwd=folder,
        env=environment() | variables,
        stdout=subprocess.PIPE,
        stderr=errors,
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


@contextlib.contextmanager
def served(folder, nodes, address, *flags, prefix=()):
    """`decentorch serve`, and its invitation. What it shows goes to `serve.log`."""
    command = [*prefix, sys.executable, "-m", "decentorch", "serve", "--nodes", str(nodes)]
    with (folder / "serve.log").open("a") as log:
        command += ["--address", address, *flags]
        with started(command, folder, log, XDG_STATE_HOME=str(folder / "state")) as process:
            assert select.select([process.stdout], [], [], DEADLINE)[0]
            invitation = process.stdout.readline().strip()
            assert invitation, Path(log.name).read_text()
            yield process, invitation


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
