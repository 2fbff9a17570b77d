"""Parameters inside flat buffers, so that a model travels as one message."""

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

# CUDA kernels assume it, and cuDNN's half-precision BatchNorm faults without it.
_ALIGNMENT = 16
# The entries of each parameter that are watched for writes, which `.data` hides from autograd.
_WATCHED = 32


class FlatParameters:
    """Gives each parameter a slot in `values`, which has a buffer for each dtype and device.

    A parameter's memory is its slot, but behind a storage object of its own, so that saving and
    copying see separate tensors. A parameter whose memory someone else has chosen is left there,
    and copied: a cuDNN RNN's weights, or one whose `.data` has been assigned. So are all on mps.

    Of a sharded parameter, the slot has a copy of this rank's shard, whose memory is FSDP's. It has
    room for the largest shard, so an algorithm finds the same widths on all ranks of a node, takes
    the same decisions there, and never gets an empty buffer.

    Args:
        previous: The layout that the parameters come from.
        aligned: If not, the slots lie as in checkpoint format 1, without padding.
        frozen: Parameters that format 1 gave a slot. While they stay frozen, they are only read.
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
        # A kernel of 1 x 1 is contiguous in either order, and only its strides tell which.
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
        """Each parameter's slot in `flat`, in that parameter's shape."""
        if flat not in self._views:
            self._views[flat] = [
                piece.view(shape) if self._stacked else piece.as_strided(shape, strides)
                for piece, (shape, strides) in zip(self._pieces(flat), self._shapes, strict=True)
            ]
        return self._views[flat]

    def slots(self) -> list[Slot]:
        """In the order of `parameters`. A shard's includes its padding."""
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
        """The `views` in a form that each parameter's `grad` takes."""
        views = self.views(flat)
        return list(map(_torch.as_shard_of, self.parameters, views)) if self._has_shards else views

    def read(self) -> Flat:
        """Bring `values` up to date with the parameters."""
        if moved := self._moved():
            # Someone may have kept the memory that they left, such as to swap it back later.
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
        """What `read` would give, without any effect. It may be a copy."""
        if not (self._outside or self._moved()):
            return self.values
        copy = self.values.clone()
        for slot, parameter in zip(self.views(copy), self.parameters, strict=True):
            _copy_in(slot, parameter)
        return copy

    def note(self, *, keep_touched: bool = False) -> None:
        """Remember the present values, against which `changes` and `were_touched` compare."""
        self._sample = self._take(self.values)
        if not keep_touched:
            self._versions = _torch.versions(self.parameters)

    def changes(self, values: Flat) -> list[Tensor]:
        """Flags, of which some are set if `values` differ from the noted ones in many places."""
        pairs = zip(self._take(values), self._sample, strict=True)
        return [now != then for now, then in pairs if not (now.is_cpu and now.equal(then))]

    def have_changed(self) -> bool:
        """Whether `changes` finds any in the parameters as they are now."""
        return any(map(torch.any, self.changes(self.peek())))

    def distances_from_noted(self, other: Flat) -> tuple[float, float]:
        """How far `values` and `other` lie from the noted ones, as the root of a mean square."""

        def distance(flat: Flat) -> float:
            pairs = zip(self._take(flat), self._sample, strict=True)
            gaps = torch.cat([now.cpu().float() - then.cpu() for now, then in pairs], 1)
            return gaps.square().mean().sqrt().item()

        return distance(self.values), distance(other)

    def changed_spans(self) -> list[list[slice]]:
        """For each buffer, the slots in which `changes` finds any."""
        found = []
        taken = zip(self._take(self.values), self._sample, self._watched, self._spans, strict=True)
        for now, then, watched, spans in taken:
            places = watched[(now != then).any(0)].tolist()
            found.append(
                [s for s in spans if bisect_left(places, s.start) < bisect_left(places, s.stop)]
            )
        return found

    def were_touched(self) -> bool:
        """Whether autograd has seen a write to a parameter, however small."""
        return self._versions != _torch.versions(self.parameters)

    def checksum(self) -> int:
        total = 0
        for part, spans in zip(self.peek(), self._spans, strict=True):
            for piece in (row[span] for row in part for span in spans if span.start < span.stop):
                total = zlib.crc32(piece.cpu().view(torch.uint8).numpy().data, total)
        return total

    def joined(self, flat: Flat, everyone: Sequence[Tensor] = ()) -> Tensor:
        """A copy as (local nodes, d). `everyone` may also list parameters that have no slot."""
        pieces, rows = dict(zip(self.parameters, self._pieces(flat), strict=True)), flat.parts[0]
        listed = [
            pieces[each] if each in pieces else each.detach().reshape(len(rows), -1)
            for each in everyone or self.parameters
        ]
        return torch.cat([piece.to(rows.device) for piece in listed], dim=1)

    def split_into(self, flat: Flat, joined: Tensor, everyone: Sequence[Tensor] = ()) -> Flat:
        """The inverse of `joined`, which leaves the slots of frozen parameters as they are."""
        pieces = dict(zip(self.parameters, self._pieces(flat), strict=True))
        pieces = {each: pieces[each] for each in trained(self.parameters) or self.parameters}
        everyone = everyone or self.parameters
        widths = [each.numel() // len(joined) for each in everyone]
        for parameter, piece in zip(everyone, joined.split(widths, dim=1), strict=True):
            if parameter in pieces:
                pieces[parameter].copy_(piece)
        return flat

    def hand_on(self, staying: set[Tensor]) -> set[Tensor]:
        """Return the parameters that lie in their slot, and move those out that are not staying."""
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
    """The distinct tensors, in a group for each dtype and device."""
    groups: dict[tuple[torch.dtype, torch.device], list[Tensor]] = defaultdict(list)
    for tensor in dict.fromkeys(tensors):
        groups[tensor.dtype, tensor.device].append(tensor)
    return list(groups.values())


def is_frozen(parameter: Tensor) -> bool:
    return not parameter.requires_grad and parameter.grad is None


def is_writable(tensor: Tensor) -> bool:
    """Sparse and expanded tensors cannot be overwritten in place, so they are constants."""
    return tensor.layout == torch.strided and not any(
        size > 1 and step == 0 for size, step in zip(tensor.shape, tensor.stride(), strict=True)
    )


def trained(parameters: Sequence[Tensor]) -> list[Tensor]:
    """Those that are not frozen. Where none requires gradients, plain tensors get them by hand."""
    by_hand = not any(each.requires_grad for each in parameters)
    return [
        each
        for each in parameters
        if not is_frozen(each) or (by_hand and not isinstance(each, nn.Parameter))
    ]


def reshard(tensors: Iterable[Tensor]) -> None:
    """FSDP keeps the root's gathered copy after a forward pass, and would go on using that."""
    for each in _torch.resharders(tensors):
        each()


def describe_layout(tensors: Sequence[Tensor]) -> str:
    """A short text that differs between ranks whose tensors would not line up."""
    layout = [(each.dtype, tuple(each.shape), _dense_strides(each)) for each in tensors]
    # Tensors on different devices travel apart, but the devices' numbers differ by rank.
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
    """Where each parameter lies in a buffer, and that buffer's width."""
    spans, end, unit = [], 0, _ALIGNMENT // group[0].itemsize if aligned else 1
    for parameter in group:
        start = end + -end % unit
        spans.append(slice(start, start + local(parameter).numel() // rows))
        end = start + largest_shard(parameter) // rows
    return spans, end


def _watched(group: list[Tensor], spans: list[slice], ignored: set[Tensor]) -> Tensor:
    places: list[int] = []
    for parameter, span in zip(group, spans, strict=True):
        if parameter not in ignored:  # An odd stride does not follow the columns of a layer.
            places += range(span.start, span.stop, (span.stop - span.start) // _WATCHED | 1)
    return beside(local(group[0]), torch.tensor(places, dtype=torch.int64, device="cpu"))


def _movable(parameters: list[Tensor]) -> set[Tensor]:
    """Those that have their memory to themselves."""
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
    """Strides without gaps that keep the tensor's memory order, such as channels-last."""
    if tensor.is_contiguous():
        return torch.empty(tensor.shape, device="meta").stride()
    return torch.empty_like(tensor, device="meta").stride()
