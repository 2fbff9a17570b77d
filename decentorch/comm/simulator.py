"""All nodes in one process, where an exchange is a matrix product."""

import warnings
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from decentorch._checks import check_number
from decentorch._state import keys
from decentorch.comm.base import Communicator, Reduction, all_reduce_bytes
from decentorch.comm.channel import Channel, Codec
from decentorch.comm.replicas import Replicas
from decentorch.comm.router import Router, Routes
from decentorch.comm.stats import Stats
from decentorch.errors import UsageError
from decentorch.topology import Topology
from decentorch.topology.links import check_nodes
from decentorch.topology.weights import Kind, Mixing

# A dense matrix product beats a sparse one up to this many nodes, or above this density.
_DENSE_NODES = 64
_DENSE_FRACTION = 0.05


class Simulator(Communicator):
    """A network of n nodes in this process. Every parameter has a leading axis of n.

    Sum the nodes' losses before `backward`, so that each node gets its own gradient.

    Args:
        paces: For an asynchronous run, the fraction of the `step` calls in which each node steps.

    Examples:
        >>> simulator = Simulator(8)
        >>> models = simulator.replicate(nn.Linear(3, 1))
        >>> models(torch.ones(8, 32, 3)).shape
        torch.Size([8, 32, 1])
    """

    stacked = True

    def __init__(self, n: int, *, paces: Sequence[float] | None = None) -> None:
        check_nodes(n)
        if paces is not None:
            if len(paces) != n:
                raise UsageError(f"paces needs one number for each of the {n} nodes.")
            for pace in paces:
                check_number("A pace", pace, zero_allowed=False, most=1)
            self.paces = np.array(paces, dtype=np.float64)
        self.size = n
        """The number of nodes."""
        self.nodes = range(n)

    def __repr__(self) -> str:
        return f"Simulator({self.size})"

    def replicate(self, model: nn.Module, *, vectorize: bool = True) -> Replicas:
        """Return a module with one copy of `model` per node. Its inputs have a leading axis of n.

        `vectorize=False` runs the copies one by one, for models that `torch.vmap` cannot run.
        """
        return Replicas(model, self.size, vectorize)

    def channel(self, topology: Topology, kind: Kind, like: Tensor, stats: Stats) -> Channel:
        return _MatrixChannel(topology, kind, like, stats)

    def router(self, like: Tensor, stats: Stats) -> Router:
        return _InstantRouter(like, stats)

    def all_reduce(self, values: Tensor, reduction: Reduction, stats: Stats | None = None) -> None:
        values.copy_(values.sum(0) if reduction == "sum" else values.amax(0))
        if stats is not None:
            stats.bytes_sent += self.size * all_reduce_bytes(values[0], self.size)

    def broadcast(self, values: Tensor) -> None:
        values[1:] = values[0]

    def gather_texts(self, texts: dict[str, str], activity: str) -> list[dict[str, str]]:
        return [texts]


class _InstantRouter(Router):
    """The simulator's router. All nodes are local, so the posted payload is what arrives."""

    def drain(self) -> None:
        """Nothing is ever in transit."""

    def _transfer(self, routes: Routes, payload: Tensor, round: int, due: int) -> Tensor:
        self._stats.bytes_sent += payload.nbytes
        return payload


class _MatrixChannel(Channel):
    """The simulator's channel: one matrix product per delay, over a ring buffer of messages."""

    saved = keys(round="round", history="_history")

    def __init__(self, topology: Topology, kind: Kind, like: Tensor, stats: Stats) -> None:
        super().__init__(topology, kind, stats)
        self._message_bytes = like[0].nbytes
        depth = topology.max_delay + 1 if topology.max_delay else 0
        self._history = [like.new_zeros(like.shape) for _ in range(depth)]
        self._mixed = like.new_empty(0)
        self._matrices = lru_cache(topology.phases if topology.periodic else 0)(self._build)

    def drain(self) -> None:
        """Nothing is ever in transit."""

    def backlog(self) -> list[tuple[int, Tensor]]:
        rounds = range(self.round, self.round - len(self._history), -1)
        return [(round, self._history[round % len(rounds)]) for round in rounds]

    def _post(self, round: int, message: Tensor) -> None:
        links = self.topology.links(round)
        messages = len(links) if round >= 0 else int((links.delay >= -round).sum())
        self.stats.bytes_sent += messages * self._message_bytes
        if self._history:
            self._history[round % len(self._history)].copy_(message)

    def _combine(self, sent: Tensor, out: Tensor, codec: Codec) -> None:
        if self._mixed.shape != out.shape:  # Half-precision weights would not add up to 1.
            dtype = torch.promote_types(out.dtype, torch.float32)
            self._mixed = out.new_empty(out.shape, dtype=dtype)
        round = self.round % self.topology.phases if self.topology.periodic else self.round
        matrices = self._matrices(round)
        if not matrices:
            return
        own = codec.decode(sent, self._mixed.dtype)
        mixed = self._mixed.addmm_(matrices[0], own, beta=0)
        for delay, matrix in matrices.items():
            if delay:
                older = self._history[(self.round - delay) % len(self._history)]
                mixed.addmm_(matrix, codec.decode(older, mixed.dtype))
        if out is sent:
            out.copy_(mixed)
        else:
            out.add_(mixed.sub_(own))

    def _build(self, round: int) -> dict[int, Tensor]:
        """Return the weight matrix for each delay, or {} if this round's mixing is the identity."""
        mixing = self.topology.mixing(round, self.kind)
        if len(mixing.source) == 0 and (mixing.self_weight == 1).all():
            return {}
        delays = np.union1d(mixing.delay, [0]).tolist()
        return {delay: _matrix(mixing, delay, self._mixed) for delay in delays}


def _matrix(mixing: Mixing, delay: int, like: Tensor) -> Tensor:
    size = len(mixing.self_weight)
    chosen = mixing.delay == delay
    if size <= _DENSE_NODES or chosen.sum() > _DENSE_FRACTION * size * size:
        return torch.from_numpy(mixing.matrix(delay)).to(like, non_blocking=True)
    loops = np.arange(size if delay == 0 else 0)
    indices = np.stack([np.r_[mixing.target[chosen], loops], np.r_[mixing.source[chosen], loops]])
    weights = torch.from_numpy(np.r_[mixing.weight[chosen], mixing.self_weight[loops]])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        sparse = torch.sparse_coo_tensor(torch.from_numpy(indices), weights, (size, size))
        return sparse.to(like.dtype).to_sparse_csr().to(like.device, non_blocking=True)
