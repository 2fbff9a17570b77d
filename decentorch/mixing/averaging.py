"""Averaging plain tensors over a network, without an optimizer.

All ranks must call these functions, each with its own tensor. In the simulator the tensor has a
leading axis of nodes. The input is left unchanged.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from decentorch import _torch
from decentorch._checks import check_count
from decentorch.comm import Communicator
from decentorch.comm.process_group import resolve_communicator
from decentorch.errors import TopologyError, UsageError
from decentorch.mixing.base import Context, Mixer
from decentorch.mixing.compression.compressors import Compressor, Rotating, check_compressor
from decentorch.mixing.flat import Flat
from decentorch.mixing.mixers.dense import DenseMixer
from decentorch.mixing.mixers.step_sizes import check_copy_gamma
from decentorch.mixing.mixers.surplus import check_surplus
from decentorch.mixing.net import Net, Options
from decentorch.mixing.stationary import StationaryWeights, check_warmup, learn, stationary_weights
from decentorch.topology import Topology
from decentorch.topology.names import TopologyLike, resolve
from decentorch.topology.weights import Kind


def gossip(
    values: Tensor,
    topology: TopologyLike = "one-peer-exp",
    *,
    rounds: int,
    communicator: Communicator | None = None,
    trace: bool = False,
) -> Tensor:
    """Return `values` after `rounds` rounds of x <- Wx, with row-stochastic weights W.

    The nodes agree on the π-weighted mean, which is the true mean only if π is uniform.
    With `trace`, the result has a new first axis with the values after 0, 1, ... `rounds` rounds.

    Examples:
        >>> import decentorch as dt
        >>> dt.gossip(torch.arange(4.0), rounds=2, communicator=dt.Simulator(4))
        tensor([1.5000, 1.5000, 1.5000, 1.5000])
    """
    run = _Averaging("gossip", values, topology, communicator, rounds, trace)
    with run.agreement("row"):
        pass  # Plain gossip has no settings of its own to check.
    return run.result(run.net.mixer("values", run.state))


def corrected_gossip(
    values: Tensor,
    topology: TopologyLike = "one-peer-exp",
    *,
    rounds: int,
    communicator: Communicator | None = None,
    trace: bool = False,
    warmup_rounds: int | None = None,
) -> Tensor:
    """Run gossip from x / (Nπ), which converges to the true mean without knowing out-degrees.

    This is Lemma II.1 of the DT-GO paper. The warm-up that learns π uses the same sequence of
    graphs as the averaging, so the result is exact on random schedules too. Otherwise as `gossip`.
    """
    run = _Averaging("corrected gossip", values, topology, communicator, rounds, trace)
    with run.agreement("row", None, warmup_rounds):
        check_warmup(warmup_rounds)
    if not (context := run.net.context).topology.doubly_stochastic:
        run.state.mul_(learn(context, 1, 1, warmup_rounds).correction(0))
    return run.result(DenseMixer(context, run.state))


def push_sum(
    values: Tensor,
    topology: TopologyLike = "one-peer-exp",
    *,
    rounds: int,
    communicator: Communicator | None = None,
    trace: bool = False,
    compressor: Compressor | None = None,
    gamma: float | None = None,
) -> Tensor:
    """Run push-sum, which converges to the true mean with column-stochastic weights.

    Each node must know its out-degree, but there is no warm-up. `compressor` and `gamma` are as
    for `PushSum`. Otherwise as `gossip`.
    """
    run = _Averaging("push-sum", values, topology, communicator, rounds, trace)
    with run.agreement("column", compressor, gamma):
        check_copy_gamma(gamma, compressor)
    return run.result(run.net.mixer("values", run.state, gamma=gamma))


def surplus_gossip(
    values: Tensor,
    topology: TopologyLike = "one-peer-exp",
    *,
    rounds: int,
    communicator: Communicator | None = None,
    trace: bool = False,
    compressor: Compressor | None = None,
    gamma: float | None = None,
    window: int = 1,
) -> Tensor:
    """Run surplus consensus, which converges to the true mean with dense or sparse messages.

    This is Di-CS-AC, Algorithm 1 of the Di-CS-SVRG paper. `compressor`, `gamma` and `window` are
    as for `DiCSSVRG`. Otherwise as `gossip`.

    Examples:
        >>> import decentorch as dt
        >>> values, five, tenth = torch.rand(5, 100), dt.Simulator(5), dt.TopK(0.1)
        >>> means = dt.surplus_gossip(values, rounds=1000, compressor=tenth, communicator=five)
        >>> torch.allclose(means, values.mean(0), atol=1e-4)
        True
    """
    run = _Averaging("surplus gossip", values, topology, communicator, rounds, trace)
    with run.agreement("row", compressor, gamma, window) as links:
        check_surplus(links, gamma, window)
    return run.result(run.net.surplus_mixer("values", run.state, gamma, window))


def warm_up(
    topology: TopologyLike = "one-peer-exp",
    *,
    communicator: Communicator | None = None,
    warmup_rounds: int | None = None,
    warmup_samples: int | None = None,
) -> StationaryWeights:
    """Learn N and each local node's π by gossiping tables of node ids, as DT-GO does.

    All ranks must call it.

    Args:
        warmup_rounds: Raise `WarmupError` if π has not settled by then. The default is 20,000
            for each phase.
        warmup_samples: On a random schedule, how many warm-ups to average. The default is 256
            up to 64 nodes, falling to 16 from 256 nodes on.

    Examples:
        >>> import decentorch as dt
        >>> learned = dt.warm_up("dtgo-fig1", communicator=dt.Simulator(5))
        >>> learned.size, 8 * learned.weights.float()
        (5, tensor([[1., 2., 2., 2., 1.]]))
    """
    communicator = resolve_communicator(communicator, None).for_plain_tensors()
    with communicator.agreement("starting a warm-up") as setup:
        resolved = resolve(topology, communicator.size)
        context = _context("The warm-up", setup, communicator, resolved, "row")
        check_warmup(warmup_rounds, warmup_samples)
        setup["warm-up settings"] = f"{warmup_rounds} rounds, {warmup_samples} samples"
    return stationary_weights(context, max_rounds=warmup_rounds, samples=warmup_samples)


def _context(
    method: str, setup: dict[str, str], communicator: Communicator, topology: Topology, kind: Kind
) -> Context:
    if topology.churn:
        raise TopologyError(f"{method} cannot follow nodes that leave and join. Drop the churn.")
    topology.require(communicator.size, kind)
    setup["topology"] = f"{topology.name} (checksum {topology.fingerprint(kind)})"
    return Context(communicator, topology, kind)


@dataclass
class _Averaging:
    """One call of an averaging function. `agreement` sets its `net` and the `state` to mix."""

    method: str
    values: Tensor
    topology: TopologyLike
    communicator: Communicator | None
    rounds: int
    trace: bool

    @contextmanager
    def agreement(
        self, kind: Kind, compressor: Compressor | None = None, *settings: object
    ) -> Iterator[Topology]:
        """Validate the arguments, check that all ranks passed the same, and yield the topology.

        The caller validates its own `settings` in the `with` block, so that all ranks get an error.
        """
        method, values = self.method, self.values
        if not isinstance(values, Tensor):
            raise UsageError(f"{method} averages a torch.Tensor, not {type(values).__name__}.")
        communicator = resolve_communicator(self.communicator, values.device).for_plain_tensors()
        with communicator.agreement(f"starting {method}") as setup:
            check_count("rounds", self.rounds, least=0)
            if not (values.is_floating_point() or values.is_complex()):
                raise UsageError(f"Cannot average {values.dtype}. Convert it with .float() first.")
            if _torch.local(values) is not values:
                raise UsageError(f"{method} cannot average a DTensor. Pass its to_local().")
            if values.numel() == 0:
                raise UsageError(f"The tensor is empty: its shape is {tuple(values.shape)}.")
            rows = communicator.rows_of(values, "the tensor")
            check_compressor(compressor)
            if isinstance(compressor, Rotating):
                raise UsageError(f"{method} has not been shown to converge with slices. Use TopK.")
            yield (chosen := resolve(self.topology, communicator.size))
            if compressor and kind == "column":  # Avoids sending push-sum weights.
                chosen = chosen.balanced_if_possible()
            context = _context(method.capitalize(), setup, communicator, chosen, kind)
            setup["tensor"] = f"{values.dtype} of shape {tuple(values.shape)}"
            setup["number of rounds"] = str(self.rounds)
            setup["settings"] = str((compressor, *settings))
        self.net = Net(context, Options(compressor=compressor, broadcast_init=False))
        self.state = Flat([rows.clone(memory_format=torch.contiguous_format)])

    def result(self, mixer: Mixer) -> Tensor:
        current, history = self.state.parts[0].view(self.values.shape), []
        for _ in range(self.rounds):
            if self.trace:
                history.append(current.clone())
            mixer.start()
            mixer.finish()
        self.net.context.drain()
        return torch.stack([*history, current]) if self.trace else current
