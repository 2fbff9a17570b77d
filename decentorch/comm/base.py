"""The interface between an algorithm and the network, be that real ranks or the simulator.

Every tensor here has the shape (local nodes, d): one row on a rank, n rows in the simulator.
"""

from __future__ import annotations

import math
import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from decentorch.comm.channel import Channel
from decentorch.comm.router import Router
from decentorch.comm.stats import Stats
from decentorch.errors import DecentorchError, MismatchError, PeerError, UsageError
from decentorch.topology import Topology
from decentorch.topology.links import Floats, Mask
from decentorch.topology.weights import Kind

Reduction = Literal["sum", "max"]

WHOLE_MODEL = "the whole model"
# Large collectives are split into pieces of this many elements, so that each piece can finish
# within the timeout on a slow link. Smaller pieces need more calls.
PIECE = 2**22


class Communicator(ABC):
    """A network of nodes, of which this process holds some.

    Attributes:
        size: The number of nodes in the network.
        nodes: The nodes that this process holds.
    """

    size: int
    """The number of nodes."""
    nodes: range
    # Whether users' tensors have a leading axis of nodes.
    stacked: bool
    # Whether ranks may leave and join, so that no rank can rely on a particular peer.
    is_open = False
    # For asynchronous simulated nodes: the fraction of the `step` calls in which each one steps.
    paces: Floats | None = None
    # The communicator among this node's ranks, if it has several. `shards` is the same object if
    # those ranks shard the model, and None if they hold copies of it.
    within: Communicator | None = None
    shards: Communicator | None = None
    # The global ranks of this node.
    node_ranks: Sequence[int] = ()
    # Whether nodes step at their own pace, with each update weighted by its batch size.
    follows_examples = False
    # Whether each node holds different data, and is weighted by the size of its data.
    has_own_data = False

    @property
    def rank(self) -> int:
        """The first node that this process holds."""
        return self.nodes[0]

    @cached_property
    def live(self) -> list[int]:
        """The nodes that are running."""
        return list(range(self.size))

    @property
    def timeout(self) -> float:
        """The seconds to wait for another process."""
        return math.inf

    @property
    def is_alone(self) -> bool:
        """Whether the network has a single node, and no other can join."""
        return self.size == 1

    @property
    def is_first_in_node(self) -> bool:
        """Whether this process is the first, or the only, rank of its node."""
        return self.within is None or self.within.rank == 0

    @property
    def leads(self) -> bool:
        """Whether this is the one process that writes the run's shared outputs."""
        return self.rank == 0 and self.is_first_in_node

    @property
    def shares_gradients(self) -> bool:
        """Whether a node has several ranks, which must average their gradients."""
        return self.within is not None and self.shards is None

    @property
    def shard(self) -> str:
        """A description of the part of its node's model that this process holds."""
        return f"shard {self.shards.rank} of {self.shards.size}" if self.shards else WHOLE_MODEL

    def on_any_shard(self, *flags: object) -> list[bool]:
        """Return each flag's logical OR over this node's shards. All shards must call it."""
        votes = [bool(each) for each in flags]
        if self.shards is None:
            return votes
        shared = torch.tensor([votes], dtype=torch.int32, device="cpu")
        self.shards.all_reduce(shared, "max")
        return shared[0].bool().tolist()

    def member(self, index: int) -> str:
        """Return the name, for error messages, of the process at `index` in `gather_texts`."""
        return f"rank {index}"

    def average_within_node(self, values: Tensor) -> None:
        assert self.within is not None
        self.within.all_reduce(values.div_(self.within.size), "sum")

    def copy_within_node(self, values: Tensor) -> None:
        """Broadcast `values` from the node's first rank, if its ranks hold copies of the model."""
        if self.within is not None and self.shares_gradients:
            self.within.broadcast(values)

    def for_plain_tensors(self) -> Communicator:
        """Return self, or raise if this network cannot average tensors without a wrapper."""
        return self

    def isolated(self) -> Communicator:
        """Return a communicator on the same network whose channels no one else shares."""
        return self

    def in_background(self) -> Communicator:
        """Return a communicator on the same network for a thread that sends CPU tensors."""
        return self

    def close(self) -> None:  # noqa: B027
        """Release what `isolated` has opened. All ranks must call it."""

    def shares_peers(self, group: object) -> bool:
        """Return whether the torch process group `group` holds another rank of this network."""
        return False

    @abstractmethod
    def channel(self, topology: Topology, kind: Kind, like: Tensor, stats: Stats) -> Channel:
        """Open a channel for tensors such as `like`. All ranks must call it, in the same order."""

    @abstractmethod
    def router(self, like: Tensor, stats: Stats) -> Router:
        """Open a router, for messages that differ by link and are on the device of `like`.

        All ranks must call it, in the same order.
        """

    @abstractmethod
    def all_reduce(self, values: Tensor, reduction: Reduction, stats: Stats | None = None) -> None:
        """Replace each row with the reduction over all nodes. All ranks must call it."""

    @abstractmethod
    def broadcast(self, values: Tensor) -> None:
        """Replace each row with node 0's. All ranks must call it."""

    @abstractmethod
    def gather_texts(self, texts: dict[str, str], activity: str) -> list[dict[str, str]]:
        """All-gather `texts`, and return them in rank order. All ranks must call it."""

    def identify_run(self) -> str:
        """Return a random hexadecimal ID that the whole run shares. All ranks must call it."""
        return self.gather_texts({"id": secrets.token_hex(8)}, "naming the run")[0]["id"]

    def rows_of(self, tensor: Tensor, what: str) -> Tensor:
        """Reshape a user's tensor to (local nodes, d), as a view if its layout allows."""
        if self.stacked and tensor.shape[:1] != (self.size,):
            raise UsageError(
                f"In Simulator({self.size}), {what} needs a leading axis of {self.size} nodes, "
                f"but its shape is {tuple(tensor.shape)}. Stack one copy for each node; "
                "Simulator.replicate(model) does that for a model."
            )
        return tensor.detach().reshape(len(self.nodes), tensor.numel() // len(self.nodes))

    def mean(self, values: Tensor, among: Mask | None = None) -> Tensor:
        """Return the mean over all nodes, or those in `among`. All ranks must call it.

        The result has the shape (d,), and at least float32 precision.
        """
        among = np.ones(self.size, dtype=bool) if among is None else among
        left_out = np.flatnonzero(~among[self.nodes]).tolist()
        mean = torch.empty_like(values[0], dtype=torch.promote_types(values.dtype, torch.float32))
        # Scaling by a power of two is exact, and keeps the sum from overflowing.
        scale = 2.0 ** -(self.size - 1).bit_length()
        width = max(PIECE // len(values), 1)
        for piece, result in zip(values.split(width, dim=1), mean.split(width), strict=True):
            total = piece.to(mean.dtype, copy=True, memory_format=torch.contiguous_format)
            for row in left_out:
                total[row].zero_()
            self.all_reduce(total.mul_(scale), "sum")
            torch.div(total[0], scale * int(among.sum()), out=result)
            self._finish_piece(total)
        return mean

    def _finish_piece(self, piece: Tensor) -> None:
        """Wait for a piece's collective, because NCCL's timeout starts when a call is queued."""
        if piece.is_cuda and not (self.stacked or self.is_alone):
            torch.cuda.current_stream(piece.device).synchronize()

    @contextmanager
    def agreement(self, activity: str) -> Iterator[dict[str, str]]:
        """Check that the block succeeds on all ranks, and that they describe the same setup.

        The block runs local checks and fills the yielded dict. If it raises on any rank, or the
        dicts differ, all ranks raise. All ranks must enter it. Use it before any exchange whose
        size depends on the user, because gloo aborts the process on a message of the wrong size.
        """
        setup = {"activity": activity}
        try:
            yield setup
        except Exception as error:
            cause = str(error) if isinstance(error, DecentorchError) else repr(error)
            try:
                self.gather_texts({"error": cause}, activity)
            except PeerError:
                raise error from None
            raise
        everyone = self.gather_texts(setup, activity)
        for rank, theirs in enumerate(everyone):
            if "error" in theirs:
                culprit = self.member(rank).capitalize()
                raise PeerError(f"{culprit} failed while {activity}: {theirs['error']}")
        for rank, theirs in enumerate(everyone):
            for subject in everyone[0] | theirs:
                if everyone[0].get(subject) != theirs.get(subject):
                    advice = (
                        "All ranks must make the same decentorch calls, in the same order."
                        if subject == "activity"
                        else f"Give every rank the same {subject}."
                    )
                    raise MismatchError(
                        f"The ranks disagree on the {subject}: {self.member(0)} has "
                        f"{everyone[0].get(subject)}, but {self.member(rank)} has "
                        f"{theirs.get(subject)}. {advice}"
                    )


def all_reduce_bytes(row: Tensor, size: int) -> int:
    """Return the bytes that one node sends in a ring all-reduce, the usual traffic model."""
    return 2 * (size - 1) * row.nbytes // size


def broadcast_bytes(row: Tensor, size: int) -> int:
    """Return the bytes that a node sends in a broadcast, on average."""
    return all_reduce_bytes(row, size) // 2


def mean_bytes(row: Tensor, size: int) -> int:
    """Return the bytes that one node sends in `Communicator.mean`."""
    return all_reduce_bytes(row, size) * max(4 // row.itemsize, 1)
