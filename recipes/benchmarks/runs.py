"""One training run of the quality benchmarks, written as words such as "relay budget=1/100"."""

import sysconfig
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, fields
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from workloads import DICTIONARY, FASHION, Images, Text, Workload


@dataclass(frozen=True)
class Run:
    """`options` are the words that name no field. They go to the method."""

    method: str
    data: str = "dictionary"  # Or "code", "both" on half the nodes each, "sorted" or "mixed".
    nodes: int = 8
    topology: str = "one-peer-exp"
    steps: int = 1500
    seed: int = 0
    inner: str = "adamw"  # Or "adam" or "sgd".
    lr: float = 0.005
    beta1: float = 0.9
    width: int = 64
    layers: int = 2
    windows: int = 4
    cnn: bool = False
    precision: str = "bfloat16"  # Of the transformer. Many CPUs are far quicker in "float32".
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, words: str) -> "Run":
        method, *pairs = words.split()
        given = {key: _value(text) for key, _, text in (pair.partition("=") for pair in pairs)}
        own = {each.name: given.pop(each.name) for each in fields(cls) if each.name in given}
        return cls(method, **own, options=given)

    def workload(self) -> Workload:
        if self.data in ("sorted", "mixed"):
            return Images(self.nodes, self.seed, FASHION, self.cnn, self.data == "sorted")
        code = Path(sysconfig.get_path("stdlib"))
        named = {"dictionary": [DICTIONARY], "code": [code], "both": [DICTIONARY, code]}
        size = self.width, self.layers, self.windows, getattr(torch, self.precision)
        return Text(self.nodes, self.seed, named.get(self.data, [Path(self.data)]), *size)

    def optimizer(self, parameters: Iterable[Tensor], fused: bool = False) -> torch.optim.Optimizer:
        if self.inner == "sgd":
            return torch.optim.SGD(parameters, self.lr, self.beta1, fused=fused)
        if self.inner == "adam":
            return torch.optim.Adam(parameters, self.lr, (self.beta1, 0.999), fused=fused)
        betas = self.beta1, 0.95
        return torch.optim.AdamW(parameters, self.lr, betas, weight_decay=0.1, fused=fused)


def _value(text: str) -> Any:
    """A word without a value is a flag."""
    for kind in int, lambda each: float(Fraction(each)):
        with suppress(ValueError):
            return kind(text)
    return text or True
