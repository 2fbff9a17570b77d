"""Moving tensors between nodes: on real ranks, or in the simulator."""

from decentorch.comm.base import Communicator
from decentorch.comm.process_group import ProcessGroup
from decentorch.comm.simulator import Simulator
from decentorch.comm.stats import Stats

__all__ = ["Communicator", "ProcessGroup", "Simulator", "Stats"]
