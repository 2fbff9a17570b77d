"""Small models that are more than their optimizer's list of parameters."""

import torch
from torch import nn


def two_layers():
    """They have one shape, so that nothing but their order tells them apart."""
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 8, bias=False), nn.ReLU(), nn.Linear(8, 8, bias=False))


def teacher_loss(model, pretrained, count=64):
    x = torch.randn(count, 8)
    return (model(x) - 1.5 * pretrained(x).detach()).square().mean()


def clusters(count):
    return 3 * torch.eye(8)[torch.randint(8, (count,))] + 0.1 * torch.randn(count, 8)


class Quantizer(nn.Module):
    """Its codebook is a buffer, which it fills from its first batch and then moves."""

    def __init__(self):
        super().__init__()
        self.register_buffer("codes", torch.zeros(48, 8))
        self.decoder = nn.Linear(8, 8)

    def forward(self, x):
        if not self.codes.any():
            self.codes.data.copy_(x[:48])
        nearest = torch.cdist(x, self.codes).argmin(1)
        if self.training:
            self.codes.data.index_add_(0, nearest, 0.02 * (x - self.codes[nearest]))
        return (self.decoder(self.codes[nearest]) - x).square().mean()


class Features(nn.Module):
    """A linear model on random Fourier features."""

    def __init__(self):
        super().__init__()
        self.register_buffer("frequencies", 4 * torch.randn(1, 32))
        self.head = nn.Linear(32, 1)

    def forward(self, x):
        return self.head((x @ self.frequencies).sin())
