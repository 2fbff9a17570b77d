"""The subcommands and their flags. `--help` needs only this, so it imports nothing heavy."""

from dataclasses import MISSING, dataclass, field
from pathlib import Path
from typing import Annotated

import tyro

from decentorch.training.options.config import (
    ModelOptions,
    NetworkOptions,
    OptimizerOptions,
    RunOptions,
    TrainConfig,
)
from decentorch.training.options.data import DataOptions, FileOptions, LayoutOptions, TableOptions
from decentorch.training.options.flags import Omittable, flag
from decentorch.training.options.links import TOPOLOGY_HELP, LinkOptions
from decentorch.training.options.methods import MethodOptions

EXAMPLES = {
    "run": {
        "train.py --its --own --flags": "on each machine, with the invitation in DECENTORCH_INVITE",
        "--nproc-per-node 4 --node-rank 0 -m package.train": "four ranks, among them rank 0",
    },
    "train": {
        "--nodes 4": "the digits, on 4 local ranks",
        "--data houses.csv --label price": "a table",
        "--data train.csv --test-data test.csv": "with a test file",
        "--data photos --model resnet18": "a folder for each class",
        "--data book.txt --model transformer": "text",
        "--model net.py:build --dataset net.py:load": "your own code",
    },
    "predict": {
        "runs/first new.csv > answers.csv": "rows, matched by column name",
        "runs/first photos --probabilities": "an image, or a folder of them",
        "runs/book prompt.txt": "go on with a text",
    },
    "topology": {
        "ring --nodes 6": "a built-in graph",
        "links.csv --out links.svg": "a graph from a file",
    },
    "serve": {
        "--nodes 3 --address example.org:29500": "prints the invitation",
        "--nodes 3 --address 192.0.2.1:40123 --listen 8080": "a port that is forwarded",
    },
    "invite": {"alice --address example.org:29500": "prints an invitation for alice alone"},
    "remove": {"alice --address example.org:29500": "the others train on"},
    "check": {"": "with the invitation in DECENTORCH_INVITE"},
    "status": {"": "with the invitation in DECENTORCH_INVITE"},
    "pull": {"model.pt": "with the invitation in DECENTORCH_INVITE"},
    "store": {"--port 29500": "for ranks with MASTER_PORT=29500"},
}


# The help lists these groups in their order here: the data first, and the tuning last.
@dataclass(frozen=True)
class TrainCommand:
    """Train a model over a network of nodes, and save their mean model."""

    data: DataOptions = field(default_factory=DataOptions)
    model: ModelOptions = field(default_factory=ModelOptions)
    table: TableOptions = field(default_factory=TableOptions)
    files: FileOptions = field(default_factory=FileOptions)
    run: RunOptions = field(default_factory=RunOptions)
    optimization: OptimizerOptions = field(default_factory=OptimizerOptions)
    network: NetworkOptions = field(default_factory=NetworkOptions)
    links: LinkOptions = field(default_factory=LinkOptions)
    method: MethodOptions = field(default_factory=MethodOptions)

    def config(self) -> TrainConfig:
        groups = dict(vars(self))
        return TrainConfig(**vars(groups.pop("model")), **vars(groups.pop("network")), **groups)


@dataclass(frozen=True)
class PredictCommand:
    """Apply a finished run's model to new rows or images, and print CSV; or go on with a text."""

    run: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="RUN")] = flag(
        MISSING, "The run's folder. If it had your own --model, that code is run again."
    )
    file: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="FILE")] = flag(
        MISSING, "A table, an image, a folder of images, an .npy array, or the start of a text."
    )
    probabilities: bool = flag(False, "Add a column for each class.")
    model: Omittable[str] = flag(
        None, "Your model's FILE.py:FUNCTION or module:function, if that code has moved."
    )
    length: Omittable[int] = flag(None, "For text: the bytes to add. Default: 240.")
    seed: int = flag(0, "For text: fixes the random choices.")
    table: LayoutOptions = field(default_factory=LayoutOptions)
    files: FileOptions = field(default_factory=FileOptions)


@dataclass(frozen=True)
class TopologyCommand:
    """Print a topology's connectivity, stationary weights and spectral gap, and draw it."""

    name: tyro.conf.Positional[str] = flag(MISSING, TOPOLOGY_HELP)
    nodes: Omittable[int] = flag(
        None, "The number of nodes. Default: 8, unless the graph has a size of its own."
    )
    seed: int = flag(0, "Fixes a random topology.")
    out: Omittable[Path] = flag(
        None, "Where to save the picture: .png, .svg or .pdf. Default: topology-NAME.png."
    )
    links: LinkOptions = field(default_factory=LinkOptions)
    files: FileOptions = field(default_factory=FileOptions)


@dataclass(frozen=True)
class RunCommand:
    """Run an unchanged DDP script on several machines. Use it on each, in place of torchrun."""

    script: Annotated[tyro.conf.Positional[str], tyro.conf.arg(metavar="SCRIPT [ARGUMENT...]")] = (
        flag(MISSING, "The script. All that follows is passed on to it.")
    )
    nproc_per_node: int = flag(1, "The ranks on this machine, usually one for each GPU.")
    module: Annotated[tyro.conf.FlagCreatePairsOff[bool], tyro.conf.arg(aliases=["-m"])] = flag(
        False, "SCRIPT is the name of a module, as for python -m."
    )
    node_rank: Omittable[int] = flag(
        None, "This machine's place among them; 0 gives it rank 0. Default: by the host names."
    )
    max_restarts: int = flag(0, "How often to start again after a rank of any machine has failed.")
    arguments: tyro.conf.Suppress[tuple[str, ...]] = ()


@dataclass(frozen=True)
class ServeCommand:
    """Let machines anywhere train together, through one open port. Prints their invitation."""

    nodes: int = flag(MISSING, "The run starts when this many have come. More can join later.")
    address: Annotated[str, tyro.conf.arg(metavar="HOST:PORT")] = flag(
        MISSING, "What the machines dial to reach this one. Put an IPv6 address in brackets."
    )
    listen: Omittable[int] = flag(
        None, "The port on this machine, if that of --address is forwarded to another number."
    )
    out: Omittable[Path] = flag(
        None, "The folder for the whole run's curves. Default: a new one under runs/."
    )
    own_data: bool = flag(False, "The machines hold different data, and each counts by its size.")


@dataclass(frozen=True)
class _MemberCommand:
    name: Annotated[tyro.conf.Positional[str], tyro.conf.arg(metavar="NAME")] = flag(
        MISSING, "The machine's name in the tables and the curves."
    )
    address: Annotated[str, tyro.conf.arg(metavar="HOST:PORT")] = flag(
        MISSING, "The --address of `decentorch serve`."
    )


@dataclass(frozen=True)
class InviteCommand(_MemberCommand):
    """Print a personal invitation. Run it on the machine of `decentorch serve`."""


@dataclass(frozen=True)
class RemoveCommand(_MemberCommand):
    """End a personal invitation at once. Run it on the machine of `decentorch serve`."""


@dataclass(frozen=True)
class StatusCommand:
    """Show the run in DECENTORCH_INVITE and its machines."""

    json: bool = flag(False, "Print JSON instead of a table.")


@dataclass(frozen=True)
class PullCommand:
    """Fetch the shared model of the run in DECENTORCH_INVITE, while its machines train on."""

    file: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="FILE")] = flag(
        MISSING, "Where to save the state dict, which torch.load opens."
    )


@dataclass(frozen=True)
class CheckCommand:
    """Tell whether this machine reaches the run in DECENTORCH_INVITE, and how fast."""


@dataclass(frozen=True)
class StoreCommand:
    """Run the store at which the processes of an open network meet, until it is stopped."""

    host: str = flag(
        "127.0.0.1",
        "The address to listen at. Anyone can write to the store, so use a trusted network.",
    )
    port: int = flag(29500, "The processes' MASTER_PORT.")
