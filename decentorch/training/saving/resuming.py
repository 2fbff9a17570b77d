"""What the trainer puts into a checkpoint, and how it resumes from one."""

import math
import sys
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from decentorch.comm import Communicator
from decentorch.optim import DecentralizedOptimizer
from decentorch.training.loop.local_models import LocalModels
from decentorch.training.saving.checkpoints import Checkpoints, Found
from decentorch.training.saving.outputs import plain_state, writes_results


@dataclass
class Progress:
    """The training loop's own state. `recent` has the scores of the steps since the last log."""

    seconds: float = 0.0
    first_loss: float = 0.0
    recent: list[Tensor] = field(default_factory=list)

    def note(self, scores: Tensor) -> None:
        self.first_loss = self.first_loss or scores[0].mean().item()
        self.recent.append(scores)

    def take_means(self) -> Tensor:
        recent, self.recent = self.recent, []
        return torch.stack([scores.to(recent[-1].device) for scores in recent]).mean(0)


class Resumer:
    def __init__(
        self,
        folder: Path,
        identity: dict[str, Any],
        network: Communicator,
        models: LocalModels,
        optimizer: DecentralizedOptimizer,
        schedule: LambdaLR,
    ) -> None:
        self._models, self._optimizer, self._schedule = models, optimizer, schedule
        self._network, self._steps = network, identity["steps"]
        self._checkpoints = Checkpoints(folder, self._network, identity)
        self._device = next(models.trained.parameters()).device

    def save(self, progress: Progress) -> Path:
        on_gpu = self._device.type == "cuda"
        content = {
            "model": plain_state(self._models.trained),
            "optimizer": self._optimizer.state_dict(),
            "schedule": self._schedule.state_dict(),
            "random": {
                "cpu": torch.get_rng_state(),
                "cuda": torch.cuda.get_rng_state(self._device) if on_gpu else None,
            },
            "progress": vars(progress),
        }
        with self._optimizer.averaged(self._models.trained):
            if self._network.leads:
                content["mean_model"] = plain_state(self._models.plain(0))
        return self._checkpoints.save(self._optimizer.mean_round, content)

    def save_mean(self, progress: Progress, *, alone: bool) -> Path | None:
        """Save only the mean model, as open networks do. Return None on ranks that do not write.

        A rank that is leaving saves `alone`: it writes its own model, without communicating.
        """
        with nullcontext() if alone else self._optimizer.averaged(self._models.trained):
            if not writes_results(self._network):
                return None
            content = {"mean_model": plain_state(self._models.plain(0)), "progress": vars(progress)}
        return self._checkpoints.save(self._optimizer.mean_round, content)

    def save_own(self, progress: Progress) -> Path:
        """Save this rank's own model after it has lost its peers, even if it is not the writer."""
        content = {"mean_model": plain_state(self._models.plain(0)), "progress": vars(progress)}
        return self._checkpoints.save(self._optimizer.mean_round, content)

    def resume(self) -> Progress:
        if self._optimizer.round > 0:  # It has joined a run, and never saw the untrained model.
            return Progress(first_loss=math.inf)
        if (found := self._checkpoints.newest()) is None:
            return Progress()
        progress = self._whole(found) if found.is_whole else self._from_mean(found)
        if writes_results(self._network):
            place = f"after step {self._optimizer.mean_round} of {self._steps}"
            print(
                f"Resuming {place}, from {found.folder}."
                if found.is_whole
                else f"{found.folder} lacks a state for each of this run's {self._network.size} "
                f"node(s). Restarting {place} from its averaged model, with a fresh optimizer.",
                file=sys.stderr,
                flush=True,
            )
        return progress

    def join(self, progress: Progress) -> Progress:
        """Join the run after loading a checkpoint. Reset `progress` if the step count jumps."""
        loaded = self._optimizer.round
        self._optimizer._enter()  # noqa: SLF001
        self._update_schedule()
        return progress if self._optimizer.round == loaded else Progress(first_loss=math.inf)

    def _whole(self, found: Found) -> Progress:
        content = found.content
        with self._network.agreement("loading the checkpoint"), found.damage_reported():
            self._models.trained.load_state_dict(content["model"])
            self._schedule.load_state_dict(content["schedule"])
            torch.set_rng_state(content["random"]["cpu"])
            if self._device.type == "cuda" and content["random"]["cuda"] is not None:
                torch.cuda.set_rng_state(content["random"]["cuda"], self._device)
            progress = Progress(**content["progress"])
        with found.damage_reported():
            self._optimizer.load_state_dict(content["optimizer"])
        return progress

    def _from_mean(self, found: Found) -> Progress:
        """Restart from the mean model at the same fraction of the run.

        The total number of steps may differ, because it can depend on the number of nodes.
        """
        network, content, step = self._network, found.content, 0
        with network.agreement("loading the checkpoint"), found.damage_reported():
            if content:
                self._models.load_into_all(content["mean_model"])
                step = min(content["step"] * self._steps // content["steps"], self._steps - 1)
        step = int(network.gather_texts({"step": str(step)}, "restarting")[0]["step"])
        # An open network's ranks take the model from whichever of them is furthest.
        for tensor in [] if network.is_open else self._models.trained.state_dict().values():
            rows = network.rows_of(tensor, "a parameter").clone()
            network.broadcast(rows)
            tensor.copy_(rows.view(tensor.shape))
        self._optimizer.restart(step)
        self._update_schedule()
        saved = content.get("progress", {})
        return Progress(saved.get("seconds", 0.0), saved.get("first_loss", 0.0))

    def _update_schedule(self) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About stepping the scheduler before the optimizer.
            self._schedule.step()
