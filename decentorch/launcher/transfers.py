"""Tensors between the ranks of one process group, over the job's connections."""

import time
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from decentorch.comm.open.member_links import memory_of
from decentorch.errors import MismatchError, PeerError, UsageError
from decentorch.launcher.job import DECIDE_TOGETHER, Job
from decentorch.launcher.waits import Waits
from decentorch.sockets.stream_groups import StreamGroup, Streams
from decentorch.sockets.streams import Message

_POLL_SECONDS = 0.05


class Channel:
    """Messages in order between some ranks: a group's collectives, or its sends with one tag.

    Ranks are numbered within the group, and `ranks` has their numbers in the job.
    """

    def __init__(
        self,
        job: Job,
        streams: Streams,
        waits: Waits,
        name: str,
        ranks: Sequence[int],
        timeout: float,
    ) -> None:
        self.job, self.streams, self.waits, self.ranks, self.timeout = (
            job,
            streams,
            waits,
            ranks,
            timeout,
        )
        self.tokens = [job.tokens[rank] for rank in ranks]
        self.group: StreamGroup = streams.open(f"{job.name}/{name}", self.tokens)


class Transfers(dist.Work):
    """The sends and receives of one call, which all start at once.

    Args:
        result: The call's output tensors, which `then` fills.
    """

    def __init__(self, channel: Channel, result: Sequence[Tensor] = ()) -> None:
        super().__init__()
        self._channel, self._result = channel, list(result)
        self._messages: list[tuple[Message, Sequence[int]]] = []
        self._finish: Callable[[], object] | None = None
        self._nbytes, self._source = {"sent": 0, "received": 0}, -1

    def send(self, tensor: Tensor, ranks: Sequence[int]) -> None:
        """The tensor is copied, so that the caller may overwrite it."""
        channel, data = self._channel, memory_of(_host_buffer(tensor).copy_(tensor.detach()))
        if ranks:
            tokens = [channel.tokens[rank] for rank in ranks]
            message = channel.streams.send(channel.group, 0, tokens, data)
            self._note(message, ranks, tensor.nbytes, "sent")

    def receive(self, like: Tensor, rank: int) -> Tensor:
        """Return a buffer in host memory, which is filled when the transfers are complete."""
        channel, buffer, self._source = self._channel, _host_buffer(like), rank
        message = channel.streams.receive(channel.group, 0, channel.tokens[rank], memory_of(buffer))
        self._note(message, [rank], like.nbytes, "received")
        return buffer

    def receive_into(self, pairs: Sequence[tuple[Tensor, int]], own: int) -> "Transfers":
        """Fill each tensor from its rank, except that of this rank, whose number is `own`."""
        buffers = [(each, self.receive(each, rank)) for each, rank in pairs if rank != own]
        return self.then(lambda: [each.detach().copy_(buffer) for each, buffer in buffers])

    def then(self, finish: Callable[[], object]) -> "Transfers":
        self._finish = finish
        self._channel.waits.note_call(max(self._nbytes.values()))
        return self

    # What torch asks of a `Work`.

    def wait(self, timeout: timedelta | None = None) -> bool:
        channel = self._channel
        seconds = timeout.total_seconds() if timeout else channel.timeout
        with channel.waits.waiting():
            for message, ranks in self._messages:
                self._wait_for(message, ranks, seconds)
        finish, self._finish, self._messages = self._finish, None, []
        if finish is not None:
            finish()
        return True

    def is_completed(self) -> bool:
        return all(message.data is None for message, _ in self._messages) and self.wait()

    def is_success(self) -> bool:
        return not self._channel.group.is_closed

    def result(self) -> list[Tensor]:
        self.wait()
        return self._result

    def get_future(self) -> torch.futures.Future[Any]:
        (future := torch.futures.Future[Any]()).set_result(self.result())
        return future

    def _source_rank(self) -> int:
        return self._source

    source_rank = _source_rank

    def _note(self, message: Message, ranks: Sequence[int], nbytes: int, direction: str) -> None:
        self._messages.append((message, ranks))
        channel = self._channel
        if any(channel.ranks[r] not in channel.job.local_ranks for r in ranks):
            self._nbytes[direction] += nbytes

    def _wait_for(self, message: Message, ranks: Sequence[int], timeout: float) -> None:
        channel, job = self._channel, self._channel.job
        others, offset, since = [channel.ranks[rank] for rank in ranks], 0, time.monotonic()
        while True:
            # Before looking at the message, because a rank is done only once that has arrived.
            done = next(filter(job.is_done, others), None)
            if channel.streams.wait(channel.group, message, _POLL_SECONDS):
                return
            if channel.group.is_closed:
                raise MismatchError(
                    f"Another rank has sent {channel.group.misfit}. All ranks must call the same "
                    "collectives in the same order, with tensors of the same size and type."
                )
            if done is not None:
                raise PeerError(
                    f"Rank {job.rank} waits in a collective for {job.describe(done)}, whose script "
                    f"has ended. All ranks must call the same collectives. {DECIDE_TOGETHER}"
                )
            if message.offset != offset:
                offset, since = message.offset, time.monotonic()
            if time.monotonic() - since > timeout:
                raise PeerError(
                    f"Rank {job.rank} has waited in a collective for {job.describe(others[0])} "
                    f"for the whole timeout of {timeout:g} s."
                )


def _host_buffer(like: Tensor) -> Tensor:
    if like.layout != torch.strided:
        raise UsageError("Sparse tensors cannot travel between machines. Call to_dense() first.")
    return torch.empty(like.shape, dtype=like.dtype, device="cpu")
