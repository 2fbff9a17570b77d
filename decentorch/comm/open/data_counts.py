"""One machine's batch and data sizes, compared with those of the run's initial machines."""

import math
import warnings
from typing import NamedTuple

from decentorch.errors import UsageError
from decentorch.sockets.client import Client

# Epoch lengths that differ by less than this fraction only cause a warning, because the machines
# still finish at nearly the same step.
_HARMLESS_DIFFERENCE = 0.1
_NO_SIZE = 2.0**62


class DataCounts(NamedTuple):
    """The batch and data sizes of this machine and of the run, in examples. 0 means unknown.

    Attributes:
        batch: The examples in one of this machine's steps.
        run_batch: The examples in one of the run's steps: the sum of the initial machines' batches.
        size: The size of this machine's data.
        pooled: The sum of all machines' data sizes.
        smallest: The smallest data size of any machine.
        largest: The largest data size of any machine.
        own_steps: This machine's steps in one pass over its data.
        most_steps: The largest `own_steps` of any machine.
        is_own: Whether each machine holds different data.
    """

    batch: int
    run_batch: int
    size: int
    pooled: int
    smallest: int
    largest: int
    own_steps: float
    most_steps: float
    is_own: bool

    @classmethod
    def gather(
        cls, client: Client, batch: int, size: int, own_steps: int | None, timeout: float
    ) -> "DataCounts":
        """Report this machine's sizes, and wait for those of the run's initial machines."""
        is_own = client.endpoint.directory.own_data
        if is_own and not size:
            raise UsageError(
                "Under `decentorch serve --own-data`, each machine is weighted by the size of its "
                "data, and this one's is unknown. Pass dt.auto(optimizer, model, "
                "examples=len(data)), or in a framework use a data set that has a length."
            )
        client.report(batch_size=batch, data_size=size)
        steps = own_steps or size / batch
        sums, maxima = client.total("examples", [batch, size, -(size or _NO_SIZE), steps], timeout)
        sizes = size, int(sums[1]), min(int(-maxima[2]), size), max(int(maxima[1]), size)
        return cls(batch, int(sums[0]), *sizes, steps, max(maxima[3], steps), is_own)

    @property
    def share(self) -> float:
        """The fraction of a run's step that one local step makes up: batch / run_batch."""
        return self.batch / self.run_batch

    @property
    def epoch_steps(self) -> int:
        """The run's steps in an epoch."""
        # If size / batch rounds to `own_steps`, use the sizes, so that all machines round alike.
        steps = self.own_steps * self.share
        if self.is_own:
            steps = self.pooled / self.run_batch
        elif math.ceil(self.size / self.batch) == self.own_steps:
            steps = self.size / self.run_batch
        elif self.size // self.batch == self.own_steps:
            steps = self.size // self.run_batch
        return max(math.ceil(steps - 1e-9), 1)

    @property
    def passes(self) -> float:
        """The number of passes that this machine makes over its data in an epoch."""
        return self.most_steps / self.own_steps if self.is_own else 1.0

    @property
    def stride(self) -> float:
        """The number of the run's steps by which each local step advances the run."""
        return self.epoch_steps / self.most_steps if self.is_own else self.share

    def check_sizes(self, ends_by_epochs: bool) -> None:
        """Warn if data sizes differ without --own-data, or raise if epochs differ too much."""
        if self.is_own or not self.size or self.smallest == self.largest:
            return
        cause = (
            f"The machines have data of different sizes, from {self.smallest:,} to "
            f"{self.largest:,} examples, but the run takes all to have the same data."
        )
        remedy = "If each machine has its own data, start `decentorch serve` with --own-data."
        fewest, most = (math.ceil(each / self.run_batch) for each in (self.smallest, self.largest))
        if ends_by_epochs and fewest < (1 - _HARMLESS_DIFFERENCE) * most:
            raise UsageError(f"{cause} They would end at different steps. {remedy}")
        warnings.warn(f"{cause} So each is weighted by its speed. {remedy}", stacklevel=2)
