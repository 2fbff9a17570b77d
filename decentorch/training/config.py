"""The trainer's settings. Each field is a flag, and the comment above it the flag's help.

`--help` imports this module, so whatever needs torch or networkx is imported where it is used.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

import tyro

from decentorch._checks import check_count, check_number
from decentorch.errors import TopologyError, UsageError
from decentorch.training.flags import Omittable, check_optional_counts, flags_of
from decentorch.training.method_options import AlgorithmName, MethodOptions

if TYPE_CHECKING:
    from decentorch.topology import Topology

DatasetName = Literal["digits", "mnist", "fashion-mnist", "cifar10", "image-folder"]
_DATASETS = ",".join(get_args(DatasetName))


def names_function(name: str | None) -> bool:
    """Whether --model or --dataset points at a user's code."""
    return name is not None and (":" in name or name.endswith(".py"))


@dataclass(frozen=True)
class FileOptions:
    """For text files that do not tell for themselves."""

    # Such as cp1251. Default: detect UTF-8, UTF-16 and UTF-32, else take Windows-1252.
    encoding: Omittable[str] = None
    # The decimal mark. Default: the one that the numbers show.
    decimal: Omittable[Literal["point", "comma"]] = None


@dataclass(frozen=True)
class LayoutOptions:
    """How a table's file is laid out."""

    # Whether the first row names the columns. Default: it does, unless it looks like the rest.
    header: Omittable[bool] = None
    # The character between cells. Default: the one that lines the rows up.
    delimiter: Omittable[str] = None


@dataclass(frozen=True)
class ColumnOptions:
    # The column or array to predict: its name, or its position from 0, with -1 for the last.
    # Default: the one called label, target, class or y.
    label: Omittable[str] = None
    # Default: text for --model transformer, regression if the labels have fractions, and else
    # classification.
    task: Omittable[Literal["classification", "regression", "text"]] = None
    # Columns to leave out.
    ignore: tuple[str, ...] = ()
    # Columns to encode one-hot, although they hold numbers or many different words.
    categorical: tuple[str, ...] = ()
    # Fill a missing feature from the training part, drop its row, or stop.
    missing: Literal["fill", "drop", "error"] = "fill"
    # Labels that differ only in letter case are different classes.
    keep_case: bool = False


@dataclass(frozen=True)
class TableOptions(LayoutOptions, ColumnOptions):
    """What to predict, and how to read a table."""


@dataclass(frozen=True)
class LinkOptions:
    """How the links behave."""

    # Mixing weights. Default: uniform, or Metropolis for dsgd on an undirected graph.
    weights: Omittable[Literal["uniform", "metropolis"]] = None
    # For a topology from a file: each of its links goes both ways.
    undirected: bool = False
    # Delay every link by this many rounds.
    delay: int = 0
    # Give each link its own delay, drawn once from a Poisson distribution with this mean.
    poisson_delay: float = 0.0
    # Drop each link in each round with this probability.
    drop: float = 0.0
    # Gossip only once in this many rounds.
    gossip_every: int = 1
    # The p of gnp and jointly-connected. Default: 2 ln(n) / n.
    edge_probability: Omittable[float] = None
    # The rounds over which jointly-connected spreads its edges. Default: 3.
    window: Omittable[int] = None
    # The probability that a node leaves or rejoins at each chance.
    churn: float = 0.0
    # The rounds between those chances. Default: 20.
    churn_every: Omittable[int] = None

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
        """The topology, and the names of the nodes if it is from a file, which needs no `nodes`."""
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


@dataclass(frozen=True)
class DataOptions:
    """What to train on."""

    # A table (CSV, TSV, Parquet, LIBSVM or npz), a text, a folder of images for each class, or the
    # folder with the files of --dataset, which are otherwise downloaded.
    data: Omittable[Path] = None
    # A second file or folder of the same kind, to test on. Default: hold out a part of --data.
    test_data: Omittable[Path] = None
    # A known data set, or your function that returns a torch Dataset, or two for training and
    # testing. Default: whatever --data holds, or else scikit-learn's digits.
    dataset: Annotated[
        Omittable[str], tyro.conf.arg(metavar=f"{{{_DATASETS},FILE.py:FUNCTION}}")
    ] = None
    # How to deal the examples out. label sorts them by class first.
    split: Literal["iid", "dirichlet", "label"] = "iid"
    # The concentration of the dirichlet split; smaller is more skewed. Default: 0.5.
    alpha: Omittable[float] = None
    # Resize images to this square. Default: their own size, or 64 for an image folder.
    image_size: Omittable[int] = None
    # Processes that load batches for each rank; useful for image folders.
    workers: int = 0

    def check(self) -> None:
        if names_function(self.dataset):
            if self.data or self.test_data or self.image_size:
                raise UsageError(
                    "--data, --test-data and --image-size do not apply to your own --dataset. "
                    "Let its function read the files, and return a Dataset for each part."
                )
        elif self.dataset not in (None, *get_args(DatasetName)):
            raise UsageError(
                f"Unknown data set {self.dataset!r}. Choose from {_DATASETS.replace(',', ', ')}, "
                "name a function as FILE.py:FUNCTION, or give a file or a folder as --data."
            )
        if self.alpha is not None:
            check_number("--alpha", self.alpha, zero_allowed=False)
            if self.split != "dirichlet":
                raise UsageError("--alpha applies to --split dirichlet only. Add that, or drop it.")
        check_count("--workers", self.workers, least=0)
        check_optional_counts(self, "image_size")


@dataclass(frozen=True)
class OptimizerOptions:
    """The inner optimizer, and how long it runs."""

    # The inner optimizer. For text, it is adamw unless you give this or --momentum.
    optimizer: Literal["sgd", "adam", "adamw", "rmsprop", "adagrad"] = "sgd"
    # Step along the mean gradient. Default: 0.05 for sgd (less under some algorithms), 0.01 for
    # adagrad, 0.32 / --width for the transformer, else 0.001.
    lr: Omittable[float] = None
    # For sgd (default: 0.9) and rmsprop (default: 0).
    momentum: Omittable[float] = None
    # The inner optimizer's weight decay.
    weight_decay: float = 0.0
    # How lr falls to 0. hold-linear keeps it constant for the first half.
    schedule: Literal["hold-linear", "linear", "cosine", "constant"] = "hold-linear"
    # Examples for each node in each step.
    batch_size: int = 64
    # Passes over the whole training set. Default: 5, but at least 500 steps.
    epochs: Omittable[int] = None
    # Steps to take, in place of --epochs.
    steps: Omittable[int] = None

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

    # Launch this many local ranks, or simulate them. Default: torchrun's count, else 1.
    nodes: Omittable[int] = None
    # Hold all nodes in one process (4, unless --nodes says otherwise).
    simulate: bool = False
    # Make one node of this many consecutive ranks: they all-reduce their gradients, and only the
    # first gossips. The topology then counts these nodes.
    per_host: int = 1
    # Go on when ranks die or stall, and let new ones join.
    open: bool = False
    # With --open: the seconds after which a silent rank is left out. Default: 10.
    peer_timeout: Omittable[float] = None
    # auto takes CUDA where each local rank can have its own GPU.
    device: Literal["auto", "cpu", "cuda"] = "auto"
    # Seconds to wait for another rank before giving up.
    timeout: float = 120.0
    # The folder for the model, the logs and the checkpoints; a run that was cut short there is
    # resumed. Default: a new one under runs/.
    out: Omittable[Path] = None
    # Fixes the initial model, the split, the batches and random topologies.
    seed: int = 0
    # Steps between points on the training curves.
    log_every: int = 10
    # Steps between evaluations on the test set. Default: ten in a run.
    eval_every: Omittable[int] = None
    # Steps between checkpoints. Default: a tenth of the run, and at most 1000.
    save_every: Omittable[int] = None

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
class ModelOptions:
    """What to train."""

    # logistic, linear (least squares), mlp, cnn, transformer (for text), or a torchvision
    # classifier such as resnet18. Or your function that returns a torch module, as FILE.py:FUNCTION
    # or module:function.
    model: str = "mlp"
    # The widths of the mlp's hidden layers.
    hidden: tuple[int, ...] = (512, 512)
    # The transformer's width, a multiple of 32. Default: 64.
    width: Omittable[int] = None
    # The transformer's blocks. Default: 2.
    layers: Omittable[int] = None
    # For text: the bytes in an example. Default: 64.
    context: Omittable[int] = None


@dataclass(frozen=True)
class NetworkOptions:
    """Which nodes talk to each other, and what they send."""

    # How the nodes combine their work.
    algorithm: AlgorithmName = "dtgo"
    # One of: one-peer-exp, exponential, ring, directed-ring, complete, star, grid, torus,
    # random-pairing, gnp, jointly-connected, dtgo-fig1. Or a file with a graph.
    topology: str = "one-peer-exp"
    # The algorithm and settings that measured best: fast for links of 1 Gbit/s or more, and slow
    # for the others.
    link: Omittable[Literal["fast", "slow"]] = None
    # Exchange during the next forward and backward pass. Default: where that changes nothing else,
    # which is in frost, ab, push-diging and gradient-tracking.
    overlap: Omittable[bool] = None
    # Let each rank step at its own pace, with the rounds in the background. --steps then counts the
    # ranks' mean.
    asynchronous: Omittable[bool] = None
    # With --asynchronous: the steps that a rank may take without a finished round. Default: 64.
    max_staleness: Omittable[int] = None
    # For frost: one factor on lr for each node.
    lr_scales: Omittable[tuple[float, ...]] = None
    # For dtgo and frost: the most rounds that learning π may take. Default: 20,000 a phase.
    warmup_rounds: Omittable[int] = None


@dataclass(frozen=True)
class TrainConfig(ModelOptions, NetworkOptions):
    method: MethodOptions = field(default_factory=MethodOptions)
    links: LinkOptions = field(default_factory=LinkOptions)
    data: DataOptions = field(default_factory=DataOptions)
    table: TableOptions = field(default_factory=TableOptions)
    files: FileOptions = field(default_factory=FileOptions)
    optimization: OptimizerOptions = field(default_factory=OptimizerOptions)
    run: RunOptions = field(default_factory=RunOptions)

    @property
    def is_text(self) -> bool:
        return self.model == "transformer" or self.table.task == "text"

    def check(self) -> None:
        from decentorch.training.algorithms import check_applicable

        self._check_model()
        method = self.spelled_out().method
        for options in (method, self.links, self.data, self.optimization, self.run):
            options.check()
        check_optional_counts(self, "warmup_rounds", "max_staleness")
        if self.max_staleness and not self.asynchronous:
            raise UsageError(
                "--max-staleness applies only with --asynchronous. Add that, or drop it."
            )
        if self.link and self.algorithm not in ("dtgo", self.spelled_out().algorithm):
            raise UsageError("--link chooses the algorithm. Drop it, or --algorithm.")
        if self.run.per_host > 1 and self.algorithm == "cdgd":
            raise UsageError("--per-host does not apply to cdgd, which deals the data by node.")
        check_applicable(self.spelled_out().algorithm, flags_of(self))

    def _check_model(self) -> None:
        for width in self.hidden:
            check_count("--hidden", width)
        check_optional_counts(self, "width", "layers", "context")
        if (self.width or self.layers) and self.model != "transformer":
            raise UsageError("--width and --layers apply to --model transformer only.")
        if self.context and not self.is_text:
            raise UsageError("--context applies only to text: --model transformer or --task text.")
        if self.is_text or names_function(self.data.dataset):
            untouched = TableOptions(task=self.table.task)
            if given := [k for k, v in flags_of(self.table).items() if v != flags_of(untouched)[k]]:
                what = "text" if self.is_text else "your own --dataset"
                raise UsageError(f"{given[0]} applies to a table, not to {what}.")
        if not self.is_text:
            return
        if self.model != "transformer" and not names_function(self.model):
            raise UsageError(f"Text needs --model transformer or your own, not {self.model}.")
        is_other = (
            self.data.dataset or self.data.image_size or self.table.task not in (None, "text")
        )
        if self.data.data is None or is_other:
            raise UsageError(
                "A language model needs a file of text as --data, such as book.txt, and takes no "
                "--dataset, --image-size or other --task."
            )

    def spelled_out(self) -> "TrainConfig":
        """With the flags that --link stands for, unless they have been given."""
        from decentorch.optim.presets import SLOW_LINK_SLICES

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

    def build_topology(self, nodes: int | None) -> "Topology":
        return self.topology_with_names(nodes)[0]

    def topology_with_names(self, nodes: int | None) -> tuple["Topology", list[str]]:
        topology, names = self.links.build(self.topology, nodes, self.run.seed, self.files)
        if not names and self.topology != "dtgo-fig1":
            topology.resized = self.build_topology
        return topology, names


def _unless(given: Any, default: Any) -> Any:
    return default if given is None else given
