"""The data, the model and the loss of a run, as this process holds them."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from decentorch.coding import GradientCode
from decentorch.comm import Communicator
from decentorch.data import splits
from decentorch.data.examples import Data
from decentorch.data.loading import load_data
from decentorch.data.options import ReadOptions
from decentorch.errors import UsageError
from decentorch.training.config import TrainConfig
from decentorch.training.feed import Feed
from decentorch.training.local_models import LocalModels
from decentorch.training.models import DENSE_MODELS, build_model
from decentorch.training.objectives import objective_for


class Workload:
    def __init__(
        self,
        config: TrainConfig,
        network: Communicator,
        device: torch.device,
        code: GradientCode | None,
    ) -> None:
        self._config, self._device = config, device
        flags, seed, batch_size = config.data, config.run.seed, config.optimization.batch_size
        self.data = _load(config)
        self.objective = objective_for(config.model, self.data)
        groups = splits.groups(self.data.train.labels.numpy(), flags.split)
        shards = splits.split(
            groups, network.size, flags.split, alpha=flags.alpha or 0.5, seed=seed
        )
        self.feed = Feed(shards, network.nodes, batch_size, code)
        torch.manual_seed(seed)
        model, self.inputs = build_model(
            config.model,
            self.data.preprocessing.inputs,
            self.objective.outputs,
            config.hidden,
            resizable=flags.image_size is None,
        )
        if batch_size == 1 and any(isinstance(each, nn.BatchNorm2d) for each in model.modules()):
            raise UsageError(f"{config.model} uses BatchNorm, so --batch-size must be 2 or more.")
        self.models = LocalModels(model.to(device), network, config.model in DENSE_MODELS)
        # From here on each rank needs its own dropout masks.
        torch.manual_seed(seed + 1 + network.rank)

    def batches(self, first: int) -> DataLoader:
        return DataLoader(
            self.data.train,
            batch_size=None,
            sampler=self.feed.batches(first, self._config.run.seed),
            num_workers=self._config.data.workers,
            pin_memory=self._device.type == "cuda",
            generator=torch.Generator(),  # Or it would draw from the dropout masks' stream.
        )

    def score(self, model: Callable[[Tensor], Tensor], stored: Tensor, labels: Tensor) -> Tensor:
        """Each example's loss, and below it its part in the objective's metric."""
        predictions = model(self.inputs(stored.to(self._device, non_blocking=True)))
        return self.objective.score(predictions, labels.to(self._device, non_blocking=True))

    def full_pass(self) -> None:
        """Leave the gradient of each local node's loss on its whole shard."""
        self.models.trained.zero_grad()
        for examples, weights in self.feed.whole_shards():
            losses = self.score(self.models, *self.data.train[examples])[0]
            (losses @ weights.to(losses)).backward()

    @torch.no_grad()
    def test(self, index: int, examples: Tensor) -> Tensor:
        """One local node's summed scores on these test examples."""
        model = self.models.plain(index).eval()
        total = torch.zeros(2, dtype=torch.float64)
        for batch in examples.split(4 * self._config.optimization.batch_size):
            if len(batch):
                total += self.score(model, *self.data.test[batch]).sum(1).cpu()
        model.train()
        return total

    def usage(self) -> dict[str, Any]:
        """What a user of the saved model must know."""
        columns = {"columns": self.data.columns} if self.data.columns else {}
        return {"input": asdict(self.inputs) | columns, **self.objective.usage}


def _load(config: TrainConfig) -> Data:
    flags, options = config.data, ReadOptions(**asdict(config.table), **asdict(config.files))
    return load_data(flags.data, options, dataset=flags.dataset, image_size=flags.image_size)
