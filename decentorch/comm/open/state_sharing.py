"""Sending a view's state to the members that lack it, with the shortest pause in training."""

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

# If the background transfer took at most this long, the state is sent again in full. A higher
# value gives more joiners an exact state, but pauses training for longer.
_QUICK_SECONDS = 0.75


class Model(NamedTuple):
    """The wrapper's state, and what a handover needs to know about it.

    Attributes:
        most_bytes: The largest snapshot to accept from a peer.
        is_large: Whether the others should keep training while the state is sent.
        is_common: Whether the members share one model, which a joiner must match bit for bit.
        stats: The counters to whose `other_bytes` the sent bytes are added.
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
        """Join all threads. One that frees a tensor during interpreter shutdown would abort."""
        for thread in self:
            thread.join()


class StateSharing:
    """The sender and receiver of state snapshots, at the start of a view and in the background.

    A large state is sent in two parts: a bfloat16 snapshot in the background, and an update while
    training pauses. A quantized update leaves the joiner only close to the source. If all members
    must be equal, each keeps its own snapshot of the same step and applies the same quantized
    update, so that all end up with the joiner's parameters.
    """

    def __init__(self, membership: Membership, model: Model) -> None:
        self._membership, self._model = membership, model
        # The first part of a two-part transfer, keyed by its handover's name.
        self._older: dict[str, Snapshot] = {}
        self._received: Snapshot | None = None
        self._adjusted: Snapshot | None = None
        self.uploads = _Threads()

    @property
    def received_step(self) -> int | None:
        """The step count of the received state, if the wrapper has not taken that state yet."""
        return None if self._received is None else self._received.header["step"]

    def take_received(self) -> Snapshot | None:
        received, self._received = self._received, None
        return received

    def take_adjusted(self) -> Snapshot | None:
        """Return and clear this process's own state as adjusted to match a joiner's, if any."""
        adjusted, self._adjusted = self._adjusted, None
        # Leave out the parameter groups, because the learning rate has advanced since.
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
        """Receive the source's state. The view's receivers call it when the view starts."""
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
            state.header["step"] = as_count(state.header["step"])
        self._received, self._adjusted, self._older = state, None, {}

    def give(self, view: View, links: MemberLinks) -> None:
        """Do this member's part in sending the state. Each calls it once it has that state."""
        is_source = links.own.token == view.source
        try:
            with self._counted(links):
                if view.prepared:
                    self._update(view, links, is_source)
                elif view.receivers and is_source:
                    handover.broadcast(links, _sharing(view), self._state(), 0)
        except ViewChangedError:
            self._membership.end_view()  # Otherwise the joiners would keep waiting for the state.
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
        if older is None and is_source:  # The source has loaded another state since the snapshot.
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
        with suppress(DecentorchError):  # The joiner reports the failure.
            with self._counted(links):
                handover.send(links, links.members[1:], snapshot)
            # Keep the links open for retransmissions until the joiner asks for a view.
            links.wait_until(lambda: threading.Event().wait(0.05))

    @contextmanager
    def _counted(self, links: MemberLinks) -> Iterator[None]:
        before = links.bytes_sent
        try:
            yield
        finally:
            self._model.stats.other_bytes += links.bytes_sent - before


def _sharing(view: View) -> list[Member]:
    """Return the view's source, followed by its receivers."""
    members = sorted(view.members, key=lambda member: member.token != view.source)
    return [each for each in members if each.token in (view.source, *view.receivers)]


@contextmanager
def misfit_reported() -> Iterator[None]:
    try:
        yield
    except (*MALFORMED, AttributeError, RuntimeError) as error:
        raise PeerError(f"A peer's state does not fit this optimizer: {error!r}.") from error
