"""`Net`: the interface through which an algorithm creates mixers and calls collectives."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor

from decentorch._state import Stateful, export, restore
from decentorch.comm.base import broadcast_bytes
from decentorch.errors import UsageError
from decentorch.mixing.base import Context, Mixer
from decentorch.mixing.compression.compressors import Compressor, Rotating, Sparsifier
from decentorch.mixing.flat import Flat
from decentorch.mixing.mixers.dense import DenseMixer
from decentorch.mixing.mixers.link_copies import LinkCopyMixer
from decentorch.mixing.mixers.push_sum import PushSumMixer
from decentorch.mixing.mixers.surplus import SurplusMixer
from decentorch.mixing.slots import Slot
from decentorch.mixing.stationary import OnlineWeights, Pi, stationary_weights
from decentorch.topology.weights import Kind

Role = Literal["model", "conserved"]
_Part = TypeVar("_Part", bound=Stateful | Tensor)


@dataclass(frozen=True)
class Options:
    """The user's communication settings that are common to all algorithms."""

    overlap: bool = False
    wire: torch.dtype | None = None
    compressor: Compressor | None = None
    broadcast_init: bool = True
    asynchronous: bool = False
    max_staleness: int = 64
    offload: bool = False

    @property
    def slices(self) -> Rotating | None:
        return self.compressor if isinstance(self.compressor, Rotating) else None

    @property
    def sparsifier(self) -> Sparsifier | None:
        return self.compressor if isinstance(self.compressor, Sparsifier) else None


class Net(Stateful):
    """Creates an algorithm's mixers according to `options`, and saves and loads their state.

    Each `name` is a key of the checkpoint.

    Attributes:
        size: N, the number of nodes that take part.
        exchange_start: The step count when this exchange began, at its communication round 0.
        full_size: The number of nodes with which the run was set up.
        recent: A copy of the model from before the local update, if the algorithm keeps one.
        slots: The position of each parameter in the flat model.
        loading: The state dict of the exchange that is about to be loaded, if any.
    """

    slots: list[Slot]
    loading: Mapping[str, Any] | None = None

    def __init__(
        self, context: Context, options: Options, exchange_start: int = 0, full_size: int = 0
    ) -> None:
        self.context, self.options, self.exchange_start = context, options, exchange_start
        self.size, self.full_size = context.graph.size, full_size or context.graph.size
        self._kept: dict[str, Stateful | Tensor] = {}
        self._models: list[Mixer] = []
        self.recent: Flat | None = None

    def keep(self, name: str, part: _Part, role: Role | None = None) -> _Part:
        """Register a `Flat`, tensor or mixer for checkpoints. Loading overwrites it in place."""
        if name in self._kept:
            raise UsageError(f"The algorithm uses the name {name!r} twice. Each needs its own.")
        self._kept[name] = part
        if role == "model" and isinstance(part, Mixer):
            self._models.append(part)
        return part

    def mixer(
        self,
        name: str,
        value: Flat,
        weights: Kind | None = None,
        role: Role = "model",
        *,
        lagged: bool = False,
        gamma: float | None = None,
    ) -> Mixer:
        """Create and register a mixer for `value`. `weights` overrides the context's kind.

        With the role "model", the nodes are to reach consensus on the value, which under
        column-stochastic weights uses push-sum. It is sent in `start` if `lagged` or with overlap,
        and otherwise in `finish`. With the role "conserved", mixing preserves its sum over the
        nodes. It is then sent in `start`, and must not be written to until `finish`.
        """
        context, options = replace(self.context, kind=weights or self.context.kind), self.options
        wire: dict[str, Any] = {"wire": options.wire, "turns": options.slices}
        lagged, sparsifier = lagged or options.overlap, options.sparsifier
        mixer: Mixer
        if role == "conserved":
            # Send full precision: the rounding error that a node keeps would be weighted by a
            # different π in the next communication round, which changes the sum.
            if context.kind == "row" and context.graph.has_changing_pi:
                wire["wire"] = None
            mixer = DenseMixer(context, value, lagged=True, steady=True, **wire)
        elif context.kind != "column":
            mixer = DenseMixer(context, value, lagged=lagged, primed=True, **wire)
        elif sparsifier is None:
            mixer = PushSumMixer(context, value, lagged=lagged, **wire)
        else:
            is_shared = options.broadcast_init or self.exchange_start
            start = self.broadcast(value.clone()) if is_shared else None
            mixer = LinkCopyMixer(context, value, sparsifier, gamma, lagged=lagged, start=start)
        return self.keep(name, mixer, role)

    def surplus_mixer(
        self, name: str, value: Flat, gamma: float | None, window: int, tracker: Flat | None = None
    ) -> SurplusMixer:
        options = self.options
        wire: dict[str, Any] = {"overlap": options.overlap, "wire": options.wire}
        mixer = SurplusMixer(
            self.context, value, gamma, window, tracker, sparsifier=options.sparsifier, **wire
        )
        return self.keep(name, mixer, "model")

    def learn_pi(
        self,
        online: bool = False,
        max_rounds: int | None = None,
        samples: int | None = None,
        *,
        model: Flat | None = None,
    ) -> Pi:
        """Return π, each node's weight in row-stochastic consensus. All ranks must call it.

        π comes from a warm-up, or with `online` from a running estimate, which stays on the GPU of
        `model` if that is given.
        """
        if online:
            return self.keep("pi", OnlineWeights(self.context, model=model))
        learned = stationary_weights(self.context, max_rounds=max_rounds, samples=samples)
        learned.warn_if_lopsided()
        return self.keep("pi", learned)

    def all_reduce(self, value: Flat) -> Flat:
        """Replace each node's value with the sum over all nodes. All ranks must call it."""
        for part in value:
            self.context.communicator.all_reduce(part, "sum", self.context.stats)
        return value

    def broadcast(self, value: Flat) -> Flat:
        """Replace each node's value with the first present node's. All ranks must call it."""
        network, first = self.context.communicator, int(self.context.members.argmax())
        if first:
            value.fill_rows_(torch.tensor(network.nodes, device="cpu") != first, 0)
        for part in value:
            network.all_reduce(part, "sum") if first else network.broadcast(part)
            self.context.stats.other_bytes += broadcast_bytes(part, network.size) * (
                1 + bool(first)
            )
        return value

    # The methods below are for the runtime.

    @property
    def model(self) -> Mixer | None:
        """The mixer of the parameters, which is the first one with the role "model"."""
        return self._models[0] if self._models else None

    def send_ahead(self) -> None:
        """With overlap, send the models now, so that they travel during forward and backward."""
        for mixer in self._models if self.options.overlap else []:
            mixer.start()

    def forget_older_models(self, written: list[list[slice]] | None) -> None:
        for mixer in self._models:
            mixer.forget_older_entries(written)

    def state_dict(self) -> dict[str, Any]:
        return {name: export(part) for name, part in self._kept.items()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        for name, part in self._kept.items():
            restore(part, state[name])
