"""The shared model z. Packets are taken from the drift x - z, and added to z."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from decentorch._state import Stateful, export
from decentorch.mixing.drift import kernels, native
from decentorch.mixing.drift.blocks import Blocks, Span
from decentorch.mixing.flat import Flat, at_least_single, beside
from decentorch.mixing.slots import Slot

Spans = Sequence[Sequence[Span]]


def spans_of(slots: Sequence[Slot]) -> Spans:
    """Return the spans of each flat buffer's parameters, assuming that none is sharded."""
    parts = sorted({slot.part for slot in slots})
    return [[Span.whole(s.start, s.lines * s.columns) for s in slots if s.part == p] for p in parts]


def packet_bytes(spans: Spans, group: int) -> int:
    return sum(Blocks(own, group).nbytes for own in spans)


class SharedModel(Stateful):
    """Each local node's copy of the shared model z. Its parameters x are z plus its unsent drift.

    Args:
        combine: As for `kernels.take`, on a machine of several ranks.
        on_host: Keep z in host memory, and do all work on a copy of x there.

    Attributes:
        values: z, in at least float32, so that the order of the packets barely affects it.
        offsets: The correction that each node subtracts from its gradient, or None unless the data
            are skewed.
    """

    def __init__(
        self,
        x: Flat,
        spans: Spans,
        combine: Callable[[Tensor], None] | None = None,
        on_host: bool = False,
    ) -> None:
        self.spans, self._combine, self._on_host = spans, combine, on_host
        source = x.on_host() if on_host else x
        self.values = Flat(part.to(at_least_single(part.dtype), copy=True) for part in source)
        self.offsets: Flat | None = None
        self._counts = [len(each) for each in spans]
        self._blocks: dict[int, list[Blocks]] = {}

    def nbytes(self, group: int) -> int:
        """Return the size in bytes of a packet that holds one of every `group` entries."""
        return sum(each.nbytes for each in self._blocks_for(group))

    def take(
        self, x: Flat, group: int, keep: Tensor, decay: Tensor, weights: Tensor | None = None
    ) -> Tensor:
        """Run `kernels.take` on all buffers. With `weights`, each row also adds its own packet."""
        packets = []
        with self._staged(x) as staged:
            for index, blocks in enumerate(self._blocks_for(group)):
                own, shared, offsets = self._buffers(staged, index)
                factors = _like(shared, keep), self._of_part(decay, index)
                own_weights = None if weights is None else self._of_part(weights, index)[:, None]
                if self._is_native(blocks, own, shared, offsets):
                    packet = native.take(blocks, own, shared, offsets, *factors, own_weights)
                else:
                    packet = kernels.take(blocks, own, shared, *factors, self._combine)
                    if own_weights is not None:
                        kernels.add(blocks, own, shared, offsets, packet[:, None], own_weights)
                packets.append(packet)
        if len(packets) == 1:
            return packets[0]
        return torch.cat([each.to(packets[0].device) for each in packets], 1)

    def add(self, x: Flat, group: int, packets: Tensor, weights: Tensor) -> None:
        """Run `kernels.add` on all buffers."""
        every = self._blocks_for(group)
        parts = packets.split([each.nbytes for each in every], 2)
        with self._staged(x) as staged:
            for index, (blocks, part) in enumerate(zip(every, parts, strict=True)):
                own, shared, offsets = self._buffers(staged, index)
                part = beside(own, part) if part.is_cpu else part.to(own.device)
                add = native.add if self._is_native(blocks, own, shared, offsets) else kernels.add
                add(blocks, own, shared, offsets, part, self._of_part(weights, index))

    def keep_offsets(self) -> None:
        self.offsets = self.offsets or self.values.zeros_like()

    def state_dict(self) -> dict[str, Any]:
        return {"values": export(self.values), "offsets": export(self.offsets)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.values.load_state_dict(state["values"])
        if state["offsets"] is not None:
            self.offsets = self.values.zeros_like()
            self.offsets.load_state_dict(state["offsets"])

    def _blocks_for(self, group: int) -> list[Blocks]:
        if group not in self._blocks:
            self._blocks[group] = [Blocks(each, group) for each in self.spans]
        return self._blocks[group]

    def _is_native(self, blocks: Blocks, x: Tensor, z: Tensor, offsets: Tensor | None) -> bool:
        return self._combine is None and native.applies(blocks, x, z, offsets)

    def _buffers(self, x: Flat, index: int) -> tuple[Tensor, Tensor, Tensor | None]:
        offsets = self.offsets.parts[index] if self.offsets else None
        return x.parts[index], self.values.parts[index], offsets

    def _of_part(self, table: Tensor, index: int) -> Tensor:
        """Select one buffer's columns from a table whose last axis runs over all parameters."""
        return _like(self.values.parts[index], table.split(self._counts, -1)[index])

    @contextmanager
    def _staged(self, x: Flat) -> Iterator[Flat]:
        yield (staged := x.on_host() if self._on_host else x)
        if staged is not x:
            x.copy_(staged)


def _like(shared: Tensor, numbers: Tensor) -> Tensor:
    if numbers.is_cpu:
        return beside(shared, numbers.to(shared.dtype))
    return numbers.to(shared.device).to(shared.dtype)
