"""TensorBoard curves for a decentralized run."""

import os
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from decentorch._checks import check_count
from decentorch.comm.open import OpenNetwork
from decentorch.errors import UsageError
from decentorch.optim import AllReduce, DecentralizedOptimizer
from decentorch.topology.families import complete


class Monitor:
    """Writes one TensorBoard run for each node and one, `mean`, for the mean model.

    The runs share their tags, so each chart compares the nodes. The x axis is `opt.mean_round`.
    Rank 0 also logs a picture of the graph. With an invitation, `decentorch serve` gets the curves
    of all nodes too.

    Args:
        optimizer: The wrapped optimizer.
        log_dir: The folder for the runs. On several hosts, use one that they share.
        max_nodes: In the simulator, how many of the nodes get a run of their own.
        show_first: Names of values, such as "loss", that are also logged as
            `learning/section_name`. TensorBoard sorts the tags, so it opens on these.
        node_names: A name for each node in the picture, which is then laid out by its links.

    Attributes:
        nodes: The local nodes that have a run.
    """

    def __init__(
        self,
        optimizer: DecentralizedOptimizer,
        log_dir: str | os.PathLike[str],
        *,
        max_nodes: int = 16,
        show_first: Sequence[str] = (),
        node_names: Sequence[str] = (),
    ) -> None:
        # These take a second to import, which a program without a monitor should not pay.
        from torch.utils.tensorboard import SummaryWriter

        from decentorch.training.drawing import draw

        if not isinstance(optimizer, DecentralizedOptimizer):
            raise UsageError("Monitor needs the wrapped optimizer, such as dt.DTGO(opt).")
        check_count("max_nodes", max_nodes)
        self._optimizer, self._shown_first = optimizer, show_first
        network = optimizer.communicator
        if node_names and len(node_names) != (nodes := optimizer.topology.size):
            raise UsageError(f"There are {len(node_names)} node_names for {nodes} nodes.")
        self.nodes = network.nodes[: max_nodes * network.is_first_in_node]
        digits = len(str(network.size - 1))
        # After a resume, TensorBoard must drop what the run had logged beyond its checkpoint.
        purged = optimizer.mean_round + 1 if optimizer.mean_round else None
        open_run = partial(SummaryWriter, flush_secs=5, purge_step=purged)
        self._writers = [open_run(Path(log_dir, f"rank{node:0{digits}}")) for node in self.nodes]
        self._open_mean = partial(open_run, Path(log_dir, "mean"))
        self._mean: SummaryWriter | None = None
        if network.leads:
            self._mean = self._open_mean()
            central = isinstance(optimizer, AllReduce)
            figure = (
                draw(complete(network.size)) if central else draw(optimizer.topology, node_names)
            )
            self._mean.add_figure("topology", figure, optimizer.mean_round, close=False)
        self._restart_clock()

    def log(self, section: str = "train", /, **values: float | Tensor) -> None:
        """Log this node's `values` as `section/name`, with its traffic and its time per step.

        It does not communicate. In the simulator a value is one number, or one for each node.
        """
        for name, value in values.items():
            numbers = torch.as_tensor(value, dtype=torch.float64).detach().flatten().tolist()
            local = len(self._optimizer.communicator.nodes)
            if len(numbers) not in (1, local, len(self.nodes)):
                raise UsageError(
                    f"{name} has {len(numbers)} values, but this process holds {local} node(s). "
                    "Log one number, or one for each node."
                )
            for tag in self._tags(section, name):
                self._write(tag, *numbers)
        if (network := self._optimizer.communicator).is_open:
            self._write("network/live_peers", len(network.live))
        self._log_costs()

    def log_mean(self, section: str = "test", /, **values: float | Tensor) -> None:
        """Log the mean model's `values` as rank 0 has them, and the consensus distance.

        Every rank must call it, after leaving `opt.averaged`. The time since the last `log`
        is taken for evaluation, and counts neither as computing nor as waiting.
        """
        if self._optimizer.is_averaged:
            raise UsageError(
                "Call log_mean after leaving opt.averaged(...): inside, every node holds the "
                "mean model and the consensus distance is 0."
            )
        for name, value in values.items():
            if isinstance(value, Tensor) and value.numel() != 1:
                raise UsageError(f"{name} has {value.numel()} values, but there is one mean model.")
        scalars = {tag: float(values[name]) for name in values for tag in self._tags(section, name)}
        scalars["network/consensus_distance"] = self._optimizer.consensus_distance()
        if self._optimizer.communicator.has_own_data:  # Each node has its own test set.
            for tag, scalar in scalars.items():
                self._write(tag, scalar)
        elif self._optimizer.communicator.leads:  # On an open network, the leader can change.
            self._mean = self._mean or self._open_mean(purge_step=None)
            for tag, scalar in scalars.items():
                self._mean.add_scalar(tag, scalar, self._optimizer.mean_round)
                self._send(tag, scalar, is_mean=True)
        self._restart_clock()

    def flush(self) -> None:
        """Write out what is pending."""
        for writer in (*self._writers, self._mean):
            if writer is not None:
                writer.flush()

    def close(self) -> None:
        """Write out what is pending, and end the runs."""
        for writer in (*self._writers, self._mean):
            if writer is not None:
                writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _tags(self, section: str, name: str) -> list[str]:
        return [f"{section}/{name}", *[f"learning/{section}_{name}"] * (name in self._shown_first)]

    def _log_costs(self) -> None:
        steps = self._optimizer._own_steps - self._own_steps  # noqa: SLF001
        if steps:
            stats = self._optimizer.stats
            waiting = stats.wait_seconds - self._stats.wait_seconds
            computing = time.perf_counter() - self._time - waiting
            self._write("time/computing_ms_per_step", 1000 * computing / steps)
            self._write("time/waiting_ms_per_step", 1000 * waiting / steps)
            if exchanges := stats.exchanges - self._stats.exchanges:
                self._write("time/steps_per_second", steps / (computing + waiting))
                self._write("network/staleness", steps / exchanges)
            for tag, value in self._optimizer._scalars().items():  # noqa: SLF001
                self._write(tag, value)
            # The simulator keeps one total, so its nodes show their mean.
            self._write(
                "network/bytes_sent", stats.bytes_sent / len(self._optimizer.communicator.nodes)
            )
        self._restart_clock()

    def _write(self, tag: str, *numbers: float) -> None:
        for index, writer in enumerate(self._writers):
            writer.add_scalar(tag, numbers[index % len(numbers)], self._optimizer.mean_round)
        self._send(tag, numbers[0])

    def _send(self, tag: str, number: float, *, is_mean: bool = False) -> None:
        if isinstance(network := self._optimizer.communicator, OpenNetwork):
            network.reports.log(tag, number, self._optimizer.mean_round, is_mean=is_mean)

    def _restart_clock(self) -> None:
        self._time = time.perf_counter()
        self._own_steps = self._optimizer._own_steps  # noqa: SLF001
        self._stats = replace(self._optimizer.stats)
