"""The trainer's settings. Each field is a flag."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from decentorch._checks import check_count, check_number
from decentorch.errors import UsageError
from decentorch.training.options.algorithms import ALGORITHMS, AlgorithmName, check_applicable
from decentorch.training.options.data import DataOptions, FileOptions, TableOptions, names_function
from decentorch.training.options.flags import Omittable, check_optional_counts, flag, flags_of
from decentorch.training.options.links import TOPOLOGY_HELP, LinkOptions
from decentorch.training.options.methods import MethodOptions

if TYPE_CHECKING:
    from decentorch.topology import Topology


@dataclass(frozen=True)
class OptimizerOptions:
    """The inner optimizer, and how long it runs."""

    optimizer: Literal["sgd", "adam", "adamw", "rmsprop", "adagrad"] = flag(
        "sgd", "The inner optimizer. For text, it is adamw unless you give this or --momentum."
    )
    lr: Omittable[float] = flag(
        None,
        "Step along the mean gradient. Default: 0.05 for sgd (less under some algorithms), 0.01 "
        "for adagrad, 0.32 / --width for the transformer, else 0.001.",
    )
    momentum: Omittable[float] = flag(None, "For sgd (default: 0.9) and rmsprop (default: 0).")
    weight_decay: float = flag(0.0, "The inner optimizer's weight decay.")
    schedule: Literal["hold-linear", "linear", "cosine", "constant"] = flag(
        "hold-linear", "How lr falls to 0. hold-linear keeps it constant for the first half."
    )
    batch_size: int = flag(64, "Examples for each node in each step.")
    epochs: Omittable[int] = flag(
        None, "Passes over the whole training set. Default: 5, but at least 500 steps."
    )
    steps: Omittable[int] = flag(None, "Steps to take, in place of --epochs.")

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

    nodes: Omittable[int] = flag(
        None, "Launch this many local ranks, or simulate them. Default: torchrun's count, else 1."
    )
    simulate: bool = flag(
        False, "Hold all nodes in one process (4, unless --nodes says otherwise)."
    )
    per_host: int = flag(
        1,
        "Make one node of this many consecutive ranks: they all-reduce their gradients, and only "
        "the first gossips. The topology then counts these nodes.",
    )
    open: bool = flag(False, "Go on when ranks die or stall, and let new ones join.")
    peer_timeout: Omittable[float] = flag(
        None, "With --open: the seconds after which a silent rank is left out. Default: 10."
    )
    device: Literal["auto", "cpu", "cuda"] = flag(
        "auto", "auto takes CUDA where each local rank can have its own GPU."
    )
    timeout: float = flag(120.0, "Seconds to wait for another rank before giving up.")
    out: Omittable[Path] = flag(
        None,
        "The folder for the model, the logs and the checkpoints; a run that was cut short there "
        "is resumed. Default: a new one under runs/.",
    )
    seed: int = flag(0, "Fixes the initial model, the split, the batches and random topologies.")
    log_every: int = flag(10, "Steps between points on the training curves.")
    eval_every: Omittable[int] = flag(
        None, "Steps between evaluations on the test set. Default: ten in a run."
    )
    save_every: Omittable[int] = flag(
        None, "Steps between checkpoints. Default: a tenth of the run, and at most 1000."
    )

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

    model: str = flag(
        "mlp",
        "logistic, linear (least squares), mlp, cnn, transformer (for text), or a torchvision "
        "classifier such as resnet18. Or your function that returns a torch module, as "
        "FILE.py:FUNCTION or module:function.",
    )
    hidden: tuple[int, ...] = flag((512, 512), "The widths of the mlp's hidden layers.")
    width: Omittable[int] = flag(None, "The transformer's width, a multiple of 32. Default: 64.")
    layers: Omittable[int] = flag(None, "The transformer's blocks. Default: 2.")
    context: Omittable[int] = flag(None, "For text: the bytes in an example. Default: 64.")


@dataclass(frozen=True)
class NetworkOptions:
    """Which nodes talk to each other, and what they send."""

    algorithm: AlgorithmName = flag("dtgo", "How the nodes combine their work.")
    topology: str = flag("one-peer-exp", TOPOLOGY_HELP)
    link: Omittable[Literal["fast", "slow"]] = flag(
        None,
        "The algorithm and settings that measured best: fast for links of 1 Gbit/s or more, and "
        "slow for the others.",
    )
    overlap: Omittable[bool] = flag(
        None,
        "Exchange during the next forward and backward pass. Default: where that changes nothing "
        "else, which is in frost, ab, push-diging and gradient-tracking.",
    )
    asynchronous: Omittable[bool] = flag(
        None,
        "Let each rank step at its own pace, with the rounds in the background. --steps then "
        "counts the ranks' mean.",
    )
    max_staleness: Omittable[int] = flag(
        None,
        "With --asynchronous: the steps that a rank may take without a finished round. Default: "
        "64.",
    )
    lr_scales: Omittable[tuple[float, ...]] = flag(
        None, "For frost: one factor on lr for each node."
    )
    warmup_rounds: Omittable[int] = flag(
        None,
        "For dtgo and frost: the most rounds that learning π may take. Default: 20,000 a phase.",
    )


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
        """Return the config with `--link` expanded into its flags. Explicit flags take priority."""
        from decentorch.optim.wrappers.presets import PRESETS

        if self.link is None:
            return self
        wrapper, preset = PRESETS[self.link]
        flags = {"wire": str(preset["wire"]).removeprefix("torch.")}
        if slices := preset.get("compressor"):
            flags |= {"rotating": slices.fraction, "rotate_every": slices.every}
        unset: dict[str, Any] = {k: v for k, v in flags.items() if vars(self.method)[k] is None}
        return replace(
            self,
            algorithm=next(name for name, each in ALGORITHMS.items() if each.build is wrapper),
            overlap=preset["overlap"] if self.overlap is None else self.overlap,
            method=replace(self.method, **unset),
        )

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
