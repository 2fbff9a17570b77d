"""Inspecting the inner optimizer, and rejecting the kinds that cannot be wrapped."""

import gc
from collections.abc import Iterator

from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer, SparseAdam

from decentorch.comm import Communicator
from decentorch.comm.open import OpenNetwork
from decentorch.comm.replicas import is_replicated
from decentorch.errors import UsageError
from decentorch.optim.model.order import groups_of
from decentorch.optim.model.sharding import check_sharding

# These optimizers run their own collectives, which assume that all ranks hold the same model.
_COLLECTIVE = {
    *("ZeroRedundancyOptimizer", "PostLocalSGDOptimizer", "DistributedOptimizer", "OSS"),
    *("DistributedDPOptimizer", "SimpleDistributedPerLayerOptimizer"),
}


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    """Return the optimizer's parameters in the order in which they are sent."""
    return [parameter for group in groups_of(optimizer) for parameter in group]


def takes_two_passes(optimizer: Optimizer) -> bool:
    """Return whether the optimizer takes a second gradient at a nearby point, as SAM does."""
    return hasattr(optimizer, "first_step")


def is_foreign(optimizer: Optimizer) -> bool:
    """Return whether the optimizer's `step` is defined outside of `torch.optim`."""
    return not type(optimizer).step.__module__.startswith("torch.optim")


def sets_own_gradients(optimizer: Optimizer) -> bool:
    """Return whether the optimizer builds its gradient from per-example ones, as Opacus's does.

    For optimizers other than Opacus's, this can be detected only after a backward pass.
    """

    def is_per_example(value: object, parameter: Tensor) -> bool:
        value = value[0] if isinstance(value, list) and value else value
        return isinstance(value, Tensor) and value.dim() > 0 and value.shape[1:] == parameter.shape

    return is_foreign(optimizer) and (
        any(each.__name__ == "DPOptimizer" for each in type(optimizer).__mro__)
        or any(is_per_example(v, p) for p in parameters_of(optimizer) for v in vars(p).values())
    )


def takes_directions(optimizer: Optimizer) -> bool:
    """Return whether the optimizer can step on a substituted gradient, such as the nodes' mean."""
    is_sparse = isinstance(optimizer, SparseAdam)
    return not (is_sparse or takes_two_passes(optimizer) or sets_own_gradients(optimizer))


def momentum_of(optimizer: Optimizer) -> float:
    """Return the smallest momentum, or first beta, among the optimizer's groups."""
    found = (g["betas"][0] if "betas" in g else g.get("momentum") for g in optimizer.param_groups)
    return min(float(each) if each and 0 < each < 1 else 0.0 for each in found)


def is_adaptive(optimizer: Optimizer) -> bool:
    """Return whether the optimizer normalizes gradients, as Adam, RMSprop, Muon and Lion do."""
    return not {"eps", "betas"}.isdisjoint(optimizer.param_groups[0])


def check_inner(optimizer: Optimizer, communicator: Communicator, tracks_gradient: bool) -> None:
    """Raise `UsageError` for an inner optimizer that would silently train a wrong model."""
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
    """Raise `UsageError` if the optimizer cannot step on a substituted gradient."""
    if isinstance(optimizer, SparseAdam):
        raise UsageError(
            "This algorithm hands its inner optimizer a dense gradient, which SparseAdam cannot "
            "take. Use Adam, or wrap SparseAdam in DTGO or PushSum."
        )
    if takes_two_passes(optimizer):
        raise second_gradient_error(optimizer)
    if sets_own_gradients(optimizer):
        raise own_gradients_error(optimizer)


def own_gradients_error(optimizer: Optimizer) -> UsageError:
    return UsageError(
        f"{type(optimizer).__name__} sets its own gradients. Here the ranks would exchange the raw "
        "gradients before it has clipped them, and then never mix. Use dt.auto(optimizer, model) "
        'or dt.SparseRelay(optimizer, send="updates"), with one rank in each node.'
    )


def second_gradient_error(optimizer: Optimizer) -> UsageError:
    return UsageError(
        f"{type(optimizer).__name__} takes gradients of its own, which would replace the network's "
        "gradient that this algorithm gives it. Use dt.DTGO(optimizer), with opt.step(closure)."
    )


def check_not_in_ddp(optimizer: Optimizer, communicator: Communicator) -> None:
    """Raise `UsageError` if DDP all-reduces these parameters over the communicator's ranks.

    DDP over other ranks is allowed. It leaves no mark on parameters, so this finds its instances
    through the garbage collector.
    """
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
    """Yield the optimizer, then every optimizer nested in it."""
    yield optimizer
    for each in vars(optimizer).values():
        if isinstance(each, Optimizer) and each is not optimizer:
            yield from layers_of(each)
