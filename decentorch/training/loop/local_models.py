"""The models that this process holds: one on a rank, all of them in the simulator."""

import torch
from torch import Tensor, nn

from decentorch.comm import Communicator
from decentorch.comm.replicas import Replicas


class LocalModels:
    """Gives the training loop one view of both cases, with a leading axis of local nodes."""

    def __init__(self, model: nn.Module, network: Communicator, vectorize: bool) -> None:
        self._plain = model
        self._replicas = Replicas(model, network.size, vectorize) if network.stacked else None
        self.trained: nn.Module = model if self._replicas is None else self._replicas

    def __call__(self, inputs: Tensor) -> Tensor:
        """Run each local node's model on its batch. `inputs` has the batches concatenated."""
        if self._replicas is None:
            return self._plain(inputs)
        return torch.flatten(self._replicas(inputs.unflatten(0, (self._replicas.n, -1))), 0, 1)

    def load_into_all(self, plain_state: dict[str, Tensor]) -> None:
        target = self._plain if self._replicas is None else self._replicas.module
        for name, tensor in target.state_dict().items():
            tensor.copy_(plain_state[name])

    def plain(self, index: int) -> nn.Module:
        """Return the model of the local node at `index`, valid until the next call or step."""
        if self._replicas is not None:
            self._plain.load_state_dict(self._replicas.node_state_dict(index))
        return self._plain
