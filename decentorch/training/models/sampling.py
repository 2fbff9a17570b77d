"""Letting a byte-level language model go on with a text."""

import torch
from torch import nn

SAMPLE_BYTES = 240
_TEMPERATURE = 0.8


@torch.no_grad()
def continuation(model: nn.Module, prompt: bytes, context: int, length: int, seed: int) -> str:
    """`length` bytes, each drawn given the `context` before it. The model must be in eval mode."""
    device, generator = next(model.parameters()).device, torch.Generator().manual_seed(seed)
    text = list(prompt[-context:] or b"\n")
    for _ in range(length):
        # A user's model may take whole windows only. It cannot look ahead, so padding is harmless.
        recent = text[-context:]
        window = torch.tensor([recent + [0] * (context - len(recent))], device=device)
        scores = model(window).reshape(context, -1)[len(recent) - 1].float().cpu()
        text.append(int((scores / _TEMPERATURE).softmax(0).multinomial(1, generator=generator)))
    drawn = bytes(text[len(text) - length :]).decode(errors="replace")
    # Control characters could upset a terminal.
    return "".join(each if each.isprintable() or each in "\n\t" else "\ufffd" for each in drawn)
