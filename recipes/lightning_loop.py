"""decentorch under Lightning, without DDP. Needs pip install '.[lightning]'.

torchrun --standalone --nproc-per-node 4 recipes/lightning_loop.py
"""

import os

import lightning
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import decentorch as dt
from decentorch.integrations.lightning import DecentralizedStrategy


class Classifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=0.01)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return F.cross_entropy(self.layers(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        correct = self.layers(batch[0]).argmax(1) == batch[1]
        self.log("accuracy", correct.float().mean(), sync_dist=True)


def main(epochs: int = 10) -> lightning.Trainer:
    pixels, labels = map(torch.from_numpy, load_digits(return_X_y=True))
    pixels = pixels.float() / 16
    held_out = torch.arange(len(labels)) % 5 == 0
    train, test = (TensorDataset(pixels[part], labels[part]) for part in (~held_out, held_out))
    ranks, per_host = (int(os.environ.get(name, 1)) for name in ("WORLD_SIZE", "LOCAL_WORLD_SIZE"))
    trainer = lightning.Trainer(
        # Lightning gives each rank the GPU of its LOCAL_RANK.
        accelerator="cuda" if torch.cuda.device_count() >= per_host else "cpu",
        strategy=DecentralizedStrategy(wrap=dt.DTGO),
        devices=per_host,
        num_nodes=ranks // per_host,
        max_epochs=epochs,
        gradient_clip_val=1.0,
        default_root_dir="runs",
        log_every_n_steps=5,
    )
    trainer.fit(Classifier(), DataLoader(train, 32, shuffle=True), DataLoader(test, 128))
    trainer.print(f"The mean model's test accuracy: {trainer.callback_metrics['accuracy']:.1%}")
    return trainer


if __name__ == "__main__":
    main()
