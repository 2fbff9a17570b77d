"""The short way to write an algorithm: one function on plain tensors."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Unpack, get_args

import torch
from torch import Tensor
from torch.optim import Optimizer

from decentorch._state import Stateful, export
from decentorch.algorithms.base import Algorithm, Limits, Local, Option, Plan
from decentorch.comm.channel import Channel, Codec
from decentorch.errors import DivergenceError, UsageError
from decentorch.mixing.base import Context
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Net, Options
from decentorch.optim.base import DecentralizedOptimizer
from decentorch.optim.model.inner import check_takes_directions
from decentorch.optim.options import BasicOptions
from decentorch.optim.step.guard import rows_not_finite
from decentorch.topology import Topology
from decentorch.topology.names import TopologyLike
from decentorch.topology.weights import Kind


class CustomAlgorithm(DecentralizedOptimizer):
    """The base class of an algorithm that is written as one method, `update`.

    A subclass runs on real ranks and in the simulator. Tensors have a row for each local node: one
    on a rank, and n in the simulator.

    Attributes:
        weights: The weights that `mix` uses by default: "row", "column" or "doubly".
        memory: The tensors and numbers that the algorithm keeps. Checkpoints include them.

    Examples:
        >>> import torch, decentorch as dt
        >>> class Gossip(dt.CustomAlgorithm):
        ...     def update(self, x, gradient):
        ...         return self.mix(x + self.descent(gradient))
        >>> x = torch.zeros(4, requires_grad=True)
        >>> opt = Gossip(torch.optim.SGD([x], lr=1.0), "complete", communicator=dt.Simulator(4))
        >>> x.grad = -torch.arange(4.0)
        >>> opt.step()
        >>> x.tolist()
        [1.5, 1.5, 1.5, 1.5]
    """

    weights: ClassVar[Kind] = "row"
    _holds_frozen = True  # Users' own tensors have the size of the whole model.

    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike = "one-peer-exp",
        **options: Unpack[BasicOptions],
    ) -> None:
        self.memory: dict[str, Any] = {}
        super().__init__(optimizer, topology, algorithm=_Adapter(self), **options)

    @abstractmethod
    def update(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return the next parameters, given copies of the current ones and of their gradient."""

    def descent(self, direction: Tensor) -> Tensor:
        """Return the inner optimizer's update for the gradient `direction`: -lr times it in SGD."""
        flat, x = self._layout.flat, self._layout.flat.values
        before = flat.joined(x)
        direction = _checked_tensor(direction, "descent's direction", len(before), before)
        self._replica.descend(flat.split_into(x.zeros_like(), direction))
        update = flat.joined(x) - before
        flat.split_into(x, before)
        return update

    def mix(self, values: Tensor, weights: Kind | None = None) -> Tensor:
        """Exchange `values` with the neighbors, and return W @ `values` for this step's weights W.

        All ranks must make the same calls. The n-th call in every step must have the same
        weights, shape and dtype; under delays, no step may leave it out.
        """
        mixed = _checked_tensor(values, "mix's values", len(self.communicator.nodes))
        mixed = mixed.clone(memory_format=torch.contiguous_format)
        kind = _checked_kind(self.weights if weights is None else weights)
        self._runtime.state.mix(mixed.view(len(mixed), -1), kind)
        return mixed

    def _checked(self, algorithm: Algorithm, options: Options) -> Algorithm:
        if self.communicator.shards is not None:
            raise UsageError(
                "A CustomAlgorithm is given the whole model, so it cannot take a sharded one. "
                "Subclass dt.Algorithm, which is then given this rank's shard."
            )
        return algorithm

    def _run_update(self, x: Flat, gradient: Flat) -> None:
        flat = self._layout.flat
        before = flat.joined(x)
        after = self.update(before, flat.joined(gradient))
        flat.split_into(x, _checked_tensor(after, "What update returns", len(before), before))


class _Calls(Stateful):
    """One channel for each call of `mix` in a step. Its state dict includes `memory` too."""

    def __init__(self, owner: CustomAlgorithm, context: Context, device: torch.device) -> None:
        self._owner, self._context, self._device = owner, context, device
        self._channels: list[tuple[Channel, Tensor]] = []
        self.round = self.count = 0

    def mix(self, rows: Tensor, kind: Kind) -> None:
        if self.count == len(self._channels):
            self._open(kind, rows)
        (channel, like), topology = self._channels[self.count], self._context.topology
        self.count += 1
        if (channel.kind, like.shape, like.dtype) != (kind, rows.shape, rows.dtype) or (
            channel.round != self.round and topology.max_delay
        ):
            raise UsageError(
                f"Call {self.count} of mix in a round must always have the same weights, shape and "
                "dtype, and under delays it must come in every round."
            )
        if topology.size > 1 and rows_not_finite([rows], len(rows)) is not None:
            raise DivergenceError("mix was given values that are not finite. Lower lr.")
        for round in range(-topology.max_delay, 0) if self.round == 0 and kind == "row" else []:
            channel.prime(round, rows)
        channel.round = self.round
        channel.send(rows)
        channel.receive(rows, Codec())

    def state_dict(self) -> dict[str, Any]:
        own = self._owner.memory
        memory = {name: export(value) for name, value in own.items()}
        on_cpu = [name for name, each in own.items() if isinstance(each, Tensor) and each.is_cpu]
        channels = [
            [
                channel.kind,
                like.is_cpu,
                export(like.new_zeros(())).expand(like.shape),
                export(channel),
            ]
            for channel, like in self._channels
        ]
        return {"memory": memory, "on_cpu": on_cpu, "channels": channels}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, value in state["memory"].items():
            place = "cpu" if name in state["on_cpu"] else self._device
            is_tensor = isinstance(value, Tensor)
            self._owner.memory[name] = value.to(place, copy=True) if is_tensor else value
        for kind, on_cpu, like, saved in state["channels"]:
            self._open(kind, like.to("cpu" if on_cpu else self._device).contiguous())
            self._channels[-1][0].load_state_dict(saved)

    def _open(self, kind: Kind, rows: Tensor) -> None:
        context = self._context
        with context.communicator.agreement("mixing a tensor for the first time") as setup:
            context.topology.require(context.communicator.size, kind)
            setup["mixed tensor"] = f"{rows.dtype} of shape {tuple(rows.shape)}, {kind} weights"
        channel = replace(context, kind=kind).channel(rows)
        self._channels.append((channel, rows.new_empty(()).expand(rows.shape)))


@dataclass(frozen=True)
class _Adapter(Algorithm[_Calls]):
    owner: CustomAlgorithm = field(compare=False)

    def plan(self, topology: Topology) -> Plan:
        check_takes_directions(self.owner.optimizer)
        kind = _checked_kind(self.owner.weights)
        return Plan(topology.balanced_if_possible() if kind == "doubly" else topology, kind)

    def init(self, x: Flat, net: Net) -> _Calls:
        self.owner.memory = {}
        return net.keep("custom", _Calls(self.owner, net.context, x.parts[0].device))

    def step(self, state: _Calls, x: Flat, local: Local, round: int) -> None:
        state.round, state.count = round, 0
        self.owner._run_update(x, local.gradient())  # noqa: SLF001

    def after_load(self, state: _Calls, x: Flat, round: int) -> None:
        self.owner.memory.clear()

    def limits(self) -> Limits:
        reason = "Its calls of mix do not say what they carry. Subclass dt.Algorithm for that."
        return dict.fromkeys(get_args(Option), reason)


def _checked_kind(kind: Kind) -> Kind:
    if not isinstance(kind, str) or kind not in get_args(Kind):
        raise UsageError(f"weights must be one of {', '.join(get_args(Kind))}, not {kind!r}.")
    return kind


def _checked_tensor(value: object, what: str, rows: int, like: Tensor | None = None) -> Tensor:
    if isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex()):
        if value.shape == like.shape if like is not None else value.shape[:1] == (rows,):
            return value.detach()
        value = f"shape {tuple(value.shape)}"
    wanted = f"{rows} row(s)" if like is None else f"the shape {tuple(like.shape)}"
    raise UsageError(f"{what} must be a floating-point tensor with {wanted}, not {value}.")
