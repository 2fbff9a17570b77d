"""A folder in a framework's checkpoint, with a file for each rank's own state."""

from typing import Any

import torch
from fsspec.core import url_to_fs

from decentorch.comm import Communicator
from decentorch.errors import UsageError

FORMAT = 1


def write(folder: str, state: dict[str, Any], world: Communicator) -> None:
    """Save each rank's state in `folder`. All ranks must call it, and it waits for all files."""
    with world.agreement("saving a checkpoint"):
        storage, path = url_to_fs(folder)
        storage.makedirs(path, exist_ok=True)
        with storage.open(f"{path}/rank{world.rank}.pt", "wb") as file:
            torch.save({"format": FORMAT, "ranks": world.size, "state": state}, file)


def read(folder: str, world: Communicator) -> dict[str, Any] | None:
    """Return this rank's state, or None if no rank has the folder. All ranks must call it."""
    storage, path = url_to_fs(folder)
    activity, name = "loading a checkpoint", f"rank{world.rank}.pt"
    found = world.gather_texts({"folder": "found"} if storage.isdir(path) else {}, activity)
    if not any(found):
        return None
    way_out = f"To go on from the mean model instead, which is not exact, remove {folder}."
    with world.agreement(activity):
        if not storage.exists(f"{path}/{name}"):
            raise UsageError(
                f"{folder} has no {name}. Resume on as many ranks as saved it, and if the hosts "
                f"do not share a disk, copy each rank's file to its host. {way_out}"
            )
        try:
            with storage.open(f"{path}/{name}", "rb") as file:
                saved = torch.load(file, map_location="cpu", weights_only=True)
            version, ranks, state = saved["format"], saved["ranks"], saved["state"]
        except Exception as error:
            raise UsageError(f"{folder}/{name} cannot be read: {error!r}. {way_out}") from error
        if version > FORMAT:
            raise UsageError(f"{folder} is from a later release. Upgrade decentorch.")
        if ranks != world.size:
            raise UsageError(
                f"{folder} was saved by {ranks} rank(s), and this run has {world.size}. "
                f"Resume on {ranks}. {way_out}"
            )
    return state
