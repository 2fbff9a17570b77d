"""How large a node's packets are, and how often it takes one. Each node decides for itself."""

import math
import statistics
from collections import deque
from collections.abc import Callable

from decentorch.algorithms.sparse_relay.drift import Schedule

# Few sizes, so that several nodes' packets can be added in one pass. Each fills its codes well.
GROUPS = 1, 2, 4, 8, 15, 21, 31, 42, 63, 90, 127
# Bytes a second, until a packet has been timed. It is a home's uplink of 8 Mbit/s.
_FIRST_RATE = 1e6
# The share of the link that packets take. The rest keeps queues short, and lets a node join.
_LINK_SHARE = 0.7
# A shorter delay may come from a busy processor, and says nothing about the link.
_NOISE_SECONDS = 0.15
# The share of the time that work on packets may take, unless they would then be too rare.
_WORK_SHARE = 0.04
# The most of the run's steps between two packets, and the most steps that an entry waits.
_LONGEST_INTERVAL, _LONGEST_WAIT = 8, 254
# Denser packets train worse, because many nodes then send the same entries before they hear of
# each other's. The least wait is this many steps for each node and each step of lag.
_WAIT_PER_NODE = 16
# On skewed data, lag costs more than that, so packets are as dense as the link allows.
_SKEWED_WAIT_PER_NODE = 1


class Pacing:
    """It times the node's steps, its work on packets, and the way of its packets to each peer."""

    def __init__(self) -> None:
        self._rates: dict[str, float] = {}
        self._steps: deque[float] = deque(maxlen=9)
        self._work: deque[float] = deque(maxlen=9)
        self._interval = 1

    @property
    def step_seconds(self) -> float:
        """The median ignores pauses, such as for an evaluation. It is 0 until a step is timed."""
        return statistics.median_low(self._steps or [0.0])

    def rate(self, peers: list[str]) -> float:
        """The bytes of records a second that the slowest of these peers gets from this node."""
        return min((self._rates.get(peer, _FIRST_RATE) for peer in peers), default=math.inf)

    def note_step(self, seconds: float) -> None:
        self._steps.append(seconds)

    def note_work(self, seconds: float) -> None:
        """For taking one packet, and adding those that have come since the last."""
        self._work.append(seconds)

    def note_delivery(self, peer: str, nbytes: int, seconds: float) -> None:
        """A rate rises if a record was quicker, and falls if one took longer than it had."""
        rate, shown = self._rates.pop(peer, _FIRST_RATE), nbytes / max(seconds, 0.005)
        allowed = max(_NOISE_SECONDS, _LINK_SHARE * self._interval * self.step_seconds)
        if shown > rate:
            rate = min(shown, 2 * rate)
        elif seconds > allowed:
            rate = max(shown, rate / 2)
        self._rates[peer] = rate
        if len(self._rates) > 1024:
            del self._rates[next(iter(self._rates))]

    def choose(
        self,
        nbytes: Callable[[int], int],
        peers: list[str],
        run_pace: float,
        round_trip: float,
        is_skewed: bool = False,
    ) -> Schedule:
        """`nbytes` gives a packet's size, and `run_pace` is the run's steps in a second."""
        step = self.step_seconds or 1.0
        run_steps = max(run_pace * step, 1.0)  # During one of this node's.
        work = statistics.median_low(self._work or [0.0])
        interval = min(math.ceil(work / (_WORK_SHARE * step)), int(_LONGEST_INTERVAL / run_steps))
        interval = max(interval, 1)
        lag = max(interval / 4 + round_trip / 2 / step, 1.0)
        per_node = _SKEWED_WAIT_PER_NODE if is_skewed else _WAIT_PER_NODE
        least_wait = min(per_node * (len(peers) + 1) * math.sqrt(lag), _LONGEST_WAIT)
        # A slow node's drift would grow stale while it waits.
        least_wait /= max(run_steps / (len(peers) + 1), 1.0)
        allowance = _LINK_SHARE * self.rate(peers) * step

        def fits(each: Schedule) -> bool:
            return (
                each.wait >= 0.95 * least_wait and nbytes(each.group) <= allowance * each.interval
            )

        intervals = range(interval, max(interval, _LONGEST_WAIT // GROUPS[-1]) + 1)
        possible = [Schedule(group, each) for each in intervals for group in GROUPS]
        allowed = [each for each in possible if each.wait <= _LONGEST_WAIT]
        schedule = next(filter(fits, allowed), max(allowed, key=lambda each: each.wait))
        self._interval = schedule.interval
        return schedule
