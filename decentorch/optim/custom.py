"""A base for users' own algorithms, on plain tensors."""

from abc import abstractmethod
from typing import Any, ClassVar, get_args

import torch
from torch import Tensor
from torch.optim import Optimizer

from decentorch._state import export
from decentorch.comm import Communicator
from decentorch.comm.base import Channel
from decentorch.errors import DivergenceError, UsageError
from decentorch.optim.base import DecentralizedOptimizer
from decentorch.optim.local_update import rows_not_finite
from decentorch.optim.wrapper import check_takes_dense_gradients
from decentorch.topology import Topology
from decentorch.topology.names import TopologyLike
from decentorch.topology.weights import Kind


class CustomAlgorithm(DecentralizedOptimizer):
    """Subclass it and write `update`. The result runs on real ranks and in the simulator.

    Tensors have a row for each local node: one on a rank, and n in the simulator.

    Attributes:
        weights: The weights that `mix` uses by default: "row", "column" or "doubly".
        memory: The tensors and numbers that the algorithm keeps. Checkpoints include them.

    Example:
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

    def __init__(
        self,
        optimizer: Optimizer,
        topology: TopologyLike = "one-peer-exp",
        *,
        communicator: Communicator | None = None,
        broadcast_init: bool = True,
    ) -> None:
        super().__init__(optimizer, topology, communicator, broadcast_init)

    @abstractmethod
    def update(self, x: Tensor, gradient: Tensor) -> Tensor:
        """One round: the new parameters, from copies of the present ones and of their gradient."""

    def descent(self, direction: Tensor) -> Tensor:
        """The inner optimizer's update if `direction` is its gradient; under SGD, -lr times it."""
        x = self._parameters.values
        before = x.joined()
        self._gradient.values.fill_from_(self._checked(direction, "descent's direction", before))
        with self._gradient.substituted():
            self._local.apply()
        update = x.joined() - before
        x.fill_from_(before)
        return update

    def mix(self, values: Tensor, weights: Kind | None = None) -> Tensor:
        """W `values`: one exchange with the neighbors, under this round's weights.

        All ranks must make the same calls. The n-th call of every round must have the same
        weights, shape and dtype; under delays, no round may leave it out.
        """
        kind, slot, now = self.weights if weights is None else weights, self._calls, self._now
        _check_kind(kind)
        self._calls += 1
        mixed = self._checked(values, "mix's values").clone(memory_format=torch.contiguous_format)
        rows = mixed.view(len(mixed), -1)
        if slot == len(self._channels):
            self._open(kind, rows)
        channel, like = self._channels[slot]
        if (channel.kind, like.shape, like.dtype) != (kind, rows.shape, rows.dtype) or (
            channel.round != now and self.topology.max_delay
        ):
            raise UsageError(
                f"Call {slot + 1} of mix in a round must always have the same weights, shape and "
                "dtype, and under delays it must come in every round."
            )
        if self.communicator.size > 1 and rows_not_finite([rows], len(rows)) is not None:
            raise DivergenceError("mix was given values that are not finite. Lower lr.")
        if now == 0 and kind == "row":
            channel.prime(rows)
        channel.round = now
        channel.mix(rows)
        return mixed

    def _drain(self) -> None:
        for channel, _ in self._channels:
            channel.drain()

    def _forget_older_models(self) -> None:
        """What the algorithm remembers belongs to the weights before."""
        self.memory.clear()

    def _choose(self, topology: Topology) -> tuple[Topology, Kind]:
        check_takes_dense_gradients(self.optimizer)
        _check_kind(self.weights)
        return (
            topology.balanced_if_possible() if self.weights == "doubly" else topology,
            self.weights,
        )

    def _start(self) -> None:
        self.memory: dict[str, Any] = {}
        self._gradient = self._parameters.gradient_buffer()
        self._channels: list[tuple[Channel, Tensor]] = []

    def _update(self) -> None:
        x, gradient, self._calls = self._parameters.values, self._gradient.gather().joined(), 0
        if self._local.skipping is not None:
            gradient[self._local.skipping] = 0
        before = x.joined()
        x.fill_from_(self._checked(self.update(before, gradient), "What update returns", before))

    def _open(self, kind: Kind, rows: Tensor) -> None:
        network = self._network
        with self.communicator.agreement("mixing a tensor for the first time") as setup:
            network.topology.require(network.communicator.size, kind)
            setup["mixed tensor"] = f"{rows.dtype} of shape {tuple(rows.shape)}, {kind} weights"
        channel = network.communicator.channel(network.topology, kind, rows, self.stats)
        self._channels.append((channel, rows.new_empty(()).expand(rows.shape)))

    def _checked(self, value: object, what: str, like: Tensor | None = None) -> Tensor:
        rows = len(self.communicator.nodes)
        if isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex()):
            if value.shape == like.shape if like is not None else value.shape[:1] == (rows,):
                return value.detach()
            value = f"shape {tuple(value.shape)}"
        wanted = f"{rows} row(s)" if like is None else f"the shape {tuple(like.shape)}"
        raise UsageError(f"{what} must be a floating-point tensor with {wanted}, not {value}.")

    def _export(self) -> dict[str, Any]:
        memory = {name: export(value) for name, value in self.memory.items()}
        on_cpu = [name for name, each in memory.items() if isinstance(each, Tensor) and each.is_cpu]
        channels = [
            [channel.kind, like.is_cpu, like.new_zeros(()).expand(like.shape), export(channel)]
            for channel, like in self._channels
        ]
        return {"memory": memory, "on_cpu": on_cpu, "channels": channels}

    def _import(self, state: dict[str, Any]) -> None:
        device = self._parameters.values.parts[0].device
        for name, value in state["memory"].items():
            place = "cpu" if name in state["on_cpu"] else device
            self.memory[name] = value.to(place, copy=True) if isinstance(value, Tensor) else value
        for kind, on_cpu, like, saved in state["channels"]:
            self._open(kind, like.to("cpu" if on_cpu else device).contiguous())
            self._channels[-1][0]._import(saved)


def _check_kind(kind: object) -> None:
    if not isinstance(kind, str) or kind not in get_args(Kind):
        raise UsageError(f"weights must be one of {', '.join(get_args(Kind))}, not {kind!r}.")
