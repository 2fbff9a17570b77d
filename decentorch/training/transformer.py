"""A small transformer that predicts the next byte of a text, and sampling from such a model."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from decentorch._checks import check_count
from decentorch.errors import UsageError

WIDTH, LAYERS, CONTEXT, HEAD_WIDTH = 64, 2, 64, 32
SAMPLE_BYTES = 240
_TEMPERATURE = 0.8


class ByteTransformer(nn.Module):
    """The language model of `decentorch train --model transformer` and of the benchmarks.

    It maps bytes of shape (batch, length) to logits for the next byte, of shape
    (batch, length, vocabulary). It has no biases and no dropout.

    Args:
        width: The size of the hidden vectors, a multiple of 32. There are width / 32 heads.
        layers: The number of blocks of attention and MLP.
        context: The longest input.
        vocabulary: The number of different bytes; 128 is enough for ASCII.
        nodes: Give every parameter a leading axis of this many equal copies, as `Simulator`
            needs. The input and the output then have that axis too.
        precision: The type to compute in, if it is not that of the parameters.

    Examples:
        >>> ByteTransformer()(torch.tensor([list(b"gossip")])).shape
        torch.Size([1, 6, 256])
    """

    def __init__(
        self,
        width: int = WIDTH,
        layers: int = LAYERS,
        *,
        context: int = CONTEXT,
        vocabulary: int = 256,
        nodes: int | None = None,
        precision: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        sizes = {"width": width, "layers": layers, "context": context, "vocabulary": vocabulary}
        for name, size in (sizes | {"nodes": 1 if nodes is None else nodes}).items():
            check_count(name, size)
        if width % HEAD_WIDTH:
            raise UsageError(f"The width must be a multiple of {HEAD_WIDTH}, not {width}.")
        block = [(width, 3 * width), (width, width), (width, 4 * width), (4 * width, width)]
        shapes = [(vocabulary, width), (context, width), *block * layers, (width, vocabulary)]
        matrices = [torch.randn(shape) * 0.32 / width**0.5 for shape in shapes]
        self.matrices = nn.ParameterList(
            each if nodes is None else each.repeat(nodes, 1, 1) for each in matrices
        )
        self._copies, self._precision = nodes or 1, precision

    def forward(self, tokens: Tensor) -> Tensor:
        embedding, position, *blocks, head = (
            each.to(self._precision or each.dtype).view(self._copies, *each.shape[-2:])
            for each in self.matrices
        )
        length = tokens.shape[-1]
        if length > position.shape[1]:
            raise UsageError(f"The input has {length} bytes; the context is {position.shape[1]}.")
        # On a CPU, a one-hot matmul has a faster backward pass than an embedding lookup.
        vocabulary = torch.arange(embedding.shape[1], device=tokens.device)
        one_hot = tokens.reshape(self._copies, -1, 1) == vocabulary
        hidden = one_hot.to(embedding.dtype) @ embedding
        hidden = hidden + position[:, :length].repeat(1, hidden.shape[1] // length, 1)
        for first in range(0, len(blocks), 4):
            qkv, out, up, down = blocks[first : first + 4]
            hidden = hidden + _attend(_normalize(hidden) @ qkv, length) @ out
            hidden = hidden + F.relu(_normalize(hidden) @ up) @ down
        return (_normalize(hidden) @ head).view(*tokens.shape, -1)


def _normalize(hidden: Tensor) -> Tensor:
    return F.layer_norm(hidden, hidden.shape[-1:])


def _attend(qkv: Tensor, length: int) -> Tensor:
    """Compute causal attention by hand, because torch's fused one is slow in bfloat16 on a CPU."""
    heads = qkv.shape[-1] // 3 // HEAD_WIDTH
    split = qkv.view(-1, length, 3, heads, HEAD_WIDTH).unbind(2)
    query, key, value = (each.transpose(1, 2).flatten(0, 1) for each in split)
    future = qkv.new_full((length, length), -1e4).triu(1)
    weights = torch.baddbmm(future, query, key.mT, alpha=HEAD_WIDTH**-0.5).softmax(-1)
    mixed = (weights @ value).view(-1, heads, length, HEAD_WIDTH).transpose(1, 2)
    return mixed.reshape(*qkv.shape[:2], -1)


@torch.no_grad()
def continuation(model: nn.Module, prompt: bytes, context: int, length: int, seed: int) -> str:
    """Sample `length` bytes, each given the `context` before it. Needs a model in eval mode."""
    device, generator = next(model.parameters()).device, torch.Generator().manual_seed(seed)
    text = list(prompt[-context:] or b"\n")
    for _ in range(length):
        # A user's model may take full windows only. It is causal, so right padding is harmless.
        recent = text[-context:]
        window = torch.tensor([recent + [0] * (context - len(recent))], device=device)
        scores = model(window).reshape(context, -1)[len(recent) - 1].float().cpu()
        text.append(int((scores / _TEMPERATURE).softmax(0).multinomial(1, generator=generator)))
    drawn = bytes(text[len(text) - length :]).decode(errors="replace")
    # Control characters could upset a terminal.
    return "".join(each if each.isprintable() or each in "\n\t" else "\ufffd" for each in drawn)
