"""The training loop. The same code runs on a rank and in the simulator."""

import sys
import time
import warnings
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from importlib import import_module
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from decentorch.comm import Communicator
from decentorch.comm.nodes import TwoLevel
from decentorch.comm.open import OpenNetwork
from decentorch.errors import DivergenceError, PeerError
from decentorch.optim.model.untrained import offered_model
from decentorch.optim.streaming.runtime import StreamRuntime
from decentorch.training.examples import pooling
from decentorch.training.loop.milestones import Milestones, StoppedError, StopRequests
from decentorch.training.loop.optimization import (
    build_optimizer,
    build_schedule,
    gradient_code,
    runs_at_own_pace,
)
from decentorch.training.models.own_model import layout_of
from decentorch.training.monitor import Monitor
from decentorch.training.options.config import TrainConfig
from decentorch.training.options.flags import flags_of
from decentorch.training.saving import outputs
from decentorch.training.saving.older_runs import edition_of_run
from decentorch.training.saving.resuming import Progress, Resumer
from decentorch.training.workload import Workload

# These may differ from host to host.
_PATH_FLAGS = "--data", "--test-data", "--out"
_HOST_FLAGS = *_PATH_FLAGS, "--workers", "--device", "--timeout", "--peer-timeout", "--nodes"
# And these too when a run is resumed.
_LAUNCH_FLAGS = *_HOST_FLAGS, "--simulate", "--open", "--log-every", "--eval-every", "--save-every"
_SMALLER_STEPS = (
    "Lower --lr or --momentum; sparse, unbalanced and delayed graphs need smaller steps."
)


@dataclass(frozen=True)
class Result:
    """What a run ends with. The scores are the mean model's, on the test set."""

    folder: Path
    dataset: str
    classes: list[str]
    train_examples: int
    test_examples: int
    topology: str
    nodes: int
    steps: int
    lr: float
    loss: float
    consensus_distance: float
    bytes_sent_per_node: float
    warmup_rounds: int
    seconds: float
    waiting_seconds: float
    accuracy: float | None = None
    r2: float | None = None
    sample: str | None = None


class TrainingLoop:
    """Sets a run up so that a fault on any rank stops all of them, then trains."""

    def __init__(self, config: TrainConfig, network: Communicator, device: torch.device) -> None:
        self._config, self._network, flags = config, network, flags_of(config)
        with network.agreement("reading the flags") as setup:
            setup |= {f"flag {k}": str(value) for k, value in flags.items() if k not in _HOST_FLAGS}
            topology, self._names = config.topology_with_names(config.count_nodes(network.size))
            code = None
            if config.algorithm == "cdgd":
                code = gradient_code(config.method, topology, config.run.seed)
            if config.run.out is not None:
                outputs.check_unused(config.run.out)
        edition = edition_of_run(config.run.out, network)
        with network.agreement("loading the data and the model") as setup:
            self._work = work = Workload(config, network, device, code, edition)
            fingerprint = {"data set": work.data.fingerprint()}
            setup |= pooling.description(work.data) if network.has_own_data else fingerprint
            setup["WORLD_SIZE"] = str(network.size)
            setup["inputs"] = work.preprocessing.inputs.fingerprint()
        if network.is_open:  # Import these now, or the peers would wait for them after the join.
            for slow in "torch.utils.tensorboard", "decentorch.training.drawing":
                import_module(slow)
        per_host = config.run.per_host
        invited = network if isinstance(network, OpenNetwork) and network.is_invited else None
        network.follows_examples = invited is not None and runs_at_own_pace(config)
        offered = offered_model.set(work.models.trained)
        try:
            self._optimizer = build_optimizer(
                config,
                list(work.models.trained.parameters()),
                topology,
                network if per_host == 1 else TwoLevel(per_host, timeout=config.run.timeout),
                code=code,
                full_closure=work.full_pass if config.algorithm == "di-cs-svrg" else None,
            )
        finally:
            offered_model.reset(offered)
        examples, batches = len(work.data.train), network.size
        if invited is not None and invited.follows_examples:
            counts = invited.count_examples(size=examples)
            batches = counts.run_batch
            examples = counts.pooled if invited.has_own_data else examples
        self._steps = config.optimization.total_steps(examples, batches)
        if isinstance(network, OpenNetwork):
            network.reports.note_last_step(self._steps)
        self._schedule = build_schedule(config.optimization, self._optimizer, self._steps)
        self._folder = outputs.open_folder(config.run.out, config.algorithm, network)
        lasting = {flag: str(value) for flag, value in flags.items() if flag not in _LAUNCH_FLAGS}
        if work.own:
            lasting["a model"] = layout_of(work.models.plain(0))
        identity = {"flags": lasting, "data": work.data.fingerprint(), "steps": self._steps}
        identity["edition"] = edition
        with ExitStack() as claim:
            if not network.follows_examples:
                claim.enter_context(outputs.claimed(self._folder, network))
            self._resumer = Resumer(
                self._folder, identity, network, work.models, self._optimizer, self._schedule
            )
            self._progress = self._resumer.resume()
            if network.follows_examples:  # The run has a name once this machine has joined it.
                self._progress = self._resumer.join(self._progress)
                claim.enter_context(outputs.claimed(self._folder, network))
            self._claim = claim.pop_all()
        if outputs.writes_results(network) and work.data.guesses:
            print(*work.data.guesses, sep="\n", file=sys.stderr, flush=True)

    def run(self) -> Result:
        first = self._optimizer.mean_round
        try:
            return self._run()
        except PeerError as error:
            if not self._network.is_open or not first < self._optimizer.mean_round < self._steps:
                raise
            if not self._network.is_first_in_node:
                raise
            saved = self._resumer.save_own(self._progress)
            raise PeerError(f"{error} This rank's model is saved in {saved}.") from error

    def _run(self) -> Result:
        optimizer, progress, first = self._optimizer, self._progress, self._optimizer.mean_round
        metric = self._work.objective.metric
        with (
            self._claim,
            outputs.full_disk_reported(self._folder),
            StopRequests(self._network) as stop,
            Monitor(
                optimizer, self._folder, show_first=("loss", metric), node_names=self._names
            ) as monitor,
            outputs.messages_above_the_bar(),
            ExitStack() as bars,
        ):
            milestones = Milestones(self._config, self._steps, optimizer, self._network, stop)
            bar, shown = bars.enter_context(self._progress_bar(first)), {}
            started = time.perf_counter() - progress.seconds
            batches = iter(self._work.batches(optimizer.round))
            while first < self._steps:
                lr = self._schedule.get_last_lr()[0]
                progress.note(self._train_step(*next(batches)))
                with milestones.after_step() as due:
                    if due.evaluating or due.logging:
                        train_loss, train_score = progress.take_means()
                        monitor.log(loss=train_loss, lr=lr, **{metric: train_score})
                        shown["loss"] = f"{train_loss.mean():.3f}"
                        if due.evaluating:
                            loss, score = self._evaluate(monitor)
                            figure = f"{score:.3f}" if metric == "r2" else f"{score:.1%}"
                            shown["test"] = f"{loss:.3f}" if self._config.is_text else figure
                        bar.set_postfix(shown, refresh=False)
                    bar.update(min(optimizer.mean_round, self._steps) - bar.n)
                    # Only the leading rank shows the bar, and on an open network it can change.
                    if bar.disable == outputs.writes_results(self._network):
                        bar.close()
                        bar = bars.enter_context(self._progress_bar(optimizer.mean_round))
                    progress.seconds = time.perf_counter() - started
                    if due.saving:
                        monitor.flush()
                        self._save(progress, due.signal)
                    if due.is_last:
                        return self._finish(loss, score)
            with optimizer.synchronized():  # This rank joined as the others were finishing.
                return self._finish(*self._evaluate(monitor))

    def _save(self, progress: Progress, signal: int) -> None:
        if self._network.is_open:
            self._resumer.save_mean(progress, alone=bool(signal))
            if signal:
                raise StoppedError(
                    f"Left the network after step {self._optimizer.mean_round}.", signal
                )
            return
        saved = self._resumer.save(progress)
        if signal:
            raise StoppedError(
                f"Stopped after step {self._optimizer.mean_round} of {self._steps}, and saved "
                f"{saved}. To resume, run the same command with --out {self._folder}",
                signal,
            )

    def _progress_bar(self, first: int) -> tqdm:
        # In a log file every redraw stays, so there they are rare.
        interval = 0.1 if sys.stderr.isatty() else 10
        quiet = not outputs.writes_results(self._network)
        return tqdm(
            total=self._steps, initial=first, unit="step", mininterval=interval, disable=quiet
        )

    def _train_step(self, stored: Tensor, labels: Tensor) -> Tensor:
        """Step, and return the loss and the score of each local node on its batch."""

        def closure() -> Tensor:
            scores = self._work.score(self._work.models, stored, labels)
            self._optimizer.zero_grad()
            self._work.feed.total_loss(scores[0]).backward()
            return scores.detach().view(2, len(self._network.nodes), -1).mean(2)

        means = self._optimizer.step(closure)
        self._schedule.step()
        return means

    def _evaluate(self, monitor: Monitor) -> tuple[float, float]:
        """Test each logged node's model and the mean model; return the latter's scores."""
        network, work = self._network, self._work
        everything, metric = torch.arange(len(work.data.test)), work.objective.metric
        tested = range(0 if network.has_own_data else len(monitor.nodes))
        if own := [work.test(index, everything) for index in tested]:
            own_loss, own_score = torch.stack(own, dim=1) / len(everything)
            monitor.log("test", loss=own_loss, **{metric: own_score})

        # On an open network ranks come and go, so each evaluates the whole test set.
        shares = everything.tensor_split(network.size)
        share = (
            everything if network.is_open else torch.cat([shares[node] for node in network.nodes])
        )
        totals = torch.zeros(len(network.nodes), 2, dtype=torch.float64)
        with self._optimizer.averaged(work.models.trained):
            totals[0] = work.test(0, share)
        if not network.is_open:
            network.all_reduce(totals, "sum")
        loss, score = (totals[0] / len(everything)).tolist()
        monitor.log_mean(loss=loss, **{metric: score})
        # Nodes skip the updates that overflow, so a model that has blown up may still be finite.
        if not loss < 1e10:
            raise DivergenceError(
                f"Training diverged: the mean model's loss is {loss:.3g} after "
                f"{self._optimizer.mean_round} steps. {_SMALLER_STEPS}"
            )
        return loss, score

    def _finish(self, loss: float, score: float) -> Result:
        network, optimizer, work = self._network, self._optimizer, self._work
        optimizer.drain()
        local, stats = len(network.nodes), optimizer.stats
        costs = torch.tensor([[stats.bytes_sent / local, stats.wait_seconds]], dtype=torch.float64)
        bytes_sent, waiting = network.mean(costs.repeat(local, 1)).tolist()
        is_streams = isinstance(optimizer._runtime, StreamRuntime)  # noqa: SLF001
        result = Result(
            folder=self._folder,
            dataset=work.data.name,
            classes=work.data.classes,
            train_examples=len(work.data.train),
            test_examples=len(work.data.test),
            topology="streams" if is_streams else optimizer.topology.name,
            nodes=len(optimizer.communicator.live),
            steps=self._steps,
            lr=optimizer.defaults["lr"],
            loss=loss,
            consensus_distance=optimizer.consensus_distance(),
            bytes_sent_per_node=bytes_sent * self._config.run.per_host,
            warmup_rounds=stats.warmup_rounds,
            seconds=self._progress.seconds,
            waiting_seconds=waiting,
            accuracy=score if work.objective.metric == "accuracy" else None,
            r2=score if work.objective.metric == "r2" else None,
        )
        with optimizer.averaged(work.models.trained):
            is_best = not outputs.has_result_of_more(self._folder, result.nodes)
            if outputs.writes_results(network) and is_best:
                result = replace(result, sample=work.sample())
                if work.own and work.own.file:
                    outputs.save_source(work.own.source, self._folder)
                about = work.usage() | {"flags": flags_of(self._config)}
                outputs.save_summary(asdict(result) | about, self._folder)
                outputs.save_model(work.models.plain(0), self._folder)
        if network.leads and self._steps >= 100 and loss > 0.8 * self._progress.first_loss:
            warnings.warn(
                f"The test loss, {loss:.3g}, is hardly better than the first step's "
                f"{self._progress.first_loss:.3g}. If the training loss is no better, the run was "
                f"unstable. {_SMALLER_STEPS}",
                stacklevel=2,
            )
        return result
