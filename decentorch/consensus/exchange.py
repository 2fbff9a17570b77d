"""Rounds of mixing on a `Flat`, on their own or around a local update."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from decentorch._state import Stateful
from decentorch.comm import Communicator, Stats
from decentorch.comm.base import Channel
from decentorch.consensus.flat import Flat
from decentorch.consensus.quantized import QuantizedChannel
from decentorch.errors import TopologyError, UsageError
from decentorch.topology import Topology
from decentorch.topology.names import TopologyLike, resolve
from decentorch.topology.weights import Kind


@dataclass(frozen=True)
class Network:
    """The nodes, the links between them, the weights in use, and the running cost."""

    communicator: Communicator
    topology: Topology
    kind: Kind
    stats: Stats = field(default_factory=Stats)

    @classmethod
    def join(
        cls, setup: dict[str, str], communicator: Communicator, topology: TopologyLike, kind: Kind
    ) -> Self:
        """Check the topology, and enter it among the `setup` that the ranks must agree on."""
        resolved = resolve(topology, communicator.size)
        resolved.require(communicator.size, kind)
        setup["topology"] = f"{resolved.name} (checksum {resolved.fingerprint(kind)})"
        return cls(communicator, resolved, kind)

    def ones(self) -> Tensor:
        """One number for each local node; in float64 on the CPU, whatever the model uses."""
        return torch.ones(len(self.communicator.nodes), 1, dtype=torch.float64, device="cpu")


class Exchange(Stateful):
    """Mixes `state` in place, one round at a time, as `begin()`, a local update, `finish()`.

    With u the local update, a round is x <- W(x + u), or x <- Wx + u if `lagged`.

    Args:
        lagged: Send x as it was before the update, so that it travels during the update.
        early: With `lagged`, send it as soon as the previous round ends, so that it also
            travels during the forward and backward pass.
        primed: Start the delayed links full of the first x. That suits a model, which would
            shrink towards zero otherwise. A conserved quantity needs them empty.
        wire: Send x rounded to this dtype. The node adds (W - I) of the rounded values to its
            exact x, so the rounding error stays with it.
    """

    _saved: ClassVar[tuple[str, ...]] = "_channels", "snapshot", "_needs_priming", "_in_flight"

    def __init__(
        self,
        network: Network,
        state: Flat,
        *,
        lagged: bool = False,
        early: bool = False,
        primed: bool = False,
        wire: torch.dtype | None = None,
    ) -> None:
        self._state, self._lagged, self._early = state, lagged, early and lagged
        is_connected = network.topology.size > 1
        narrow = None if wire is torch.int8 else wire
        self.snapshot = state.narrowed(narrow) if (lagged or narrow) and is_connected else None
        self._channels = [
            _open_channel(network, part, wire)
            for part in (self._travelling(self.snapshot or state, 0) if is_connected else [])
        ]
        self._needs_priming = primed
        self._in_flight = False
        self._mixing = state

    def begin(self) -> None:
        if self._needs_priming:
            self._needs_priming = False
            first = self.snapshot.copy_(self._state) if self.snapshot else self._state
            for channel, part in zip(self._channels, first, strict=False):
                channel.prime(part)
        if self._lagged:
            self.send()

    def send(self) -> None:
        """Start the round's messages now, unless they have left already."""
        if self._in_flight or not self._channels:
            return
        message = self._aim()
        if self.snapshot is not None:
            if self._channels[0].round == 0:  # Weights may have been loaded since it was made.
                self.snapshot.copy_(self._state)
            message.copy_(self._mixing)
        for channel, part in zip(self._channels, message, strict=True):
            channel.send(part)
        self._in_flight = True

    def finish(self) -> None:
        self.send()
        for channel, part in zip(self._channels, self._mixing, strict=False):
            channel.receive(part)
        self._in_flight = False
        if self._early:
            self.send()

    def drain(self) -> None:
        for channel in self._channels:
            channel.drain()

    def backlog(self) -> list[Flat]:
        """The older states that will still be mixed in. They may be written to."""
        held = [Flat(each) for each in zip(*(c.backlog() for c in self._channels), strict=True)]
        return held if self.snapshot is None else [*held, self.snapshot]

    def forget_older_states(self) -> None:
        for channel, part in zip(self._channels, self._mixing, strict=False):
            channel.replace_backlog(part)
        if self.snapshot is not None:
            self.snapshot.copy_(self._state)

    def _travelling(self, whole: Flat, round: int) -> Flat:
        """The part of the state that this round exchanges."""
        return whole

    def _aim(self) -> Flat:
        """Note what this round mixes into, and return where its message lies."""
        round = self._channels[0].round
        self._mixing = self._travelling(self._state, round)
        return self._travelling(self.snapshot, round) if self.snapshot else self._mixing

    def _import(self, state: dict[str, Any]) -> None:
        super()._import(state)
        if self._in_flight:
            for channel, part in zip(self._channels, self._aim(), strict=True):
                channel.resume(part)


class PushSumExchange(Stateful):
    """Push-sum: column-stochastic mixing of a mass w x and of its weight w.

    `state` holds the ratio x between rounds. A local update adds u to the mass by adding
    u / `weight` to x. The arguments are as for `Exchange`.
    """

    _saved = "weight", "_exchange"

    def __init__(
        self, network: Network, state: Flat, *, lagged: bool = False, early: bool = False
    ) -> None:
        self.weight = network.ones()
        self._state = state
        # Doubly stochastic mixing leaves every weight at 1, so none needs to travel.
        mixed = state if network.topology.is_balanced("column") else Flat([self.weight, *state])
        self._exchange = Exchange(network, mixed, lagged=lagged, early=early)
        self._sends_in_begin = lagged and not early

    def begin(self) -> None:
        if self._sends_in_begin:
            self._on_mass(self._exchange.begin)
        else:
            # This sends only in round 0, when the ratio and the mass are still the same.
            self._exchange.begin()

    def finish(self) -> None:
        self._on_mass(self._exchange.finish)

    def drain(self) -> None:
        self._exchange.drain()

    def forget_older_states(self) -> None:
        for older in self._exchange.backlog():
            weighted = len(older.parts) > len(self._state.parts)
            Flat(older.parts[weighted:]).copy_(self._state).mul_(
                older.parts[0].cpu() if weighted else 1
            )

    def _on_mass(self, action: Callable[[], None]) -> None:
        self._state.mul_(self.weight)
        action()
        self._state.mul_(1 / self.weight)


def _open_channel(network: Network, like: Tensor, wire: torch.dtype | None) -> Channel:
    settings = network.topology, network.kind, like, network.stats
    if wire is torch.int8 and like.is_floating_point() and like.numel():
        return QuantizedChannel(network.communicator, *settings)
    return network.communicator.channel(*settings)


def check_wire(wire: object, topology: Topology) -> None:
    # float16 would overflow, and send an infinity, from 65,504 on.
    if wire not in (None, torch.int8, torch.bfloat16, torch.float32):
        raise UsageError(
            f"wire must be None, torch.int8, torch.bfloat16 or torch.float32, not {wire!r}."
        )
    if wire is torch.int8 and topology.max_delay:
        raise UsageError("wire=torch.int8 takes no delayed links. Use torch.bfloat16.")


def refuse_churn(topology: Topology, method: str) -> None:
    if topology.churn:
        raise TopologyError(
            f"{method} cannot follow nodes that leave and join. Use DAERON, DSGD or CDGD, or a "
            "topology without churn."
        )
