"""Whether this process is ending in failure, which Python does not tell its exit handlers."""

import builtins
import inspect
import os
import sys
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any

_ending: list[SystemExit] = []


class _Witness:
    """Lives as long as a `SystemExit`, and so learns whether anything has caught that."""

    def __init__(self, code: object) -> None:
        self._code = code

    def __del__(self) -> None:
        if (frame := inspect.currentframe()) and frame.f_back is None:  # No script is running.
            _ending.append(SystemExit(self._code))


def watch() -> None:
    """From now on, note the code with which `sys.exit` or `exit` ends the script."""
    for module in sys, builtins:
        if (call := getattr(module, "exit", None)) and not hasattr(call, "__wrapped__"):
            vars(module)["exit"] = _noting(call)


def is_failure(error: BaseException | None) -> bool:
    return bool(error.code) if isinstance(error, SystemExit) else error is not None


def error_at_exit() -> BaseException | None:
    """A child of multiprocessing exits while its error passes; a script, once it is printed."""
    return sys.exception() or getattr(sys, "last_value", None) or next(iter(_ending), None)


def _noting(call: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(call)
    def noted(*args: Any, **options: Any) -> None:
        try:
            call(*args, **options)
        except SystemExit as request:
            if threading.current_thread() is threading.main_thread():
                vars(request)["_witness"] = _Witness(request.code)
            raise

    return noted


if "RANK" in os.environ:  # `sys.exit(main())` picks its function before anything is wrapped.
    watch()
