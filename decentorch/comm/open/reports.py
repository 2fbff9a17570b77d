"""What a machine tells `decentorch serve` about its training, for the table and the curves."""

import time
from collections.abc import Mapping
from contextlib import suppress

from torch import Tensor

from decentorch.sockets.client import Client

# Reading a loss makes the host wait for the GPU, so the batches' mean is sent only this often.
_LOSS_SECONDS = 1.0


class Reports:
    """The sender of a machine's progress and metrics to `decentorch serve`.

    Without a client, as on all but a machine's first rank, it sends nothing.
    """

    def __init__(self, client: Client | None) -> None:
        self._client, self._step, self._own_steps, self._busy_seconds = client, 0, 0, 0.0
        self._stepped_at: tuple[float, float] | None = None
        self._losses: list[Tensor] = []
        self._loss_sent_at, self._reports_steps = time.monotonic(), True

    def leave_steps_to_another(self) -> None:
        """Send only curves, because another wrapper of this process reports the steps."""
        self._reports_steps = False

    def note_last_step(self, step: float) -> None:
        """Report the step at which the run ends, from which `serve` estimates the time left."""
        if self._client and step < 2**62:
            self._client.report(last_step=max(int(step), 0))

    def note_step(self, step: int, waited: float) -> None:
        """Report a step. `waited` is this machine's total seconds of waiting for others so far."""
        before, self._stepped_at, self._step = self._stepped_at, (time.monotonic(), waited), step
        if before is not None:
            self._own_steps += 1
            self._busy_seconds += max(self._stepped_at[0] - before[0] - (waited - before[1]), 0)
        if self._client and self._reports_steps:
            busy_ms = round(1000 * self._busy_seconds)
            self._client.report(step=step, own_steps=self._own_steps, busy_ms=busy_ms)

    def note_loss(self, loss: object, factor: float = 1.0) -> None:
        """Collect a batch's loss. `factor` undoes a framework's division for accumulation."""
        if not (self._client and isinstance(loss, Tensor) and loss.numel() == 1):
            return
        self._losses.append(loss.detach().reshape(()).float() * factor)
        if time.monotonic() - self._loss_sent_at >= _LOSS_SECONDS:
            losses, self._losses, self._loss_sent_at = self._losses, [], time.monotonic()
            self.log("train/batch_loss", float(sum(losses)) / len(losses), self._step)

    def log(self, tag: str, value: float, step: int, *, is_mean: bool = False) -> None:
        """Add a point to this machine's curves, or to those of the mean model."""
        if self._client:
            self._client.log((is_mean, tag[:200], step, value))

    def log_metrics(self, metrics: Mapping[str, object]) -> None:
        """Log a framework's numeric metrics, except "auto/*", which dt.auto sends itself."""
        for tag, value in metrics.items() if self._client else []:
            if not (str(tag).startswith("auto/") or isinstance(value, str)):
                with suppress(TypeError, ValueError, RuntimeError):
                    self.log(str(tag), float(value), self._step)  # type: ignore[arg-type]
