"""A run's checkpoints: a folder for each saved step, with a file for each process."""

import pickle
import re
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch

from decentorch.comm import Communicator
from decentorch.errors import DecentorchError, UsageError
from decentorch.training.saving.outputs import save_atomically

FOLDER = "checkpoints"
FORMAT = 1
_KIND = "decentorch trainer checkpoint"
_WHOLE = "step", "flags", "data", "model", "optimizer", "schedule", "random", "progress"
_MEAN = "step", "steps", "flags", "data", "mean_model"
# The launch's number orders the folders, and its random tag keeps two launches' files apart.
_NAME = re.compile(r"launch(\d+)-[0-9a-f]+-step(\d+)-(\w+)")
_UNTOUCHED = "Nothing has been changed."
_SAME_DATA = (
    "Give it the same data (if you removed a damaged image, an empty file of its name will do)"
)


class Found(NamedTuple):
    """A checkpoint to resume from.

    If it `is_whole`, each rank has its full state in `content`. Otherwise only the mean model is
    used, and only rank 0 has read it, except on an open network.
    """

    folder: Path
    content: dict[str, Any]
    is_whole: bool

    @contextmanager
    def damage_reported(self) -> Iterator[None]:
        """Report errors raised while loading `content` as a damaged checkpoint."""
        try:
            yield
        except DecentorchError:
            raise
        except (
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
            ArithmeticError,
            RuntimeError,
        ) as error:
            cause = " ".join(repr(error).split())[:200]
            raise UsageError(
                f"{self.folder} is damaged ({cause}). {_advice(self.folder)}"
            ) from error


class Checkpoints:
    """Saves and finds checkpoints. All ranks make the same calls, and need no shared disk."""

    def __init__(self, run_folder: Path, network: Communicator, identity: dict[str, Any]) -> None:
        """All-gather the checkpoint names. A checkpoint must match `identity`: flags and data."""
        self._folder, self._network, self._identity = run_folder / FOLDER, network, identity
        # On an open network there is one file, and whoever leads at the time writes it.
        self._is_open = network.is_open
        self._file = f"rank{0 if self._is_open else network.rank}.pt"
        kind = "open" if self._is_open else "simulated" if network.stacked else "ranks"
        self._shape = f"{network.size}{kind}"
        self._previous = ""
        own = {"names": " ".join(self._own_names()[:64]), "tag": secrets.token_hex(3)}
        everyone = network.gather_texts(own, "looking for checkpoints")
        self._held = [each["names"].split() for each in everyone]
        launch = max((_order(name)[0] for names in self._held for name in names), default=0) + 1
        self._launch = f"launch{launch}-{everyone[0]['tag']}"

    def newest(self) -> Found | None:
        """Return the newest checkpoint that all ranks completed, or else the newest mean model."""
        with self._network.agreement("reading the checkpoint"):
            self._refuse_strangers()
            usable = [
                name
                for name in self._held[0]
                if not name.endswith(f"-{self._shape}") or all(name in each for each in self._held)
            ]
            if not self._held[0]:
                if any(len(names) > 1 for names in self._held):
                    raise UsageError(
                        f"Other ranks have checkpoints in {self._folder}, but rank 0 has none. "
                        f"Restore its files, or choose another --out. {_UNTOUCHED}"
                    )
                return None
            self._previous = name = (usable or self._held[0])[0]
            is_whole = bool(usable) and name.endswith(f"-{self._shape}") and not self._is_open
            folder = self._folder / name
            reads = is_whole or self._is_open or self._network.rank == 0
            content = self._read(folder / self._file, is_whole) if reads else {}
            return Found(folder, content, is_whole)

    def save(self, step: int, content: dict[str, Any]) -> Path:
        """Write this step, and once all ranks have, remove all but it and the one before."""
        if self._is_open:  # The leader can change, so take the launch number from the disk.
            number = max((_order(each)[0] for each in self._own_names()), default=1)
            self._launch = f"launch{number}-{self._launch.partition('-')[2]}"
        name = f"{self._launch}-step{step}-{self._shape}"
        header = {"kind": _KIND, "format": FORMAT, "step": step, **self._identity}
        with nullcontext() if self._is_open else self._network.agreement("saving a checkpoint"):
            try:
                save_atomically(header | content, self._folder / name / self._file)
            except DecentorchError:
                with suppress(OSError):  # Unless other ranks' files are in it.
                    (self._folder / name).rmdir()
                raise
        for each in list(self._folder.iterdir()):
            is_older = _NAME.fullmatch(each.name) and _order(each.name) < _order(name)
            if is_older and each.name != self._previous:
                shutil.rmtree(each, ignore_errors=True)  # Other ranks may be removing it too.
        self._previous = name
        return self._folder / name

    def _own_names(self) -> list[str]:
        names = (path.parent.name for path in self._folder.glob(f"*/{self._file}"))
        return sorted(filter(_NAME.fullmatch, names), key=_order, reverse=True)

    def _refuse_strangers(self) -> None:
        for each in self._folder.glob("*"):
            if not (_NAME.fullmatch(each.name) or each.name.startswith(".")):
                raise UsageError(
                    f"{each} is not one of this trainer's checkpoints. Move it away, or choose "
                    f"another --out. {_UNTOUCHED}"
                )

    def _read(self, path: Path, whole: bool) -> dict[str, Any]:
        advice = _advice(path.parent)
        try:
            with zipfile.ZipFile(path) as archive:  # torch.load would not notice a changed byte.
                if (member := archive.testzip()) is not None:
                    raise zipfile.BadZipFile(f"wrong checksum in {member}")
            content = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            content = None
        except Exception as error:
            raise UsageError(f"{path} is damaged ({error}). {advice}") from error
        if not isinstance(content, dict) or content.get("kind") != _KIND:
            raise UsageError(f"{path} is not a checkpoint of this trainer. {advice}")
        if content.get("format") != FORMAT:
            raise UsageError(
                f"{path} has format {content.get('format')}, and this release reads up to "
                f"{FORMAT}. Upgrade decentorch. {_UNTOUCHED}"
            )
        if missing := [field for field in (_WHOLE if whole else _MEAN) if field not in content]:
            raise UsageError(f"{path} is damaged (it lacks {missing[0]!r}). {advice}")
        if not isinstance(content["flags"], dict):
            raise UsageError(f"{path} is damaged (its flags cannot be read). {advice}")
        # A flag that came with a later release is missing from the saved ones.
        saved = content["flags"] | {"the data": content["data"]}
        now = self._identity["flags"] | {"the data": self._identity["data"]}
        for name, value in saved.items():
            if now.get(name) != value:
                fix = _SAME_DATA if name == "the data" else "Repeat that run's command"
                raise UsageError(
                    f"{path} is from another run: it has {name} {value}, and this one has "
                    f"{now.get(name)}. {fix}, or choose another --out. {_UNTOUCHED}"
                )
        return content


def _advice(folder: Path) -> str:
    return f"Remove {folder} to go on from the checkpoint before it. {_UNTOUCHED}"


def _order(name: str) -> tuple[int, int]:
    parts = _NAME.fullmatch(name)
    assert parts is not None
    return int(parts[1]), int(parts[2])
