"""The trainer's settings. Each field is a flag, and its docstring the flag's help."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from decentorch._checks import check_count, check_number
from decentorch.data.datasets import DatasetName
from decentorch.data.options import Task
from decentorch.data.splits import Split
from decentorch.errors import TopologyError, UsageError
from decentorch.files.numbers import DecimalMark
from decentorch.optim.presets import SLOW_LINK_SLICES, Link
from decentorch.topology import Topology, gnp, jointly_connected, named
from decentorch.topology.files import read_with_names
from decentorch.topology.names import is_file_name
from decentorch.training.algorithms import AlgorithmName, MethodOptions, check_applicable
from decentorch.training.flags import Omittable, check_optional_counts, flags_of


@dataclass(frozen=True)
class FileOptions:
    """For text files that do not tell for themselves."""

    encoding: Omittable[str] = None
    """Such as cp1251. Default: detect UTF-8, UTF-16 and UTF-32, else take Windows-1252."""
    decimal: Omittable[DecimalMark] = None
    """The decimal mark. Default: the one that the numbers show."""


@dataclass(frozen=True)
class TableOptions:
    """Where --data is a CSV, TSV, LIBSVM or npz file."""

    label: Omittable[str] = None
    """The column or array to predict. Default: the one called label, target, class or y."""
    task: Omittable[Task] = None
    """Default: regression if the labels have fractions, else classification."""
    ignore: tuple[str, ...] = ()
    """Columns to leave out."""


@dataclass(frozen=True)
class LinkOptions:
    """How the links behave."""

    weights: Omittable[Literal["uniform", "metropolis"]] = None
    """Mixing weights. Default: uniform, or Metropolis for dsgd on an undirected graph."""
    undirected: bool = False
    """For a topology from a file: each of its links goes both ways."""
    delay: int = 0
    """Delay every link by this many rounds."""
    poisson_delay: float = 0.0
    """Give each link its own delay, drawn once from a Poisson distribution with this mean."""
    drop: float = 0.0
    """Drop each link in each round with this probability."""
    gossip_every: int = 1
    """Gossip only once in this many rounds."""
    edge_probability: Omittable[float] = None
    """The p of gnp and jointly-connected. Default: 2 ln(n) / n."""
    window: Omittable[int] = None
    """The rounds over which jointly-connected spreads its edges. Default: 3."""
    churn: float = 0.0
    """The probability that a node leaves or rejoins at each chance."""
    churn_every: Omittable[int] = None
    """The rounds between those chances. Default: 20."""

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
    ) -> tuple[Topology, list[str]]:
        """The topology, and the names of the nodes if it is from a file, which needs no `nodes`."""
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

    def _named(self, name: str, nodes: int, seed: int) -> Topology:
        if self.undirected:
            raise UsageError(f"--undirected applies to a topology from a file, not to {name}.")
        if name == "gnp":
            return gnp(nodes, self.edge_probability, seed=seed)
        if name == "jointly-connected":
            window = 3 if self.window is None else self.window
            return jointly_connected(nodes, window, self.edge_probability, seed=seed)
        return named(name, nodes, seed=seed)

    def _degrade(self, topology: Topology, seed: int) -> Topology:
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


@dataclass(frozen=True)
class DataOptions:
    """What to train on."""

    dataset: Omittable[DatasetName] = None
    """Default: whatever --data holds, or else scikit-learn's digits."""
    data: Omittable[Path] = None
    """A CSV, TSV, LIBSVM or npz file, or the folder with a data set's files. Without it they
    are downloaded."""
    split: Split = "iid"
    """How to deal the examples out. label sorts them by class first."""
    alpha: Omittable[float] = None
    """The concentration of the dirichlet split; smaller is more skewed. Default: 0.5."""
    image_size: Omittable[int] = None
    """Resize images to this square. Default: their own size, or 64 for an image folder."""
    workers: int = 0
    """Processes that load batches for each rank; useful for image folders."""

    def check(self) -> None:
        if self.alpha is not None:
            check_number("--alpha", self.alpha, zero_allowed=False)
            if self.split != "dirichlet":
                raise UsageError("--alpha applies to --split dirichlet only. Add that, or drop it.")
        check_count("--workers", self.workers, least=0)
        check_optional_counts(self, "image_size")


@dataclass(frozen=True)
class OptimizerOptions:
    """The inner optimizer, and how long it runs."""

    optimizer: Literal["sgd", "adam", "adamw", "rmsprop", "adagrad"] = "sgd"
    """The inner optimizer."""
    lr: Omittable[float] = None
    """Step along the mean gradient. Default: 0.05 for sgd (less under some algorithms), 0.01 for
    adagrad, else 0.001."""
    momentum: Omittable[float] = None
    """For sgd (default: 0.9) and rmsprop (default: 0)."""
    weight_decay: float = 0.0
    """The inner optimizer's weight decay."""
    schedule: Literal["hold-linear", "linear", "cosine", "constant"] = "hold-linear"
    """How lr falls to 0. hold-linear keeps it constant for the first half."""
    batch_size: int = 64
    """Examples for each node in each step."""
    epochs: Omittable[int] = None
    """Passes over the whole training set. Default: 5, but at least 500 steps."""
    steps: Omittable[int] = None
    """Steps to take, in place of --epochs."""

    def check(self) -> None:
        check_number("--lr", self.lr or 0)
        check_number("--momentum", self.momentum or 0, most=1)
        check_number("--weight-decay", self.weight_decay)
        check_optional_counts(self, "batch_size", "epochs", "steps")
        if self.epochs is not None and self.steps is not None:
            raise UsageError("Give --epochs or --steps, not both.")
        if self.momentum is not None and self.optimizer not in ("sgd", "rmsprop"):
            raise UsageError(f"--momentum applies to sgd and rmsprop, not to {self.optimizer}.")

    def total_steps(self, examples: int, nodes: int) -> int:
        epoch = max(examples // (nodes * self.batch_size), 1)
        return self.steps or (self.epochs * epoch if self.epochs else max(5 * epoch, 500))


@dataclass(frozen=True)
class RunOptions:
    """Where to run, and what to record."""

    nodes: Omittable[int] = None
    """Launch this many local ranks, or simulate them. Default: torchrun's count, else 1."""
    simulate: bool = False
    """Hold all nodes in one process (4, unless --nodes says otherwise)."""
    per_host: int = 1
    """Make one node of this many consecutive ranks: they all-reduce their gradients, and only
    the first gossips. The topology then counts these nodes."""
    open: bool = False
    """Go on when ranks die or stall, and let new ones join."""
    peer_timeout: Omittable[float] = None
    """With --open: the seconds after which a silent rank is left out. Default: 10."""
    device: Literal["auto", "cpu", "cuda"] = "auto"
    """auto takes CUDA where each local rank can have its own GPU."""
    timeout: float = 120.0
    """Seconds to wait for another rank before giving up."""
    out: Omittable[Path] = None
    """The folder for the model, the logs and the checkpoints; a run that was cut short there is
    resumed. Default: a new one under runs/."""
    seed: int = 0
    """Fixes the initial model, the split, the batches and random topologies."""
    log_every: int = 10
    """Steps between points on the training curves."""
    eval_every: Omittable[int] = None
    """Steps between evaluations on the test set. Default: ten in a run."""
    save_every: Omittable[int] = None
    """Steps between checkpoints. Default: a tenth of the run, and at most 1000."""

    def check(self) -> None:
        check_optional_counts(self, "nodes", "log_every", "eval_every", "save_every")
        check_count("--per-host", self.per_host)
        if self.per_host > 1 and (self.open or self.simulate):
            raise UsageError("--per-host cannot be combined with --open or --simulate.")
        if self.peer_timeout is not None:
            check_number("--peer-timeout", self.peer_timeout, zero_allowed=False)
            if not self.open:
                raise UsageError("--peer-timeout applies only with --open. Add that, or drop it.")
        if self.open and self.simulate:
            raise UsageError("--open is for real processes. In the simulator, use --churn.")
        check_number("--timeout", self.timeout, zero_allowed=False)
        check_count("--seed", self.seed, least=0)
        check_number("--seed", self.seed, most=2**32)


@dataclass(frozen=True)
class TrainConfig:
    """Train a model over a network of nodes, and save their mean model."""

    algorithm: AlgorithmName = "dtgo"
    """How the nodes combine their work."""
    topology: str = "one-peer-exp"
    """One of: one-peer-exp, exponential, ring, directed-ring, complete, star, grid, torus,
    random-pairing, gnp, jointly-connected, dtgo-fig1. Or an edge list, CSV or GraphML file."""
    link: Omittable[Link] = None
    """The algorithm and settings that measured best: fast for links of 1 Gbit/s or more, and slow
    for the others."""
    overlap: Omittable[bool] = None
    """Exchange during the next forward and backward pass. Default: where that changes
    nothing else, which is in frost, ab, push-diging and gradient-tracking."""
    asynchronous: Omittable[bool] = None
    """Let each rank step at its own pace, with the rounds in the background. --steps then counts
    the ranks' mean."""
    max_staleness: Omittable[int] = None
    """With --asynchronous: the steps that a rank may take without a finished round. Default: 64."""
    lr_scales: Omittable[tuple[float, ...]] = None
    """For frost: one factor on lr for each node."""
    warmup_rounds: Omittable[int] = None
    """For dtgo and frost: the most rounds that learning π may take. Default: 20,000 a phase."""
    model: str = "mlp"
    """logistic, linear (least squares), mlp, cnn, or a torchvision classifier such as resnet18."""
    hidden: tuple[int, ...] = (512, 512)
    """The widths of the mlp's hidden layers."""
    method: MethodOptions = field(default_factory=MethodOptions)
    links: LinkOptions = field(default_factory=LinkOptions)
    data: DataOptions = field(default_factory=DataOptions)
    table: TableOptions = field(default_factory=TableOptions)
    files: FileOptions = field(default_factory=FileOptions)
    optimization: OptimizerOptions = field(default_factory=OptimizerOptions)
    run: RunOptions = field(default_factory=RunOptions)

    def check(self) -> None:
        method = self.spelled_out().method
        for options in (method, self.links, self.data, self.optimization, self.run):
            options.check()
        check_optional_counts(self, "warmup_rounds", "max_staleness")
        if self.max_staleness and not self.asynchronous:
            raise UsageError(
                "--max-staleness applies only with --asynchronous. Add that, or drop it."
            )
        for width in self.hidden:
            check_count("--hidden", width)
        if self.link and self.algorithm not in ("dtgo", self.spelled_out().algorithm):
            raise UsageError("--link chooses the algorithm. Drop it, or --algorithm.")
        if self.run.per_host > 1 and self.algorithm == "cdgd":
            raise UsageError("--per-host does not apply to cdgd, which deals the data by node.")
        check_applicable(self.spelled_out().algorithm, flags_of(self))

    def spelled_out(self) -> "TrainConfig":
        """With the flags that --link stands for, unless they have been given."""
        if self.link is None:
            return self
        given = self.method
        method = replace(given, wire=given.wire or "bfloat16")
        if self.link == "slow":
            method = replace(
                given,
                wire=given.wire or "int8",
                rotating=_unless(given.rotating, SLOW_LINK_SLICES.fraction),
                rotate_every=_unless(given.rotate_every, SLOW_LINK_SLICES.every),
            )
        algorithm: AlgorithmName = "dsgd" if self.link == "slow" else "dtgo"
        return replace(self, algorithm=algorithm, overlap=self.overlap is not False, method=method)

    def count_nodes(self, ranks: int) -> int:
        if ranks % self.run.per_host:
            raise UsageError(
                f"{ranks} rank(s) do not fill nodes of --per-host {self.run.per_host}."
            )
        return ranks // self.run.per_host

    def build_topology(self, nodes: int | None) -> Topology:
        topology = self.links.build(self.topology, nodes, self.run.seed, self.files)[0]
        if not is_file_name(self.topology) and self.topology != "dtgo-fig1":
            topology.resized = self.build_topology
        return topology


def _unless(given: Any, default: Any) -> Any:
    return default if given is None else given
