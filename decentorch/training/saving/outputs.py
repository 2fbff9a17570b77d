"""Creating and locking a run's folder, and writing its result files."""

import errno
import itertools
import json
import logging
import os
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import torch
from torch import nn
from tqdm import tqdm

from decentorch.comm import Communicator
from decentorch.comm.open import OpenNetwork
from decentorch.errors import DecentorchError, UsageError

MODEL_FILE = "model.pt"
SUMMARY_FILE = "summary.json"
SOURCE_FILE = "model_source.py"
_NO_SPACE = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_FREE_SPACE = "Free some disk space and run the command again; the earlier checkpoints are intact."
_LOCK_FILE = ".lock"


def writes_results(network: Communicator) -> bool:
    """Return whether this rank writes the model and the checkpoints.

    Usually only the leader does. Invited machines share no disk, so each one's first rank does.
    """
    is_invited = isinstance(network, OpenNetwork) and network.is_invited
    return network.is_first_in_node if is_invited else network.leads


def check_unused(folder: Path) -> None:
    if (folder / MODEL_FILE).exists():
        raise UsageError(
            f"{folder / MODEL_FILE} exists already and would be overwritten. "
            "Choose another --out, or remove that folder."
        )


def open_folder(requested: Path | None, label: str, network: Communicator) -> Path:
    """Create and return the --out folder, or one that rank 0 names. All ranks must call it."""
    folder = requested
    with network.agreement("creating the run's folder"):
        if folder is None and (network.rank == 0 or network.is_open):
            folder = _folder_of_this_launcher(label)
    proposals = network.gather_texts({"folder": str(folder)}, "naming the run's folder")
    folder = folder or Path(proposals[0]["folder"])
    with network.agreement("opening the run's folder"):
        prepare(folder)
    return folder


@contextmanager
def claimed(folder: Path, network: Communicator) -> Iterator[None]:
    """Lock the folder against other runs, until this run's last process leaves or dies."""
    run_id = network.identify_run()
    with ExitStack() as held:
        with network.agreement("claiming the run's folder"), full_disk_reported(folder):
            file = held.enter_context((folder / _LOCK_FILE).open("a+b"))
            if not _lock(file, run_id):
                raise UsageError(
                    f"Another run is writing to {folder}. Choose another --out, or stop that run."
                )
            # Another run may have finished here while this one was loading its data.
            if not network.is_open:
                check_unused(folder)
        yield


def _lock(file: BinaryIO, run_id: str) -> bool:
    """Take a shared lock on this run's byte of the file. Return False if another run has one."""
    if sys.platform == "win32":
        return True
    import fcntl

    own = 2 + int(run_id, 16) % 2**30
    try:
        fcntl.lockf(file, fcntl.LOCK_EX, 1, 0)  # Byte 0 is a mutex around the check.
        for length, start in (own - 1, 1), (0, own + 1):
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, length, start)
            fcntl.lockf(file, fcntl.LOCK_UN, length, start)
        fcntl.lockf(file, fcntl.LOCK_SH, 1, own)
    except OSError as error:  # Any other error means that this file system has no locks.
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    finally:
        with suppress(OSError):
            fcntl.lockf(file, fcntl.LOCK_UN, 1, 0)
    return True


def _folder_of_this_launcher(label: str) -> Path:
    """Return a new folder, or the previous one if torchrun has restarted its workers."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return new_folder(label)
    marker = f".launcher-{os.getppid()}"
    if os.environ.get("TORCHELASTIC_RESTART_COUNT", "0") != "0":
        for path in sorted(Path("runs").glob(f"*/{marker}"), reverse=True):
            if not (path.parent / MODEL_FILE).exists():
                return path.parent
    folder = new_folder(label)
    with full_disk_reported(folder):
        (folder / marker).touch()
    return folder


def new_folder(label: str) -> Path:
    """Claim a fresh folder under runs/, even against a run that starts in the same second."""
    name = f"{time.strftime('%Y%m%d-%H%M%S')}-{label}"
    prepare(Path("runs"))
    for attempt in itertools.count(1):
        folder = Path("runs", name if attempt == 1 else f"{name}-{attempt}")
        try:
            with full_disk_reported(folder):
                folder.mkdir()
        except FileExistsError:
            continue
        return folder
    raise AssertionError("unreachable")


def prepare(folder: Path) -> None:
    """Create the folder and check that it is writable, so that a run fails before it trains."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise UsageError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out."
        ) from error


def plain_state(model: nn.Module) -> dict[str, torch.Tensor]:
    """Return the state dict as CPU copies, because the parameters are views into one buffer."""
    state = model.state_dict()
    for name, tensor in state.items():
        state[name] = tensor.to("cpu", copy=True)
    return state


def save_model(model: nn.Module, folder: Path) -> None:
    save_atomically(plain_state(model), folder / MODEL_FILE)


def save_source(source: bytes, folder: Path) -> None:
    with _written_whole(folder / SOURCE_FILE) as file:
        file.write(source)


def save_atomically(content: object, path: Path) -> None:
    with _written_whole(path) as file:
        torch.save(content, file)


@contextmanager
def _written_whole(path: Path) -> Iterator[BinaryIO]:
    """Open a file for an atomic write: it is complete or absent, even if the host crashes."""
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except (OSError, RuntimeError) as error:
        # torch's writer hides the system's error behind one of its own.
        cause = next((e for e in (error, error.__context__) if isinstance(e, OSError)), None)
        reason = cause.strerror if cause else error
        advice = f" {_FREE_SPACE}" if cause and cause.errno in _NO_SPACE else ""
        raise DecentorchError(f"Cannot write {path}: {reason}.{advice}") from error
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def full_disk_reported(folder: Path) -> Iterator[None]:
    """Turn a full-disk OSError into one DecentorchError.

    It also silences that error in TensorBoard's writer thread, because the next call raises it
    again.
    """

    def is_full(error: BaseException | None) -> bool:
        return isinstance(error, OSError) and error.errno in _NO_SPACE

    hook = threading.excepthook
    threading.excepthook = lambda failure: None if is_full(failure.exc_value) else hook(failure)
    try:
        yield
    except OSError as error:
        if not is_full(error):
            raise
        raise DecentorchError(
            f"Cannot write to {folder}: {error.strerror}. {_FREE_SPACE}"
        ) from error
    finally:
        threading.excepthook = hook


def has_result_of_more(folder: Path, nodes: int) -> bool:
    """Return whether the folder already has the result of more than `nodes` nodes.

    The parts of a partitioned open network finish separately, and the largest one's result is kept.
    """
    with suppress(OSError, ValueError, LookupError):
        finished = json.loads((folder / SUMMARY_FILE).read_text("utf-8"))["nodes"]
        return (folder / MODEL_FILE).exists() and finished > nodes
    return False


def save_summary(summary: dict[str, Any], folder: Path) -> None:
    text = json.dumps(summary, indent=2, default=str)
    with _written_whole(folder / SUMMARY_FILE) as file:
        file.write(f"{text}\n".encode())


class _AboveTheBar(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(self.format(record), sys.stderr)


@contextmanager
def messages_above_the_bar() -> Iterator[None]:
    """Print log messages above the progress bar.

    tqdm's `logging_redirect_tqdm` skips a logger that has no handler, such as ours.
    """
    logger, handler = logging.getLogger("decentorch"), _AboveTheBar()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
