"""`decentorch run`: start this machine's ranks of a job, and start them again if it fails."""

import contextlib
import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from importlib.machinery import PathFinder
from importlib.util import find_spec

from decentorch._checks import check_count
from decentorch.cli.commands import RunCommand
from decentorch.cli.exit_codes import BAD_INPUT, FAILED
from decentorch.errors import UsageError
from decentorch.launcher.launch import Launch
from decentorch.sockets.invitation import VARIABLE, invitation_from_environment

# -P keeps the current folder out of the module path until the script's own folder is known.
_WORKER = [sys.executable, "-P", "-u", "-m", "decentorch.launcher.worker"]
# After one rank has failed, the others get this long to say why, and then to end when asked.
_REPORTING_SECONDS, _STOPPING_SECONDS = 2.0, 30.0


def run(command: RunCommand) -> int:
    check_count("--nproc-per-node", command.nproc_per_node)
    check_count("--max-restarts", command.max_restarts, least=0)
    if command.node_rank is not None:
        check_count("--node-rank", command.node_rank, least=0)
    if not (command.module or os.path.exists(command.script)):
        raise UsageError(f"There is no script {command.script}. For a module, add -m.")
    script = [command.script, *command.arguments]
    launch = Launch(script, command.module, "", 0, command.nproc_per_node, command.node_rank)
    if invitation_from_environment() is None:
        launch = _with_torchruns_variables(launch)
    elif "TORCHELASTIC_RUN_ID" in os.environ:
        raise UsageError(f"With {VARIABLE} set, use `decentorch run` in place of torchrun.")
    if command.module:
        _check_module(command.script)
    if launch.ranks is not None:  # Another launcher has started this very rank.
        os.execve(sys.executable, _WORKER, os.environ | launch.variables())
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    for restarts in range(command.max_restarts + 1):
        counts = {
            "TORCHELASTIC_RESTART_COUNT": restarts,
            "TORCHELASTIC_MAX_RESTARTS": command.max_restarts,
        }
        code = _attempt(launch, {name: str(count) for name, count in counts.items()})
        if code == 0 or restarts == command.max_restarts:
            break
        _say(f"starting again ({restarts + 1} of {command.max_restarts}).")
    return code


def _check_module(name: str) -> None:
    """Look only for the outermost package, because finding the rest would import it."""
    package = name.partition(".")[0]
    if not (package and (PathFinder.find_spec(package, [os.getcwd()]) or find_spec(package))):
        raise UsageError(f"There is no module {name}. For a file, leave out -m.")


def _with_torchruns_variables(launch: Launch) -> Launch:
    """With LOCAL_RANK this process is one rank. Without, RANK and WORLD_SIZE count machines."""
    if not {"RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys():
        raise UsageError(
            f"Set {VARIABLE} to the line that `decentorch serve` printed. Or, for machines on one "
            "network, set RANK, WORLD_SIZE, MASTER_ADDR and MASTER_PORT."
        )
    rank, size = _number("RANK"), _number("WORLD_SIZE")
    if "LOCAL_RANK" not in os.environ or "LOCAL_WORLD_SIZE" not in os.environ:
        return launch._replace(node_rank=rank, machines=size)
    local_rank, local_ranks = _number("LOCAL_RANK"), _number("LOCAL_WORLD_SIZE")
    machine = f"{rank - local_rank:08}"
    return launch._replace(
        machine=machine, local_rank=local_rank, local_ranks=local_ranks, node_rank=None, ranks=size
    )


def _number(name: str) -> int:
    if not os.environ[name].isdecimal():
        raise UsageError(f"{name} must be a number, not {os.environ[name]!r}.")
    return int(os.environ[name])


def _attempt(launch: Launch, variables: dict[str, str]) -> int:
    """Run this machine's ranks to their end, and return the exit code."""
    if launch.machines is None:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            variables |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    if launch.local_ranks > 1:
        variables["OMP_NUM_THREADS"] = os.environ.get("OMP_NUM_THREADS", "1")  # As torchrun does.
    with tempfile.TemporaryDirectory(prefix="decentorch-") as folder:
        launch = launch._replace(machine=secrets.token_hex(8), store_file=f"{folder}/store")
        with _started(launch, variables) as ranks:
            while None in (codes := [each.poll() for each in ranks]) and not any(codes):
                time.sleep(0.05)
            _wait_for(ranks, _REPORTING_SECONDS)
    for local_rank, code in enumerate(codes):
        if code and code < 0:
            _say(f"local rank {local_rank} was killed by {signal.Signals(-code).name}.")
    first = next(filter(None, codes), 0)
    return BAD_INPUT if BAD_INPUT in codes else first if first >= 0 else FAILED


@contextlib.contextmanager
def _started(launch: Launch, variables: dict[str, str]) -> Iterator[list[subprocess.Popen[bytes]]]:
    """Start the ranks, and leave none behind."""
    ranks: list[subprocess.Popen[bytes]] = []
    try:
        for local_rank in range(launch.local_ranks):
            own = launch._replace(local_rank=local_rank, parent=os.getpid()).variables()
            if launch.machines is not None and local_rank:  # Only the very first hosts the store.
                own["RANK"] = str(launch.machines)
            # In a session of its own, a rank gets Ctrl-C only once, from this process.
            environment = os.environ | variables | own
            ranks.append(subprocess.Popen(_WORKER, env=environment, start_new_session=True))
        yield ranks
    except KeyboardInterrupt:  # The script may catch it, and save.
        for each in ranks if os.name == "posix" else []:
            each.send_signal(signal.SIGINT)
        _wait_for(ranks, _STOPPING_SECONDS)
        raise
    finally:
        try:
            for each in ranks:
                each.terminate()
            _wait_for(ranks, _STOPPING_SECONDS)
        finally:
            for each in ranks:
                each.kill()
                each.wait()


def _wait_for(ranks: list[subprocess.Popen[bytes]], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while any(each.poll() is None for each in ranks) and time.monotonic() < deadline:
        time.sleep(0.02)


def _say(text: str) -> None:
    print(f"decentorch run: {text}", file=sys.stderr, flush=True)
