"""One node for each process, over torch.distributed."""

import copy
import json
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
import torch.distributed as dist
from torch import Tensor

from decentorch._checks import check_number
from decentorch.comm import private_groups, startup
from decentorch.comm.base import PIECE, Communicator, Reduction, all_reduce_bytes
from decentorch.comm.channel import Channel
from decentorch.comm.point_to_point import PeerChannel, PeerRouter
from decentorch.comm.router import Router
from decentorch.comm.simulator import Simulator
from decentorch.comm.stats import Stats
from decentorch.comm.transport import PeerTransport, Transport
from decentorch.errors import UsageError
from decentorch.sockets.invitation import VARIABLE
from decentorch.topology import Topology
from decentorch.topology.weights import Kind

# Texts travel as JSON in a frame of fixed size, so that no disagreement can overrun a buffer.
_FRAME_BYTES = 8192
# Set while an integration wraps an optimizer: the framework's timeout, and the backend to use for
# the private group.
framework_settings: ContextVar[tuple[float, str | None]] = ContextVar("framework_settings")


class ProcessGroup(Communicator):
    """The ranks of a torch process group, by default the world, over gloo or NCCL.

    This is what `communicator=None` stands for. If the group has not been started, it is
    started from torchrun's variables; without them, this is a network of one.

    Args:
        group: A sub-group to stand in for the world. Only its members take part, and they are
            the nodes 0, 1, ... in its order.
        timeout: The seconds to wait for another rank before raising `PeerError`. By default
            the timeout that you gave `init_process_group`, if any, else 120.
        device: Where the parameters are. It picks the backend of a new group: NCCL for CUDA,
            else gloo. By default the group gets both, where there is a GPU.
    """

    stacked = False

    def __init__(
        self,
        group: dist.ProcessGroup | None = None,
        *,
        timeout: float | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        if not isinstance(group, dist.ProcessGroup | None):
            raise UsageError(
                f"group must be a torch process group that this rank is a member of, not {group!r}."
            )
        if timeout is not None:
            check_number("timeout", timeout, zero_allowed=False)
            # torch counts in whole milliseconds, and treats 0 as no limit.
            timeout = max(timeout, 0.001)
        self._chosen_timeout = timeout
        device = None if device is None else torch.device(device)
        self.use_device(device or torch.device("cpu"))
        if not dist.is_initialized():
            startup.start_from_environment(device, timeout or startup.DEFAULT_TIMEOUT)
        self.size, self.nodes = 1, range(1)
        # Collectives use the user's group. Channels use a private one, opened on first use.
        self._transport: Transport | None = None
        self._links: Transport | None = None
        self._is_isolated = self._is_in_background = False
        self._backend: str | None = None  # For the private group, if not the parent's.
        group = group or dist.group.WORLD
        if group is not None and group.size() > 1:
            self.size, self.nodes = group.size(), range(group.rank(), group.rank() + 1)
            self._transport = Transport(group, timeout or startup.timeout_of(group))
        # All participating ranks, and their partition into groups that exchange messages.
        self._everyone = self._transport
        self._parts: private_groups.Parts = (tuple(range(self.size)),)

    def __repr__(self) -> str:
        return f"ProcessGroup(rank {self.rank} of {self.size})"

    @property
    def timeout(self) -> float:
        return self._transport.timeout if self._transport else super().timeout

    def use_device(self, device: torch.device) -> None:
        """Record the device of the tensors to exchange, and make it current if it is a GPU."""
        self._device = device
        if device.type == "cuda" and device.index is not None:
            torch.cuda.set_device(device)  # NCCL would put every rank on GPU 0 otherwise.

    def _wait_for(self, seconds: float) -> None:
        """Set the timeout of all transports, including those that a subclass adds."""
        for part in vars(self).values():
            if isinstance(part, Transport):
                part.timeout = seconds
            elif isinstance(part, ProcessGroup):
                part._wait_for(seconds)  # noqa: SLF001

    def _follow_framework(self) -> None:
        if settings := framework_settings.get(None):
            timeout, self._backend = settings
            self._wait_for(self._chosen_timeout or timeout)

    def isolated(self) -> Communicator:
        twin = copy.copy(self)
        twin._links, twin._is_isolated = None, True  # noqa: SLF001
        return twin

    def in_background(self) -> Communicator:
        if self.shares_gradients:
            raise UsageError(
                "Under TwoLevel a host's ranks step together, so none is asynchronous."
            )
        twin = copy.copy(self)
        twin._backend, twin._is_in_background = "gloo", True  # noqa: SLF001
        return twin

    def close(self) -> None:
        """Release the private group of a communicator from `isolated`. All ranks must call it."""
        if self._is_isolated and self._links is not None:
            private_groups.close(self._links)

    def shares_peers(self, group: object) -> bool:
        if self._everyone is None or not isinstance(group, dist.ProcessGroup):
            return False
        ours, theirs = map(dist.get_process_group_ranks, (self._everyone.group, group))
        return len({*ours} & {*theirs}) > 1

    @contextmanager
    def agreement(self, activity: str) -> Iterator[dict[str, str]]:
        with super().agreement(activity) as compared:
            yield (setup := dict(compared))
            compared.update(setup)
            if self._everyone is not None:  # A group may have gloo for the CPU and NCCL for GPUs.
                compared["backend for their devices"] = self._everyone.backend_for(self._device)

    def channel(self, topology: Topology, kind: Kind, like: Tensor, stats: Stats) -> Channel:
        if self._transport is None:
            return Simulator(1).channel(topology, kind, like, stats)
        return PeerChannel(topology, kind, like, stats, self._peers(like.device), self.rank)

    def router(self, like: Tensor, stats: Stats) -> Router:
        if self._transport is None:
            return Simulator(1).router(like, stats)
        return PeerRouter(like, stats, self._peers(like.device))

    def all_reduce(self, values: Tensor, reduction: Reduction, stats: Stats | None = None) -> None:
        if self._transport is None:
            return
        started = time.perf_counter()
        self._collectives().all_reduce(values, reduction)
        if stats is not None:
            stats.wait_seconds += time.perf_counter() - started
            stats.bytes_sent += all_reduce_bytes(values, self.size)

    def broadcast(self, values: Tensor) -> None:
        if self._transport is not None:
            for piece in values.split(PIECE, dim=-1):
                self._collectives().broadcast(piece)
                self._finish_piece(piece)

    def gather_texts(self, texts: dict[str, str], activity: str) -> list[dict[str, str]]:
        if self._transport is None:
            return [texts]
        frames = self._collectives().all_gather(_frame(texts), activity)
        return [json.loads(frame.numpy().tobytes()) for frame in frames]

    def meet(self) -> None:
        """Run a barrier on the private group. All ranks must call it.

        It cannot be matched with a user's collective, except in the first call, which opens the
        group.
        """
        if self._transport is not None:
            self._links_from(self._device).all_reduce(torch.zeros(1, device="cpu"), "sum")

    def _peers(self, device: torch.device) -> PeerTransport:
        return self._links_from(device)

    def _collectives(self) -> Transport:
        """Return the transport for collectives. Only the training thread uses the user's group."""
        assert self._transport is not None
        return self._links_from(torch.device("cpu")) if self._is_in_background else self._transport

    def _links_from(self, device: torch.device) -> Transport:
        assert self._everyone is not None
        if self._links is None and self._is_isolated:
            self._links = private_groups.own_transport(self._everyone, self._parts, self._backend)
        elif self._links is None:
            self._links = private_groups.shared_transport(self._everyone, self._parts)
        self._links.connect(device)
        return self._links


def resolve_communicator(communicator: object, device: torch.device | None) -> Communicator:
    if VARIABLE in os.environ and isinstance(communicator, dist.ProcessGroup | ProcessGroup | None):
        warnings.warn(
            f"{VARIABLE} is set, but this does not join that run: it trains without the other "
            "machines. To join, wrap with communicator=dt.OpenNetwork().",
            stacklevel=1,
        )
    if isinstance(communicator, dist.ProcessGroup | None):
        communicator = ProcessGroup(communicator, device=device)
    if not isinstance(communicator, Communicator):
        raise UsageError(
            "communicator must be None, a dt.ProcessGroup, a dt.OpenNetwork or a dt.Simulator, "
            f"not {type(communicator).__name__}."
        )
    if isinstance(communicator, ProcessGroup) and device is not None:
        communicator.use_device(device)
        communicator._follow_framework()  # noqa: SLF001
    return communicator


def _frame(texts: dict[str, str]) -> Tensor:
    length = _FRAME_BYTES
    while (
        len(text := json.dumps({key: each[:length] for key, each in texts.items()})) > _FRAME_BYTES
    ):
        length //= 2
    return torch.frombuffer(bytearray(text.ljust(_FRAME_BYTES), "ascii"), dtype=torch.uint8)
