"""The runtimes, which step an algorithm, restart its exchange, and send joiners the model."""

from decentorch.runtime.base import Replica, Runtime

__all__ = ["Replica", "Runtime"]
