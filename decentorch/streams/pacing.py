"""Choosing a node's packet size and sending interval. Each node decides for itself."""

import math
import statistics
from collections import deque
from collections.abc import Callable

from decentorch.algorithms.sparse_relay.drift import Schedule

# A packet holds one entry of each group of this many. There are few sizes, so that several nodes'
# packets can be added in one pass, and each uses most of the one-byte codes.
GROUPS = 1, 2, 4, 8, 15, 21, 31, 42, 63, 90, 127
# The assumed bytes a second until a packet has been timed: a home uplink of 8 Mbit/s.
_FIRST_RATE = 1e6
# The fraction of the bandwidth that packets use. The rest keeps queues short, and serves joiners.
_LINK_SHARE = 0.7
# A shorter delay may come from a busy CPU, so it does not lower the estimated bandwidth.
_NOISE_SECONDS = 0.15
# The fraction of the time that encoding and adding packets may take, unless that would exceed
# _LONGEST_INTERVAL. More gives fresher packets, but slower steps.
_WORK_SHARE = 0.04
# The upper limits on the run's steps between two packets, and on `Schedule.wait`, the steps between
# two chances for an entry to be sent.
_LONGEST_INTERVAL, _LONGEST_WAIT = 8, 254
# Denser packets train worse, because many nodes then send the same entries before they receive each
# other's. So the least `Schedule.wait` is _WAIT_PER_NODE × nodes × √lag, with lag in steps. Longer
# waits make the drift stale, so it is capped at _WAIT_PER_LAG × lag and at _LONGEST_WAIT, and
# shortened for slow nodes. These were tuned on the transformer of docs/benchmarks.md.
_WAIT_PER_NODE, _WAIT_PER_LAG = 16, 127
# On skewed data, delay hurts more than duplicate entries do, so packets may be far denser.
_SKEWED_WAIT_PER_NODE = 1


class Pacing:
    """Chooses a `Schedule` from the measured step time, packet overhead and bandwidths."""

    def __init__(self) -> None:
        self._rates: dict[str, float] = {}
        self._steps: deque[float] = deque(maxlen=9)
        self._work: deque[float] = deque(maxlen=9)
        self._interval = 1

    @property
    def step_seconds(self) -> float:
        """The median duration of recent steps, or 0 before the first.

        A median ignores pauses, such as for an evaluation.
        """
        return statistics.median_low(self._steps or [0.0])

    def rate(self, peers: list[str]) -> float:
        """Return the estimated bandwidth to the slowest of these peers, in bytes a second."""
        return min((self._rates.get(peer, _FIRST_RATE) for peer in peers), default=math.inf)

    def note_step(self, seconds: float) -> None:
        self._steps.append(seconds)

    def note_work(self, seconds: float) -> None:
        """Record the time spent on taking one packet and adding those received since the last."""
        self._work.append(seconds)

    def note_delivery(self, peer: str, nbytes: int, seconds: float) -> None:
        """Update the peer's estimated bandwidth from one delivered record, by at most a factor 2.

        It rises if the record was faster than estimated. It falls only if the record took longer
        than the link's share of a sending interval.
        """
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
        """Return the most frequent, then densest, schedule within the limits, or else the sparsest.

        `nbytes(group)` is a packet's size, and `run_pace` is the run's steps in a second.
        """
        step = self.step_seconds or 1.0
        run_steps = max(run_pace * step, 1.0)  # The run's steps per local step.
        work = statistics.median_low(self._work or [0.0])
        interval = min(math.ceil(work / (_WORK_SHARE * step)), int(_LONGEST_INTERVAL / run_steps))
        interval = max(interval, 1)
        lag = max(interval / 4 + round_trip / 2 / step, 1.0)
        per_node = _SKEWED_WAIT_PER_NODE if is_skewed else _WAIT_PER_NODE
        least_wait = per_node * (len(peers) + 1) * math.sqrt(lag)
        least_wait = min(least_wait, _WAIT_PER_LAG * lag, _LONGEST_WAIT)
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
