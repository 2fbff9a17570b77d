"""Topologies: which node sends to which in each communication round, with weights and delays."""

from decentorch.topology.core import Topology
from decentorch.topology.diagnostics import Diagnostics
from decentorch.topology.families import (
    complete,
    dtgo_fig1,
    exponential,
    gnp,
    grid,
    jointly_connected,
    one_peer_exponential,
    random_pairing,
    ring,
    star,
)
from decentorch.topology.files import read
from decentorch.topology.names import NAMES, named

__all__ = [
    "NAMES",
    "Diagnostics",
    "Topology",
    "complete",
    "dtgo_fig1",
    "exponential",
    "gnp",
    "grid",
    "jointly_connected",
    "named",
    "one_peer_exponential",
    "random_pairing",
    "read",
    "ring",
    "star",
]
