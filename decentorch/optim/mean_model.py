"""Computing the mean model, and swapping it into and out of the user's parameters."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import numpy as np
import torch
from torch import Tensor, nn

from decentorch._state import export
from decentorch._torch import local
from decentorch.comm import Communicator, Stats
from decentorch.comm.base import mean_bytes
from decentorch.comm.open import OpenNetwork
from decentorch.errors import UsageError
from decentorch.mixing.flat import Flat, at_least_single
from decentorch.mixing.sparse.realignment import checksums
from decentorch.optim.model.comparing import differing
from decentorch.optim.model.layout import Layout
from decentorch.optim.model.parameters import FlatParameters, by_kind, describe_layout, reshard
from decentorch.optim.model.sharding import is_sharded, is_split_over_node
from decentorch.optim.model.untrained import is_statistic, usable
from decentorch.optim.saving.state_dicts import Agreement, StateDicts
from decentorch.runtime import Runtime
from decentorch.topology.links import Mask

_PIECE = 2**22
_ROUNDING = 1e-6
# The mean of two unrelated tensors is about 0.7 times their norm away from each.
_FAR = 0.5


class Means:
    """Implements a wrapper's `averaged` and `consensus_distance`."""

    def __init__(self, runtime: Runtime, layout: Layout, state_dicts: StateDicts) -> None:
        self._runtime, self._layout, self._state_dicts = runtime, layout, state_dicts
        self._network = runtime.communicator

    @contextmanager
    def showing(
        self, model: nn.Module | None, agreement: Agreement, is_nested: bool
    ) -> Iterator[None]:
        runtime, network, stats = self._runtime, self._network, self._runtime.stats
        is_on_its_own = runtime.is_on_its_own()
        with self._meeting(is_on_its_own), ExitStack() as stack:
            with agreement("entering opt.averaged") as setup:
                trained, others, frozen = _tensors_of(model, self._layout, network)
                if not is_on_its_own:
                    setup["number of steps taken"] = str(runtime.run_step)
                    setup["model"] = describe_layout(trained + others + frozen)
            finish_uploads(everything := trained + others + frozen)
            stack.enter_context(_mean_over_shards(others, network))
            if is_on_its_own:
                others = []
            elif not (isinstance(network, OpenNetwork) and network.is_invited):
                others += _frozen_that_differ(frozen, network, warn=bool(trained))
            present = runtime.topology.presence(runtime.step_count)
            counts = runtime.has_settled_buffers() if network.is_open and others else None
            if trained and (common := self._common_model(is_nested, is_on_its_own)) is not None:
                stack.enter_context(_showing(common, self._layout.flat))
            else:
                stack.enter_context(network_mean(trained, network, present, stats))
            with _watching_buffers(None if network.stacked else model, others):
                stack.enter_context(network_mean(others, network, present, stats, counts))
            stack.callback(finish_uploads, everything)
            yield

    def distance(self, agreement: Agreement, is_averaged: bool) -> float:
        runtime, network = self._runtime, self._network
        with self._meeting(is_on_its_own := runtime.is_on_its_own()):
            with agreement("measuring the consensus distance") as setup:
                if not is_on_its_own:
                    setup["number of steps taken"] = str(runtime.run_step)
            present, values = (
                runtime.topology.presence(runtime.step_count),
                self._layout.flat.peek(),
            )
            common = self._common_model(is_averaged, is_on_its_own)
            squares = _squares_from(values, common, network, present, runtime.stats)
            return float(squares if is_on_its_own else network.mean(squares, present))

    def _meeting(self, is_on_its_own: bool) -> AbstractContextManager[None]:
        return nullcontext() if is_on_its_own else self._runtime.synchronized()

    def _common_model(self, is_averaged: bool, is_on_its_own: bool) -> Flat | None:
        """Return the shared model, if the nodes have one.

        Otherwise return their mean on an open network, and None on any other.
        """
        runtime, network, flat = self._runtime, self._network, self._layout.flat
        if not is_on_its_own:
            runtime.free_scratch()
        if not (runtime.algorithm.shares_a_model or network.is_open):
            return None
        was_written = flat.were_touched() or flat.have_changed()
        is_own = is_averaged or (was_written and not self._state_dicts.has_saved_parameters())

        def find(values: Flat) -> Flat | None:
            common = (None if is_own else runtime.common_model()) or values
            is_checked = common is not values or network.shards is not None
            if is_on_its_own or (runtime.checks_common_model and is_checked):
                return common
            if runtime.algorithm.shares_a_model and _are_equal(common, network):
                return common
            if not network.is_open:
                return None
            runtime.stats.other_bytes += sum(mean_bytes(each, len(network.live)) for each in values)
            return Flat(network.mean(part)[None] for part in values)

        return runtime.with_whole_model(find, flat.peek())


def _tensors_of(
    model: nn.Module | None, layout: Layout, communicator: Communicator
) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
    """Return the exchanged parameters, the other tensors that can change, and the frozen ones."""
    trained, own = list(layout.flat.parameters), set(layout.everyone)
    reshard(own)  # Otherwise the model would list FSDP's all-gathered copies of its parameters.
    for module in [] if model is None else model.modules():
        if hasattr(module, "unshard") and callable(drop := getattr(module, "reshard", None)):
            drop()
    parameters: list[Tensor] = [] if model is None else [*model.parameters()]
    buffers: list[Tensor] = [] if model is None else [*model.buffers()]
    if parameters and own.isdisjoint(parameters):  # A copy, such as for EMA or SWA.
        if communicator.stacked and not {p.shape for p in own} & {p.shape for p in parameters}:
            raise UsageError(
                "This model has no leading axis of nodes. Pass the one that replicate returned."
            )
        trained = []
    else:
        parameters = list(dict.fromkeys([*layout.everyone, *parameters]))
    travelling = set(trained)

    def can_differ(tensor: Tensor) -> bool:
        if is_sharded(tensor) and not is_split_over_node(tensor, communicator):
            if tensor.requires_grad:
                raise UsageError(
                    "The model has trained parameters that are sharded in another way than the "
                    "optimizer's, so their shards would not line up. Pass only the module that "
                    "this optimizer trains."
                )
            return False  # For example, one frozen model that is sharded across all nodes.
        has_nodes = not communicator.stacked or tensor.shape[:1] == (communicator.size,)
        return tensor not in travelling and has_nodes

    parameters, buffers = (list(filter(can_differ, usable(each))) for each in (parameters, buffers))
    others = [*(each for each in parameters if each.requires_grad), *buffers]
    return trained, others, [each for each in parameters if not each.requires_grad]


def _frozen_that_differ(
    frozen: list[Tensor], communicator: Communicator, warn: bool
) -> list[Tensor]:
    unequal = differing(frozen, communicator)
    if unequal and warn:
        warnings.warn(
            f"{len(unequal)} frozen parameter(s) of the model differ between the nodes, so they "
            "are averaged too. Unless you update them by hand, load or seed them alike everywhere.",
            stacklevel=2,
        )
    return unequal


@contextmanager
def _watching_buffers(model: nn.Module | None, averaged: list[Tensor]) -> Iterator[None]:
    """Warn if a buffer that is averaged inside this context ends far from its local value."""
    chosen = {t for t in averaged if t.is_floating_point() and t.dim() > 1 and not is_sharded(t)}
    named = [] if model is None else model.named_buffers()
    own = {name: (t, t.clone()) for name, t in named if t in chosen and not is_statistic(name)}
    yield
    far = [name for name, (mean, t) in own.items() if (mean - t).norm() > _FAR * t.norm() > 0]
    if far:
        warnings.warn(
            f"The buffer {far[0]} differs so much between the nodes that their mean may be "
            "useless, as for a codebook or random features. dt.auto(optimizer, model) keeps "
            "buffers equal, as DDP does.",
            stacklevel=2,
        )


def finish_uploads(tensors: Sequence[Tensor]) -> None:
    """Wait for the GPU if any tensor is pinned, so that it is safe to overwrite.

    After a forward pass under FSDP's CPU offload, the GPU may still be reading the shards.
    """
    if any(local(each).is_pinned() for each in tensors):
        torch.accelerator.synchronize()


def _are_equal(model: Flat, communicator: Communicator) -> bool:
    """Return whether all nodes have this model, up to rounding. All ranks must call it."""
    sums = checksums(model).cpu()
    communicator.all_reduce(extremes := torch.cat([sums, -sums], 1), "max")
    spread = extremes[0].view(2, 2).sum(0).max()
    return bool(spread <= _ROUNDING * extremes[0].abs().max())


@contextmanager
def _showing(model: Flat, flat: FlatParameters) -> Iterator[None]:
    """Swap `model` into the parameters, and keep their own values in host memory until exit."""
    own = Flat(export(flat.read().parts))
    try:
        flat.values.copy_(model)
        flat.write_back()
        yield
    finally:
        flat.read().copy_(own)
        flat.write_back()


@contextmanager
def network_mean(
    tensors: Sequence[Tensor],
    communicator: Communicator,
    present: Mask,
    stats: Stats,
    counts: bool | None = None,
) -> Iterator[None]:
    """Replace `tensors` by the present nodes' mean until exit. All ranks must enter it.

    Integer tensors, such as counters, take the maximum. If the ranks pass `counts`, the mean
    includes only the ranks that pass True.
    """
    own = [
        (group, torch.cat([communicator.rows_of(local(t), "a parameter") for t in group], dim=1))
        for group in by_kind(tensors)
    ]
    # On an open network, ranks could disagree on which tensors differ, so all tensors are sent.
    unequal = set(tensors if communicator.is_open else differing(tensors, communicator))
    try:
        for group, rows in own:
            if not unequal.isdisjoint(group):
                _scatter(_combined(rows, communicator, present, counts).expand_as(rows), group)
                stats.other_bytes += mean_bytes(rows, len(communicator.live))
        yield
    finally:
        for group, rows in own:
            _scatter(rows, group)
        reshard(tensors)


def _mean_over_shards(tensors: Sequence[Tensor], network: Communicator) -> AbstractContextManager:
    """Average unsharded tensors, such as BatchNorm's buffers, over a node's ranks until exit."""
    if network.shards is None:
        return nullcontext()
    whole = [each for each in tensors if not is_sharded(each)]
    return network_mean(whole, network.shards, np.ones(network.shards.size, dtype=bool), Stats())


def _squares_from(
    values: Flat, common: Flat | None, communicator: Communicator, present: Mask, stats: Stats
) -> Tensor:
    """Return each local node's squared distance from `common`, or from the mean if that is None."""
    squares = torch.zeros(len(communicator.nodes), 1, dtype=torch.float64, device="cpu")
    for index, part in enumerate(values):
        if common is not None:
            mean = common.parts[index]
        elif differing([part], communicator):
            mean = communicator.mean(part, present).expand_as(part)
            stats.other_bytes += mean_bytes(part, len(communicator.live))
        else:
            continue
        for own, theirs in zip(part.split(_PIECE, 1), mean.split(_PIECE, 1), strict=True):
            theirs = theirs if common is None else theirs.to(own.dtype)  # Rounded as in `averaged`.
            deviation = own - theirs.to(own.device, at_least_single(own.dtype))
            squares += deviation.abs().square_().sum(1, keepdim=True).cpu()
    if communicator.shards is not None:
        communicator.shards.all_reduce(squares, "sum")
    return squares


def _combined(
    rows: Tensor, communicator: Communicator, present: Mask, counts: bool | None
) -> Tensor:
    if rows.is_floating_point() or rows.is_complex():
        if counts is None:
            return communicator.mean(rows, present)
        weighted = nn.functional.pad(rows, (0, 1), value=1)
        mean = communicator.mean(weighted if counts else weighted.zero_(), present)
        return mean[:-1].div_(mean[-1].clone()) if mean[-1] else rows[0]
    largest = rows.to(torch.int64, copy=True)
    communicator.all_reduce(largest, "max")
    return largest[0]


def _scatter(rows: Tensor, tensors: list[Tensor]) -> None:
    tensors = list(map(local, tensors))
    pieces = rows.split([tensor.numel() // len(rows) for tensor in tensors], dim=1)
    for tensor, piece in zip(tensors, pieces, strict=True):
        tensor.detach().copy_(piece.reshape(tensor.shape))
