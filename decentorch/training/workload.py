"""The data, the model and the loss of a run, as this process holds them."""

import itertools
import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from decentorch.coding import GradientCode
from decentorch.comm import Communicator
from decentorch.comm.open import OpenNetwork
from decentorch.data import splits
from decentorch.data.preprocessing import EDITION
from decentorch.errors import UsageError
from decentorch.training.examples import pooling, sources
from decentorch.training.loop.local_models import LocalModels
from decentorch.training.models import own_model
from decentorch.training.models.built_in import DENSE_MODELS, build_model, model_input
from decentorch.training.models.objectives import objective_for
from decentorch.training.options.config import TrainConfig
from decentorch.training.options.data import names_function
from decentorch.training.transformer import SAMPLE_BYTES, continuation
from decentorch.training.user_code import UserFunction

_BATCH_NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d


class Feed:
    """Produces each step's training indices, with the local nodes' batches concatenated.

    With a gradient code, a node gets a batch from each of its partitions, and all holders of a
    partition get the same one. The decoded gradient then equals that of all-reduce.
    """

    def __init__(
        self, shards: list[splits.Indices], nodes: range, batch_size: int, code: GradientCode | None
    ) -> None:
        self._shards, self._nodes, self._batch_size = shards, nodes, batch_size
        partitions, weights = np.arange(len(shards))[:, None], np.ones((len(shards), 1))
        if code is not None:
            partitions, weights = code.padded()
        # A rank that joins beyond the first world size shares the shard of an earlier one.
        rows, self._lap = np.array(nodes) % len(shards), nodes[0] // len(shards)
        self._partitions, self._weights = partitions[rows], torch.from_numpy(weights[rows])

    def batches(self, first: int, seed: int) -> Iterator[Tensor]:
        """Yield batches of indices forever, starting at step `first`."""
        seed += self._lap
        streams = [
            splits.batches(self._shards[partition], self._batch_size, seed=seed, node=partition)
            for partition in self._partitions.ravel().tolist()
        ]
        joined = (torch.from_numpy(np.concatenate(each)) for each in zip(*streams, strict=True))
        return itertools.islice(joined, first, None)

    def total_loss(self, losses: Tensor) -> Tensor:
        """Return the sum of the local nodes' losses, given the loss of each example in a batch."""
        by_partition = losses.view(*self._weights.shape, -1).mean(2)
        return (by_partition * self._weights.to(losses)).sum()

    def whole_shards(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield (indices, weights) in chunks that cover each local node's whole shard.

        A weight is 1 / shard size, or 0 for padding, so the weighted losses sum to each shard's
        mean.
        """
        longest = max(map(len, self._shards))
        shards = [self._shards[node] for node in self._nodes]
        indices = torch.from_numpy(np.stack([np.resize(shard, longest) for shard in shards]))
        sizes = torch.tensor([len(shard) for shard in shards], dtype=torch.float64)[:, None]
        weights = (torch.arange(longest) < sizes) / sizes
        # Pieces of a batch's size give BatchNorm the statistics that it has in a step.
        pieces = max(longest // self._batch_size, 1)
        for piece in torch.arange(longest).tensor_split(pieces):
            yield indices[:, piece].flatten(), weights[:, piece].flatten()


class Workload:
    def __init__(
        self,
        config: TrainConfig,
        network: Communicator,
        device: torch.device,
        code: GradientCode | None,
        edition: int = EDITION,
    ) -> None:
        self._config, self._device, self._rank = config, device, network.rank
        flags, seed, batch_size = config.data, config.run.seed, config.optimization.batch_size
        sources.seed_everything(seed)
        # Import the user's model first, so that a mistake shows before the slow data loading.
        self.own = UserFunction("--model", config.model) if names_function(config.model) else None
        self.data = sources.load(config, edition)
        moments = None
        if isinstance(network, OpenNetwork) and network.has_own_data:
            self.data = pooling.with_pooled_inputs(self.data, network)
            moments = pooling.moments_of_targets(self.data, network)
        self.objective = objective_for(config.model, self.data, moments)
        groups = splits.groups(self.data.train.labels.numpy(), flags.split)
        shards = splits.split(
            groups,
            1 if network.has_own_data else network.size,
            flags.split,
            alpha=flags.alpha or 0.5,
            seed=seed,
        )
        self.feed = Feed(shards, network.nodes, batch_size, code)
        self.preprocessing = self.data.preprocessing
        sources.seed_everything(seed)
        model = self._built_in_model() if self.own is None else self._own_model(self.own)
        if batch_size == 1 and any(isinstance(each, _BATCH_NORMS) for each in model.modules()):
            raise UsageError(f"{config.model} uses BatchNorm, so --batch-size must be 2 or more.")
        self.models = LocalModels(model.to(device), network, config.model in DENSE_MODELS)
        # From here on each rank needs its own dropout masks.
        machine = network.machine if isinstance(network, OpenNetwork) else None
        self._offset = 2**16 * machine.rank if machine else 0
        sources.seed_everything(seed + 1 + network.rank + self._offset)

    def _built_in_model(self) -> nn.Module:
        model, inputs = build_model(
            self._config,
            self.preprocessing.inputs,
            self.objective.outputs,
            resizable=self._config.data.image_size is None,
        )
        self.preprocessing = replace(self.preprocessing, inputs=inputs)
        return model

    def _own_model(self, function: UserFunction) -> nn.Module:
        model = own_model.build_own_model(function).to(self._device)
        stored = self.data.train.images(torch.arange(3) % len(self.data.train))
        batch = model_input(stored.to(self._device), self.preprocessing)
        own_model.try_model(function.title, model, batch, self.objective)
        return model

    def batches(self, first: int) -> DataLoader:
        seed, workers = self._config.run.seed + self._offset, self._config.data.workers
        return DataLoader(
            self.data.train,
            batch_size=None,
            sampler=self.feed.batches(first, seed),
            num_workers=workers,
            # Under --nodes the default would pickle a user's Dataset, lambdas and all.
            multiprocessing_context="fork" if workers and sys.platform == "linux" else None,
            pin_memory=self._device.type == "cuda",
            # Seeds the workers. Without it, the loader would consume the global RNG and so change
            # the dropout masks.
            generator=torch.Generator().manual_seed(hash((seed, self._rank, first))),
        )

    def score(self, model: Callable[[Tensor], Tensor], stored: Tensor, labels: Tensor) -> Tensor:
        """Return a tensor of shape (2, batch): each example's loss, and its term of the metric."""
        inputs = model_input(stored.to(self._device, non_blocking=True), self.preprocessing)
        predictions = model(inputs)
        return self.objective.score(predictions, labels.to(self._device, non_blocking=True))

    def full_pass(self) -> None:
        """Compute into `.grad` the gradient of each local node's loss on its whole shard."""
        self.models.trained.zero_grad()
        for examples, weights in self.feed.whole_shards():
            losses = self.score(self.models, *self.data.train[examples])[0]
            (losses @ weights.to(losses)).backward()

    @torch.no_grad()
    def test(self, index: int, examples: Tensor) -> Tensor:
        """Return one local node's loss and metric, each summed over these test examples."""
        model = self.models.plain(index).eval()
        total = torch.zeros(2, dtype=torch.float64)
        for batch in examples.split(4 * self._config.optimization.batch_size):
            if len(batch):
                total += self.score(model, *self.data.test[batch]).sum(1).cpu()
        model.train()
        return total

    def sample(self) -> str | None:
        """Return the first local node's continuation of a test window, or None if not on text."""
        if self.preprocessing.kind != "text":
            return None
        prompt = bytes(self.data.test.images(torch.tensor([0]))[0].tolist())
        model = self.models.plain(0).eval()
        text = continuation(model, prompt, len(prompt), SAMPLE_BYTES, self._config.run.seed)
        model.train()
        return text

    def usage(self) -> dict[str, Any]:
        """Return the entries of `summary.json` that are needed to use the saved model."""
        columns = {"columns": self.data.columns} if self.data.columns else {}
        return {
            "guesses": list(self.data.guesses),
            "input": asdict(self.preprocessing.inputs) | columns,
            "example_shape": self.data.preprocessing.inputs.shape,
            **self.objective.usage,
            "preprocessing": self.preprocessing.to_json(),
            **({"code": own_model.whereabouts(self.own)} if self.own else {}),
        }
