"""An ordinary module with one copy of its tensors for each simulated node."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from decentorch.errors import UsageError

_MARK = "_decentorch_replicated"


def is_replicated(tensor: Tensor) -> bool:
    return hasattr(tensor, _MARK)


class Replicas(nn.Module):
    """n copies of a module, made by `Simulator.replicate`.

    Parameters, buffers, positional inputs and outputs all have a leading axis of n.
    Keyword arguments go to every copy as they are.
    """

    def __init__(self, model: nn.Module, n: int, vectorize: bool) -> None:
        super().__init__()
        self.n = n
        self.vectorize = vectorize
        self.module = copy.deepcopy(model)
        for tensor in (*self.module.parameters(), *self.module.buffers()):
            tensor.grad = None
            tensor.data = tensor.data.expand(n, *tensor.shape).clone()
            setattr(tensor, _MARK, True)

    def forward(self, *inputs: Tensor, **options: Any) -> Any:
        for each in inputs:
            if isinstance(each, Tensor) and each.shape[:1] != (self.n,):
                raise UsageError(
                    f"The input needs a leading axis of {self.n} nodes, as in (nodes, batch, ...), "
                    f"but its shape is {tuple(each.shape)}."
                )
        parameters = dict(self.module.named_parameters())
        buffers = dict(self.module.named_buffers())

        def run(tensors: dict[str, Tensor], *node_inputs: Tensor) -> Any:
            return functional_call(self.module, tensors, node_inputs, options)

        if self.vectorize:
            return torch.vmap(run, randomness="different")(parameters | buffers, *inputs)
        slices = {name: parameter.unbind() for name, parameter in parameters.items()}
        outputs = []
        for node in range(self.n):
            # Clone: slices share a version counter, so in-place updates would break autograd.
            own_buffers = {name: buffer[node].clone() for name, buffer in buffers.items()}
            own_parameters = {name: each[node] for name, each in slices.items()}
            outputs.append(run(own_parameters | own_buffers, *(each[node] for each in inputs)))
            for name, buffer in own_buffers.items():
                buffers[name][node] = buffer.detach()
        return torch.stack(outputs)

    def node_state_dict(self, node: int) -> dict[str, Tensor]:
        """Return one node's state dict, which the original model can load."""
        return {name: tensor[node].clone() for name, tensor in self.module.state_dict().items()}
