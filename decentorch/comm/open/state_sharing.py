"""Giving a view's state to those that lack it, with as short a pause as can be."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from decentorch.comm.open import handover, two_parts
from decentorch.comm.open.handover import Snapshot
from decentorch.comm.open.member_links import MemberLinks, ViewChangedError
from decentorch.comm.open.membership import Membership
from decentorch.comm.open.status import Handover, Member, View
from decentorch.comm.stats import Stats
from decentorch.errors import DecentorchError, PeerError
from decentorch.sockets.frames import MALFORMED, as_count

# A state that took no longer than this in the background is sent again, whole and exact.
_QUICK_SECONDS = 0.75


class Model(NamedTuple):
    """What a handover needs of the wrapper.

    Attributes:
        most_bytes: A bound on a peer's snapshot.
        is_large: Whether the others should train on while it travels.
        is_common: Whether the members share one model, which a joiner must match bit for bit.
        stats: Its `other_bytes` counts what is sent.
    """

    snapshot: Callable[[], Snapshot]
    most_bytes: int
    is_large: bool
    is_common: bool
    stats: Stats


class _Threads(list[threading.Thread]):
    def start(self, target: Callable[..., None], *arguments: object) -> None:
        thread = threading.Thread(target=target, args=arguments, daemon=True)
        self[:] = [*filter(threading.Thread.is_alive, self), thread]
        thread.start()

    def wait(self) -> None:
        """A thread that frees a tensor while Python shuts down aborts the process."""
        for thread in self:
            thread.join()


class StateSharing:
    """A large state goes in two parts: a rough one in the background, and an update in a pause.

    A rounded update leaves the joiner near the source. Where all must be equal, each member keeps
    its own snapshot of the same round and makes the same update, so that all move to that point.
    """

    def __init__(self, membership: Membership, model: Model) -> None:
        self._membership, self._model = membership, model
        # The snapshot of a handover, by that handover's name.
        self._older: dict[str, Snapshot] = {}
        self._received: Snapshot | None = None
        self._adjusted: Snapshot | None = None
        self.uploads = _Threads()

    @property
    def received_round(self) -> int | None:
        """That of a peer's state which the wrapper has not taken yet."""
        return None if self._received is None else self._received.header["round"]

    def take_received(self) -> Snapshot | None:
        received, self._received = self._received, None
        return received

    def take_adjusted(self) -> Snapshot | None:
        """This process's own state, moved to where a joiner has got."""
        adjusted, self._adjusted = self._adjusted, None
        # Its lr has gone on meanwhile, and stays as it is.
        return adjusted and Snapshot(adjusted.header | {"groups": None}, adjusted.tensors)

    def forget(self) -> None:
        self._received = self._adjusted = None
        self._older = {}

    def free_memory(self) -> None:
        if self._older and self._membership.status.handover is None:
            self._older = {}

    def download(self, links: MemberLinks, offer: Handover) -> None:
        self._older, source = {}, links.members[0]
        own, started = two_parts.rough(self._state()).tensors, time.monotonic()
        try:
            older = handover.receive(links, source, own, self._model.most_bytes)
        finally:
            links.cut()
        self._older = {offer.name: older}
        self._membership.note_download(offer, time.monotonic() - started > _QUICK_SECONDS)

    def receive(self, view: View, links: MemberLinks) -> None:
        """For a receiver, at the start of a view."""
        most_bytes, source = self._model.most_bytes, view.find(view.source)
        assert source is not None
        with self._counted(links):
            if view.prepared:
                update = handover.receive(links, source, None, most_bytes)
                with misfit_reported():
                    state = two_parts.updated(self._older.pop(view.prepared), update, view.is_slow)
            else:
                state = handover.broadcast(links, _sharing(view), self._state(), most_bytes)
        with misfit_reported():
            state.header["round"] = as_count(state.header["round"])
        self._received, self._adjusted, self._older = state, None, {}

    def give(self, view: View, links: MemberLinks) -> None:
        """For every member, once it has the view's state."""
        is_source = links.own.token == view.source
        try:
            with self._counted(links):
                if view.prepared:
                    self._update(view, links, is_source)
                elif view.receivers and is_source:
                    handover.broadcast(links, _sharing(view), self._state(), 0)
        except ViewChangedError:
            self._membership.end_view()  # Or its joiners would wait for a state in vain.
            raise
        offer = self._membership.status.handover
        if view.joiners and offer and (is_source or self._model.is_common):
            self._older = {view.name: (older := two_parts.rough(self._state()))}
            for joiner in view.joiners if is_source else ():
                self.uploads.start(self._upload, self._membership.links_for(offer, joiner), older)

    def _update(self, view: View, links: MemberLinks, is_source: bool) -> None:
        older, adjusts = (
            self._older.pop(view.prepared, None),
            self._model.is_common and view.is_slow,
        )
        if older is None and is_source:  # It has loaded another state since.
            links.fail()
        if older is not None and (is_source or adjusts):
            update = two_parts.update_for(older, self._state(), view.is_slow)
            if adjusts:
                self._adjusted = two_parts.updated(older, update, view.is_slow)
            del older
            if is_source:
                handover.send(links, _sharing(view)[1:], update, compare=False)

    def _state(self) -> Snapshot:
        return self._adjusted or self._received or self._model.snapshot()

    def _upload(self, links: MemberLinks, snapshot: Snapshot) -> None:
        with suppress(DecentorchError):  # The joiner reports it.
            with self._counted(links):
                handover.send(links, links.members[1:], snapshot)
            # The last pieces may have to be sent again, until the joiner asks for a view.
            links.wait_until(lambda: threading.Event().wait(0.05))

    @contextmanager
    def _counted(self, links: MemberLinks) -> Iterator[None]:
        before = links.bytes_sent
        try:
            yield
        finally:
            self._model.stats.other_bytes += links.bytes_sent - before


def _sharing(view: View) -> list[Member]:
    """The source, and then the receivers."""
    members = sorted(view.members, key=lambda member: member.token != view.source)
    return [each for each in members if each.token in (view.source, *view.receivers)]


@contextmanager
def misfit_reported() -> Iterator[None]:
    try:
        yield
    except (*MALFORMED, AttributeError, RuntimeError) as error:
        raise PeerError(f"A peer's state does not fit this optimizer: {error!r}.") from error
