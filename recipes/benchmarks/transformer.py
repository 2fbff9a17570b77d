"""A small byte-level transformer, which can also hold one copy for each simulated node."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

CONTEXT, VOCABULARY, HEAD_WIDTH = 64, 128, 32


class Transformer(nn.Module):
    """Calling it on (nodes, batch, CONTEXT + 1) bytes gives the sum of the nodes' mean losses.

    With `nodes`, every parameter has that leading axis, as `dt.Simulator` needs. The parameters
    are float32, and the forward and backward passes run in `precision`.
    """

    def __init__(
        self,
        width: int = 64,
        layers: int = 2,
        nodes: int | None = None,
        precision: torch.dtype = torch.bfloat16,
    ) -> None:
        super().__init__()
        block = [(width, 3 * width), (width, width), (width, 4 * width), (4 * width, width)]
        shapes = [(VOCABULARY, width), (CONTEXT, width), *block * layers, (width, VOCABULARY)]
        matrices = [torch.randn(shape) * 0.32 / width**0.5 for shape in shapes]
        self.matrices = nn.ParameterList(
            each if nodes is None else each.repeat(nodes, 1, 1) for each in matrices
        )
        self.precision = precision

    def forward(self, tokens: Tensor) -> Tensor:
        nodes = len(tokens)
        embedding, position, *blocks, head = (
            each.to(self.precision).view(nodes, *each.shape[-2:]) for each in self.matrices
        )
        # On a CPU, this product's backward pass is quicker than a lookup's.
        one_hot = tokens[..., :-1, None] == torch.arange(VOCABULARY)
        hidden = one_hot.flatten(1, 2).to(self.precision) @ embedding
        hidden = hidden + position.repeat(1, tokens.shape[1], 1)
        for first in range(0, len(blocks), 4):
            qkv, out, up, down = blocks[first : first + 4]
            hidden = hidden + _attend(_normalize(hidden) @ qkv) @ out
            hidden = hidden + F.relu(_normalize(hidden) @ up) @ down
        logits = (_normalize(hidden) @ head).flatten(0, 1).float()
        return nodes * F.cross_entropy(logits, tokens[..., 1:].flatten())


def _normalize(hidden: Tensor) -> Tensor:
    return F.layer_norm(hidden, hidden.shape[-1:])


def _attend(qkv: Tensor) -> Tensor:
    """Written out, because torch's fused attention is slow in bfloat16 on a CPU."""
    heads = qkv.shape[-1] // 3 // HEAD_WIDTH
    split = qkv.view(-1, CONTEXT, 3, heads, HEAD_WIDTH).unbind(2)
    query, key, value = (each.transpose(1, 2).flatten(0, 1) for each in split)
    future = qkv.new_full((CONTEXT, CONTEXT), -1e4).triu(1)
    weights = torch.baddbmm(future, query, key.mT, alpha=HEAD_WIDTH**-0.5).softmax(-1)
    mixed = (weights @ value).view(-1, heads, CONTEXT, HEAD_WIDTH).transpose(1, 2)
    return mixed.reshape(*qkv.shape[:2], -1)
