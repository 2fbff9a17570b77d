"""Caching a method's results for one object."""

import weakref
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

_Result = TypeVar("_Result")


def cached(method: Callable[..., _Result], size: int) -> Callable[..., _Result]:
    """`lru_cache` alone would make a cycle, and keep the object's buffers until a collection."""
    weak: Any = weakref.WeakMethod(method)
    return lru_cache(size)(lambda *arguments: weak()(*arguments))
