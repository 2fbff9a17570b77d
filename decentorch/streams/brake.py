"""Shortening SGD's steps while its gradient grows quickly, which is how an instability begins.

Local steps use less momentum than the script asks for, and a larger lr that makes up for it. In
the loss's sharpest directions that lr can diverge where the script's own settings would not.
"""

import warnings

# An update counts as a spike above this many times the usual size. A lower ratio reacts sooner, but
# also to noise. These were tuned on small CNNs with BatchNorm, at lr from 0.03 to 0.2.
_SPIKE_RATIO = 1.5
# With each packet, the usual size moves this far towards a larger or a smaller one. It falls
# slowly, so that the occasional hard batch of a well-trained model is no spike.
_RISE, _FALL = 0.05, 0.005
# The usual size starts as the largest of this many packets, while the momentum builds up.
_FIRST_PACKETS = 3
# The factor by which steps grow back with each packet.
_RECOVERY = 1.05
# Two packets in a row of this many times the usual size bring a warning. One may be a hard batch.
_WARNING_RATIO = 3.0


class Brake:
    """Chooses the factor on local steps: (spike ratio × usual size / size)², at most 1.

    Sizes are those of the updates divided by lr, so a schedule's changes are no spikes.
    """

    def __init__(self) -> None:
        self._factor, self._usual, self._packets = 1.0, 0.0, 0
        self._lr, self._least, self._last_ratio, self._has_warned = 0.0, 1.0, 0.0, False

    def factor(self, lr: float, lr_increase: float) -> float:
        """Return the factor for a step. It takes back no more than the `lr_increase`."""
        self._lr, self._least = max(self._lr, lr), 1 / lr_increase
        return max(self._factor, self._least)

    def note_packet(self, size: float) -> None:
        """Take `Notes.size` for the steps since the last packet."""
        lr, self._lr = self._lr, 0.0
        if not (lr > 0 and size > 0 and self._least < 1):
            return
        size, self._packets = size / lr, self._packets + 1
        if self._packets <= _FIRST_PACKETS:
            self._usual = max(self._usual, size)
            return
        self._warn_if_unstable(size / self._usual)
        limit = _SPIKE_RATIO * self._usual
        self._factor = max(min(self._factor * _RECOVERY, (limit / size) ** 2, 1.0), self._least)
        self._usual += (_RISE if size > self._usual else _FALL) * (min(size, limit) - self._usual)

    def _warn_if_unstable(self, ratio: float) -> None:
        if min(ratio, self._last_ratio) > _WARNING_RATIO and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"This machine's gradient has jumped to {ratio:.2g} times its usual size, so its "
                "steps are shortened for a while. Packets arrive late, and so SGD with momentum "
                "turns unstable at a smaller lr than under DDP. If the loss stays high, lower lr "
                "or warm it up for longer.",
                stacklevel=2,
            )
        self._last_ratio = ratio
