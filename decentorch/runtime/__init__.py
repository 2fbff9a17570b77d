"""The runtimes, which step an algorithm, restart its exchange, and send joiners the model."""

from decentorch.algorithms.base import Algorithm
from decentorch.comm import Communicator
from decentorch.comm.open import OpenNetwork
from decentorch.mixing.net import Options
from decentorch.runtime.asynchronous import AsynchronousRuntime
from decentorch.runtime.base import Replica, Runtime
from decentorch.runtime.elastic import ElasticRuntime
from decentorch.runtime.fixed import FixedRuntime
from decentorch.runtime.following import FollowingRuntime
from decentorch.runtime.offload import Offloaded
from decentorch.runtime.paced import PacedRuntime
from decentorch.topology import Topology

__all__ = ["Replica", "Runtime", "runtime_for"]


def runtime_for(
    algorithm: Algorithm,
    options: Options,
    communicator: Communicator,
    topology: Topology,
    name: str,
) -> Runtime:
    """Check the setup and return its runtime, without communicating.

    `name` is the algorithm's name in error messages.
    """
    kind = ElasticRuntime if isinstance(communicator, OpenNetwork) else FixedRuntime
    arguments = Offloaded(algorithm) if options.offload else algorithm, options, communicator
    if options.asynchronous and algorithm.shares_a_model:
        return PacedRuntime(*arguments, topology, name)
    if communicator.follows_examples:
        return FollowingRuntime(kind, *arguments, topology, name)
    if options.asynchronous:
        return AsynchronousRuntime(kind, *arguments, topology, name)
    return kind(*arguments, topology, name)
