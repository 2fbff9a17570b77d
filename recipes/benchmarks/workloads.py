"""What the quality benchmarks train: a transformer on text, and classifiers on sorted labels."""

import gzip
from abc import ABC, abstractmethod
from functools import cache
from pathlib import Path

import fashion
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformer import CONTEXT, VOCABULARY, Transformer

import decentorch as dt

# Debian's dict-gcide and dataset-fashion-mnist install these.
DICTIONARY = Path("/usr/share/dictd/gcide.dict.dz")
FASHION = Path("/usr/share/datasets/fashion-mnist")


def lr_factor(step: int, steps: int) -> float:
    """Up over 50 steps, level, and down to 0 over the second half."""
    return min((step + 1) / 50, 1, 2 * (1 - step / steps))


class Workload(ABC):
    """Batches have a leading axis of nodes, and a seed gives every method the same ones."""

    def __init__(self, nodes: int, seed: int) -> None:
        self.nodes, self.seed = nodes, seed
        self.generator = torch.Generator().manual_seed(seed)

    @abstractmethod
    def model(self, copies: int | None) -> nn.Module:
        """With a leading axis of `copies` on each parameter, unless that is None."""

    @abstractmethod
    def batch(self) -> Tensor: ...

    @abstractmethod
    def loss(self, model: nn.Module, batch: Tensor) -> Tensor:
        """The sum of the copies' mean losses."""

    @abstractmethod
    def score(self, model: nn.Module) -> float:
        """The figure on held-out data, of a model with one copy."""


class Text(Workload):
    """Each node reads `windows` random windows of 64 bytes a step. The score is the loss.

    Of several texts, each goes to an equal share of the nodes.
    """

    def __init__(
        self,
        nodes: int,
        seed: int,
        paths: list[Path],
        width: int = 64,
        layers: int = 2,
        windows: int = 4,
        precision: torch.dtype = torch.bfloat16,
    ) -> None:
        super().__init__(nodes, seed)
        self.test = torch.cat([_windows(path)[:1024] for path in paths])
        self.texts = [_windows(path)[1024:] for path in paths]
        self.width, self.layers, self.windows, self.precision = width, layers, windows, precision

    def model(self, copies: int | None) -> nn.Module:
        torch.manual_seed(self.seed)
        return Transformer(self.width, self.layers, copies, self.precision)

    def batch(self) -> Tensor:
        shape = self.nodes // len(self.texts), self.windows
        drawn = (t[torch.randint(len(t), shape, generator=self.generator)] for t in self.texts)
        return torch.cat(list(drawn)).long()

    def loss(self, model: nn.Module, batch: Tensor) -> Tensor:
        return model(batch)

    def score(self, model: nn.Module) -> float:
        losses = [model(each[None].long()) for each in self.test.split(64)]
        return torch.stack(losses).mean().item()


class Images(Workload):
    """Fashion-MNIST at 14 x 14, 16 images a node and step. The score is the accuracy in percent."""

    def __init__(self, nodes: int, seed: int, folder: Path, cnn: bool, by_label: bool) -> None:
        super().__init__(nodes, seed)
        self.images, self.labels = _halved(folder, "train")
        self.test, self.cnn = _halved(folder, "t10k"), cnn
        order = torch.randperm(len(self.labels), generator=self.generator)
        if by_label:
            order = self.labels.argsort(stable=True)
        shards = order[: len(order) // nodes * nodes].view(nodes, -1)
        self.shards = shards[torch.randperm(nodes, generator=self.generator)]

    def model(self, copies: int | None) -> nn.Module:
        torch.manual_seed(self.seed)
        if self.cnn:
            layers = [*_convolution(1, 16), *_convolution(16, 32), nn.Flatten(), nn.Linear(512, 10)]
        else:
            hidden = nn.Linear(196, 96), nn.ReLU(), nn.Linear(96, 96), nn.ReLU()
            layers = [nn.Flatten(), *hidden, nn.Linear(96, 10)]
        return dt.Simulator(copies or 1).replicate(nn.Sequential(*layers))

    def batch(self) -> Tensor:
        places = torch.randint(self.shards.shape[1], (self.nodes, 16), generator=self.generator)
        return self.shards.gather(1, places)

    def loss(self, model: nn.Module, batch: Tensor) -> Tensor:
        logits = model(self.images[batch]).flatten(0, 1)
        return len(batch) * F.cross_entropy(logits, self.labels[batch].flatten())

    def score(self, model: nn.Module) -> float:
        images, labels = self.test
        return 100 * (model.eval()(images[None])[0].argmax(1) == labels).float().mean().item()


def _convolution(inputs: int, outputs: int) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, 3, 2, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]


@cache
def _windows(path: Path) -> Tensor:
    """A text file, gzipped or not, or a folder's Python files, with white space collapsed."""
    files = sorted(path.glob("*.py")) if path.is_dir() else [path]
    raw = b" ".join(each.read_bytes() for each in files)
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.decompress(raw)
    text = torch.frombuffer(bytearray(b" ".join(raw.split())), dtype=torch.uint8)
    windows = text.clamp(max=VOCABULARY - 1).unfold(0, CONTEXT + 1, CONTEXT + 1)
    if len(windows) < 2048:
        raise SystemExit(f"{path} has {len(text):,} bytes of text; it needs at least 133,120.")
    return windows[torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))]


@cache
def _halved(folder: Path, part: str) -> tuple[Tensor, Tensor]:
    pixels, labels = fashion.read(folder, part)
    return F.avg_pool2d(fashion.scaled(pixels).view(-1, 1, 28, 28), 2), labels
