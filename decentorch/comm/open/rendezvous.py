"""The rendezvous, at which a process finds the others.

Both kinds, a server and a store, lead to the same links and membership protocol.
"""

from abc import ABC, abstractmethod

from decentorch.sockets.client import Client
from decentorch.sockets.directory import Activity
from decentorch.sockets.endpoint import Endpoint
from decentorch.sockets.invitation import Invitation


class Rendezvous(ABC):
    """The interface to a rendezvous: an invitation's server, or a torch store.

    Attributes:
        size: The number of processes with which the run starts.
        address: This process's address, to be sent in its heartbeats. Valid after `enter`.
        client: The client of the rendezvous server, if there is a server.
    """

    rank: int
    size: int
    address = ""
    client: Client | None = None

    @abstractmethod
    def enter(self) -> Endpoint:
        """Register this process at the rendezvous, and return its endpoint."""

    @abstractmethod
    def may_start(self, ranks: set[int]) -> bool:
        """Return whether these ranks, none of which has a state, should start a new run."""

    @abstractmethod
    def is_cut_off(self, silent: list[str], is_alone: bool) -> bool:
        """Return whether this process, rather than the `silent` members, may be disconnected.

        `silent` holds their addresses. The check may take a few seconds.
        """

    @abstractmethod
    def advice(self) -> str:
        """Return advice for a user whose peers cannot be found. It may take a few seconds."""

    @abstractmethod
    def close(self) -> None: ...


class Invited(Rendezvous):
    """The rendezvous at an invitation's server. The constructor waits for it to assign a rank.

    Args:
        is_first: False for a machine's other ranks under `decentorch run`, which get no rank.
    """

    client: Client

    def __init__(
        self, invitation: Invitation, peer_timeout: float, timeout: float, is_first: bool = True
    ) -> None:
        activity: Activity = "starting" if is_first else "assisting"
        self.client = Client(invitation, peer_timeout + timeout, activity)
        self._peer_timeout = peer_timeout
        try:
            if is_first:
                self.rank, self.size = self.client.wait_for_rank(timeout)
            else:
                self.client.wait_until_listed(timeout, is_quiet=True)
                self.size = self.client.endpoint.directory.size
        except BaseException:
            self.client.close()
            raise

    def enter(self) -> Endpoint:
        return self.client.endpoint

    def may_start(self, ranks: set[int]) -> bool:
        return len(ranks) >= self.size and not self.client.endpoint.directory.is_running

    def is_cut_off(self, silent: list[str], is_alone: bool) -> bool:
        """Return True unless the server has been connected for the last `peer_timeout` seconds.

        In a partition, the side with the server continues. After the server restarts, the other
        members need time to reconnect.
        """
        return not self.client.endpoint.has_had_server_for(self._peer_timeout)

    def advice(self) -> str:
        if self.client.endpoint.server_since is None:
            return f"It has lost `decentorch serve`. {self.client.obstacle()}"
        return "`decentorch serve` shows who has come. Start the others with the same invitation."

    def close(self) -> None:
        self.client.close()
