"""The folder of a run, and the files that it ends with."""

import itertools
import json
import os
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import nn

from decentorch.comm import Communicator
from decentorch.errors import UsageError

MODEL_FILE = "model.pt"
SUMMARY_FILE = "summary.json"


def check_unused(folder: Path) -> None:
    if (folder / MODEL_FILE).exists():
        raise UsageError(
            f"{folder / MODEL_FILE} exists already and would be overwritten. "
            "Choose another --out, or remove that folder."
        )


def open_folder(requested: Path | None, label: str, network: Communicator) -> Path:
    """--out, or else a folder that rank 0 names."""
    folder = requested
    with network.agreement("creating the run's folder"):
        if folder is None and (network.rank == 0 or network.is_open):
            folder = _folder_of_this_launcher(label)
    proposals = network.gather_texts({"folder": str(folder)}, "naming the run's folder")
    folder = folder or Path(proposals[0]["folder"])
    with network.agreement("opening the run's folder"):
        prepare(folder)
    return folder


def _folder_of_this_launcher(label: str) -> Path:
    """A new folder; but when torchrun restarts its workers, the one that they had."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return new_folder(label)
    marker = f".launcher-{os.getppid()}"
    if os.environ.get("TORCHELASTIC_RESTART_COUNT", "0") != "0":
        for path in sorted(Path("runs").glob(f"*/{marker}"), reverse=True):
            if not (path.parent / MODEL_FILE).exists():
                return path.parent
    folder = new_folder(label)
    (folder / marker).touch()
    return folder


def new_folder(label: str) -> Path:
    """Claim a fresh folder under runs/, even against a run that starts in the same second."""
    name = f"{time.strftime('%Y%m%d-%H%M%S')}-{label}"
    prepare(Path("runs"))
    for attempt in itertools.count(1):
        folder = Path("runs", name if attempt == 1 else f"{name}-{attempt}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        return folder
    raise AssertionError("unreachable")


def prepare(folder: Path) -> None:
    """Find out before training, not after, whether the results can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise UsageError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out."
        ) from error


def plain_state(model: nn.Module) -> dict[str, torch.Tensor]:
    """Copies on the CPU, because the parameters are views into one shared buffer."""
    state = model.state_dict()
    for name, tensor in state.items():
        state[name] = tensor.to("cpu", copy=True)
    return state


def save_model(model: nn.Module, folder: Path) -> None:
    save_atomically(plain_state(model), folder / MODEL_FILE)


def save_atomically(content: object, path: Path) -> None:
    """The file appears whole or not at all, even if the process or the host dies meanwhile."""
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    with partial.open("wb") as file:
        torch.save(content, file)
        file.flush()
        os.fsync(file.fileno())
    os.replace(partial, path)


def has_result_of_more(folder: Path, nodes: int) -> bool:
    """Parts of an open network that were cut off finish apart. The largest one's result stays."""
    with suppress(OSError, ValueError, LookupError):
        finished = json.loads((folder / SUMMARY_FILE).read_text("utf-8"))["nodes"]
        return (folder / MODEL_FILE).exists() and finished > nodes
    return False


def save_summary(summary: dict[str, Any], folder: Path) -> None:
    text = json.dumps(summary, indent=2, default=str)
    (folder / SUMMARY_FILE).write_text(text + "\n", encoding="utf-8")
