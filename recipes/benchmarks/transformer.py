"""The trainer's transformer as the benchmarks run it: on ASCII, in bfloat16, with its loss."""

import torch
import torch.nn.functional as F
from torch import Tensor

import decentorch as dt

CONTEXT, VOCABULARY = 64, 128


class Transformer(dt.ByteTransformer):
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
        super().__init__(
            width, layers, context=CONTEXT, vocabulary=VOCABULARY, nodes=nodes, precision=precision
        )

    def forward(self, tokens: Tensor) -> Tensor:
        logits = super().forward(tokens[..., :-1]).flatten(0, 2).float()
        return len(tokens) * F.cross_entropy(logits, tokens[..., 1:].flatten())
