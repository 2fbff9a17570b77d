"""Tracking of each node's step rate (its pace), and of which nodes wait for the others."""

import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentorch.algorithms.base import Local, equalizing_factors
from decentorch.comm import Communicator, Stats
from decentorch.comm.open import OpenNetwork
from decentorch.comm.router import Routes
from decentorch.mixing.flat import Flat, Scale, as_scale
from decentorch.mixing.net import Net
from decentorch.runtime.base import Layer, whole_steps

# The communication rounds over which paces are measured, and the fewest that give a valid pace.
# More rounds give steadier weights, but follow a change later.
_WINDOW, _SETTLED = 256, 16
# The fewest steps that show a node's pace, and the steps that it must miss to count as paused.
_FEWEST_STEPS, _MISSED_STEPS = 4, 16


class _Speeds:
    """Each node's mean number of steps per all-gather, since its last pause.

    A pause taken for slowness would multiply the node's steps when it is back at its full pace.
    """

    def __init__(self, size: int, rounds: int) -> None:
        self._window, self._settled = _WINDOW // rounds, -(-_SETTLED // rounds)
        self._steps = np.zeros((0, size))
        # For each node, in all-gathers: the length of its measurement, the time since its last
        # step, and its longest gap without a step.
        self._span, self._silence, self._longest = np.zeros((3, size))

    def add(self, steps: np.ndarray) -> None:
        is_away = ~self._steps.any(0) & (self._span >= self._settled)
        self._span[is_away & (steps > 0)] = self._longest[is_away & (steps > 0)] = 0
        self._steps = np.vstack([self._steps, steps])[-self._window :]
        self._span = np.minimum(self._span + 1, self._window)
        self._silence = np.where(steps > 0, 0, self._silence + 1)
        self._longest, totals = np.maximum(self._longest, self._silence), self._steps.sum(0)
        missed = self._longest * totals / self._span
        has_paused = (missed >= np.minimum(totals / 2, _MISSED_STEPS)) & (totals >= _FEWEST_STEPS)
        self._steps[:, has_paused], self._span[has_paused] = 0, self._window

    def known(self) -> np.ndarray:
        """Return each node's pace, or 0 for a node that has paused or is not yet measured."""
        totals, lately = self._steps.sum(0), self._steps[-self._settled :].sum(0)
        # A node that has clearly sped up must not keep its weight for a whole window.
        speeds = np.maximum(totals / self._span.clip(min=1), (lately - 2) / (1.5 * self._settled))
        return speeds * (totals >= _FEWEST_STEPS) * (self._span >= self._settled)


class Pace:
    """All nodes' progress, from the last all-gather. All get it in the same communication round.

    Attributes:
        steps: The steps of each local node that have not been reported yet.
        run_step: The mean number of steps that the nodes have taken.
        weight: Mean pace / own pace for each local node, which weights all nodes' data equally.
            Nodes that pause or wait are left out of that mean, and have a weight of 1.
        step_seconds: The time that the fastest node takes for a step.
        is_waiting: Whether this process waits for the others.
        waiting: The same flag for each node.
        is_idle: Whether the last all-gather found no new step at all.
        most_idle_seconds: For how long after its last step this node serves ranks that wait for it.
    """

    most_idle_seconds = 0.0

    def __init__(self, rows: int) -> None:
        self.steps, self.run_step, self.is_waiting = np.zeros(rows), 0.0, False
        self.step_seconds = 0.01
        self.forget(1)

    def forget(self, size: int) -> None:
        """Reset the measurements after a membership change that leaves `size` nodes."""
        self._in_count, self._progress_a_step = 0.0, 1.0
        self.weight: Scale = 1.0
        self.waiting, self.is_idle = np.zeros(1, dtype=bool), False
        self._counts: deque[tuple[float, np.ndarray]] = deque()
        self._speeds: _Speeds | None = None

    def begin(self, network: Communicator) -> None:
        """Prepare for joining the run."""

    def count_after_step(self, step_count: int) -> int:
        return step_count + 1

    def count_after_joining(self, step_count: int) -> int:
        return max(step_count, whole_steps(self.run_step))

    def report(self) -> Tensor:
        steps, self.steps, self._in_count = self.steps, np.zeros_like(self.steps), self.steps[0]
        rows = [[n, n * self._progress_a_step, self.run_step, self.is_waiting] for n in steps]
        return torch.tensor(rows, dtype=torch.float64, device="cpu")

    def learn(self, reports: Tensor, nodes: range, rounds: int) -> None:
        """Update from all nodes' `reports`, whose all-gather took `rounds` communication rounds."""
        steps, progress, run_steps, waiting = reports.numpy().T.copy()
        self.run_step, self._in_count = run_steps.max() + progress.mean(), 0.0
        self.waiting, self.is_idle = waiting > 0, not steps.any()
        self._speeds = self._speeds or _Speeds(len(steps), rounds)
        if not self.waiting.any():  # Do not mistake waiting nodes for slow ones.
            self._speeds.add(steps)
            self._time(steps, rounds)
        self._weigh(nodes)

    def _weigh(self, nodes: range) -> None:
        assert self._speeds is not None
        factors = equalizing_factors(self._speeds.known() * ~self.waiting)
        self.weight = as_scale(torch.from_numpy(factors[nodes, None]))

    def _time(self, steps: np.ndarray, rounds: int) -> None:
        self._counts.append((time.monotonic(), steps))
        if len(self._counts) * rounds > _WINDOW:
            self._counts.popleft()
        totals = sum(each for _, each in self._counts)
        if len(self._counts) * rounds >= _SETTLED and (fastest := np.max(totals)):
            gaps = np.diff([moment for moment, _ in self._counts])
            self.step_seconds = float(np.median(gaps)) * len(self._counts) / fastest


class ExamplePace(Pace):
    """Weights each step by its share of the examples in a run's step, whatever the node's speed.

    The step count is then the run's step, and not the number of this node's own steps.
    """

    _share = 1.0

    def begin(self, network: Communicator) -> None:
        assert isinstance(network, OpenNetwork)
        self._share, self.most_idle_seconds = network.count_examples().share, network.timeout
        self.forget(network.size)

    def forget(self, size: int) -> None:
        super().forget(size)
        self.weight = self._progress_a_step = self._share * size

    def count_after_step(self, step_count: int) -> int:
        """Return `run_step`, plus this node's progress that has not been all-gathered yet."""
        own = (self._in_count + self.steps[0]) * self._share
        return max(step_count, whole_steps(self.run_step + own))

    def count_after_joining(self, step_count: int) -> int:
        return whole_steps(self.run_step)

    def _weigh(self, nodes: range) -> None: ...


class _Count:
    """An all-gather of step counts by recursive doubling, at one hop per communication round."""

    def __init__(self, pace: Pace, network: Communicator, lock: Any) -> None:
        self._pace, self._nodes, self._lock = pace, network.nodes, lock
        everyone = np.arange(size := network.size)
        hops = [2**power for power in range((size - 1).bit_length())]
        self._routes = [Routes(everyone, (everyone + hop) % size, self._nodes) for hop in hops]
        self._rounds = max(len(hops), 1)
        self._known = torch.zeros(len(self._nodes), size, 4, dtype=torch.float64, device="cpu")
        self._router = network.router(self._known, Stats())

    def start(self, round: int) -> None:
        if round % self._rounds == 0:
            with self._lock:
                self._known.zero_().diagonal(self._nodes.start).T.copy_(self._pace.report())
        if self._routes:
            self._router.post(self._routes[round % self._rounds], self._known.clone(), round, round)

    def finish(self, round: int) -> None:
        for _, theirs in self._router.collect(round):
            rows = self._routes[round % self._rounds].receivers
            self._known[rows] = self._known[rows].maximum(theirs)
        if (round + 1) % self._rounds == 0:
            with self._lock:
                self._pace.learn(self._known[0], self._nodes, self._rounds)


class _State(NamedTuple):
    own: Any
    counter: _Count


@dataclass(frozen=True)
class Counted(Layer):
    """Wraps an algorithm, so that its communication rounds also all-gather the steps for `pace`."""

    pace: Pace = field(compare=False)
    lock: Any = field(compare=False)

    def init(self, x: Flat, net: Net) -> _State:
        with self.lock:
            self.pace.forget(net.size)
        count = _Count(self.pace, net.context.communicator, self.lock)
        return _State(self.algorithm.init(x, net), count)

    def step(self, state: _State, x: Flat, local: Local, round: int) -> None:
        state.counter.start(round)
        self.algorithm.step(state.own, x, local, round)
        state.counter.finish(round)
