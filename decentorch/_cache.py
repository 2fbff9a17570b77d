"""Caching a method's results for one object."""

import weakref
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

_Result = TypeVar("_Result")


def cached(method: Callable[..., _Result], size: int) -> Callable[..., _Result]:
    """Return an LRU-cached version of a bound method that refers to its object weakly.

    A plain `lru_cache` would make a reference cycle, which keeps the object's buffers alive until
    the next garbage collection.
    """
    weak: Any = weakref.WeakMethod(method)
    return lru_cache(size)(lambda *arguments: weak()(*arguments))
