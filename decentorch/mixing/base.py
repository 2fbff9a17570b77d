"""What all mixers share: one interface, and the links on which they run."""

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
    """The nodes, the links between them, the weights in use, and the running cost.

    Attributes:
        present: If some nodes are absent, and so have no links: a flag for each node.
        compact: The topology on the others alone, if it differs from `topology`.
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
        """The topology from which to work out constants, such as step sizes."""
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
        """One number for each local node; in float64 on the CPU, whatever the model uses."""
        return torch.ones(len(self.communicator.nodes), 1, dtype=torch.float64, device="cpu")

    def device_for_scales(self, model: Flat | None) -> torch.device:
        """Where to mix numbers that scale the model. From NCCL, the host would wait for them."""
        devices = {part.device for part in model or []}
        is_on_one_gpu = [device.type for device in devices] == ["cuda"]
        return devices.pop() if is_on_one_gpu and not self.communicator.stacked else _CPU


class Mixer(Stateful, ABC):
    """Mixes one `Flat` in place. A round is `start()`, any local update, and `finish()`.

    Attributes:
        weight: Under push-sum, what the value is to be multiplied by to give the node's mass.
        gamma: The consensus step, in the mixers that have one.
        recent: A copy of the value from before the local update, if the mixer keeps one anyway.
    """

    weight: Scale = 1.0
    gamma = 1.0
    recent: Flat | None = None

    @abstractmethod
    def start(self) -> None:
        """Send what may leave before the local update. A second call does nothing."""

    @abstractmethod
    def finish(self) -> None:
        """Send what has not left yet, and mix in what is due."""

    def forget_older_values(self) -> None:
        """The value was replaced from outside: keep older messages from undoing that."""

    def forget_older_entries(self, written: list[list[slice]] | None) -> None:
        """The same, if it is known where each part was written to. Most mixers need not know."""
        self.forget_older_values()
