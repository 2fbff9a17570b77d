"""Turning the errors that we expect into one line and an exit code."""

import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from decentorch.errors import DecentorchError, UsageError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def exit_code_of(command: Callable[[], int], rank: int | None = None) -> int:
    who = os.environ.get("RANK") if rank is None else rank

    def say(text: str) -> None:
        # One write, so that the lines of several ranks do not interleave.
        sys.stderr.write(f"decentorch{'' if who is None else f' (rank {who})'}: {text}\n")
        sys.stderr.flush()

    if isinstance(sys.stdout, io.TextIOWrapper):  # Samples and class names may be non-ASCII.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            return command()
    except DecentorchError as error:
        say(str(error))
        return BAD_INPUT if isinstance(error, UsageError) else FAILED
    except KeyboardInterrupt:
        return INTERRUPTED


@contextmanager
def closed_pipe_ignored() -> Iterator[None]:
    """Exit quietly if standard output's reader closes the pipe early, as `head` does."""
    try:
        try:
            yield
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes at exit.
        sys.exit(0)
