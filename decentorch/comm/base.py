"""What an algorithm may ask of a network, whether that is real ranks or the simulator.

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
# The entries of one collective that may cross a slow link.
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
    # Whether ranks may leave and join, so that none can count on a particular other one.
    is_open = False
    # For simulated nodes that run asynchronously: the steps that each takes in a round.
    paces: Floats | None = None
    # If a node has several ranks: those of this one. `shards` is the same, if they split its model.
    within: Communicator | None = None
    shards: Communicator | None = None
    # Their numbers in the world.
    node_ranks: Sequence[int] = ()
    # Whether nodes step at their own pace, with a say that follows their examples.
    follows_examples = False
    # Whether each node holds different data, and counts by their size.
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
        """The seconds for which it waits for another process."""
        return math.inf

    @property
    def is_alone(self) -> bool:
        """Whether the network is one node, and will stay so."""
        return self.size == 1

    @property
    def is_first_in_node(self) -> bool:
        """Whether this process stands for its nodes. Of several ranks, only the first does."""
        return self.within is None or self.within.rank == 0

    @property
    def leads(self) -> bool:
        """Whether it falls to this process to write what exists only once."""
        return self.rank == 0 and self.is_first_in_node

    @property
    def shares_gradients(self) -> bool:
        """Whether a node has several ranks, which must average their gradients."""
        return self.within is not None and self.shards is None

    @property
    def shard(self) -> str:
        """Which part of its node this process holds."""
        return f"shard {self.shards.rank} of {self.shards.size}" if self.shards else WHOLE_MODEL

    def on_any_shard(self, *flags: object) -> list[bool]:
        """For each flag, whether any shard of this node has it set. All of them call it."""
        votes = [bool(each) for each in flags]
        if self.shards is None:
            return votes
        shared = torch.tensor([votes], dtype=torch.int32, device="cpu")
        self.shards.all_reduce(shared, "max")
        return shared[0].bool().tolist()

    def member(self, index: int) -> str:
        """What errors call the process with this place in `gather_texts`."""
        return f"rank {index}"

    def average_within_node(self, values: Tensor) -> None:
        assert self.within is not None
        self.within.all_reduce(values.div_(self.within.size), "sum")

    def copy_within_node(self, values: Tensor) -> None:
        """Where a node's ranks hold copies, give all of them the first one's values."""
        if self.within is not None and self.shares_gradients:
            self.within.broadcast(values)

    def for_plain_tensors(self) -> Communicator:
        """Itself, if averaging can use it without a wrapper."""
        return self

    def isolated(self) -> Communicator:
        """The same network, with channels whose messages can meet no one else's."""
        return self

    def in_background(self) -> Communicator:
        """The same network, for a thread that sends tensors from the CPU."""
        return self

    def close(self) -> None:  # noqa: B027
        """Release what `isolated` has opened. Every rank calls it."""

    def shares_peers(self, group: object) -> bool:
        """Whether a torch process group holds another of this network's ranks."""
        return False

    @abstractmethod
    def channel(self, topology: Topology, kind: Kind, like: Tensor, stats: Stats) -> Channel:
        """Open a channel for tensors such as `like`. Every rank calls it, in the same order."""

    @abstractmethod
    def router(self, like: Tensor, stats: Stats) -> Router:
        """The same, for messages that differ by link and are on the device of `like`."""

    @abstractmethod
    def all_reduce(self, values: Tensor, reduction: Reduction, stats: Stats | None = None) -> None:
        """Replace each row with the reduction over all nodes."""

    @abstractmethod
    def broadcast(self, values: Tensor) -> None:
        """Replace each row with node 0's."""

    @abstractmethod
    def gather_texts(self, texts: dict[str, str], activity: str) -> list[dict[str, str]]:
        """Every process's `texts`, in rank order."""

    def identify_run(self) -> str:
        """Random hexadecimal digits, the same on all processes of the run. All must call it."""
        return self.gather_texts({"id": secrets.token_hex(8)}, "naming the run")[0]["id"]

    def rows_of(self, tensor: Tensor, what: str) -> Tensor:
        """A user's tensor as (local nodes, d); a view where its layout allows."""
        if self.stacked and tensor.shape[:1] != (self.size,):
            raise UsageError(
                f"In Simulator({self.size}), {what} needs a leading axis of {self.size} nodes, "
                f"but its shape is {tuple(tensor.shape)}. Stack one copy for each node; "
                "Simulator.replicate(model) does that for a model."
            )
        return tensor.detach().reshape(len(self.nodes), tensor.numel() // len(self.nodes))

    def mean(self, values: Tensor, among: Mask | None = None) -> Tensor:
        """The mean over all nodes, or those flagged, of shape (d,) and in at least float32."""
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
        """NCCL's deadline runs from when a call is queued, so the next piece must not be yet."""
        if piece.is_cuda and not (self.stacked or self.is_alone):
            torch.cuda.current_stream(piece.device).synchronize()

    @contextmanager
    def agreement(self, activity: str) -> Iterator[dict[str, str]]:
        """Run local checks and describe the setup; then all ranks go on, or all of them raise.

        gloo aborts the process on a message of the wrong size, so this comes before any
        exchange whose size depends on the user.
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
                    raise MismatchError(
                        f"The ranks disagree on the {subject}: {self.member(0)} has "
                        f"{everyone[0].get(subject)}, but {self.member(rank)} has "
                        f"{theirs.get(subject)}. Run the same code with the same settings on every "
                        "rank."
                    )


def all_reduce_bytes(row: Tensor, size: int) -> int:
    """What one node sends in a ring all-reduce, the usual model of its traffic."""
    return 2 * (size - 1) * row.nbytes // size


def broadcast_bytes(row: Tensor, size: int) -> int:
    """What a node sends in a broadcast, on average."""
    return all_reduce_bytes(row, size) // 2


def mean_bytes(row: Tensor, size: int) -> int:
    """What one node sends in `Communicator.mean`."""
    return all_reduce_bytes(row, size) * max(4 // row.itemsize, 1)
