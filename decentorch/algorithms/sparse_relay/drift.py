"""The update rule for sending sparse updates, shared by synchronous nodes and by streams."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentorch._state import Stateful, keys
from decentorch.algorithms.base import SAMPLED_ENTRIES, Local, LocalStep
from decentorch.algorithms.sparse_relay.skew import Skew
from decentorch.mixing.drift.shared_model import SharedModel
from decentorch.mixing.flat import Flat, beside
from decentorch.mixing.sparse.bound import Bound
from decentorch.topology.links import Floats

# The constants were tuned on the small transformer and the MLP of docs/benchmarks.md. In a dict,
# True is for adaptive optimizers such as Adam, and False is for the others.
# The drift decays by _FADING / √wait per step. More drops stale entries sooner, but loses signal.
_FADING, _FADING_WITH_OFFSETS = {True: 0.14, False: 0.07}, 0.5
# Adam's gain is this times √share, which makes up for the drift's decay.
_ADAPTIVE_GAIN = 1.1
# The factor `own` on a node's local steps. A larger one damps oscillations, and a smaller one keeps
# the node's gradient nearer to the shared model's, which skewed data need most.
# If all nodes reach the same point under SGD, z moves 1 / own times as far, so own must exceed 1/2.
_OWN, _OWN_WITH_OFFSETS = {True: 0.35, False: 0.6}, 0.05
# Early on, few entries have been sent even once, so under Adam `own` starts at the gain. It falls
# to _OWN between this many steps and twice as many. This was tuned on distilgpt2.
_EARLY_STEPS = 64
# SGD diverges if more of the run's steps than this are taken from the same model at once.
_MOST_STEPS_AT_ONCE = 3.3
# The cap on the inner optimizer's momentum, since packets already delay updates as momentum does.
MOST_MOMENTUM = 0.25
# A packet adds rate / (wait + lag) of its gradient to the offsets, which are subtracted from local
# gradients on skewed data. A higher rate learns them sooner, but oscillates.
_OFFSET_RATE, _OFFSET_LAG = {True: 10.0, False: 1.0}, {True: 64, False: 16}


@dataclass(frozen=True)
class Schedule:
    """The packet rate: one entry out of every `group`, sent every `interval` steps."""

    group: int
    interval: int

    @property
    def wait(self) -> int:
        """The number of steps in which each entry can be sent about once."""
        return self.group * self.interval

    def bunching(self, share: float) -> float:
        """Estimate, from 0 to 1, how much many local steps make the nodes send the same entries."""
        return min((self.interval - 1) / (4 * self.group * share), 1.0)


class Interval(NamedTuple):
    """The `steps` between two packets. Each takes `share` of the examples of a run's step.

    `emphasis` is a column with a further factor on each local node's updates.
    """

    schedule: Schedule
    share: float
    emphasis: Floats
    steps: float


class Notes(NamedTuple):
    """A packet's metadata. The last axis has one number, or one for each parameter.

    Attributes:
        weight: w, the factor with which the packet is added to the shared model.
        steps: The sender's steps since its last packet, without those that it skipped.
        size: The root mean square of its largest update in those steps.
        skew: From 0 to 1, the sender's confidence that its data differ from the others'.
        decay: For each parameter, the log of the sender's share of the weight decay factor.
        offset_rate: The gradient offset that moves from the sender to all nodes, per unit sent.
    """

    weight: Tensor
    steps: Tensor
    size: Tensor
    skew: Tensor
    decay: Tensor
    offset_rate: Tensor

    @staticmethod
    def length(parameters: int) -> int:
        return 4 + 2 * parameters

    @classmethod
    def split(cls, numbers: Tensor) -> "Notes":
        parameters = (numbers.shape[-1] - 4) // 2
        return cls(*numbers.nan_to_num(0, 0, 0).split([1, 1, 1, 1, parameters, parameters], -1))

    def weights(self, is_own: Tensor, pace_share: Tensor | float) -> Tensor:
        """Return the weights for `SharedModel.add`.

        `pace_share` is the sender's fraction of all nodes' examples.
        """
        to_offsets = self.offset_rate * (pace_share - is_own)
        return torch.stack(torch.broadcast_tensors(self.weight, is_own, to_offsets), -2)


class Drift(Stateful):
    """Each node steps on its own gradient, and sends the largest entries of its drift x - z.

    With u the inner optimizer's update without weight decay, and C the choice of a packet::

        x <- x + own u                                        in every step
        x <- z + keep (x - z),    p = C(x - z)                when a packet is due
        z <- z + w p,             x <- x + w p                on every node, for every packet
        x <- x - p                                            on its sender

    The weight is w = gain / (own keep). If a step takes a `share` of the examples of one of the
    run's steps, the gain is that share under SGD. It is about √share under Adam, which divides
    by the noise of a smaller batch. Weight decay travels as a number, and multiplies z.

    Attributes:
        total_share: The sum of all nodes' shares. It exceeds 1 once further machines have joined.
        own: The factor on the steps that make up the present drift.
        steps: Each local node's steps since its last packet, in a column.
        size: `Notes.size` for those steps.
        decay: The log of the weight decay factor over those steps.
    """

    saved = keys(
        **{name: name for name in ("shared", "skew", "own", "steps", "size", "decay")},
        peak_lr="_peak_lr",
        updates="_updates",
    )

    total_share, most_momentum = 1.0, MOST_MOMENTUM

    def __init__(self, x: Flat, shared: SharedModel, is_adaptive: bool) -> None:
        self.shared, self._is_adaptive = shared, is_adaptive
        rows, parameters = len(x.parts[0]), sum(map(len, shared.spans))
        # Half precision would round a smaller step away.
        self._is_precise = all(part.itemsize >= 4 for part in x)
        self.size = shared.values.parts[0].new_zeros(rows, 1, dtype=torch.float32)
        self.own, self.skew = 0.0, Skew(rows, parameters, self.size.device)
        self.steps, self.decay = np.zeros((rows, 1)), np.zeros((rows, parameters))
        self._peak_lr = np.zeros(parameters)
        # A sample of what the steps since the last packet have added to the drift.
        self._updates = self.size.new_zeros(rows, parameters, SAMPLED_ENTRIES)

    def descend(self, local: Local, schedule: Schedule, share: float, discount: float) -> None:
        """Take a local step, scaled by `discount`, which down-weights a stale gradient."""
        self.own = self.own or self._own_factor(local, schedule, share)
        sample = local.sample_gradient() if self.skew.count_step() else None
        step = LocalStep(self.own * discount, self.most_momentum, self.shared.offsets)
        report = local.descend_apart(step)
        if sample is not None:
            self.skew.observe_gradient(sample.to(self.size.device), self._beside(report.steps))
        self.steps += report.steps
        self.decay += report.decay
        self._peak_lr = np.maximum(0.999 * self._peak_lr, report.lr)
        self._updates += (update := report.update.to(self.size.device))
        size = _root_mean_square(update).nan_to_num_(torch.inf) / step.factor
        torch.maximum(self.size, size, out=self.size)

    def close_interval(
        self, x: Flat, local: Local, interval: Interval, bound: Bound
    ) -> tuple[Tensor, Tensor]:
        """Return the factor `keep` for the packet that is due, and its notes as rows of numbers.

        Updates that are too large are scaled down with their weight decay, as `bound` says.
        """
        schedule, share, emphasis, _ = interval
        before, self.own = self.own, self._own_factor(local, schedule, share)
        has_offsets, limit = self.shared.offsets is not None, bound.factors(self.size)
        lag = schedule.wait + _OFFSET_LAG[self._is_adaptive]
        rate = has_offsets * _OFFSET_RATE[self._is_adaptive] / lag
        per_lr = np.divide(1, self._peak_lr, where=self._peak_lr > 0, out=0 * self._peak_lr)
        numbers = self.weight(interval), self.steps, self.decay * share * emphasis
        weight, steps, decay, rates = map(self._beside, (*numbers, rate / self.own * per_lr[None]))
        weight = weight.expand_as(steps)
        # An update of size lr means a gradient of typical size under Adam, and of 1 - β under SGD.
        usual = self.skew.gradient_size if self._is_adaptive else 1 - local.momentum
        strength = self.skew.strength(has_offsets)
        notes = weight, steps, self.size, strength, decay * limit, rates * usual * strength
        keep = self._limited(x, local, limit) * (
            self._fade(interval) * self.own / (before or self.own)
        )
        notes_in_rows = torch.cat(notes, 1)
        for each in self.steps, self.decay:
            each.fill(0)
        self.size.zero_()
        self._updates.zero_()
        return keep, notes_in_rows

    def weight(self, interval: Interval) -> Floats:
        """Return the weight w of each local node's last packet, as a column."""
        gain = self.gain(interval.schedule, interval.share) * interval.emphasis
        return gain / (self.own * self._fade(interval))

    def add(
        self,
        x: Flat,
        local: Local,
        group: int,
        packets: Tensor,
        weights: Tensor,
        own: Tensor | None = None,
    ) -> None:
        """Apply packets with `SharedModel.add`, and show the others' part to the skew detector.

        If each node's own packet is among them, `own` has its weight.
        """
        z = self.shared.values
        if self.shared.offsets is not None:
            self.shared.add(x, group, packets, weights)
            return
        shared_before, own_before = local.sample(z), 0 if own is None else local.sample(x)
        self.shared.add(x, group, packets, weights)
        moved = local.sample(z) - shared_before
        if own is not None:
            moved -= own[..., None] * (moved - local.sample(x) + own_before)
        self.skew.observe_packets(moved)

    def gain(self, schedule: Schedule, share: float) -> float:
        """Return the factor with which the inner optimizer's updates enter the shared model."""
        if not self._is_adaptive:
            return share * min(_MOST_STEPS_AT_ONCE / self.total_share, 1.0)
        # If all nodes reach the same point, z must not move more than twice as far.
        gain = _ADAPTIVE_GAIN * math.sqrt(share)
        return gain - schedule.bunching(share) * max(gain - 2 * share, 0)

    @property
    def _is_skewed_under_adam(self) -> bool:
        return self._is_adaptive and self.shared.offsets is not None

    def _fade(self, interval: Interval) -> float:
        """Return the factor by which the drift decays over the interval."""
        wait = interval.schedule.wait
        fading = _FADING_WITH_OFFSETS if self._is_skewed_under_adam else _FADING[self._is_adaptive]
        return (1 - fading * (1 - 1 / wait) / math.sqrt(wait)) ** interval.steps

    def _limited(self, x: Flat, local: Local, limit: Tensor) -> Tensor:
        """Return the factor that shrinks the drift as if only its latest updates had `limit`.

        On the older part the limit would compound, and a node whose data rightly pull much harder
        than the others' could never move the model.
        """
        drift = (local.sample(x).to(limit.device) - local.sample(self.shared.values)).nan_to_num_(0)
        wanted = drift - self._updates * (1 - limit[..., None])
        factor = (_root_mean_square(wanted) / _root_mean_square(drift)).nan_to_num_(0, 0)
        return torch.where(limit < 1, factor.clamp_(max=1), 1)

    def _own_factor(self, local: Local, schedule: Schedule, share: float) -> float:
        if not (self._is_precise and local.has_lr):
            return 1.0
        least = _OWN_WITH_OFFSETS if self._is_skewed_under_adam else _OWN[self._is_adaptive]
        if not self._is_adaptive:
            least = min(least * max(self.total_share, 1.0), 1.0)
        elif self.shared.offsets is None:
            earliness = min(max(2 - self.skew.steps / _EARLY_STEPS, 0), 1)
            least += earliness * max(min(_ADAPTIVE_GAIN * math.sqrt(share), 1) - least, 0)
        return least + schedule.bunching(share) * (1 - least)

    def _beside(self, numbers: Floats) -> Tensor:
        return beside(self.size, torch.from_numpy(numbers.astype(np.float32)))


def _root_mean_square(sample: Tensor) -> Tensor:
    return torch.linalg.vector_norm(sample, dim=(1, 2))[:, None] / sample[0].numel() ** 0.5
