"""A view's links: a connection for each peer and purpose, so that a fault stays on its own link."""

import socket
import threading
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import NoReturn

from torch import Tensor

from decentorch.comm.open.link import Link, Message, Verb
from decentorch.comm.open.listener import Listener, ticket_for
from decentorch.comm.open.views import Member, View, ViewChangedError
from decentorch.errors import MismatchError


class Connections:
    """Opens a link when both ends first need it. `cut`, from any thread, ends all waits at once."""

    def __init__(self, view: View, own: Member, listener: Listener, timeout: float) -> None:
        """`timeout` is the seconds for one message."""
        self.view, self.own, self._listener, self._timeout = view, own, listener, timeout
        self._links: dict[tuple[str, Member], Link] = {}
        # Also those that have been closed, and are still busy.
        self._running: weakref.WeakSet[Link] = weakref.WeakSet()
        self._mismatch = ""
        self._changed = threading.Condition()
        self.is_cut = False
        listener.keep_only(view.name)

    def start(self, verb: Verb, purpose: str, peer: Member, buffer: Tensor) -> Message:
        """Begin to send or receive a contiguous tensor on the CPU."""
        message = Message.of(buffer)
        with self._changed:
            if self.is_cut:
                self.fail()
            if (link := self._links.get((purpose, peer))) is None:
                link = Link(partial(self._connect, purpose, peer), self._report)
                self._links[purpose, peer] = link
                self._running.add(link)
            link.post(verb, message)
        return message

    def finish(self, message: Message) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self.is_cut or message.data is None, self._timeout)
        if message.data is not None:
            self.fail()

    def move(self, verb: Verb, purpose: str, peers: Sequence[Member], buffer: Tensor) -> None:
        for message in [self.start(verb, purpose, peer, buffer) for peer in peers]:
            self.finish(message)

    def close_where(self, is_old: Callable[[str], bool]) -> None:
        with self._changed:
            for key in [key for key in self._links if is_old(key[0])]:
                self._links.pop(key).close()

    def cut(self) -> None:
        with self._changed:
            for link in list(self._running):
                link.cut()
            self.is_cut, self._links = True, {}
            self._changed.notify_all()

    def fail(self) -> NoReturn:
        self.cut()
        if mismatch := self._mismatch:
            self._mismatch = ""
            raise MismatchError(mismatch)
        raise ViewChangedError("The open network has changed.")

    def wait_for_threads(self) -> None:
        """After `cut`. A thread that frees a tensor while Python shuts down aborts the process."""
        for link in list(self._running):
            link.join()

    def _connect(self, purpose: str, peer: Member) -> socket.socket:
        name = "/".join([purpose, *sorted([self.own.token, peer.token])])
        ticket = ticket_for(self.view.name, name)
        if self.own < peer:
            return self._listener.call(peer.address, ticket, lambda: not self.is_cut)
        return self._listener.claim(ticket, lambda: not self.is_cut)

    def _report(self, error: Exception | None) -> None:
        with self._changed:
            if isinstance(error, MismatchError):
                self._mismatch = str(error)
            if error is not None:
                self.cut()
            self._changed.notify_all()


def tree_around(own: Member, members: Sequence[Member]) -> tuple[list[Member], list[Member]]:
    """The parent, if any, and the children in a binary tree whose root is the first member."""
    place = members.index(own)
    return [members[(place - 1) // 2]] * (place > 0), list(members[2 * place + 1 : 2 * place + 3])
