"""Decentralized deep learning for PyTorch. Change one line: `opt = dt.auto(opt)`."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

# A name's module is imported when the name is first used, so that `decentorch --help` does not
# wait for torch. A new name goes into `_NAMES_BY_MODULE`, the imports below it, and `__all__`.
_NAMES_BY_MODULE = {
    "algorithms.base": "Algorithm Plan",
    "coding": "GradientCode",
    "comm": "ProcessGroup Simulator",
    "comm.open": "OpenNetwork",
    "comm.two_level": "TwoLevel",
    "data.tables": "read_table",
    "errors": (
        "DecentorchError DivergenceError MismatchError PeerError TopologyError UsageError "
        "WarmupError"
    ),
    "mixing.averaging": "corrected_gossip gossip push_sum surplus_gossip warm_up",
    "mixing.compressors": "RandK Rotating TopK",
    "optim": (
        "AB CDGD DAERON DDGD DSGD DTGO FROST AllReduce Ball Box CustomAlgorithm "
        "DecentralizedOptimizer DiCSSVRG GradientTracking IncrementalGradient PushDIGing "
        "PushSum SparseRelay"
    ),
    "optim.auto": "auto",
    "optim.presets": "for_link",
    "topology": "Topology",
    "training.monitor": "Monitor",
    "training.trained": "TrainedModel load_run",
    "training.transformer": "ByteTransformer",
}

if TYPE_CHECKING:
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
    from decentorch.mixing.averaging import (
        corrected_gossip,
        gossip,
        push_sum,
        surplus_gossip,
        warm_up,
    )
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
    from decentorch.optim.auto import auto
    from decentorch.optim.presets import for_link
    from decentorch.topology import Topology
    from decentorch.training.monitor import Monitor
    from decentorch.training.trained import TrainedModel, load_run
    from decentorch.training.transformer import ByteTransformer
else:

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names.split():
                globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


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
    "ByteTransformer",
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
    "TrainedModel",
    "TwoLevel",
    "UsageError",
    "WarmupError",
    "auto",
    "corrected_gossip",
    "for_link",
    "gossip",
    "load_run",
    "problems",
    "push_sum",
    "read_table",
    "surplus_gossip",
    "topology",
    "warm_up",
]
