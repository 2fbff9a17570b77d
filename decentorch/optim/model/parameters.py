"""Parameters inside flat buffers, so that a model is sent as one message."""

import hashlib
import weakref
import zlib
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from decentorch import _torch
from decentorch._torch import local
from decentorch.comm import Communicator
from decentorch.errors import UsageError
from decentorch.mixing.flat import Flat, beside
from decentorch.mixing.slots import Slot
from decentorch.optim.model.sharding import is_sharded, largest_shard, split_of

# The alignment of a slot in bytes. CUDA kernels assume it, and cuDNN's half-precision BatchNorm
# faults without it.
_ALIGNMENT = 16
# About this many entries per parameter are sampled to detect writes through `.data`, which autograd
# does not see. More would catch smaller writes, and cost time in every step.
_WATCHED = 32


class FlatParameters:
    """Gives each parameter a slot in `values`, which has a flat buffer for each dtype and device.

    A parameter's data is a view of its slot, but with its own storage object, so that saving and
    copying see separate tensors. Some parameters stay where they are, and are copied to and from
    their slots: a cuDNN RNN's weights, those whose `.data` has been assigned, and all on mps.

    For a sharded parameter, FSDP owns the memory and the slot holds a copy of this rank's shard.
    The slot is padded to the largest shard, so an algorithm sees the same widths on all ranks of a
    node, makes the same decisions there, and never gets an empty buffer.

    Args:
        previous: The buffers that the parameters are moved out of.
        aligned: If False, the slots have no padding, as in checkpoint format 1.
        frozen: Frozen parameters that have a slot in format 1. They are only read until unfrozen.
    """

    def __init__(
        self,
        parameters: Sequence[Tensor],
        communicator: Communicator,
        previous: "FlatParameters | None" = None,
        aligned: bool = True,
        frozen: Iterable[Tensor] = (),
    ) -> None:
        self._groups, self._stacked = by_kind(parameters), communicator.stacked
        self.parameters, self.aligned = [each for group in self._groups for each in group], aligned
        # Keep contiguous tensors' strides: they alone show if a 1 x 1 conv kernel is channels-last.
        self._shapes = [
            (each.shape, each.stride() if each.is_contiguous() else _dense_strides(each))
            for each in map(local, self.parameters)
        ]
        rows = len(communicator.nodes)
        laid_out = [(group, *_spans(group, rows, aligned)) for group in self._groups]
        self._spans = [spans for _, spans, _ in laid_out]
        self.values = Flat(local(group[0]).new_zeros(rows, width) for group, _, width in laid_out)
        self._frozen, self._resharders = set(frozen), _torch.resharders(parameters)
        self._has_shards = any(map(is_sharded, parameters))
        self._watched = [_watched(group, spans, self._frozen) for group, spans, _ in laid_out]
        self._views: weakref.WeakKeyDictionary[Flat, list[Tensor]] = weakref.WeakKeyDictionary()
        inside = previous.hand_on(set(parameters) - self._frozen) if previous else set()
        self._place((_movable(self.parameters) | inside) - self._frozen)
        self.note()

    def views(self, flat: Flat) -> list[Tensor]:
        """Return each parameter's slot in `flat`, viewed in that parameter's shape."""
        if flat not in self._views:
            self._views[flat] = [
                piece.view(shape) if self._stacked else piece.as_strided(shape, strides)
                for piece, (shape, strides) in zip(self._pieces(flat), self._shapes, strict=True)
            ]
        return self._views[flat]

    def slots(self) -> list[Slot]:
        """Return each parameter's `Slot`, in order. A shard's slot includes its padding."""
        spans = [(part, span) for part, own in enumerate(self._spans) for span in own]
        slots = []
        for (part, span), parameter, (shape, strides) in zip(
            spans, self.parameters, self._shapes, strict=True
        ):
            sizes, count = list(shape), largest_shard(parameter) // len(self.values.parts[0])
            if is_sharded(parameter) and count:
                axis = split_of(parameter)[0]
                sizes[axis] = count * parameter.shape[axis] // parameter.numel()
            axes = list(zip(strides, sizes, strict=True))[self._stacked :]
            _, lines = max((axis for axis in axes if axis[1] > 1), default=(1, 1))
            lines = lines if lines < count else 1
            slots.append(Slot(part, span.start, lines, count // lines))
        return slots

    def as_gradients(self, flat: Flat) -> list[Tensor]:
        """Return `views(flat)` in a form that can be assigned to each parameter's `grad`."""
        views = self.views(flat)
        return list(map(_torch.as_shard_of, self.parameters, views)) if self._has_shards else views

    def read(self) -> Flat:
        """Bring `values` up to date with the parameters."""
        if moved := self._moved():
            # Reallocate, because the user may have kept the old `.data` to swap it back later.
            self._move_buffers({each for each, _ in self._inside} - moved)
        for parameter, slot in self._outside:
            _copy_in(slot, parameter)
        return self.values

    def write_back(self) -> None:
        """Bring the parameters up to date with `values`."""
        for parameter, slot in self._outside:
            if not (parameter in self._frozen and is_frozen(parameter)):
                local(parameter).data.copy_(slot)
        for reshard in self._resharders:
            reshard()

    def peek(self) -> Flat:
        """Return what `read` would, but without side effects. The result may be a copy."""
        if not (self._outside or self._moved()):
            return self.values
        copy = self.values.clone()
        for slot, parameter in zip(self.views(copy), self.parameters, strict=True):
            _copy_in(slot, parameter)
        return copy

    def note(self, *, keep_touched: bool = False) -> None:
        """Record the baseline for `changes` and, unless `keep_touched`, for `were_touched`."""
        self._sample = self._take(self.values)
        if not keep_touched:
            self._versions = _torch.versions(self.parameters)

    def changes(self, values: Flat) -> list[Tensor]:
        """Compare sampled entries of `values` with the last `note`, and return masks of changes.

        A write to only a few entries can be missed.
        """
        pairs = zip(self._take(values), self._sample, strict=True)
        return [now != then for now, then in pairs if not (now.is_cpu and now.equal(then))]

    def have_changed(self) -> bool:
        """Return whether any sampled entry of the parameters has changed since the last `note`."""
        return any(map(torch.any, self.changes(self.peek())))

    def distances_from_noted(self, other: Flat) -> tuple[float, float]:
        """Return the RMS distances of `values` and of `other` from the last `note`'s sample."""

        def distance(flat: Flat) -> float:
            pairs = zip(self._take(flat), self._sample, strict=True)
            gaps = torch.cat([now.cpu().float() - then.cpu() for now, then in pairs], 1)
            return gaps.square().mean().sqrt().item()

        return distance(self.values), distance(other)

    def changed_spans(self) -> list[list[slice]]:
        """Return, for each buffer, the slots with a sampled entry that changed since `note`."""
        found = []
        taken = zip(self._take(self.values), self._sample, self._watched, self._spans, strict=True)
        for now, then, watched, spans in taken:
            places = watched[(now != then).any(0)].tolist()
            found.append(
                [s for s in spans if bisect_left(places, s.start) < bisect_left(places, s.stop)]
            )
        return found

    def were_touched(self) -> bool:
        """Return whether a parameter's autograd version counter has changed since `note`."""
        return self._versions != _torch.versions(self.parameters)

    def checksum(self) -> int:
        total = 0
        for part, spans in zip(self.peek(), self._spans, strict=True):
            for piece in (row[span] for row in part for span in spans if span.start < span.stop):
                total = zlib.crc32(piece.cpu().view(torch.uint8).numpy().data, total)
        return total

    def joined(self, flat: Flat, everyone: Sequence[Tensor] = ()) -> Tensor:
        """Return a copy of `flat` as one tensor of shape (local nodes, d).

        `everyone` lists the parameters to include, and may have some without a slot.
        """
        pieces, rows = dict(zip(self.parameters, self._pieces(flat), strict=True)), flat.parts[0]
        listed = [
            pieces[each] if each in pieces else each.detach().reshape(len(rows), -1)
            for each in everyone or self.parameters
        ]
        return torch.cat([piece.to(rows.device) for piece in listed], dim=1)

    def split_into(self, flat: Flat, joined: Tensor, everyone: Sequence[Tensor] = ()) -> Flat:
        """Copy the tensor `joined` back into `flat`, except for frozen parameters' slots."""
        pieces = dict(zip(self.parameters, self._pieces(flat), strict=True))
        pieces = {each: pieces[each] for each in trained(self.parameters) or self.parameters}
        everyone = everyone or self.parameters
        widths = [each.numel() // len(joined) for each in everyone]
        for parameter, piece in zip(everyone, joined.split(widths, dim=1), strict=True):
            if parameter in pieces:
                pieces[parameter].copy_(piece)
        return flat

    def hand_on(self, staying: set[Tensor]) -> set[Tensor]:
        """Return the parameters that are views of their slots, and clone those not in `staying`."""
        inside = {each for each, _ in self._inside} - self._moved()
        for parameter in inside - staying:
            parameter.data = parameter.data.clone()
        return inside

    def _pieces(self, flat: Flat) -> list[Tensor]:
        pairs = zip(flat, self._spans, strict=True)
        return [part[:, span] for part, spans in pairs for span in spans]

    def _place(self, movable: set[Tensor]) -> None:
        self._inside: list[tuple[Tensor, int]] = []
        self._outside: list[tuple[Tensor, Tensor]] = []
        for parameter, slot in zip(self.parameters, self.views(self.values), strict=True):
            _copy_in(slot, parameter)
            # On mps a storage is a Metal object, of which no slice can be taken.
            can_slice = slot.device.type != "mps" and slot.data_ptr() % _ALIGNMENT == 0
            if parameter in movable and (self._stacked or can_slice):
                parameter.data = slot if self._stacked else _with_own_storage(slot)
                self._inside.append((parameter, slot.data_ptr()))
            else:
                self._outside.append((parameter, slot))

    def _moved(self) -> set[Tensor]:
        return {each for each, address in self._inside if each.data_ptr() != address}

    def _move_buffers(self, inside: set[Tensor]) -> None:
        for parameter, slot in zip(self.parameters, self.views(self.values), strict=True):
            _check_unchanged(slot, parameter)
        del self._views[self.values]
        for part in self.values:  # In place, because the mixers hold these very tensors.
            part.set_(part.clone())  # type: ignore[call-overload]
        self._place(inside)

    def _take(self, values: Flat) -> list[Tensor]:
        pairs = zip(values, self._watched, strict=True)
        return [part.index_select(1, places.to(part.device)) for part, places in pairs]


def by_kind(tensors: Iterable[Tensor]) -> list[list[Tensor]]:
    """Group the tensors by dtype and device, without duplicates."""
    groups: dict[tuple[torch.dtype, torch.device], list[Tensor]] = defaultdict(list)
    for tensor in dict.fromkeys(tensors):
        groups[tensor.dtype, tensor.device].append(tensor)
    return list(groups.values())


def is_frozen(parameter: Tensor) -> bool:
    return not parameter.requires_grad and parameter.grad is None


def is_writable(tensor: Tensor) -> bool:
    """Return whether `tensor` can be overwritten in place. Sparse and expanded ones cannot."""
    return tensor.layout == torch.strided and not any(
        size > 1 and step == 0 for size, step in zip(tensor.shape, tensor.stride(), strict=True)
    )


def trained(parameters: Sequence[Tensor]) -> list[Tensor]:
    """Return the parameters that are not frozen.

    If none requires gradients, plain tensors count as trained, since the user sets their `grad`.
    """
    by_hand = not any(each.requires_grad for each in parameters)
    return [
        each
        for each in parameters
        if not is_frozen(each) or (by_hand and not isinstance(each, nn.Parameter))
    ]


def reshard(tensors: Iterable[Tensor]) -> None:
    """Make FSDP free its all-gathered copies of `tensors`.

    It keeps the root module's after a forward pass, and would go on using those stale values.
    """
    for each in _torch.resharders(tensors):
        each()


def describe_layout(tensors: Sequence[Tensor]) -> str:
    """Return a short description that differs between ranks whose tensors would not line up."""
    layout = [(each.dtype, tuple(each.shape), _dense_strides(each)) for each in tensors]
    # Each device has its own buffer. Number the devices by first use, as indices differ by rank.
    devices = list(dict.fromkeys(each.device for each in tensors))
    placement = [devices.index(each.device) for each in tensors]
    splits = [split_of(each) for each in tensors if is_sharded(each)]
    digest = hashlib.sha256(repr((layout, placement, *splits)).encode()).hexdigest()[:12]
    dtypes = " and ".join(dict.fromkeys(str(each.dtype) for each in tensors))
    values = sum(each.numel() for each in tensors)
    along = " and ".join(map(str, sorted({dimension for dimension, _ in splits})))
    sharded = f", {len(splits)} sharded along dimension {along}" if splits else ""
    return f"{values:,} values of {dtypes} in {len(tensors)} tensor(s){sharded} (layout {digest})"


def _spans(group: list[Tensor], rows: int, aligned: bool) -> tuple[list[slice], int]:
    """Return each parameter's slice of a flat buffer, and that buffer's width."""
    spans, end, unit = [], 0, _ALIGNMENT // group[0].itemsize if aligned else 1
    for parameter in group:
        start = end + -end % unit
        spans.append(slice(start, start + local(parameter).numel() // rows))
        end = start + largest_shard(parameter) // rows
    return spans, end


def _watched(group: list[Tensor], spans: list[slice], ignored: set[Tensor]) -> Tensor:
    places: list[int] = []
    for parameter, span in zip(group, spans, strict=True):
        if parameter not in ignored:  # An odd stride avoids hitting the same few columns.
            places += range(span.start, span.stop, (span.stop - span.start) // _WATCHED | 1)
    return beside(local(group[0]), torch.tensor(places, dtype=torch.int64, device="cpu"))


def _movable(parameters: list[Tensor]) -> set[Tensor]:
    """Return the parameters that share their memory with nothing, and so can move into a buffer."""
    parameters = [each for each in parameters if not is_sharded(each)]
    owners = Counter(each.data_ptr() for each in parameters)
    return {
        each
        for each in parameters
        if each.untyped_storage().nbytes() == each.nbytes > 0
        and owners[each.data_ptr()] == 1
        and not (each.is_cpu and each.is_shared())
    }


def _with_own_storage(slot: Tensor) -> Tensor:
    start = int(slot.storage_offset()) * slot.itemsize
    storage = slot.untyped_storage()[start : start + slot.nbytes]
    return slot.new_empty(0).set_(storage, 0, slot.shape, slot.stride())


def _copy_in(slot: Tensor, parameter: Tensor) -> None:
    _check_unchanged(slot, parameter)
    slot.copy_(local(parameter).detach())


def _check_unchanged(slot: Tensor, parameter: Tensor) -> None:
    old, new = ((t.dtype, tuple(t.shape), str(t.device)) for t in (slot, local(parameter)))
    if old != new:
        raise UsageError(
            f"A parameter changed from {old} to {new} after its optimizer was wrapped. "
            "Call model.to(...) before wrapping."
        )


def _dense_strides(tensor: Tensor) -> tuple[int, ...]:
    """Return strides without gaps that keep the tensor's memory order, such as channels-last."""
    if tensor.is_contiguous():
        return torch.empty(tensor.shape, device="meta").stride()
    return torch.empty_like(tensor, device="meta").stride()
