"""A view's gloo links: a process group of two for each, so that a fault stays on its own link."""

from __future__ import annotations

import threading
import time
import weakref
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor

from decentorch._torch import gloo_options
from decentorch.comm.open.datagrams import DatagramSocket
from decentorch.comm.open.views import Address, Member, View, ViewChangedError

_MAX_ADDRESS_BYTES = 4096
_ASK_EVERY = 0.05
# A thread may outlive its view, until gloo gives up on the peer.
_connecting: weakref.WeakSet[threading.Thread] = weakref.WeakSet()


class Connections:
    """Opens a link when both ends first need it. `cut`, from any thread, ends all waits at once."""

    def __init__(
        self,
        view: View,
        own: Member,
        datagrams: DatagramSocket,
        device: Any,
        timeouts: tuple[float, float],
    ) -> None:
        """`timeouts` are the seconds for making a connection, and for a message."""
        self.view, self.own, self._datagrams = view, own, datagrams
        self._connect_limit, self._limit = (timedelta(seconds=each) for each in timeouts)
        self._options = gloo_options(device, self._connect_limit)
        self._groups: dict[tuple[str, Member], Any] = {}
        self._addresses: dict[str, bytes] = {}
        self._changed = threading.Condition()
        self.is_cut = False

    def open(self, wanted: Iterable[tuple[str, Member]]) -> None:
        """Links are named by their purpose and their peer. They connect side by side."""
        if not (missing := {key for key in wanted if key not in self._groups}):
            return
        for key in missing:
            _connecting.add(thread := threading.Thread(target=self._connect, args=key, daemon=True))
            thread.start()
        with self._changed:
            limit = self._limit.total_seconds()
            self._changed.wait_for(lambda: self.is_cut or missing <= set(self._groups), limit)
        if not missing <= set(self._groups):
            self.fail()

    def start(self, verb: str, purpose: str, peer: Member, buffer: Tensor) -> dist.Work:
        """Begin to "send" or "recv" a contiguous tensor on the CPU."""
        self.open([(purpose, peer)])
        try:
            group = self._groups[purpose, peer]
            return getattr(group, verb)([buffer], int(peer > self.own), 0)
        except (RuntimeError, KeyError):
            self.fail()

    def finish(self, work: dist.Work) -> None:
        if self.is_cut:
            self.fail()
        try:
            work.wait(self._limit)
        except RuntimeError:
            self.fail()

    def move(self, verb: str, purpose: str, peers: Sequence[Member], buffer: Tensor) -> None:
        self.open((purpose, peer) for peer in peers)
        for work in [self.start(verb, purpose, peer, buffer) for peer in peers]:
            self.finish(work)

    def close_where(self, is_old: Callable[[str], bool]) -> None:
        with self._changed:
            self._groups = {key: group for key, group in self._groups.items() if not is_old(key[0])}
            self._addresses = {
                key: value
                for key, value in self._addresses.items()
                if not is_old(key.split("/")[0])
            }

    def cut(self) -> None:
        with self._changed:
            self.is_cut, groups, self._groups = True, self._groups, {}
            self._changed.notify_all()
        for (_, peer), group in groups.items():
            # gloo has no abort, but a wait that times out closes the link and fails all others.
            with suppress(RuntimeError):
                nothing = torch.empty(1, device="cpu")
                group.recv([nothing], int(peer > self.own), 1).wait(timedelta(milliseconds=1))

    def fail(self) -> NoReturn:
        self.cut()
        raise ViewChangedError("The open network has changed.")

    def wait_for_threads(self) -> None:
        """A thread that returns from gloo while Python shuts down would abort the process."""
        for thread in list(_connecting):
            thread.join(self._connect_limit.total_seconds())

    def handle(self, sender: Address, view_name: str, key: str, value: str | None) -> None:
        """Store one of gloo's addresses from a peer, or reply with it if `value` is None."""
        if view_name != self.view.name or all(m.address != sender for m in self.view.members):
            return
        with self._changed:
            if value is not None and len(value) <= 2 * _MAX_ADDRESS_BYTES:
                self._addresses.setdefault(key, bytes.fromhex(value))
                self._changed.notify_all()
            elif key in self._addresses:
                self._datagrams.send(sender, "link", [view_name, key, self._addresses[key].hex()])

    def publish(self, peer: Member, key: str, value: bytes) -> None:
        with self._changed:
            self._addresses[key] = value
        self._datagrams.send(peer.address, "link", [self.view.name, key, value.hex()])

    def fetch(self, peer: Member, key: str) -> bytes:
        with self._changed:
            ask_at = time.monotonic() + _ASK_EVERY
            while key not in self._addresses:
                if self.is_cut:
                    raise ViewChangedError("The open network has changed.")
                if time.monotonic() > ask_at:
                    self._datagrams.send(peer.address, "link", [self.view.name, key, None])
                    ask_at = time.monotonic() + _ASK_EVERY
                self._changed.wait(_ASK_EVERY)
            return self._addresses[key]

    def _connect(self, purpose: str, peer: Member) -> None:
        gloo: Any = dist.ProcessGroupGloo
        store = _PairStore(self, purpose, peer)
        try:
            group = gloo(store, int(self.own > peer), 2, self._options)
        except Exception:
            self.cut()
            return
        with self._changed:
            if not self.is_cut:
                self._groups[purpose, peer] = group
            self._changed.notify_all()


class _PairStore(dist.Store):
    """Where the two ends of a link swap their addresses, for the real store may be gone."""

    def __init__(self, connections: Connections, purpose: str, peer: Member) -> None:
        super().__init__()
        self._connections, self._peer = connections, peer
        self._prefix = "/".join([purpose, *sorted([connections.own.token, peer.token]), ""])

    def set(self, key: str, value: Any) -> None:
        self._connections.publish(self._peer, self._prefix + key, bytes(value))

    def get(self, key: str) -> bytes:
        return self._connections.fetch(self._peer, self._prefix + key)

    def wait(self, keys: list[str], timeout: object = None) -> None:
        for key in keys:
            self.get(key)


def tree_around(own: Member, members: Sequence[Member]) -> tuple[list[Member], list[Member]]:
    """The parent, if any, and the children in a binary tree whose root is the first member."""
    place = members.index(own)
    return [members[(place - 1) // 2]] * (place > 0), list(members[2 * place + 1 : 2 * place + 3])
