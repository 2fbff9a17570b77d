"""Every node's estimate of the network's mean gradient."""

from decentorch._state import Stateful, keys
from decentorch.algorithms.base import Local
from decentorch.errors import DivergenceError
from decentorch.mixing.flat import Flat, Scale
from decentorch.mixing.net import Net
from decentorch.topology.weights import Kind


class Tracker(Stateful):
    """The tracker z, in `values`, which sums the changes of the gradient g. Its owner mixes it."""

    saved = keys(values="values", gradient="_gradient")

    def __init__(self, x: Flat) -> None:
        self.values, self._gradient = x.precise_zeros(), x.zeros_like()

    def absorb(
        self, local: Local, scale: Scale = 1, previous_scale: Scale = 1, plus: Flat | None = None
    ) -> Flat:
        """Return z after z += scale (g_k + plus) - previous_scale g_{k-1}.

        A node that skips the step reuses its last gradient.
        """
        self.values.add_(self._gradient, -previous_scale)
        local.gradient(out=self._gradient)
        if plus is not None:
            self._gradient.add_(plus)
        if local.not_finite(self.values.add_(self._gradient, scale)) is not None:
            raise DivergenceError(
                "The tracked gradient has overflowed, so training has diverged. Lower lr, or keep "
                "the parameters in a wider dtype."
            )
        return self.values


class MixedTracker(Tracker):
    """A tracker with its own mixer: z_k = W_{k-1} z_{k-1} + s_k g_k - t_k g_{k-1}.

    The mixed tracker is not needed before the next gradient is there, so with overlap it travels
    until then, and the iterates stay the same.
    """

    saved = keys(**Tracker.saved, unmixed="_unmixed")

    def __init__(self, x: Flat, net: Net, weights: Kind | None = None) -> None:
        super().__init__(x)
        net.keep("tracker", self)  # It must load before the mixer, which encodes it again.
        self._mixer = net.mixer("tracker messages", self.values, weights, "conserved")
        self._overlap, self._unmixed = net.options.overlap, False

    def start(self, local: Local, scale: Scale = 1, previous_scale: Scale = 1) -> Flat:
        """Add the new gradient, start sending z_k, and return z_k."""
        if self._unmixed:
            self._mixer.finish()
        self.absorb(local, scale, previous_scale)
        self._mixer.start()
        return self.values

    def finish(self) -> None:
        self._unmixed = self._overlap
        if not self._overlap:
            self._mixer.finish()
