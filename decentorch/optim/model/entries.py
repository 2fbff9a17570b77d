"""Reading and writing a range of a tensor's entries, indexed as in the flat, unsharded tensor."""

import math
import zlib

import torch
from torch import Tensor

from decentorch._torch import local
from decentorch.comm import Communicator
from decentorch.mixing.drift.blocks import Span
from decentorch.optim.model.sharding import is_sharded, shard_in, split_of

# Checksums and rounding process this many entries at a time, which bounds their temporary memory.
PART = 2**22
# The number of entries that share one quantization step in `round_off`.
_BLOCK = 256
# float16 is subnormal and loses bits below this, so coarse checksums treat smaller values as 0.
_SMALLEST_COARSE = 2**-14


def span_of(parameter: Tensor, start: int = 0) -> Span:
    """Return the `Span` of the entries that this rank holds, placed at `start` in a buffer."""
    if not is_sharded(parameter) or not parameter.numel():
        return Span.whole(start, parameter.numel())
    shard = shard_in(torch.empty(parameter.shape, device="meta"), parameter)
    period, low = math.prod(parameter.shape[split_of(parameter)[0] :]), int(shard.storage_offset())
    width = shard.numel() * period // parameter.numel()
    return Span(start, parameter.numel(), period, low, low + width)


class Entries:
    """Flat access to the entries of a tensor with any strides, or of a sharded tensor.

    Args:
        shards: The ranks that the tensor is sharded over. All of them must make the same calls.
        wire: The dtype in which the entries are sent, by default their own.
    """

    def __init__(
        self,
        values: Tensor,
        span: Span | None = None,
        shards: Communicator | None = None,
        wire: torch.dtype | None = None,
    ) -> None:
        self._values, self._shards = torch.atleast_1d(local(values).data), shards
        self._span, self.wire = span or span_of(values), wire or values.dtype
        self.count = self._span.count
        if shards is not None or self._values.is_contiguous():
            self._values = self._values.view(-1)

    @classmethod
    def of(
        cls, tensor: Tensor, shards: Communicator | None, wire: torch.dtype | None = None
    ) -> "Entries":
        """Wrap a tensor that is either sharded over `shards` or replicated on those ranks."""
        return cls(tensor, shards=shards if is_sharded(tensor) else None, wire=wire)

    def read(self, start: int, stop: int) -> Tensor:
        if not 0 <= start < stop <= self.count:
            raise ValueError("entries outside the tensor")
        if self._shards is None:
            lines, inside = self._lines(start, stop)
            return lines.reshape(-1)[inside]
        whole, (places, index) = self._values.new_zeros(stop - start), self._held(start, stop)
        whole[places] = self._values[index]
        self._shards.all_reduce(whole[None], "sum")
        return whole

    def write(self, start: int, values: Tensor) -> None:
        values = values.to(self._values.device).to(self._values.dtype)
        if self._shards is not None:
            places, index = self._held(start, start + len(values))
            self._values[index] = values[places]
            return
        lines, inside = self._lines(start, start + len(values))
        (flat := lines.reshape(-1))[inside] = values
        if lines.dim() > 1:
            lines.copy_(flat.view(lines.shape))

    def read_bytes(self, start: int, stop: int) -> bytes:
        return to_bytes(self.read(start, stop).to(self.wire))

    def digest(self, *, is_coarse: bool = False) -> int:
        """Return the entries' CRC-32.

        With `is_coarse`, it is the same for a model loaded in float32 and in half precision.
        """
        total = 0
        for start in range(0, self.count, PART):
            values = self.read(start, min(start + PART, self.count))
            if is_coarse and values.is_floating_point():
                values = values.bfloat16()
                values = values.where(values.abs() > _SMALLEST_COARSE, 0)
            total = zlib.crc32(to_bytes(values), total)
        return total

    def round_off(self, start: int, stop: int, precision: int, given: bytes | None) -> bytes:
        """Quantize a range in place, so that nearly equal copies can be made bitwise equal.

        Each block is rounded to multiples of step = eps * 2^(precision + e), where e is the binary
        exponent of its largest entry. The result holds each block's e, and the parity of each
        entry's multiple. A peer that passes it as `given` arrives at the same values, if its copy
        is less than half a step away.
        """
        values = self.read(start, stop)
        # Send a very short range unrounded: it fits in the same bytes, and its entries may all lie
        # near 0, far below their rounding errors.
        if values.nbytes <= (length := rounded_bytes(len(values))):
            if given is not None:
                self.write(start, from_bytes(given[: values.nbytes], values.dtype))
            return to_bytes(values).ljust(length)
        blocks = torch.nn.functional.pad(values, (0, -len(values) % _BLOCK)).view(-1, _BLOCK)
        bits = 2 ** torch.arange(8, dtype=torch.uint8, device=values.device)
        if given is None:
            power = blocks.abs().amax(1).cpu().frexp().exponent.clamp_(-90, 127).to(torch.int8)
        else:
            power, packed = from_bytes(given, torch.int8).tensor_split([len(blocks)])
        unit = torch.finfo(values.dtype).eps * 2.0**precision
        step = torch.tensor(
            [math.ldexp(unit, each) for each in range(-128, 128)], dtype=values.dtype
        )
        step = step[power.long() + 128, None].to(values.device)
        if given is None:
            steps = blocks.div_(step).round_()
            packed = ((steps % 2).to(torch.uint8).view(-1, 8) * bits).sum(1, dtype=torch.uint8)
        else:
            is_odd = (
                (packed.view(torch.uint8).to(values.device)[:, None] & bits).ne(0).view_as(blocks)
            )
            steps = blocks.div_(step).sub_(is_odd.int()).mul_(0.5).round_().mul_(2).add_(is_odd)
        self.write(start, steps.mul_(step).add_(0.0).view(-1)[: len(values)])  # -0 becomes 0.
        return to_bytes(power) + to_bytes(packed)

    def _lines(self, start: int, stop: int) -> tuple[Tensor, slice]:
        """Return the rows (along dim 0) that cover a range, and its slice of those when flat."""
        width = self._values[0].numel()
        first = start // width
        lines = self._values[first : -(-stop // width)]
        return lines, slice(start - first * width, stop - first * width)

    def _held(self, start: int, stop: int) -> tuple[Tensor, Tensor]:
        """Return the positions in a range that this rank holds, and their indices in its shard."""
        _, _, period, low, high = self._span
        entries = torch.arange(start, stop, device="cpu")
        line, column = entries.div(period, rounding_mode="floor"), entries % period
        places = ((low <= column) & (column < high)).nonzero()[:, 0]
        index = (line * (high - low) + column - low)[places]
        return places.to(self._values.device), index.to(self._values.device)


def rounded_bytes(entries: int) -> int:
    """Return the length in bytes of the result of `Entries.round_off`."""
    return -(-entries // _BLOCK) * (1 + _BLOCK // 8)


def to_bytes(values: Tensor) -> bytes:
    return values.cpu().contiguous().view(torch.uint8).numpy().tobytes()


def from_bytes(data: bytes, dtype: torch.dtype) -> Tensor:
    return torch.frombuffer(bytearray(data), dtype=dtype)
