"""Detect whether the process is exiting with a failure, which Python hides from exit handlers."""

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
    """An object attached to a `SystemExit`, which records the exit code if nothing catches it."""

    def __init__(self, code: object) -> None:
        self._code = code

    def __del__(self) -> None:
        if (frame := inspect.currentframe()) and frame.f_back is None:  # The script has ended.
            _ending.append(SystemExit(self._code))


def watch() -> None:
    """Patch `sys.exit` and `exit` to record the code with which they end the script."""
    for module in sys, builtins:
        if (call := getattr(module, "exit", None)) and not hasattr(call, "__wrapped__"):
            vars(module)["exit"] = _noting(call)


def is_failure(error: BaseException | None) -> bool:
    return bool(error.code) if isinstance(error, SystemExit) else error is not None


def error_at_exit() -> BaseException | None:
    """Return the exception that is ending this process, if any.

    A multiprocessing child runs its exit handlers while the exception propagates. A script runs
    them after the traceback is printed, when the exception is in `sys.last_value`.
    """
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


if "RANK" in os.environ:  # Patch now: `sys.exit(main())` looks up `exit` before `main` runs.
    watch()
