"""A process's place in the run of an invitation, which all its calls of `dt.auto` share."""

import gc
import itertools
import os
from weakref import WeakKeyDictionary

from decentorch.comm.open.rendezvous import Invited
from decentorch.errors import UsageError
from decentorch.sockets.frames import MAX_CHANNELS
from decentorch.sockets.invitation import Invitation


class Place:
    """A rank and a connection to `serve`, shared by wrappers that each use their own channel.

    The n-th wrapper of one machine trains with the n-th wrapper of each other machine.
    """

    def __init__(self, rendezvous: Invited) -> None:
        self.rendezvous = rendezvous
        # Each wrapper's ticket, in order of creation, and its channel once that is assigned.
        self._channels: dict[int, int | None] = {}
        self._tickets = itertools.count()

    def enter(self) -> int:
        """Register a wrapper, and return its ticket for `channel` and `leave`."""
        self._channels[ticket := next(self._tickets)] = None
        return ticket

    def channel(self, ticket: int) -> int:
        """Return the ticket's channel number.

        Channels are assigned at the first step, so that wrappers discarded by then take none.
        """
        if self._channels[ticket] is None and len(self._channels) > 1:
            gc.collect()
        for each in [each for each, channel in self._channels.items() if channel is None]:
            taken = set(self._channels.values())
            self._channels[each] = next(n for n in itertools.count() if n not in taken)
        channel = self._channels[ticket]
        if channel is None or channel >= MAX_CHANNELS:
            raise UsageError(f"A process can train at most {MAX_CHANNELS} optimizers at a time.")
        return channel

    def leave(self, ticket: int) -> None:
        del self._channels[ticket]
        if not self._channels:
            del _open[self]
            self.rendezvous.close()


# Each open place, with its invitation and process ID. A forked child must not reuse its parent's.
_open: WeakKeyDictionary[Place, tuple[Invitation, int]] = WeakKeyDictionary()


def shared_place(invitation: Invitation, peer_timeout: float, timeout: float) -> Place:
    """Return this process's place for the invitation, and open one if there is none."""
    key = invitation, os.getpid()
    if (place := next((each for each, its in _open.items() if its == key), None)) is None:
        _open[place := Place(Invited(invitation, peer_timeout, timeout))] = key
    return place
