"""Sending tensors between the members of a view, or between a joiner and its source."""

import time
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NoReturn

import torch
from torch import Tensor

from decentorch.comm.open.status import Member
from decentorch.errors import MismatchError, PeerError
from decentorch.sockets.stream_groups import Streams
from decentorch.sockets.streams import Message

_POLL_SECONDS = 0.1


class ViewChangedError(PeerError):
    """Raised when the view ends during an operation."""


class Purpose(IntEnum):
    """The kinds of traffic. Each kind is ordered, and does not wait for the others."""

    STEPS, STEP_COLLECTIVES, COLLECTIVES, HANDOVER = range(4)


class MemberLinks:
    """Point-to-point links among a fixed set of members.

    `cut` may be called from any thread. It ends all waits at once, even in the middle of a message.

    Args:
        name: The links' name. It must be the same on all members, and never be reused.
        timeout: A wait fails after this many seconds without a change in `progress()`.
        is_wanted: A wait also fails once this returns False.

    Attributes:
        has_timed_out: Whether the links were cut because of the timeout.
        bytes_sent: The payload bytes that `send` has sent.
    """

    def __init__(
        self,
        streams: Streams,
        name: str,
        own: Member,
        members: Sequence[Member],
        timeout: float,
        progress: Callable[[], object],
        is_wanted: Callable[[], bool] = lambda: True,
    ) -> None:
        self.own, self.members, self._streams = own, members, streams
        self._group = streams.open(name, [each.token for each in members])
        self._timeout, self._progress, self._is_wanted = timeout, progress, is_wanted
        self.has_timed_out, self.bytes_sent = False, 0

    @property
    def is_cut(self) -> bool:
        return self._group.is_closed

    def start_send(self, purpose: Purpose, peers: Sequence[Member], buffer: Tensor) -> Message:
        """Begin to send a contiguous tensor on the CPU."""
        tokens = [peer.token for peer in peers]
        return self._streams.send(self._group, purpose, tokens, memory_of(buffer))

    def start_receive(self, purpose: Purpose, peer: Member, buffer: Tensor) -> Message:
        return self._streams.receive(self._group, purpose, peer.token, memory_of(buffer))

    def batches(self, peers: Sequence[Member]) -> list[Sequence[Member]]:
        """Group peers for `start_send`: all together if the server forwards, else one by one."""
        is_forwarded = self._streams.is_forwarded([peer.token for peer in peers])
        return [peers] if is_forwarded else [[peer] for peer in peers]

    def finish(self, message: Message) -> None:
        self.wait_until(lambda: self._streams.wait(self._group, message, _POLL_SECONDS))

    def wait_until(self, is_done: Callable[[], bool]) -> None:
        """Poll `is_done`, which should block briefly. Raise if the links are cut or time out."""
        seen, since = None, time.monotonic()
        while not is_done():
            if (progress := self._progress()) != seen:
                seen, since = progress, time.monotonic()
            if self.is_cut or not self._is_wanted():
                self.fail()
            if time.monotonic() - since > self._timeout:
                self.has_timed_out = True
                self.fail()

    def send(self, purpose: Purpose, peers: Sequence[Member], buffer: Tensor) -> None:
        for message in [self.start_send(purpose, each, buffer) for each in self.batches(peers)]:
            self.finish(message)
            self.bytes_sent += buffer.nbytes

    def receive(self, purpose: Purpose, peer: Member, buffer: Tensor) -> Tensor:
        self.finish(self.start_receive(purpose, peer, buffer))
        return buffer

    def cut(self) -> None:
        self._streams.close(self._group)

    def fail(self) -> NoReturn:
        self.cut()
        if misfit := self._streams.take_misfit(self._group):
            raise MismatchError(
                f"A peer sent {misfit}. All ranks must exchange tensors of the same shapes and "
                "dtypes, in the same order. Look for a model, a setting or a collective call that "
                "differs between them."
            )
        raise ViewChangedError("The open network has changed.")


def memory_of(tensor: Tensor) -> memoryview:
    assert tensor.is_contiguous()
    if not tensor.numel():
        return memoryview(bytearray())
    # A tensor of one element may have any stride, which a view as bytes would refuse.
    return tensor.detach().as_strided([tensor.numel()], [1]).view(torch.uint8).numpy().data


def tree_around(own: Member, members: Sequence[Member]) -> tuple[list[Member], list[Member]]:
    """Return the parent, if any, and children of `own` in a binary tree rooted at members[0]."""
    place = members.index(own)
    return [members[(place - 1) // 2]] * (place > 0), list(members[2 * place + 1 : 2 * place + 3])
