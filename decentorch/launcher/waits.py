"""Timing the script's own collectives, and naming the line if they take most of the time."""

import inspect
import logging
import os
import sysconfig
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_log = logging.getLogger("decentorch")
# It warns if, over this many seconds and calls, more than this share of the time is spent waiting.
_SECONDS, _CALLS, _SHARE = 5.0, 8, 0.5
# One call with more bytes than this is named before it starts. That is 7 s at 10 Mbit/s.
_LARGE_BYTES, _SLOW_BYTES_PER_SECOND = 2**23, 1.25e6
_OURS = (
    os.path.dirname(torch.__file__) + os.sep,
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
)
_LIBRARIES = (*(sysconfig.get_path(name) for name in ("purelib", "stdlib")), "<")


class Waits:
    """Times the script's collectives, and on a machine's first rank warns of slow or large ones.

    Attributes:
        since: When the present wait began, or None. Other threads read it.
    """

    def __init__(self, warns: bool) -> None:
        self._warns, self._is_own_call = warns, False
        self.since: float | None = None
        self._started_at: float | None = None
        self._seconds, self._calls, self._named = Counter[str](), 0, set[str]()

    def note_step(self) -> None:
        """Waits count only from the first step on, and are judged between steps."""
        now = time.monotonic()
        if self._started_at is not None and now - self._started_at < _SECONDS:
            return
        if self._started_at is not None and self._calls >= _CALLS:
            ((place, _),) = self._seconds.most_common(1)
            if (share := self._seconds.total() / (now - self._started_at)) > _SHARE:
                self._warn_once(
                    place,
                    f"this machine waits {share:.0%} of its time in the script's own collectives, "
                    f"mostly at {place}. Each takes a round trip, and waits for the slowest "
                    "machine. Call it less often, such as only when you log.",
                )
        self._started_at, self._seconds, self._calls = now, Counter(), 0

    def note_call(self, nbytes: int) -> None:
        """Warn if `nbytes`, which one call moves in its busier direction, are too many."""
        if nbytes > _LARGE_BYTES and self._warns and not self._is_own_call:
            self._warn_once(
                place := _calling_line(),
                f"the collective at {place} moves {nbytes / 1e6:,.0f} MB between the machines, "
                f"which takes about {nbytes / _SLOW_BYTES_PER_SECOND:,.0f} s at 10 Mbit/s. If "
                "it is called in every step, every step takes that long.",
            )

    @contextmanager
    def waiting(self) -> Iterator[None]:
        self.since = started = time.monotonic()
        try:
            yield
        finally:
            self.since = None
        if self._warns and self._started_at is not None and not self._is_own_call:
            self._seconds[_calling_line()] += time.monotonic() - started  # type: ignore[assignment]
            self._calls += 1

    @contextmanager
    def own_calls(self) -> Iterator[None]:
        """Collectives inside are decentorch's, and not the script's."""
        before, self._is_own_call = self._is_own_call, True
        try:
            yield
        finally:
            self._is_own_call = before

    def _warn_once(self, place: str, text: str) -> None:
        if place not in self._named:
            self._named.add(place)
            _log.warning("decentorch run: %s", text)


def _calling_line() -> str:
    """Return the line that has called torch. If that is a library's, add the script's own line."""
    frame, places = inspect.currentframe(), list[str]()
    while frame := frame and frame.f_back:
        path = frame.f_code.co_filename
        if path.startswith(_OURS) or path.endswith("contextlib.py"):
            continue
        if not path.startswith(_LIBRARIES):
            return ", called from ".join([*places, f"{path}:{frame.f_lineno}"])
        places = places or [f"{path}:{frame.f_lineno}"]
    return places[0] if places else "an unknown line"
