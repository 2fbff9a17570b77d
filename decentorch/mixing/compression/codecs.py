"""Codecs, which quantize a vector before it is sent to a neighbor."""

import torch
from torch import Tensor

from decentorch.comm.channel import Codec
from decentorch.errors import UsageError
from decentorch.mixing.flat import at_least_single

_BLOCK = 256


class Int8Codec(Codec):
    """Blockwise int8 quantization. A message is a float32 scale for each block, then the codes.

    A block's largest entry maps to ±127, and the last block is padded with zeros.
    """

    def __init__(self, like: Tensor) -> None:
        rows, self._width = like.shape
        # A multiple of 4 keeps the scales of every row aligned.
        block = min(_BLOCK, self._width + -self._width % 4)
        self._blocks = blocks = -(-self._width // block)
        self._message = like.new_zeros(rows, blocks * (4 + block), dtype=torch.int8)
        self._scratch = like.new_empty(rows, blocks, block, dtype=at_least_single(like.dtype))

    def encode(self, values: Tensor) -> Tensor:
        (scales, codes), blocks = self._fields(self._message), self._scratch
        entries, filling = blocks.flatten(1).tensor_split([self._width], dim=1)
        filling.zero_()
        entries.copy_(values).abs_()
        scales.copy_(blocks.amax(2, keepdim=True).div_(127)).clamp_(min=1e-37)
        entries.copy_(values)
        codes.copy_(blocks.div_(scales).round_())
        return self._message

    def decode(self, message: Tensor, dtype: torch.dtype) -> Tensor:
        scales, codes = self._fields(message)
        return codes.to(dtype).mul_(scales).flatten(1)[:, : self._width]

    def add_to(self, out: Tensor, terms: list[tuple[Tensor, float]]) -> None:
        precise = out.to(self._scratch.dtype)
        for message, weight in terms:
            scales, codes = self._fields(message)
            term = self._scratch.copy_(codes).mul_(scales.to(precise.dtype) * weight)
            precise.add_(term.flatten(1)[:, : self._width])
        if precise is not out:
            out.copy_(precise)

    def _fields(self, messages: Tensor) -> tuple[Tensor, Tensor]:
        scales, codes = messages.tensor_split([4 * self._blocks], dim=1)
        return scales.view(torch.float32)[..., None], codes.unflatten(1, (self._blocks, -1))


def codec_for(wire: torch.dtype | None, like: Tensor) -> Codec:
    """Return the codec for `wire`. Float dtypes get the identity, as the snapshot is cast."""
    is_quantized = wire is torch.int8 and like.is_floating_point() and like.numel()
    return Int8Codec(like) if is_quantized else Codec()


def check_wire(wire: object) -> None:
    # float16 would overflow, and send an infinity, from 65,504 on.
    if wire not in (None, torch.int8, torch.bfloat16, torch.float32):
        raise UsageError(
            f"wire must be None, torch.int8, torch.bfloat16 or torch.float32, not {wire!r}."
        )
