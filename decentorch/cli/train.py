"""`decentorch train`: under torchrun, on ranks of its own, or in the simulator."""

import math
import os
import shlex
import sys
import warnings
from dataclasses import replace
from functools import partial

import torch
from tqdm import tqdm

from decentorch.cli.launch import launch
from decentorch.comm import Communicator, ProcessGroup, Simulator, startup
from decentorch.comm.open import OpenNetwork
from decentorch.comm.open.store import serve
from decentorch.errors import UsageError
from decentorch.sockets.invitation import VARIABLE, invitation_from_environment
from decentorch.topology.names import is_file_name
from decentorch.training.loop.milestones import StoppedError
from decentorch.training.options.config import TrainConfig
from decentorch.training.saving import outputs
from decentorch.training.saving.outputs import MODEL_FILE
from decentorch.training.trainer import Result, TrainingLoop

_SIMULATED_NODES = 4


def run(config: TrainConfig) -> int:
    is_invited = invitation_from_environment() is not None
    if is_invited and not config.run.simulate:
        if config.run.nodes is not None or config.run.per_host > 1:
            raise UsageError(
                f"With {VARIABLE} set, this machine is one node of that run. Drop --nodes and "
                "--per-host; for several ranks, use torchrun --standalone. Or unset "
                f"{VARIABLE} to train on this machine alone."
            )
        config = replace(config, run=replace(config.run, open=True))
    config.check()
    config = config.spelled_out()
    if is_invited and config.run.open:
        return _train_open(config, _local_device(config))
    flags, launched = config.run, startup.launched_ranks()
    if flags.simulate:
        if is_invited:
            warnings.warn(f"--simulate does not join the run in {VARIABLE}.", stacklevel=1)
        if launched not in (None, 1):
            raise UsageError("--simulate runs all nodes in one process. Start it without torchrun.")
        from_file = flags.nodes is None and is_file_name(config.topology)
        nodes = config.build_topology(None).size if from_file else flags.nodes or _SIMULATED_NODES
        return _train(config, Simulator(nodes), _device(config, 0, 1))
    if launched is None and flags.nodes not in (None, 1):
        assert flags.nodes is not None
        # Validate the topology now, so that a mistake is reported before the ranks start.
        config.build_topology(config.count_nodes(flags.nodes))
        if flags.open:
            return _launch_open(config, flags.nodes)
        return launch(partial(_local_rank, config, flags.nodes), flags.nodes)
    if launched is not None and flags.nodes not in (None, launched):
        raise UsageError(f"--nodes is {flags.nodes} but torchrun started {launched}. Drop --nodes.")
    device = _local_device(config)
    if flags.open:
        return _train_open(config, device)
    return _train(config, ProcessGroup(timeout=flags.timeout, device=device), device)


def _launch_open(config: TrainConfig, nodes: int) -> int:
    """Launch the local ranks of an open network.

    The launcher hosts the store, so new ranks can join even after any of these have died.
    """
    out, store = config.run.out or outputs.new_folder(config.algorithm), serve("127.0.0.1", 0)
    variables = {
        "WORLD_SIZE": str(nodes),
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(store.port),
    }
    listed = " ".join(f"{name}={value}" for name, value in variables.items())
    print(
        f"To add a rank, run the same command without --nodes, with --out {shlex.quote(str(out))} "
        f"and RANK={nodes} {listed}",
        file=sys.stderr,
        flush=True,
    )
    config = replace(config, run=replace(config.run, out=out))
    return launch(partial(_open_rank, config, variables), nodes, together=False)


def _open_rank(config: TrainConfig, variables: dict[str, str], rank: int, _: str) -> int:
    os.environ.update(variables, RANK=str(rank))
    return _train_open(config, _device(config, rank, int(variables["WORLD_SIZE"])))


def _train_open(config: TrainConfig, device: torch.device) -> int:
    network = OpenNetwork(peer_timeout=config.run.peer_timeout or 10, timeout=config.run.timeout)
    return _train(config, network, device)


def _local_rank(config: TrainConfig, nodes: int, rank: int, url: str) -> int:
    device, timeout = _device(config, rank, nodes), config.run.timeout
    startup.start_group(device, timeout, url, rank, nodes)
    return _train(config, ProcessGroup(timeout=timeout, device=device), device)


def _local_device(config: TrainConfig) -> torch.device:
    local = int(os.environ.get("LOCAL_RANK", 0)), int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return _device(config, *local)


def _device(config: TrainConfig, local_rank: int, local_ranks: int) -> torch.device:
    if config.run.device == "cpu":
        return torch.device("cpu")
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if gpus >= max(local_ranks, local_rank + 1):
        torch.cuda.set_device(local_rank)  # Or pinned memory would open a context on GPU 0.
        return torch.device("cuda", local_rank)
    if config.run.device == "cuda":
        raise UsageError(
            f"--device cuda needs a GPU for each of this host's {local_ranks} rank(s), and there "
            f"are {gpus}. Use --device cpu, or fewer ranks."
        )
    return torch.device("cpu")


def _train(config: TrainConfig, network: Communicator, device: torch.device) -> int:
    try:
        result = TrainingLoop(config, network, device).run()
    except StoppedError as stop:
        _note_failure(network)
        if network.leads or config.run.open:
            print(stop, file=sys.stderr, flush=True)
        return stop.exit_code
    except BaseException as error:
        # Record the failure here. The caller turns the error into an exit code, which would look
        # like a clean shutdown.
        _note_failure(network)
        startup.abort_after(error)
        raise
    if outputs.writes_results(network):
        print(_summary(config, result))
    return 0


def _note_failure(network: Communicator) -> None:
    if isinstance(network, OpenNetwork) and network.client:
        network.client.has_failed = True


def _summary(config: TrainConfig, result: Result) -> str:
    nodes = f"{result.nodes} {'simulated nodes' if config.run.simulate else 'ranks'}"
    if config.run.per_host > 1:
        nodes = f"{result.nodes} node(s) of {config.run.per_host} ranks over {result.topology}"
    elif result.nodes == 1:
        nodes = "1 node (try --nodes 4)"
    elif config.algorithm != "all-reduce":
        nodes += f" over {result.topology}"
    time = f"{result.seconds:.1f} s"
    if result.waiting_seconds:
        time += f", of which {result.waiting_seconds:.1f} s waiting for other ranks"
    task, scores = "regression", {"test R2": f"{result.r2 or 0:.4f}"}
    if result.classes:
        task, scores = f"{len(result.classes)} classes", {"test accuracy": f"{result.accuracy:.2%}"}
    scores = {name: f"{each} (mean model; loss {result.loss:.4f})" for name, each in scores.items()}
    if config.is_text:
        bits = f"{result.loss / math.log(2):.3f} bits"
        task, scores = "text", {"test loss": f"{result.loss:.4f} a byte, or {bits} (mean model)"}
    rows = {
        "run": f"{config.algorithm} on {nodes}",
        "data": f"{result.dataset}: {task}, "
        f"{result.train_examples:,} training and {result.test_examples:,} test examples",
        "training": f"{config.model}, {result.steps} steps of {config.optimization.optimizer} "
        f"at lr {result.lr:g}",
        **scores,
        "consensus distance": f"{result.consensus_distance:.3g}",
        "sent by each node": tqdm.format_sizeof(result.bytes_sent_per_node, "B"),
        "warm-up": f"{result.warmup_rounds} rounds" if result.warmup_rounds else "not needed",
        "time": time,
        "model": result.folder / MODEL_FILE,
        "curves": f"tensorboard --logdir {shlex.quote(str(result.folder))}",
        "predictions": f"decentorch predict {shlex.quote(str(result.folder))} FILE",
    }
    if result.sample is not None:
        rows["sample"] = result.sample.replace("\n", "\n" + " " * 20)
    return "\n".join(f"{name:<20}{value}" for name, value in rows.items())
