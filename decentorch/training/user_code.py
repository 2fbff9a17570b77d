"""The function that `--model` or `--dataset` names, as FILE.py:FUNCTION or module:function."""

import hashlib
import importlib
import importlib.util
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from decentorch.errors import UsageError

_SOURCE = "__decentorch_source__"
_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib")), str(Path(__file__).parents[1]), "<")


class UserFunction:
    """A user's function. Constructing this imports its module.

    The file's folder is added to `sys.path`, or for a module name the current folder; `folder`
    overrides either. If `copy` is given, its source is run instead, under the original `__file__`.

    Attributes:
        file: The module's file, if it was named as one.
        source: What that file held when it was imported.
    """

    def __init__(
        self, flag: str, spec: str, folder: Path | None = None, copy: Path | None = None
    ) -> None:
        place, _, self.name = spec.rpartition(":")
        self.title, self.source = f"{flag} {spec}", b""
        if not place or not self.name.isidentifier():
            raise UsageError(
                f"{self.title} must name a function too, as in net.py:build or package.net:build."
            )
        self.file = Path(place).expanduser().resolve() if place.endswith(".py") else None
        self.folder = folder or (self.file.parent if self.file else Path.cwd())
        if self.file:
            try:
                self.source = (copy or self.file).read_bytes()
            except OSError as error:
                raise UsageError(f"{self.title}: cannot read {place}: {error.strerror}.") from error
        if str(self.folder) not in sys.path:
            sys.path.insert(0, str(self.folder))
        importlib.invalidate_caches()
        with failure_reported(f"{self.title}: importing {place}"):
            module = self._import(self.file, copy) if self.file else importlib.import_module(place)
        self._function: Any = getattr(module, self.name, None)
        if not callable(self._function):
            own = [
                name
                for name, each in vars(module).items()
                if callable(each) and getattr(each, "__module__", None) == module.__name__
            ]
            raise UsageError(
                f"{self.title}: {place} has no function {self.name!r}."
                + (f" It has {', '.join(own[:8])}." if own else "")
            )

    def __call__(self) -> Any:
        with failure_reported(f"{self.title}: calling {self.name}() without arguments"):
            return self._function()

    def _import(self, file: Path, copy: Path | None) -> ModuleType:
        """Import the file, under its own name if that is free, so sibling files share it."""
        name = file.stem
        # A notebook that has edited the file since it was imported must get the new code.
        was_edited = getattr(sys.modules.get(name), _SOURCE, self.source) != self.source
        if copy or was_edited or not _is_module_at(name, file):
            name = f"_user_{hashlib.sha256(bytes(file) + self.source).hexdigest()[:16]}"
        if name not in sys.modules:
            spec = importlib.util.spec_from_file_location(name, file)
            assert spec is not None
            module = sys.modules[name] = importlib.util.module_from_spec(spec)
            setattr(module, _SOURCE, self.source)
            try:
                exec(compile(self.source, copy or file, "exec"), vars(module))
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]


def _is_module_at(name: str, file: Path) -> bool:
    spec = importlib.util.find_spec(name) if name.isidentifier() and name != "__main__" else None
    return spec is not None and spec.origin == str(file)


@contextmanager
def failure_reported(activity: str, advice: str = "") -> Iterator[None]:
    """Turn an error in the user's code into a one-line UsageError with its file and line."""
    try:
        yield
    except SystemExit as error:
        raise UsageError(
            f"{activity} ended the program. Put a script's own work, such as parsing flags, under "
            '`if __name__ == "__main__":`.'
        ) from error
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
        own = [frame for frame in own if "site-packages" not in frame.filename]
        place = f" in {Path(own[-1].filename).name}, line {own[-1].lineno}" if own else ""
        cause = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(".")
        raise UsageError(f"{activity} failed{place}, with {cause}. {advice}".rstrip()) from error
