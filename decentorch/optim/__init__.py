"""The decentralized algorithms. Each is a torch optimizer that wraps an inner optimizer."""

from decentorch.optim.base import DecentralizedOptimizer
from decentorch.optim.wrappers.auto import Auto
from decentorch.optim.wrappers.cdgd import CDGD
from decentorch.optim.wrappers.custom import CustomAlgorithm
from decentorch.optim.wrappers.daeron import DAERON, Ball, Box
from decentorch.optim.wrappers.gossip import DSGD, DTGO, PushSum
from decentorch.optim.wrappers.one_model import AllReduce, IncrementalGradient
from decentorch.optim.wrappers.sparse_relay import SparseRelay
from decentorch.optim.wrappers.surplus import DDGD, DiCSSVRG
from decentorch.optim.wrappers.trackers import AB, FROST, GradientTracking, PushDIGing

__all__ = [
    "AB",
    "CDGD",
    "DAERON",
    "DDGD",
    "DSGD",
    "DTGO",
    "FROST",
    "AllReduce",
    "Auto",
    "Ball",
    "Box",
    "CustomAlgorithm",
    "DecentralizedOptimizer",
    "DiCSSVRG",
    "GradientTracking",
    "IncrementalGradient",
    "PushDIGing",
    "PushSum",
    "SparseRelay",
]
