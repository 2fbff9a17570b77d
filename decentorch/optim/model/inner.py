"""The inner optimizer: its parameters, and the kinds that cannot be wrapped."""

import gc
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer, SparseAdam

from decentorch._torch import local
from decentorch.comm import Communicator
from decentorch.comm.base import mean_bytes
from decentorch.comm.open import OpenNetwork
from decentorch.comm.replicas import is_replicated
from decentorch.errors import UsageError
from decentorch.optim.model.sharding import check_sharding

# These run collectives of their own, which take all ranks for copies of one model.
_COLLECTIVE = {"ZeroRedundancyOptimizer", "PostLocalSGDOptimizer", "DistributedOptimizer", "OSS"}


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def takes_two_passes(optimizer: Optimizer) -> bool:
    """SAM and its relatives, which take a second gradient at a point nearby."""
    return hasattr(optimizer, "first_step")


def takes_directions(optimizer: Optimizer) -> bool:
    return not (isinstance(optimizer, SparseAdam) or takes_two_passes(optimizer))


def momentum_of(optimizer: Optimizer) -> float:
    """The least of its groups' momentum, or first beta."""
    found = (g["betas"][0] if "betas" in g else g.get("momentum") for g in optimizer.param_groups)
    return min(float(each) if each and 0 < each < 1 else 0.0 for each in found)


def is_adaptive(optimizer: Optimizer) -> bool:
    """Whether it divides by the gradients' size. Adam, RMSprop, Muon and Lion do, and SGD not."""
    return not {"eps", "betas"}.isdisjoint(optimizer.param_groups[0])


def average_state(optimizer: Optimizer, network: Communicator) -> int:
    """Give all nodes one state, so that equal gradients keep their models equal.

    A parameter for which only some have a state starts afresh. Returns the bytes that were sent.
    """

    def tensors_of(parameter: Tensor) -> list[Tensor]:
        values = (value for _, value in sorted(optimizer.state.get(parameter, {}).items()))
        tensors = (local(each) for each in values if isinstance(each, Tensor))
        return [t for t in tensors if t.is_floating_point() and (t.dim() or not network.stacked)]

    parameters, sent = parameters_of(optimizer), 0
    counts = torch.tensor([[len(tensors_of(each)) for each in parameters]], device="cpu")
    extremes = torch.cat([counts, -counts], 1).repeat(len(network.nodes), 1)
    network.all_reduce(extremes, "max")
    for parameter, differs in zip(parameters, extremes[0].view(2, -1).sum(0).tolist(), strict=True):
        if differs:
            optimizer.state.pop(parameter, None)
        for tensor in filter(Tensor.numel, tensors_of(parameter)):
            rows = network.rows_of(tensor, "the optimizer's state")
            tensor.copy_(network.mean(rows).expand_as(rows).reshape(tensor.shape))
            sent += mean_bytes(rows, network.size)
    return sent


def check_inner(optimizer: Optimizer, communicator: Communicator, tracks_gradient: bool) -> None:
    """Refuse the inner optimizers that would give a wrong model without a sign."""
    name, layers = type(optimizer).__name__, list(layers_of(optimizer))
    lineage = {ancestor.__name__ for layer in layers for ancestor in type(layer).__mro__}
    if "DecentralizedOptimizer" in lineage:
        raise UsageError("This optimizer is wrapped already. Wrap the plain torch optimizer once.")
    if "LBFGS" in lineage:
        raise UsageError(
            "LBFGS cannot be wrapped: its line search and history assume that nothing else moves "
            "the parameters. Use a first-order optimizer such as SGD or Adam."
        )
    check_sharding(parameters_of(optimizer), communicator)
    if tracks_gradient:
        check_takes_directions(optimizer)
    if communicator.stacked:
        _check_elementwise(optimizer, communicator, lineage)
    elif any(map(is_replicated, parameters_of(optimizer))):
        raise UsageError(
            "These parameters come from Simulator.replicate, and their nodes would never "
            "talk. Pass that simulator as communicator=."
        )
    if communicator.is_alone:
        return
    check_not_in_ddp(optimizer, communicator)
    for layer in layers if lineage & _COLLECTIVE else []:
        group = getattr(layer, "process_group", None)
        if type(layer).__name__ in _COLLECTIVE and (not group or communicator.shares_peers(group)):
            raise UsageError(
                f"{type(layer).__name__} takes the ranks for copies of one model, and here "
                "each has its own. Wrap the plain optimizer, as in dt.DTGO(torch.optim.Adam(...))."
            )
    if not tracks_gradient and any("ScheduleFree" in each for each in lineage):
        raise UsageError(
            f"{name} keeps a second copy of the weights, which gossip would not reach, so eval() "
            "would spoil the model. Use dt.FROST(optimizer), where it sees the network's gradient."
        )


def check_takes_directions(optimizer: Optimizer) -> None:
    """For the algorithms that give it another gradient than the node's own."""
    if isinstance(optimizer, SparseAdam):
        raise UsageError(
            "This algorithm hands its inner optimizer a dense gradient, which SparseAdam cannot "
            "take. Use Adam, or wrap SparseAdam in DTGO or PushSum."
        )
    if takes_two_passes(optimizer):
        raise second_gradient_error(optimizer)


def second_gradient_error(optimizer: Optimizer) -> UsageError:
    return UsageError(
        f"{type(optimizer).__name__} takes gradients of its own, which would replace the network's "
        "gradient that this algorithm gives it. Use dt.DTGO(optimizer), with opt.step(closure)."
    )


def check_not_in_ddp(optimizer: Optimizer, communicator: Communicator) -> None:
    """DDP leaves no mark on parameters, so look for its instances. It may span other ranks."""
    machine = communicator.machine if isinstance(communicator, OpenNetwork) else None
    if (communicator.size == 1 and machine is None) or communicator.stacked:
        return
    own = set(parameters_of(optimizer))
    for each in gc.get_referrers(
        DistributedDataParallel, *DistributedDataParallel.__subclasses__()
    ):
        is_ddp = issubclass(type(each), DistributedDataParallel) and "reducer" in vars(each)
        if is_ddp and isinstance(communicator, OpenNetwork) and machine is not None:
            is_whole = each.process_group.size() == machine.size and own <= {*each.parameters()}
            communicator.is_in_ddp |= is_whole
        if is_ddp and communicator.shares_peers(each.process_group) and own & {*each.parameters()}:
            raise UsageError(
                "The model is wrapped in DistributedDataParallel, which would all-reduce every "
                "gradient on top of the exchange. Train the plain model. Frameworks add DDP by "
                "themselves, so give them the plain optimizer, and pass wrap=dt.auto to "
                "decentorch.integrations.transformers.Trainer, .lightning.DecentralizedStrategy "
                "or .accelerate.prepare."
            )


def _check_elementwise(optimizer: Optimizer, simulator: Communicator, lineage: set[str]) -> None:
    for parameter in parameters_of(optimizer):
        simulator.rows_of(parameter, "every parameter")
    if lineage & {"Adafactor", "Muon"} or takes_two_passes(optimizer):
        raise UsageError(
            f"{type(optimizer).__name__} works on whole tensors, so in the simulator it would "
            "couple the nodes. Use an elementwise optimizer such as SGD or Adam, or real ranks."
        )
    if any(group.get("fused") for group in optimizer.param_groups):
        raise UsageError(
            "Fused kernels need contiguous parameters, which the simulator's are not. "
            "Drop fused=True."
        )


def layers_of(optimizer: Optimizer) -> Iterator[Optimizer]:
    """The optimizer, and those that it wraps."""
    yield optimizer
    for each in vars(optimizer).values():
        if isinstance(each, Optimizer) and each is not optimizer:
            yield from layers_of(each)
