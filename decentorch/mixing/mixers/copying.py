"""Copying values from some nodes to others."""

from decentorch.comm.router import Routes
from decentorch.mixing.base import Context
from decentorch.mixing.flat import Flat, beside
from decentorch.topology.links import Links


class Copier:
    def __init__(self, context: Context, value: Flat) -> None:
        self._nodes = context.communicator.nodes
        self._parts = [(context.router(part), part) for part in value]

    def copy_along(self, links: Links, round: int) -> None:
        """Overwrite the value of each link's target with that of its source."""
        routes = Routes(links.source, links.target, self._nodes)
        for router, part in self._parts:
            arrived = router.exchange(routes, part[beside(part, routes.senders)], round)
            part[beside(part, routes.receivers)] = arrived
