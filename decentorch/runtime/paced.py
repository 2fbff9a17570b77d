"""The runtime for simulated nodes that step at different rates and keep a shared model."""

import numpy as np
import torch
from torch import Tensor

from decentorch.comm import Communicator
from decentorch.runtime.fixed import FixedRuntime


def resting_nodes(network: Communicator, step_count: int) -> Tensor | None:
    """Flag the simulated nodes that finish no step in this communication round."""
    if network.paces is None:
        return None
    done = np.floor(np.outer([step_count, step_count + 1], network.paces) + 1e-9)
    return torch.from_numpy(done[0] == done[1])


class PacedRuntime(FixedRuntime):
    """Runs one communication round per `step`. Nodes that are not due only receive packets."""

    is_asynchronous = True

    @property
    def run_step(self) -> int:
        paces = self.communicator.paces
        return (
            self.step_count
            if paces is None
            else int(np.floor(self.step_count * paces + 1e-9).mean())
        )

    def prepare(self) -> None:
        self._replica.rest(resting_nodes(self.communicator, self.step_count))

    def step(self) -> None:
        super().step()
        self.stats.exchanges += 1
