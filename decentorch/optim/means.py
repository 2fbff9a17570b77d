"""Who takes part in a wrapper's mean model, and when that has to be sent."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

from torch import nn

from decentorch.comm.base import mean_bytes
from decentorch.comm.open import OpenNetwork
from decentorch.mixing.flat import Flat
from decentorch.optim import mean_model
from decentorch.optim.checkpoints import Agreement, Checkpoints
from decentorch.optim.layout import Layout
from decentorch.optim.parameters import describe_layout
from decentorch.runtime import Runtime


class Means:
    def __init__(self, runtime: Runtime, layout: Layout, checkpoints: Checkpoints) -> None:
        self._runtime, self._layout, self._checkpoints = runtime, layout, checkpoints
        self._network = runtime.communicator

    @contextmanager
    def showing(
        self, model: nn.Module | None, agreement: Agreement, is_nested: bool
    ) -> Iterator[None]:
        runtime, network, stats = self._runtime, self._network, self._runtime.stats
        is_on_its_own = runtime.is_on_its_own()
        with self._meeting(is_on_its_own), ExitStack() as stack:
            with agreement("entering opt.averaged") as setup:
                trained, others, frozen = mean_model.tensors_of(model, self._layout, network)
                if not is_on_its_own:
                    setup["number of steps taken"] = str(runtime.mean_round)
                    setup["model"] = describe_layout(trained + others + frozen)
            mean_model.finish_uploads(everything := trained + others + frozen)
            stack.enter_context(mean_model.mean_over_shards(others, network))
            if is_on_its_own:
                others = []
            elif not (isinstance(network, OpenNetwork) and network.is_invited):
                others += mean_model.frozen_that_differ(frozen, network, warn=bool(trained))
            present = runtime.topology.presence(runtime.round)
            counts = runtime.has_settled_buffers() if network.is_open and others else None
            if trained and (common := self._common_model(is_nested, is_on_its_own)) is not None:
                stack.enter_context(mean_model.showing(common, self._layout.flat))
            else:
                stack.enter_context(mean_model.network_mean(trained, network, present, stats))
            stack.enter_context(mean_model.network_mean(others, network, present, stats, counts))
            stack.callback(mean_model.finish_uploads, everything)
            yield

    def distance(self, agreement: Agreement, is_averaged: bool) -> float:
        runtime, network = self._runtime, self._network
        with self._meeting(is_on_its_own := runtime.is_on_its_own()):
            with agreement("measuring the consensus distance") as setup:
                if not is_on_its_own:
                    setup["number of steps taken"] = str(runtime.mean_round)
            present, values = runtime.topology.presence(runtime.round), self._layout.flat.peek()
            common = self._common_model(is_averaged, is_on_its_own)
            squares = mean_model.squares_from(values, common, network, present, runtime.stats)
            return float(squares if is_on_its_own else network.mean(squares, present))

    def _meeting(self, is_on_its_own: bool) -> AbstractContextManager[None]:
        return nullcontext() if is_on_its_own else self._runtime.synchronized()

    def _common_model(self, is_averaged: bool, is_on_its_own: bool) -> Flat | None:
        """The model that all nodes share, if they do. On an open network, otherwise their mean."""
        runtime, network, flat = self._runtime, self._network, self._layout.flat
        if not is_on_its_own:
            runtime.free_scratch()
        if not (runtime.algorithm.shares_a_model or network.is_open):
            return None
        was_written = flat.were_touched() or flat.have_changed()
        is_own = is_averaged or (was_written and not self._checkpoints.has_saved_parameters())

        def find(values: Flat) -> Flat | None:
            common = (None if is_own else runtime.common_model()) or values
            if is_on_its_own:
                return common
            if runtime.algorithm.shares_a_model and mean_model.are_equal(common, network):
                return common
            if not network.is_open:
                return None
            runtime.stats.other_bytes += sum(mean_bytes(each, len(network.live)) for each in values)
            return Flat(network.mean(part)[None] for part in values)

        return runtime.with_whole_model(find, flat.peek())
