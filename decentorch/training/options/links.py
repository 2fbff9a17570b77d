"""The flags that configure a topology's links: weights, delays, drops and churn."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from decentorch._checks import check_count, check_number
from decentorch.errors import TopologyError, UsageError
from decentorch.training.options.data import FileOptions
from decentorch.training.options.flags import Omittable, check_optional_counts, flag

if TYPE_CHECKING:
    from decentorch.topology import Topology

TOPOLOGY_HELP = (
    "One of: one-peer-exp, exponential, ring, directed-ring, complete, star, grid, torus, "
    "random-pairing, gnp, jointly-connected, dtgo-fig1. Or a file with a graph."
)


@dataclass(frozen=True)
class LinkOptions:
    """How the links behave."""

    weights: Omittable[Literal["uniform", "metropolis"]] = flag(
        None, "Mixing weights. Default: uniform, or Metropolis for dsgd on an undirected graph."
    )
    undirected: bool = flag(False, "For a topology from a file: each of its links goes both ways.")
    delay: int = flag(0, "Delay every link by this many rounds.")
    poisson_delay: float = flag(
        0.0, "Give each link its own delay, drawn once from a Poisson distribution with this mean."
    )
    drop: float = flag(0.0, "Drop each link in each round with this probability.")
    gossip_every: int = flag(1, "Gossip only once in this many rounds.")
    edge_probability: Omittable[float] = flag(
        None, "The p of gnp and jointly-connected. Default: 2 ln(n) / n."
    )
    window: Omittable[int] = flag(
        None, "The rounds over which jointly-connected spreads its edges. Default: 3."
    )
    churn: float = flag(0.0, "The probability that a node leaves or rejoins at each chance.")
    churn_every: Omittable[int] = flag(None, "The rounds between those chances. Default: 20.")

    def check(self) -> None:
        check_count("--delay", self.delay, least=0)
        check_number("--poisson-delay", self.poisson_delay)
        check_number("--drop", self.drop, most=1)
        check_count("--gossip-every", self.gossip_every)
        check_number("--churn", self.churn, most=1)
        check_optional_counts(self, "churn_every")
        if self.churn_every is not None and not self.churn:
            raise UsageError("--churn-every applies only with --churn. Add that, or drop it.")

    def build(
        self, name: str, nodes: int | None, seed: int, files: FileOptions
    ) -> tuple["Topology", list[str]]:
        """Return the topology, and its node names if it is from a file. A file needs no `nodes`."""
        from decentorch.topology.files import read_with_names
        from decentorch.topology.names import is_file_name

        if self.window is not None and name != "jointly-connected":
            raise UsageError(f"--window applies to jointly-connected only, not to {name}.")
        if self.edge_probability is not None and name not in ("gnp", "jointly-connected"):
            raise UsageError("--edge-probability applies to gnp and jointly-connected only.")
        if not is_file_name(name):
            assert nodes is not None
            return self._degrade(self._named(name, nodes, seed), seed), []
        topology, names = read_with_names(
            Path(name), self.undirected, files.encoding, files.decimal
        )
        if nodes not in (None, topology.size):
            raise TopologyError(
                f"{name} has {topology.size} nodes but the network has {nodes}. "
                f"Start {topology.size} nodes."
            )
        return self._degrade(topology, seed), names

    def _named(self, name: str, nodes: int, seed: int) -> "Topology":
        from decentorch.topology import gnp, jointly_connected, named

        if self.undirected:
            raise UsageError(f"--undirected applies to a topology from a file, not to {name}.")
        if name == "gnp":
            return gnp(nodes, self.edge_probability, seed=seed)
        if name == "jointly-connected":
            window = 3 if self.window is None else self.window
            return jointly_connected(nodes, window, self.edge_probability, seed=seed)
        return named(name, nodes, seed=seed)

    def _degrade(self, topology: "Topology", seed: int) -> "Topology":
        if self.weights is not None:
            topology = topology.with_weights(self.weights)
        delayed = topology.with_delays(self.delay).with_poisson_delays(
            self.poisson_delay, seed=seed
        )
        topology = delayed.with_drops(self.drop, seed=seed).every(self.gossip_every)
        if self.churn == 0:
            return topology
        return topology.with_random_churn(
            self.churn, every=self.churn_every or 20, initially=1, seed=seed
        )
