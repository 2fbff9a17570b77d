"""Averaging plain tensors over a network, without an optimizer.

Every rank calls these with its own tensor. In the simulator the tensor has a leading axis of
nodes. The input is left unchanged.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from decentorch._checks import check_count
from decentorch.comm import Communicator
from decentorch.comm.process_group import resolve_communicator
from decentorch.compression.compressors import Compressor, RandK, TopK, check_compressor
from decentorch.consensus.exchange import Exchange, Network, PushSumExchange, refuse_churn
from decentorch.consensus.flat import Flat
from decentorch.consensus.link_copies import LinkCopyExchange, push_topology
from decentorch.consensus.stationary import StationaryWeights, learn, stationary_weights
from decentorch.consensus.surplus import SurplusExchange, check_surplus
from decentorch.errors import UsageError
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
    """Repeat x <- Wx with row-stochastic weights.

    The nodes agree on the π-weighted mean, which is the true mean only if π is uniform.
    With `trace`, the result has a new first axis with the values after 0, 1, ... `rounds` rounds.

    Example:
        >>> import decentorch as dt
        >>> dt.gossip(torch.arange(4.0), rounds=2, communicator=dt.Simulator(4))
        tensor([1.5000, 1.5000, 1.5000, 1.5000])
    """
    network, state = _prepare("gossip", values, topology, "row", communicator, rounds)
    return _iterate(Exchange(network, state, primed=True), state, values, rounds, trace)


def corrected_gossip(
    values: Tensor,
    topology: TopologyLike = "one-peer-exp",
    *,
    rounds: int,
    communicator: Communicator | None = None,
    trace: bool = False,
    warmup_rounds: int | None = None,
) -> Tensor:
    """Gossip from x / (Nπ), which reaches the true mean without any out-degree.

    This is Lemma II.1 of the DT-GO paper. The warm-up goes through the same rounds as the
    averaging, so the result is exact on random schedules too. Otherwise as `gossip`.
    """

    def choose(topology: Topology, size: int) -> Topology:
        check_warmup(warmup_rounds)
        return topology

    network, state = _prepare(
        "corrected gossip", values, topology, "row", communicator, rounds, choose, (warmup_rounds,)
    )
    if not network.topology.doubly_stochastic:
        state.mul_(learn(network, 1, 1, warmup_rounds).correction(0))
    return _iterate(Exchange(network, state), state, values, rounds, trace)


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
    """Reach the true mean with column-stochastic weights: out-degrees, but no warm-up.

    `compressor` and `gamma` are as for `PushSum`. Otherwise as `gossip`.
    """

    def choose(topology: Topology, size: int) -> Topology:
        check_compressor(compressor, "push_sum", (TopK, RandK))
        return push_topology(topology, compressor, gamma)

    network, state = _prepare(
        "push-sum", values, topology, "column", communicator, rounds, choose, (compressor, gamma)
    )
    if compressor is None:
        return _iterate(PushSumExchange(network, state), state, values, rounds, trace)
    return _iterate(
        LinkCopyExchange(network, state, compressor, gamma), state, values, rounds, trace
    )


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
    """Reach the true mean by surplus consensus, on whole or sparse messages.

    This is Di-CS-AC, Algorithm 1 of the Di-CS-SVRG paper. `compressor`, `gamma` and `window` are
    as for `DiCSSVRG`. Otherwise as `gossip`.

    Example:
        >>> import decentorch as dt
        >>> values, five, tenth = torch.rand(5, 100), dt.Simulator(5), dt.TopK(0.1)
        >>> means = dt.surplus_gossip(values, rounds=1000, compressor=tenth, communicator=five)
        >>> torch.allclose(means, values.mean(0), atol=1e-4)
        True
    """

    def choose(topology: Topology, size: int) -> Topology:
        check_compressor(compressor, "surplus_gossip", (TopK, RandK))
        check_surplus(topology, size, gamma, window)
        return topology

    settings = compressor, gamma, window
    network, state = _prepare(
        "surplus gossip", values, topology, "row", communicator, rounds, choose, settings
    )
    return _iterate(SurplusExchange(network, state, *settings), state, values, rounds, trace)


def warm_up(
    topology: TopologyLike = "one-peer-exp",
    *,
    communicator: Communicator | None = None,
    warmup_rounds: int | None = None,
    warmup_samples: int | None = None,
) -> StationaryWeights:
    """Learn N and each local node's π by gossiping tables of node ids, as DT-GO does.

    Args:
        warmup_rounds: Raise `WarmupError` if π has not settled by then. The default is 20,000
            for each phase.
        warmup_samples: On a random schedule, how many warm-ups to average. The default is 256
            up to 64 nodes, falling to 16 from 256 nodes on.

    Example:
        >>> import decentorch as dt
        >>> learned = dt.warm_up("dtgo-fig1", communicator=dt.Simulator(5))
        >>> learned.size, 8 * learned.weights.float()
        (5, tensor([[1., 2., 2., 2., 1.]]))
    """
    communicator = resolve_communicator(communicator, None).for_plain_tensors()
    with communicator.agreement("starting a warm-up") as setup:
        network = Network.join(setup, communicator, topology, "row")
        refuse_churn(network.topology, "The warm-up")
        check_warmup(warmup_rounds, warmup_samples)
        setup["warm-up settings"] = f"{warmup_rounds} rounds, {warmup_samples} samples"
    return stationary_weights(network, max_rounds=warmup_rounds, samples=warmup_samples)


def check_warmup(rounds: int | None, samples: int | None = None) -> None:
    for name, count in (("warmup_rounds", rounds), ("warmup_samples", samples)):
        if count is not None:
            check_count(name, count)


def _prepare(
    method: str,
    values: Tensor,
    topology: TopologyLike,
    kind: Kind,
    communicator: Communicator | None,
    rounds: int,
    choose: Callable[[Topology, int], Topology] = lambda topology, size: topology,
    settings: tuple[object, ...] = (),
) -> tuple[Network, Flat]:
    """`choose` checks the method's `settings`, where an error reaches all ranks."""
    if not isinstance(values, Tensor):
        raise UsageError(f"{method} averages a torch.Tensor, not {type(values).__name__}.")
    communicator = resolve_communicator(communicator, values.device).for_plain_tensors()
    with communicator.agreement(f"starting {method}") as setup:
        check_count("rounds", rounds, least=0)
        if not (values.is_floating_point() or values.is_complex()):
            raise UsageError(f"Cannot average {values.dtype}. Convert it with .float() first.")
        if values.numel() == 0:
            raise UsageError(f"The tensor is empty: its shape is {tuple(values.shape)}.")
        rows = communicator.rows_of(values, "the tensor")
        chosen = choose(resolve(topology, communicator.size), communicator.size)
        refuse_churn(chosen, method.capitalize())
        network = Network.join(setup, communicator, chosen, kind)
        setup["tensor"] = f"{values.dtype} of shape {tuple(values.shape)}"
        setup["number of rounds"] = str(rounds)
        setup["settings"] = str(settings)
    return network, Flat([rows.clone(memory_format=torch.contiguous_format)])


def _iterate(
    exchange: Exchange | PushSumExchange | LinkCopyExchange | SurplusExchange,
    state: Flat,
    like: Tensor,
    rounds: int,
    trace: bool,
) -> Tensor:
    current = state.parts[0].view(like.shape)
    history = []
    for _ in range(rounds):
        if trace:
            history.append(current.clone())
        exchange.begin()
        exchange.finish()
    exchange.drain()
    return torch.stack([*history, current]) if trace else current
