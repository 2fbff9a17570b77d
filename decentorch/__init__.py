"""Decentralized deep learning for PyTorch. Change one line: `opt = dt.DTGO(opt)`."""

from decentorch import problems, topology
from decentorch.algorithms.base import Algorithm, Plan
from decentorch.coding import GradientCode
from decentorch.comm import ProcessGroup, Simulator
from decentorch.comm.open import OpenNetwork
from decentorch.comm.two_level import TwoLevel
from decentorch.data.tables import read_table
from decentorch.errors import (
    DecentorchError,
    DivergenceError,
    MismatchError,
    PeerError,
    TopologyError,
    UsageError,
    WarmupError,
)
from decentorch.mixing.averaging import corrected_gossip, gossip, push_sum, surplus_gossip, warm_up
from decentorch.mixing.compressors import RandK, Rotating, TopK
from decentorch.optim import (
    AB,
    CDGD,
    DAERON,
    DDGD,
    DSGD,
    DTGO,
    FROST,
    AllReduce,
    Ball,
    Box,
    CustomAlgorithm,
    DecentralizedOptimizer,
    DiCSSVRG,
    GradientTracking,
    IncrementalGradient,
    PushDIGing,
    PushSum,
    SparseRelay,
)
from decentorch.optim.presets import for_link
from decentorch.topology import Topology
from decentorch.training.monitor import Monitor

__all__ = [
    "AB",
    "CDGD",
    "DAERON",
    "DDGD",
    "DSGD",
    "DTGO",
    "FROST",
    "Algorithm",
    "AllReduce",
    "Ball",
    "Box",
    "CustomAlgorithm",
    "DecentorchError",
    "DecentralizedOptimizer",
    "DiCSSVRG",
    "DivergenceError",
    "GradientCode",
    "GradientTracking",
    "IncrementalGradient",
    "MismatchError",
    "Monitor",
    "OpenNetwork",
    "PeerError",
    "Plan",
    "ProcessGroup",
    "PushDIGing",
    "PushSum",
    "RandK",
    "Rotating",
    "Simulator",
    "SparseRelay",
    "TopK",
    "Topology",
    "TopologyError",
    "TwoLevel",
    "UsageError",
    "WarmupError",
    "corrected_gossip",
    "for_link",
    "gossip",
    "problems",
    "push_sum",
    "read_table",
    "surplus_gossip",
    "topology",
    "warm_up",
]
