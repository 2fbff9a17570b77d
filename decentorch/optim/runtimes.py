"""The one place that chooses a wrapper's engine: streams, or one of the runtimes of rounds."""

from torch.optim import Optimizer

from decentorch.algorithms.base import Algorithm
from decentorch.comm import Communicator
from decentorch.comm.open import OpenNetwork
from decentorch.mixing.net import Options
from decentorch.optim.streaming.in_group import GroupStreams
from decentorch.optim.streaming.on_open_network import InvitedStreams, OpenStreams
from decentorch.runtime import Runtime
from decentorch.runtime.asynchronous import AsynchronousRuntime
from decentorch.runtime.elastic import ElasticRuntime
from decentorch.runtime.fixed import FixedRuntime
from decentorch.runtime.offload import Offloaded
from decentorch.runtime.paced import PacedRuntime
from decentorch.topology import Topology


def runtime_for(
    inner: Optimizer,
    algorithm: Algorithm,
    options: Options,
    network: Communicator,
    topology: Topology,
    name: str,
) -> Runtime:
    """Check the setup and return its runtime, without communicating.

    `name` is the algorithm's name in error messages.
    """
    setup = options, network, topology, name
    has_streams = options.asynchronous and algorithm.shares_a_model
    if has_streams and isinstance(network, OpenNetwork):
        streams = InvitedStreams if network.follows_examples else OpenStreams
        return streams(inner, algorithm, *setup)
    if has_streams and not (network.stacked or network.is_alone):
        return GroupStreams(inner, algorithm, *setup)
    algorithm = Offloaded(algorithm) if options.offload else algorithm
    if has_streams:  # Within one process, rounds stand in for the streams.
        return PacedRuntime(algorithm, *setup)
    rounds = ElasticRuntime if isinstance(network, OpenNetwork) else FixedRuntime
    if options.asynchronous:
        return AsynchronousRuntime(rounds, algorithm, *setup)
    return rounds(algorithm, *setup)
