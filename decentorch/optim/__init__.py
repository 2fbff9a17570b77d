"""The algorithms, each a torch optimizer around another."""

from decentorch.optim.auto import Auto
from decentorch.optim.base import DecentralizedOptimizer
from decentorch.optim.cdgd import CDGD
from decentorch.optim.custom import CustomAlgorithm
from decentorch.optim.daeron import DAERON
from decentorch.optim.gossip import DSGD, DTGO, PushSum
from decentorch.optim.one_model import AllReduce, IncrementalGradient
from decentorch.optim.projections import Ball, Box
from decentorch.optim.sparse_relay import SparseRelay
from decentorch.optim.surplus import DDGD, DiCSSVRG
from decentorch.optim.trackers import AB, FROST, GradientTracking, PushDIGing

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
