"""Sums over the machines with which a run starts, such as that of their batch sizes.

`serve` computes each sum once, and a machine that joins later gets the same result.
"""

import math
from collections.abc import Collection
from itertools import zip_longest
from typing import Any, NamedTuple

from decentorch.sockets.frames import as_number

# The most numbers in one request, so that the answer fits into a frame.
MOST_NUMBERS = 2**12
_MOST_TOPICS = 64
CHECKPOINTS = "checkpoints"


class Total(NamedTuple):
    """The sum and the maximum of each number over the machines."""

    sums: list[float]
    maxima: list[float]

    @classmethod
    def parse(cls, fields: Any) -> "Total":
        return cls(*map(_numbers, fields))


class Totals:
    """Computes the totals on the server. A topic is dropped once all nodes that asked are gone."""

    def __init__(self, size: int) -> None:
        self._size = size
        # By topic and token: the node's layout, and its numbers.
        self._parts: dict[str, dict[str, tuple[str, list[float]]]] = {}
        self._results: dict[tuple[str, str], Total] = {}

    def answer(self, token: str, request: Any) -> tuple[str, Total] | None:
        """Return the request's topic and total, once as many nodes have asked as a run starts with.

        Only numbers of the same layout are added. A node that has a total already sends it
        along, which is how a restarted server learns it.
        """
        topic, layout, numbers, known = request
        key = (topic := str(topic)[:64]), (layout := str(layout)[:64])
        if topic not in self._parts and len(self._parts) >= _MOST_TOPICS:
            raise OverflowError("too many topics")
        own, parts = (layout, _numbers(numbers)), self._parts.setdefault(topic, {})
        if parts.setdefault(token, own)[0] != layout:
            raise ValueError("another layout than before")
        if known is not None:
            self._results.setdefault(key, Total.parse(known))
        elif key not in self._results and (
            len(parts) >= self._size or any(each == topic for each, _ in self._results)
        ):
            alike = (numbers for its, numbers in parts.values() if its == layout)
            columns = list(zip_longest(*alike, fillvalue=0.0))
            self._results[key] = Total([*map(math.fsum, columns)], [*map(max, columns)])
        return (topic, self._results[key]) if key in self._results else None

    def keep_only(self, tokens: Collection[str], has_begun: bool = True) -> None:
        """Forget the numbers of all other nodes.

        Until the run has begun, the checkpoints are counted again, since a machine that has been
        refused may come back with another.
        """
        for topic, parts in list(self._parts.items()):
            if topic.startswith(CHECKPOINTS) and not (has_begun or parts.keys() <= set(tokens)):
                self._results = {k: each for k, each in self._results.items() if k[0] != topic}
            self._parts[topic] = {token: each for token, each in parts.items() if token in tokens}
            if not self._parts[topic]:
                del self._parts[topic]
        wanted = {(t, layout) for t, parts in self._parts.items() for layout, _ in parts.values()}
        self._results = {key: each for key, each in self._results.items() if key in wanted}


def _numbers(fields: Any) -> list[float]:
    if len(fields) > MOST_NUMBERS:
        raise OverflowError("too many numbers")
    return [*map(as_number, fields)]
