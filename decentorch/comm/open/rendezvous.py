"""How a process finds the others. Once it has, both ways use the same links and membership."""

from abc import ABC, abstractmethod

from decentorch.sockets.client import Client
from decentorch.sockets.directory import Activity
from decentorch.sockets.endpoint import Endpoint
from decentorch.sockets.invitation import Invitation


class Rendezvous(ABC):
    """The server of an invitation, or a store.

    Attributes:
        size: The number of processes with which the run starts.
        address: What the heartbeats should give as this process's, after `enter`.
        client: Its standing with the server, if there is one.
    """

    rank: int
    size: int
    address = ""
    client: Client | None = None

    @abstractmethod
    def enter(self) -> Endpoint:
        """Make this process known."""

    @abstractmethod
    def may_start(self, ranks: set[int]) -> bool:
        """Whether these ranks, none of which has a state, should begin a run."""

    @abstractmethod
    def is_cut_off(self, silent: list[str], is_alone: bool) -> bool:
        """Whether the silence of the members at these addresses may be this process's own fault.

        It may take a few seconds.
        """

    @abstractmethod
    def advice(self) -> str:
        """What to change if the others cannot be found. It may take a few seconds."""

    @abstractmethod
    def close(self) -> None: ...


class Invited(Rendezvous):
    """Constructing it waits for the server, which gives this process its rank.

    Args:
        is_first: False for a machine's further ranks under `decentorch run`, which get no rank.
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
        """The run is where the server is. After its restart, the others need time to come back."""
        return not self.client.endpoint.has_had_server_for(self._peer_timeout)

    def advice(self) -> str:
        if self.client.endpoint.server_since is None:
            return f"It has lost `decentorch serve`. {self.client.obstacle()}"
        return "`decentorch serve` shows who has come. Start the others with the same invitation."

    def close(self) -> None:
        self.client.close()
