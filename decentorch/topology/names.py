"""Turning whatever a user passes as `topology` into a `Topology`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeAlias

from decentorch.errors import TopologyError
from decentorch.topology import families
from decentorch.topology.core import Topology
from decentorch.topology.schedule import Graphs

TopologyLike: TypeAlias = str | Topology | Graphs

# Each takes the node count and a seed.
_FAMILIES: dict[str, Callable[[int, int], Topology]] = {
    "one-peer-exp": lambda n, _: families.one_peer_exponential(n),
    "exponential": lambda n, _: families.exponential(n),
    "ring": lambda n, _: families.ring(n),
    "directed-ring": lambda n, _: families.ring(n, directed=True),
    "complete": lambda n, _: families.complete(n),
    "star": lambda n, _: families.star(n),
    "grid": lambda n, _: families.grid(n),
    "torus": lambda n, _: families.grid(n, torus=True),
    "random-pairing": lambda n, seed: families.random_pairing(n, seed=seed),
    "gnp": lambda n, seed: families.gnp(n, seed=seed),
    "jointly-connected": lambda n, seed: families.jointly_connected(n, seed=seed),
    "dtgo-fig1": lambda _, __: families.dtgo_fig1(),
}
NAMES = tuple(_FAMILIES)
"""The names that `named` and the wrappers accept."""


def named(name: str, n: int, *, seed: int = 0) -> Topology:
    """Return the topology called `name`, on n nodes."""
    if name not in _FAMILIES:
        raise TopologyError(f"Unknown topology {name!r}. Choose from {', '.join(NAMES)}.")
    topology = _FAMILIES[name](n, seed)
    if topology.size != n:
        raise TopologyError(
            f"The topology {name} has {topology.size} nodes but the network has {n}. "
            f"Start {topology.size} nodes, or choose another topology."
        )
    if name != "dtgo-fig1":
        topology.resized = partial(named, name, seed=seed)
    return topology


def is_file_name(name: str) -> bool:
    return name not in _FAMILIES and (Path(name).name != Path(name).stem or Path(name).exists())


def resolve(topology: TopologyLike, n: int) -> Topology:
    if isinstance(topology, str):
        return named(topology, n)
    return topology if isinstance(topology, Topology) else Topology(topology)
