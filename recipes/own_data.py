"""Three sites train one model, and each keeps its data. Needs pip install '.[lightning]'.

    decentorch serve --nodes 3 --own-data --address HOST:PORT
    DECENTORCH_INVITE=dt2x... python recipes/own_data.py --site 0   # and 1 and 2 elsewhere

The sites stand for hospitals with 500, 3,000 and 10,000 images and different mixes of classes.
They are drawn from Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017), as Debian's package
dataset-fashion-mnist installs it.
"""

import gzip
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import lightning
import torch
import torch.nn.functional as F
import tyro
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import decentorch as dt
from decentorch.integrations.lightning import DecentralizedStrategy

# Each site's size, and how likely it is to have an image of each class.
SITES = {
    500: [1, 1, 1, 1, 1, 1, 30, 1, 1, 30],
    3_000: [1, 1, 10, 1, 10, 10, 10, 1, 1, 1],
    10_000: [10, 10, 2, 10, 2, 2, 0.3, 10, 10, 0.3],
}
BATCH_SIZE = 32


@dataclass(frozen=True)
class Flags:
    site: Literal[0, 1, 2] = 0
    epochs: int = 8
    lr: float = 0.003
    folder: Path = Path("/usr/share/datasets/fashion-mnist")


def read(folder: Path, part: str) -> TensorDataset:
    """Return the images, scaled to 14 × 14, and their labels."""
    files = (folder / f"{part}-{kind}-ubyte.gz" for kind in ("images-idx3", "labels-idx1"))
    images, labels = (bytearray(gzip.decompress(path.read_bytes())) for path in files)
    pixels = torch.frombuffer(images, dtype=torch.uint8, offset=16).view(-1, 1, 28, 28)
    inputs = F.avg_pool2d((pixels.float() - 73) / 90, 2).flatten(1)
    return TensorDataset(inputs, torch.frombuffer(labels, dtype=torch.uint8, offset=8).long())


def sites(folder: Path) -> list[tuple[TensorDataset, TensorDataset]]:
    """Return each site's images for training, and a fifth as many for validation."""
    inputs, labels = read(folder, "train").tensors
    unused, generator, drawn = torch.ones(len(labels)), torch.Generator().manual_seed(0), []
    for size, mix in SITES.items():
        chances = unused * torch.tensor(mix)[labels]
        chosen = torch.multinomial(chances, size + size // 5, generator=generator)
        unused[chosen] = 0
        train, held_out = (TensorDataset(inputs[i], labels[i]) for i in chosen.split(size))
        drawn.append((train, held_out))
    return drawn


class Classifier(lightning.LightningModule):
    def __init__(self, lr: float) -> None:
        super().__init__()
        self.lr, hidden = lr, [nn.Linear(196, 96), nn.ReLU(), nn.Linear(96, 96), nn.ReLU()]
        self.layers = nn.Sequential(*hidden, nn.Linear(96, 10))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), self.lr)
        last = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda n: lr_factor(n / last))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return F.cross_entropy(self.layers(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("validation/accuracy", accuracy(self.layers, *batch))


def lr_factor(done: float) -> float:
    return min(1.0, max(2 * (1 - done), 0.0))


def accuracy(model: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
    return (model(inputs).argmax(1) == labels).float().mean()


def main(flags: Flags) -> float:
    train, held_out = sites(flags.folder)[flags.site]
    trainer = lightning.Trainer(
        strategy=DecentralizedStrategy(wrap=dt.auto),
        devices=1,
        max_epochs=flags.epochs,
        default_root_dir=f"runs/site{flags.site}",
        enable_progress_bar=False,
    )
    model = Classifier(flags.lr)
    trainer.fit(model, DataLoader(train, BATCH_SIZE, shuffle=True), DataLoader(held_out, 256))
    score = accuracy(model.layers.cpu(), *read(flags.folder, "t10k").tensors).item()
    print(f"Accuracy on the whole test set: {score:.2%}")
    return score


if __name__ == "__main__":
    main(tyro.cli(Flags))
