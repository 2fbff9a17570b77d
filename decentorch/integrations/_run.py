"""A framework's job as one machine of the run that an invitation names."""

import math
import os
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sized
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cached_property
from itertools import chain, repeat, zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from decentorch.comm.open.data_counts import DataCounts
from decentorch.comm.open.network import OpenNetwork, at_own_pace, offered_network
from decentorch.errors import UsageError
from decentorch.optim import DecentralizedOptimizer, mean_model
from decentorch.sockets.invitation import VARIABLE


def is_invited() -> bool:
    return VARIABLE in os.environ


def refuse_tuning(name: str) -> UsageError:
    return UsageError(
        f"{name} would join the run with its trial settings. Unset {VARIABLE} while you tune."
    )


@contextmanager
def replacing(owner: object, name: str, value: object) -> Iterator[None]:
    """Override an attribute inside the context, on a framework's object that we cannot subclass."""
    before = {name: vars(owner)[name]} if name in vars(owner) else {}
    vars(owner)[name] = value
    try:
        yield
    finally:
        del vars(owner)[name]
        vars(owner).update(before)


class Run:
    """This machine's progress through an invited run.

    One of the run's steps takes as many examples as its first machines would take under DDP.

    Attributes:
        step: The run's step that the framework has been told of.
        own_steps: The optimizer steps that this machine has taken.
        epoch_steps: The run's steps in an epoch, if the data have a length.
        epoch_ended_at: `own_steps` when the run was last seen to be past this machine's epoch.
    """

    wrapper: DecentralizedOptimizer | None = None

    def __init__(self, timeout: float | None) -> None:
        self._timeout = timeout
        self.step = self.own_steps = self.epoch_ended_at = 0
        self.epoch_steps: int | None = None
        self._batches_in_a_step = 1

    @cached_property
    def network(self) -> OpenNetwork:
        """The run's network, opened lazily so that a script which only evaluates does not join."""
        return at_own_pace(self._timeout)

    @contextmanager
    def wrapping(self) -> Iterator[None]:
        if self.wrapper is not None:
            raise UsageError(
                "With an invitation there can be only one optimizer. Give it a parameter group "
                "for each part of the model."
            )
        before = offered_network.set(self.network)
        try:
            yield
        finally:
            offered_network.reset(before)

    def adopt(self, wrapper: DecentralizedOptimizer) -> None:
        def count(*_: object) -> None:
            self.own_steps += 1

        self.wrapper = wrapper
        wrapper.register_step_post_hook(count)

    def count_examples(
        self, batch: int, parts: int, batches: float, dataset: object, ends_by_epochs: bool
    ) -> DataCounts:
        """Wait for the other machines, and set `epoch_steps`.

        Args:
            batch: The examples in one of this machine's steps, which accumulates `parts` batches.
            batches: The loader's length, or infinity.
            ends_by_epochs: Whether the number of epochs decides when the run ends.
        """
        own_steps = math.ceil(batches / parts) if batches < math.inf else None
        self._batches_in_a_step = parts
        size = len(dataset) if own_steps and isinstance(dataset, Sized) else 0
        if own_steps and not size // batch <= own_steps <= math.ceil(size / batch):
            size = own_steps * batch  # A sampler takes only a part of the data set, or repeats it.
        counts = self.network.count_examples(batch, size, own_steps, ends_by_epochs)
        if own_steps:  # Lightning may load other data in a later epoch.
            self.epoch_steps = counts._replace(size=size, own_steps=own_steps).epoch_steps
        return counts

    def join(self, loaded_step: int | None = None) -> None:
        """Rendezvous with the others, and take the run's model unless this one is the furthest."""
        assert self.wrapper is not None
        if loaded_step is not None:
            self.wrapper.restart(loaded_step)
        self.step = self.wrapper.round
        self.wrapper._enter()  # noqa: SLF001

    def new_steps(self, last: float = math.inf) -> range:
        """Return the run's steps that have ended since the last call, up to `last`."""
        assert self.wrapper is not None
        steps = range(self.step + 1, int(min(self.wrapper.round, last)) + 1)
        self.step += len(steps)
        return steps

    def is_past(self, epoch: int) -> bool:
        assert self.wrapper is not None
        return self.wrapper.round >= (epoch + 1) * (self.epoch_steps or math.inf)

    def share_data(
        self, loader: object, is_training: Callable[[], bool] = lambda: True, reseed: bool = False
    ) -> bool:
        """Make the loader yield batches in this machine's own order. Return whether it could.

        All machines must shuffle alike for that. Pass `reseed` if their seeds may differ.
        """
        loader = getattr(loader, "base_dataloader", loader)
        if isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset):
            name = "sampler" if loader.batch_sampler is None else "batch_sampler"
            if isinstance(batches := getattr(loader, name), _Share):
                batches = batches.batches
            with suppress(TypeError):  # The sampler may have no length.
                len(batches)
                vars(loader)[name] = _Share(batches, self, is_training, reseed)
                return True
        return False

    def warn_of_stream(self, cause: str = "The training data are a stream") -> None:
        if self.network.has_own_data:
            raise UsageError(
                f"{cause}, but under `decentorch serve --own-data` each machine needs a map-style "
                "data set, whose size it counts by."
            )
        warnings.warn(
            f"{cause}, so they cannot be divided between the machines. Unless each machine has its "
            "own data or its own seed, all of them train on the same batches.",
            stacklevel=2,
        )

    def batches_in_epoch(self, in_a_pass: int) -> int:
        """Return an epoch's batches. With own data, a machine with fewer repeats its batches."""
        if (counts := self.network.counts) is None or counts.passes == 1:
            return in_a_pass
        return round(counts.most_steps) * self._batches_in_a_step

    def take_best(self, tensors: list[Tensor], score: float) -> None:
        """Give all machines the tensors of the one with the highest score. All must call it."""
        assert self.wrapper is not None
        network, stats = self.network, self.wrapper.stats
        best = torch.tensor([[score]], dtype=torch.float64, device="cpu")
        network.all_reduce(best, "max")
        everyone = np.ones(network.size, dtype=bool)
        with mean_model.network_mean(tensors, network, everyone, stats, score == float(best)):
            values = [each.detach().to("cpu", copy=True) for each in tensors]
        for tensor, value in zip(tensors, values, strict=True):
            tensor.detach().copy_(value)


def own_order(count: int, rank: int, size: int, done: float) -> list[int]:
    """Return the indices of an epoch's `count` batches, in the order for machine `rank` of `size`.

    Its own block comes first, starting at the fraction `done`. A faster machine continues with the
    others' blocks from the back, which their owners would reach last.
    """
    if rank >= size:
        return np.random.default_rng(rank).permutation(count).tolist()
    own, *others = (
        range(block % size * count // size, (block % size + 1) * count // size)
        for block in range(rank, rank + size)
    )
    ends = chain.from_iterable(zip_longest(*map(reversed, others)))
    first = int(done * len(own))
    return [*own[first:], *(each for each in ends if each is not None), *own[:first]]


@contextmanager
def _seeded(sampler: Any, seed: int) -> Iterator[None]:
    """Seed the random sampler under these batch samplers with `seed`, inside the context."""
    with ExitStack() as stack:
        while sampler is not None:
            fields = getattr(sampler, "__dict__", {})
            seeded = {"generator": torch.Generator().manual_seed(seed), "initial_seed": 0}
            for name, value in (seeded | {"epoch": seed}).items() if "generator" in fields else []:
                if name in fields:
                    stack.enter_context(replacing(sampler, name, value))
            sampler = fields.get("batch_sampler", fields.get("sampler"))
        yield


class _Share:
    """A proxy of a loader's sampler, which turns the common order into this machine's own."""

    def __init__(
        self, batches: Any, run: Run, is_training: Callable[[], bool], reseed: bool
    ) -> None:
        self.batches, self._run, self._is_training = batches, run, is_training
        self._reseed = reseed

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("batches"), name)

    def __len__(self) -> int:
        in_a_pass = len(self.batches)
        return self._run.batches_in_epoch(in_a_pass) if self._is_training() else in_a_pass

    def __iter__(self) -> Iterator[Any]:
        is_training = self._is_training()
        if is_training and self._run.network.has_own_data:
            return self._repeated(self._run.own_steps)
        return self._divided(self._run.own_steps, is_training)

    def _repeated(self, steps: int) -> Iterator[Any]:
        """Cycle through the machine's own data until the epoch ends.

        The length is read at each batch, since under Accelerate it is unknown until the first step.
        """
        run, in_a_pass = self._run, len(self.batches)
        passes = chain.from_iterable(repeat(self.batches)) if in_a_pass else ()
        for count, batch in enumerate(passes):
            if count >= run.batches_in_epoch(in_a_pass) or run.epoch_ended_at > steps:
                return
            yield batch

    def _divided(self, steps: int, is_training: bool) -> Iterator[Any]:
        run = self._run
        batches = deque(self._in_order(not steps) if is_training else self.batches)
        is_guess = not run.epoch_steps
        while batches and run.epoch_ended_at <= steps:
            yield batches.popleft()
            # Under Accelerate, a machine learns only at its first step how far the run has got.
            if is_training and is_guess and run.epoch_steps and run.wrapper:
                is_guess = False
                if run.wrapper.round > run.own_steps + 1:
                    batches = deque(self._in_order(is_first=True)[: len(batches)])

    def _in_order(self, is_first: bool) -> list[Any]:
        """Return the epoch's batches in this machine's order. Only its first may start midway."""
        run = self._run
        epochs = run.wrapper.round / run.epoch_steps if run.wrapper and run.epoch_steps else 0
        epoch, done = divmod(epochs, 1) if is_first else (round(epochs), 0)
        with _seeded(self.batches, int(epoch)) if self._reseed else nullcontext():
            batches = list(self.batches)
        return [
            batches[i] for i in own_order(len(batches), run.network.rank, run.network.size, done)
        ]
