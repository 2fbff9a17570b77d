"""Starting ranks on this machine, for users without torchrun."""

import contextlib
import logging
import math
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from multiprocessing import forkserver, resource_tracker
from multiprocessing.process import BaseProcess
from pathlib import Path
from types import FrameType

import torch
import torch.multiprocessing
from tqdm import tqdm

from decentorch.cli.exit_codes import BAD_INPUT, FAILED, exit_code_of
from decentorch.errors import PeerError
from decentorch.training.loop.milestones import SignalListener

# After one rank fails, the others get this long to report their own errors.
_GRACE_SECONDS = 5.0
_SAVING_SECONDS = 60.0
_SLOW_IMPORTS = [
    "decentorch.cli.train",
    "decentorch.training.drawing",
    "sklearn.datasets",
    "torch._dynamo",
]

# A rank's entry point. Takes the rank and the rendezvous URL, and returns an exit code.
RankMain = Callable[[int, str], int]


def launch(rank_main: RankMain, nodes: int, *, together: bool = True) -> int:
    """Run `rank_main` in `nodes` processes, wait for them, and return the exit code.

    With `together`, one failure stops all ranks. Otherwise the launch succeeds if any rank does. No
    process outlives the call.
    """
    # torch would log each process that it stops, burying the error that matters.
    logging.getLogger("torch.multiprocessing.spawn").setLevel(logging.ERROR)
    signals = _SignalPasser()
    # A file rendezvous needs no port, so concurrent runs cannot collide.
    with tempfile.TemporaryDirectory(prefix="decentorch-") as folder, signals:
        arguments = (rank_main, nodes, Path(folder, "store").as_uri())
        ranks = torch.multiprocessing.start_processes(
            _enter, arguments, nodes, join=False, start_method=_start_method()
        )
        try:
            if not together:
                return _outlast(ranks.processes, signals)
            while not ranks.join(timeout=0.1, grace_period=_GRACE_SECONDS):
                if signals.pass_on(ranks.processes):
                    return signals.exit_code
        except torch.multiprocessing.ProcessExitedException as error:
            if signals.exit_code and error.signal_name:  # The ranks had not begun to train.
                return signals.exit_code
            if error.signal_name:
                raise PeerError(
                    f"Rank {error.error_index} was killed by {error.signal_name}."
                ) from error
            # The rank that met bad input need not be the first to exit.
            codes = [process.exitcode for process in ranks.processes]
            return BAD_INPUT if BAD_INPUT in codes else error.exit_code
        finally:
            for process in ranks.processes:
                process.kill()
                process.join()
    return 0


class _SignalPasser(SignalListener):
    """Forwards SIGTERM or Ctrl-C to the ranks and lets them save. A second signal ends the wait."""

    _deadline: float | None = None
    _noted_at = -math.inf

    def _note(self, number: int, frame: FrameType | None) -> None:
        # `timeout` sends its signal twice, to this process and then to the whole group.
        if time.monotonic() > self._noted_at + 0.2:
            self._noted_at = time.monotonic()
            super()._note(number, frame)

    @property
    def exit_code(self) -> int:
        return 128 + self.received[0] if self.received else 0

    def pass_on(self, processes: list[BaseProcess]) -> bool:
        """Forward the first signal to the ranks, once. Return whether to stop waiting for them."""
        if self.received and self._deadline is None:
            self._deadline = time.monotonic() + _SAVING_SECONDS
            # On Windows, os.kill is immediate, and the console already sends Ctrl-C to all ranks.
            for process in [] if sys.platform == "win32" else processes:
                if process.pid and process.is_alive():
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(process.pid, self.received[0])
        return len(self.received) > 1 or time.monotonic() > (self._deadline or math.inf)


def _outlast(processes: list[BaseProcess], signals: _SignalPasser) -> int:
    """Wait for ranks that may fail independently, and return 0 if any of them succeeded."""
    deadline = math.inf
    while any(process.is_alive() for process in processes) and time.monotonic() < deadline:
        if signals.pass_on(processes):
            break
        if any(process.exitcode == 0 for process in processes):  # A stalled rank may never exit.
            deadline = min(deadline, time.monotonic() + _SAVING_SECONDS)
        time.sleep(0.1)
    codes = [process.exitcode for process in processes]
    return 0 if 0 in codes else signals.exit_code or max(FAILED, *(code or 0 for code in codes))


def _start_method() -> str:
    """Return the multiprocessing start method, and start the fork server if it is used.

    The fork server imports torch once for all ranks. It is used only on Linux without CUDA, where
    forking is safe.
    """
    if sys.platform != "linux" or torch.cuda.is_available():
        return "spawn"
    multiprocessing.set_forkserver_preload(_SLOW_IMPORTS)
    resource_tracker.ensure_running()  # Started later, it would unblock SIGTERM again.
    # The server reports the ranks' exits, so it must outlive a SIGTERM to the whole process group.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    forkserver.ensure_running()
    signal.pthread_sigmask(signal.SIG_SETMASK, before)
    return "forkserver"


def _exit_with_launcher() -> None:
    launcher = multiprocessing.parent_process()
    assert launcher is not None
    launcher.join()
    os._exit(FAILED)


def _enter(rank: int, rank_main: RankMain, nodes: int, url: str) -> None:
    if sys.platform == "linux":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
    # tqdm's own lock is a semaphore, which a killed rank would leave behind with a warning.
    tqdm.set_lock(threading.RLock())
    threading.Thread(target=_exit_with_launcher, daemon=True).start()
    for _, interface in socket.if_nameindex():
        if interface in ("lo", "lo0"):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)
            os.environ.setdefault("NCCL_SOCKET_IFNAME", interface)
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(torch.get_num_threads() // nodes, 1))
    code = exit_code_of(lambda: rank_main(rank, url), rank)
    # The launcher forwards signals that the whole process group got, and its copy may arrive only
    # now.
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_IGN)
    sys.exit(code)
