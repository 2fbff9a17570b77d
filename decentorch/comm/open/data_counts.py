"""How one machine's batches and data compare with those of the run's first machines."""

import math
import warnings
from typing import NamedTuple

from decentorch.errors import UsageError
from decentorch.sockets.client import Client

# Machines whose epochs differ by less than this share end so close together that it does no harm.
_HARMLESS_DIFFERENCE = 0.1
_NO_SIZE = 2.0**62


class DataCounts(NamedTuple):
    """All counts are of examples, and a size is 0 if it is unknown.

    Attributes:
        batch: Those in one of this machine's steps; `run_batch`, in one of the run's steps.
        size: Those in this machine's data; `pooled`, in all machines' data together.
        smallest: The least size of any machine's data; `largest`, the greatest.
        own_steps: This machine's steps in one pass over its data; `most_steps`, any machine's.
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
        """Wait until the run's first machines have told their numbers."""
        is_own = client.endpoint.directory.own_data
        if is_own and not size:
            raise UsageError(
                "Under `decentorch serve --own-data`, each machine counts by the size of its data, "
                "and this one's is unknown. Pass dt.auto(optimizer, model, examples=len(data)), or "
                "in a framework use a data set that has a length."
            )
        client.report(batch_size=batch, data_size=size)
        steps = own_steps or size / batch
        sums, maxima = client.total("examples", [batch, size, -(size or _NO_SIZE), steps], timeout)
        sizes = size, int(sums[1]), min(int(-maxima[2]), size), max(int(maxima[1]), size)
        return cls(batch, int(sums[0]), *sizes, steps, max(maxima[3], steps), is_own)

    @property
    def share(self) -> float:
        """The part of one of the run's steps that each step of this machine is."""
        return self.batch / self.run_batch

    @property
    def epoch_steps(self) -> int:
        """The run's steps in an epoch."""
        # By the examples where they explain `own_steps`, so that all machines round alike.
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
        """How often this machine goes through its own data in an epoch."""
        return self.most_steps / self.own_steps if self.is_own else 1.0

    @property
    def stride(self) -> float:
        """The run's steps that go by with each step of this machine."""
        return self.epoch_steps / self.most_steps if self.is_own else self.share

    def check_sizes(self, ends_by_epochs: bool) -> None:
        """Warn if the machines' data differ although `serve` takes them to be the same."""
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
        warnings.warn(f"{cause} So each counts by its speed. {remedy}", stacklevel=2)
