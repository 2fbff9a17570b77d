"""Decentralized deep learning for PyTorch. Change one line: `opt = dt.auto(opt)`."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

# A name's module is imported when the name is first used, so that `decentorch --help` does not
# wait for torch. A new name goes into `_NAMES_BY_MODULE`, and the imports below it.
_NAMES_BY_MODULE = {
    "algorithms.base": "Algorithm Plan",
    "coding": "GradientCode",
    "comm": "ProcessGroup Simulator",
    "comm.open": "OpenNetwork",
    "comm.nodes": "TwoLevel",
    "data.tables": "read_table",
    "errors": (
        "DecentorchError DivergenceError MismatchError PeerError TopologyError UsageError "
        "WarmupError"
    ),
    "mixing.averaging": "corrected_gossip gossip push_sum surplus_gossip warm_up",
    "mixing.compression.compressors": "RandK Rotating TopK",
    "optim": (
        "AB CDGD DAERON DDGD DSGD DTGO FROST AllReduce Ball Box CustomAlgorithm "
        "DecentralizedOptimizer DiCSSVRG GradientTracking IncrementalGradient PushDIGing "
        "PushSum SparseRelay"
    ),
    "optim.wrappers.auto": "auto",
    "optim.wrappers.presets": "for_link",
    "topology": "Topology",
    "training.monitor": "Monitor",
    "training.trained": "TrainedModel load_run",
    "training.transformer": "ByteTransformer",
}

if TYPE_CHECKING:
    from decentorch import problems as problems, topology as topology
    from decentorch.algorithms.base import Algorithm as Algorithm, Plan as Plan
    from decentorch.coding import GradientCode as GradientCode
    from decentorch.comm import ProcessGroup as ProcessGroup, Simulator as Simulator
    from decentorch.comm.nodes import TwoLevel as TwoLevel
    from decentorch.comm.open import OpenNetwork as OpenNetwork
    from decentorch.data.tables import read_table as read_table
    from decentorch.errors import (
        DecentorchError as DecentorchError,
        DivergenceError as DivergenceError,
        MismatchError as MismatchError,
        PeerError as PeerError,
        TopologyError as TopologyError,
        UsageError as UsageError,
        WarmupError as WarmupError,
    )
    from decentorch.mixing.averaging import (
        corrected_gossip as corrected_gossip,
        gossip as gossip,
        push_sum as push_sum,
        surplus_gossip as surplus_gossip,
        warm_up as warm_up,
    )
    from decentorch.mixing.compression.compressors import (
        RandK as RandK,
        Rotating as Rotating,
        TopK as TopK,
    )
    from decentorch.optim import (
        AB as AB,
        CDGD as CDGD,
        DAERON as DAERON,
        DDGD as DDGD,
        DSGD as DSGD,
        DTGO as DTGO,
        FROST as FROST,
        AllReduce as AllReduce,
        Ball as Ball,
        Box as Box,
        CustomAlgorithm as CustomAlgorithm,
        DecentralizedOptimizer as DecentralizedOptimizer,
        DiCSSVRG as DiCSSVRG,
        GradientTracking as GradientTracking,
        IncrementalGradient as IncrementalGradient,
        PushDIGing as PushDIGing,
        PushSum as PushSum,
        SparseRelay as SparseRelay,
    )
    from decentorch.optim.wrappers.auto import auto as auto
    from decentorch.optim.wrappers.presets import for_link as for_link
    from decentorch.topology import Topology as Topology
    from decentorch.training.monitor import Monitor as Monitor
    from decentorch.training.trained import TrainedModel as TrainedModel, load_run as load_run
    from decentorch.training.transformer import ByteTransformer as ByteTransformer
else:
    __all__ = [*" ".join(_NAMES_BY_MODULE.values()).split(), "problems", "topology"]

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
