"""A network of real processes that may leave, stall and join.

A view is the fixed set of members between two membership changes. Within a view, the members run in
lockstep as on a process group. Each view has its own links, so no message outlives the view in
which it was sent.
"""

from decentorch.comm.open.network import OpenNetwork

__all__ = ["OpenNetwork"]
