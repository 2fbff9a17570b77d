"""The `Mixer` base class, and the `Context` in which mixers communicate."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from decentorch._state import Stateful
from decentorch.comm import Communicator, Stats
from decentorch.comm.channel import Channel
from decentorch.comm.router import Router
from decentorch.mixing.flat import Flat, Scale
from decentorch.topology import Topology
from decentorch.topology.links import Mask
from decentorch.topology.weights import Kind

_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Context:
    """The communicator, topology and kind of weights that mixers use, and their traffic counters.

    Attributes:
        present: A mask of the nodes that take part, or None if all do. The others have no links.
        compact: The topology on the present nodes only, if it differs from `topology`.
        opened: The channels and routers that `drain` waits for.
    """

    communicator: Communicator
    topology: Topology
    kind: Kind
    stats: Stats = field(default_factory=Stats)
    present: Mask | None = None
    compact: Topology | None = None
    opened: list[Channel | Router] = field(default_factory=list)

    @property
    def members(self) -> Mask:
        return np.ones(self.topology.size, dtype=bool) if self.present is None else self.present

    @property
    def graph(self) -> Topology:
        """The topology without absent nodes, from which constants such as step sizes are found."""
        return self.compact or self.topology

    def channel(self, like: Tensor) -> Channel:
        channel = self.communicator.channel(self.topology, self.kind, like, self.stats)
        self.opened.append(channel)
        return channel

    def router(self, like: Tensor) -> Router:
        self.opened.append(router := self.communicator.router(like, self.stats))
        return router

    def drain(self) -> None:
        for each in self.opened:
            each.drain()

    def ones(self) -> Tensor:
        """Return ones of shape (local nodes, 1), in float64 on the CPU whatever the model uses."""
        return torch.ones(len(self.communicator.nodes), 1, dtype=torch.float64, device="cpu")

    def device_for_scales(self, model: Flat | None) -> torch.device:
        """Return the device on which to mix scalars that multiply the model.

        This is the GPU if a real rank's model is on a single one, because reading the scalars back
        from NCCL would block the host. Otherwise it is the CPU.
        """
        devices = {part.device for part in model or []}
        is_on_one_gpu = [device.type for device in devices] == ["cuda"]
        return devices.pop() if is_on_one_gpu and not self.communicator.stacked else _CPU


class Mixer(Stateful, ABC):
    """Mixes one `Flat` in place. A communication round is `start()`, an update, and `finish()`.

    Attributes:
        weight: The push-sum weight w. The node's mass is w times its value.
        gamma: The consensus step size, in the mixers that have one.
        recent: A copy of the value from before the local update, if the mixer keeps one anyway.
    """

    weight: Scale = 1.0
    gamma = 1.0
    recent: Flat | None = None

    @abstractmethod
    def start(self) -> None:
        """Send the messages that need not wait for the local update. A second call does nothing."""

    @abstractmethod
    def finish(self) -> None:
        """Send the remaining messages, and mix in those that arrive in this round."""

    def forget_older_values(self) -> None:
        """Keep older messages from undoing an external write to the value, such as a load."""

    def forget_older_entries(self, written: list[list[slice]] | None) -> None:
        """Like `forget_older_values`, given the slices of each part that were written, if known."""
        self.forget_older_values()
