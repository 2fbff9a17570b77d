"""The ranks of one job, which are together one node of an open network."""

import json
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from decentorch.comm import private_groups
from decentorch.comm.nodes import Within
from decentorch.comm.transport import Transport
from decentorch.errors import MismatchError, PeerError

_Result = TypeVar("_Result")
# The other ranks need no timeout: the first has its own, and its exit closes their connections.
_WITHOUT_A_DEADLINE = 10**6
_FIRST_BYTES = 512


class Machine(Within):
    """A machine's ranks. The first uses the network, and broadcasts results and tasks to the rest.

    All calls are made on one thread.

    Attributes:
        tasks: The functions that the first rank can run on all ranks with `order`, by name.
        is_deciding: Whether this is the first rank, inside `decide`.
    """

    def __init__(self, timeout: float | None, group: dist.ProcessGroup | None = None) -> None:
        super().__init__(group, timeout=timeout)
        assert self._everyone is not None
        # Use gloo: NCCL's watchdog would not let the others wait as long as the network may take.
        self._meetings = private_groups.own_transport(self._everyone, self._parts, "gloo")
        self._words = Transport(self._meetings.group, _WITHOUT_A_DEADLINE)
        self.tasks: Mapping[str, Callable[..., Any]] = {}
        self.is_deciding = False

    @property
    def can_meet(self) -> bool:
        return self._meetings.live_group is not None

    def decide(self, activity: str, work: Callable[[], _Result]) -> _Result:
        """Run `work` on the first rank, and return its result on all. All ranks must call it.

        The result must be JSON-serializable.
        """
        if self.is_deciding:
            return work()
        self._meet_for(activity)
        if self.rank:
            return self._follow(activity)
        self.is_deciding = True
        try:
            result = work()
        except Exception as error:
            with suppress(PeerError):
                self._share(["error", f"{type(error).__name__}: {error}"], self._meetings)
            raise
        finally:
            self.is_deciding = False
        self._share(["result", result], self._meetings)
        return result

    def order(self, task: str, *arguments: object) -> Any:
        """Run a task on all ranks. Call it inside `decide`. The last argument may be bytes."""
        if arguments and isinstance(data := arguments[-1], bytes):
            self._share([task, arguments[:-1], len(data)], self._meetings)
            self._share_bytes(bytearray(data))
        else:
            self._share([task, arguments], self._meetings)
        return self.tasks[task](*arguments)

    def _meet_for(self, activity: str) -> None:
        code = zlib.crc32(activity.encode())
        self._meetings.all_reduce(codes := torch.tensor([code, -code], device="cpu"), "max")
        if codes.sum():
            raise MismatchError(
                f"Rank {self.rank} is {activity}, but another rank of this machine is not. All "
                "ranks of a machine must step, save and enter opt.averaged together."
            )

    def _follow(self, activity: str) -> Any:
        while True:
            kind, content, *lengths = self._share(None, self._words)
            if kind == "result":
                return content
            if kind == "error":
                raise PeerError(f"This machine's first rank failed while {activity}. {content}")
            self.tasks[kind](*content, *(self._share_bytes(bytearray(each)) for each in lengths))

    def _share_bytes(self, data: bytearray) -> bytes:
        if data:
            self._meetings.broadcast(torch.frombuffer(data, dtype=torch.uint8))
        return bytes(data)

    def _share(self, word: object, transport: Transport) -> Any:
        """Broadcast a value as length-prefixed JSON. Only a long one needs a second broadcast."""
        encoded = json.dumps(word).encode()
        text = bytearray(len(encoded).to_bytes(8) + encoded).ljust(_FIRST_BYTES)
        transport.broadcast(torch.frombuffer(text, dtype=torch.uint8, count=_FIRST_BYTES))
        if (length := 8 + int.from_bytes(text[:8])) > _FIRST_BYTES:
            text = text.ljust(length)
            transport.broadcast(torch.frombuffer(text, dtype=torch.uint8, offset=_FIRST_BYTES))
        return json.loads(text[8:length])
