"""Learning N and the stationary weights π from messages."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from decentorch._checks import check_count
from decentorch._state import Stateful, export, keys, restore
from decentorch.comm import Stats
from decentorch.errors import TopologyError, UsageError, WarmupError
from decentorch.mixing.base import Context
from decentorch.mixing.flat import Flat, Scale, as_scale
from decentorch.mixing.mixers.dense import DenseMixer
from decentorch.topology import Topology

# The warm-up stops once the nodes' estimates of π differ by less than _TARGET, relatively. If it
# runs out of warm-up rounds first, it accepts up to _ACCEPTABLE.
_TARGET = 1e-13
_ACCEPTABLE = 1e-8
_ROUNDS_PER_PHASE = 20_000
_LARGE_CORRECTION = 20
# The limit on the entries in one process's tables of estimates: 512 MiB, held in a few copies.
_MAX_ENTRIES = 2**26
# On a random schedule, average _SAMPLES warm-ups, or fewer if samples x N² would exceed
# _SAMPLED_ENTRIES. More samples give a more accurate π, but cost memory and traffic.
_SAMPLES = 256
_SAMPLED_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class StationaryWeights(Stateful):
    """The result of a warm-up: N and π, as the nodes in this process have learned them.

    Attributes:
        size: N, the number of nodes from which they received a value, directly or not.
        weights: Their own π in each phase, of shape (phases, local nodes).
        totals: The sum of all nodes' π as each of them sees it, in the same shape. It is
            less than 1 with delays, because messages in flight hold the rest.
        rounds: The number of warm-up rounds; 0 if π was known to be uniform.
    """

    size: int
    weights: Tensor
    totals: Tensor
    rounds: int

    def correction(self, round: int) -> Scale:
        """Return 1 / (N π), the factor on an update made just before this communication round."""
        return self._corrections[round % len(self.weights)]

    def total(self, round: int) -> Scale:
        return self._totals[round % len(self.totals)]

    @cached_property
    def _corrections(self) -> list[Scale]:
        # If π is known to be uniform, use exact ones: N * (1 / N) may not round to 1.
        by_phase = 1 / (self.size * self.weights) if self.rounds else self.totals
        return list(map(as_scale, by_phase[:, :, None]))

    @cached_property
    def _totals(self) -> list[Scale]:
        return list(map(as_scale, self.totals[:, :, None]))

    def state_dict(self) -> dict[str, Any]:
        return {"weights": export(self.weights), "totals": export(self.totals)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        restore(self.weights, state["weights"])
        restore(self.totals, state["totals"])

    def warn_if_lopsided(self) -> None:
        largest = float(1 / (self.size * self.weights.min()))
        if largest > _LARGE_CORRECTION:
            warnings.warn(
                f"A node has so little weight in this topology that its updates are scaled by "
                f"1/(Nπ) = {largest:.3g}. If training is unstable, lower lr, or use a more "
                "balanced graph or shorter delays.",
                stacklevel=2,
            )


class Dictionaries(Stateful):
    """Each node's table from node ids to weights, which row-stochastic gossip turns into π.

    Table t starts in warm-up round t as {own id: 1} and tends to π_t, where π_t = π_{t+1} W_t.
    All tables share the same messages.
    """

    saved = keys(values="values", round="round", exchange="_mixer")

    def __init__(self, context: Context, tables: int = 1, model: Flat | None = None) -> None:
        nodes, size = context.communicator.nodes, context.communicator.size
        if len(nodes) * tables * size > _MAX_ENTRIES:
            raise UsageError(
                f"Learning π would take {len(nodes)} x {tables} x {size} numbers (local nodes x "
                f"warm-ups x nodes), above the limit of {_MAX_ENTRIES:,}. Use fewer nodes or "
                "phases, doubly stochastic weights, or PushSum, which needs no warm-up."
            )
        device = context.device_for_scales(model)
        self.values = torch.zeros(len(nodes), tables, size, dtype=torch.float64, device=device)
        self._own = self.values.diagonal(nodes.start, 0, 2).T
        self._size = context.graph.size
        self.round = 0
        self._own[:, 0] = 1
        self._mixer = DenseMixer(context, Flat([self.values.view(len(nodes), -1)]))

    def advance(self) -> None:
        self._mixer.finish()
        self.round += 1
        if self.round < self.values.shape[1]:
            self._own[:, self.round] = 1

    def own(self) -> Tensor:
        """Return each local node's estimate of its own π, of shape (local nodes, tables)."""
        return self._own.contiguous()


class OnlineWeights(Dictionaries):
    """A running estimate of π that starts at 1, as in the FROST paper."""

    def correction(self, round: int) -> Tensor:
        """Return the current 1 / (N π) as a column, then mix once. All ranks must call it."""
        correction = 1 / (self._size * self.own())
        self.advance()
        return correction

    def total(self, round: int) -> float:
        return 1.0


Pi = StationaryWeights | OnlineWeights


def check_warmup(rounds: int | None, samples: int | None = None) -> None:
    for name, count in (("warmup_rounds", rounds), ("warmup_samples", samples)):
        if count is not None:
            check_count(name, count)


def check_online(topology: Topology, algorithm: str) -> None:
    advice = f"{algorithm} without online=True learns π first, and has no such limit."
    if not (topology.periodic and topology.phases == 1):
        raise TopologyError(
            f"Estimating π online needs one fixed graph, such as exponential or ring. {advice}"
        )
    if topology.max_delay:
        raise TopologyError(f"Estimating π online does not support delays. {advice}")


def stationary_weights(
    context: Context, *, max_rounds: int | None = None, samples: int | None = None
) -> StationaryWeights:
    """Return π for each phase, from a warm-up unless it is known to be uniform.

    All ranks must call it. A non-periodic schedule has no fixed π, so `samples` warm-ups are
    averaged.
    """
    topology = context.topology
    if context.kind == "doubly" or topology.doubly_stochastic:
        ones = context.ones().T
        return StationaryWeights(context.graph.size, ones / context.graph.size, ones, 0)
    if topology.periodic:
        return learn(context, topology.phases, 1, max_rounds)
    if samples is None:
        # This depends only on N, so that real ranks and the simulator choose the same number.
        samples = max(min(_SAMPLES, _SAMPLED_ENTRIES // topology.size**2), 16)
    return learn(context, topology.phases, -(-samples // topology.phases), max_rounds)


def learn(context: Context, phases: int, repeats: int, max_rounds: int | None) -> StationaryWeights:
    """Run `phases` x `repeats` warm-ups, and average those that start in the same phase.

    All ranks must call it. The estimates come from neighbors' messages alone. An occasional
    all-reduce only decides when to stop, so that all ranks stop, or fail, together.
    """
    max_rounds = max_rounds or _ROUNDS_PER_PHASE * context.topology.phases
    private = replace(context, stats=Stats(), opened=[])
    tables = Dictionaries(private, phases * repeats)
    error = previous = 1.0
    while tables.round < max_rounds:
        rounds = max(16, tables.round // 8, context.topology.max_delay + 1)
        previous, error = error, _run(tables, context, min(rounds, max_rounds - tables.round))
        # On slowly mixing graphs, rounding stalls the error somewhat above the target.
        if error < _TARGET or previous <= error < 1000 * _TARGET:
            break
    private.drain()
    if error > _ACCEPTABLE:
        raise WarmupError(
            f"The warm-up has not converged after {tables.round} rounds: the nodes' estimates of "
            f"π still differ by {error:.1e} of their size, and {_ACCEPTABLE:g} is needed. Raise "
            "warmup_rounds (--warmup-rounds for the trainer), or use a better connected graph."
        )
    context.stats.warmup_rounds += tables.round
    context.stats.warmup_bytes += private.stats.bytes_sent

    def by_phase(per_table: Tensor) -> Tensor:
        return per_table.view(-1, repeats, phases).mean(1).T.contiguous()

    # Take the maximum over the local nodes, because an absent node's table holds only itself.
    heard_of = int((tables.values[:, 0] > 0).sum(1).max())
    totals = by_phase(tables.values.sum(2))
    if context.topology.max_delay == 0:
        totals = torch.ones_like(totals)  # Exactly 1 spares the algorithms a pass over the model.
    return StationaryWeights(heard_of, by_phase(tables.own()), totals, tables.round)


def _run(tables: Dictionaries, context: Context, rounds: int) -> float:
    """Run `rounds` warm-up rounds, and return a bound on the relative error of all estimates.

    Mixing takes convex combinations, so π lies between the minimum and the maximum of the values
    on the nodes and in flight.
    """
    window = context.topology.max_delay + 1
    extremes = torch.full(
        (2, *tables.values.shape[1:]), -torch.inf, dtype=torch.float64, device="cpu"
    )
    members = torch.from_numpy(context.members)
    local = members[context.communicator.nodes.start :][: len(tables.values)]
    for remaining in reversed(range(rounds)):
        tables.advance()
        if remaining < window and local.any():
            low, high = tables.values[local].aminmax(dim=0)
            extremes = extremes.maximum(torch.stack([high, -low]))
    context.communicator.all_reduce(extremes.view(1, -1), "max")
    high, low = extremes[0][:, members], -extremes[1][:, members]
    return float(((high - low) / high).nan_to_num(1.0).max())
