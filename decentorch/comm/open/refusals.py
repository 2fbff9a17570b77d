"""Comparing the setups of the processes that meet, and deciding which are turned away."""

import hashlib
import json
import logging
from collections import defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

from decentorch.errors import MismatchError
from decentorch.files.wording import printable
from decentorch.sockets import frames

# A live peer refuses every heartbeat, so a refusal older than this is from a process that is gone.
_VALID_SECONDS = 5.0


class Refusal(NamedTuple):
    setup: dict[str, str]
    is_training: bool
    rank: int
    received_at: float


class Refusals:
    """The refusals that this process has received from peers with a different setup.

    A heartbeat carries the `digest` of its sender's setup. A receiver whose digest differs replies
    with a refusal.
    """

    def __init__(self, setup: dict[str, str]) -> None:
        self._setup = {name: value[:300] for name, value in setup.items()}
        self.digest = hashlib.sha256(json.dumps(setup, sort_keys=True).encode()).hexdigest()[:16]
        self._received: dict[str, Refusal] = {}
        self._named: set[int] = set()

    def message(self, is_training: bool, rank: int) -> bytes:
        return frames.to_json([self._setup, is_training, rank])

    def take(self, token: str, content: Any, now: float) -> None:
        setup, is_training, rank = content
        theirs = {str(name): str(value) for name, value in dict(setup).items()}
        refusal = Refusal(theirs, bool(is_training), frames.as_count(rank), now)
        if len(recent := self._recent(now)) < 4 * frames.MAX_NODES:
            self._received = recent | {token: refusal}  # A new dict, as another thread reads it.

    def check(
        self,
        now: float,
        rank: int,
        alike: Collection[int],
        size: int,
        is_invited: bool,
        is_overdue: bool,
    ) -> None:
        """Raise a `MismatchError` if this process must leave because of its setup.

        `alike` holds the ranks that share this setup. The setup of a run that is under way always
        wins. With an invitation, so does the setup that most of the first `size` machines have. A
        process that `is_overdue` gives up on any refusal.
        """
        refusals = sorted(self._recent(now).values(), key=lambda r: (not r.is_training, r.rank))
        if not refusals:
            return
        decisive = refusals[0] if refusals[0].is_training or is_overdue else None
        if decisive is None and is_invited and len(refusals) + len(alike) >= size:
            decisive = _of_a_majority(refusals, alike)
        own, (theirs, _, other, _) = self._setup, decisive or refusals[0]
        name = next((key for key in own | theirs if own.get(key) != theirs.get(key)), "setup")
        ours, others = own.get(name, "not set"), theirs.get(name, "not set")
        if decisive is not None:
            place = "`decentorch serve`" if is_invited else "MASTER_PORT"
            cause = f"its {name} is {ours}, but the others' is {others}. Give it the same {name}"
            raise MismatchError(
                f"Rank {rank} was turned away: {printable(cause)}, or if it belongs to another "
                f"run, give that run its own {place}."
            )
        if is_invited and other not in self._named:
            self._named.add(other)
            news = f"Rank {other} cannot train with rank {rank}: its {name} is {others}, not {ours}"
            logging.getLogger("decentorch").warning("%s. Still waiting.", printable(news))

    def _recent(self, now: float) -> dict[str, Refusal]:
        received = self._received.items()
        return {token: each for token, each in received if now - each.received_at < _VALID_SECONDS}


def _of_a_majority(refusals: list[Refusal], own_ranks: Collection[int]) -> Refusal | None:
    """Return a refusal of the setup that outvotes `own_ranks`. In a tie, the lowest rank wins."""
    groups = defaultdict(list)
    for each in refusals:
        groups[json.dumps(each.setup, sort_keys=True)].append(each)
    largest = max(groups.values(), key=lambda group: (len(group), -group[0].rank))
    is_outvoted = (len(largest), -largest[0].rank) > (len(own_ranks), -min(own_ranks))
    return largest[0] if is_outvoted else None
