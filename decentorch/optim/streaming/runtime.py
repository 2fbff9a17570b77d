"""A wrapper's runtime for streams: each machine steps at its own pace, and waits for nobody."""

import logging
import sys
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import asdict
from functools import cache, partial
from multiprocessing.util import Finalize
from typing import Any, TypeVar

import torch
from torch.optim import Optimizer

from decentorch import _exits, _torch
from decentorch.algorithms.base import Algorithm
from decentorch.algorithms.sparse_relay import SparseRelay
from decentorch.algorithms.sparse_relay.drift import Schedule
from decentorch.algorithms.sparse_relay.updates import schedule_within
from decentorch.comm import Communicator
from decentorch.comm.base import mean_bytes
from decentorch.comm.open import OpenNetwork
from decentorch.errors import DecentorchError, UsageError
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Options
from decentorch.optim.model.comparing import differing
from decentorch.optim.saving import equal_state
from decentorch.optim.step.replica import TorchReplica
from decentorch.optim.streaming.batches import FirstBatches
from decentorch.optim.streaming.buffers import BufferSender
from decentorch.optim.streaming.machine_model import MachineModel
from decentorch.runtime.base import Replica, Runtime
from decentorch.streams.collectives import Collectives
from decentorch.streams.engine import Engine, Rules
from decentorch.streams.joining import Waiting
from decentorch.streams.link import AmongRanks, Link
from decentorch.streams.member import Member
from decentorch.streams.own_data import OwnData
from decentorch.topology import Topology

_Result = TypeVar("_Result")
# `max_staleness` for dt.auto. More would ride out longer outages, but disconnected nodes all learn
# the same thing, which is then added several times.
MOST_STEPS_ALONE = 16
# A write counts as loading new weights if it moves the parameters this many times their drift.
_LOAD_RATIO = 8


def runs_as_streams(algorithm: Algorithm, options: Options, network: Communicator) -> bool:
    is_real = not (network.stacked or network.is_alone)
    return options.asynchronous and algorithm.shares_a_model and is_real


def is_load(replica: TorchReplica, model: MachineModel, engine: Engine) -> bool:
    """Return whether the user's write to the parameters loaded new weights, unlike clipping."""
    written, drift = replica.layout.flat.distances_from_noted(model.packets.shared.values)
    return written > _LOAD_RATIO * max(drift, engine.node.status.size)


class StreamRuntime(Runtime):
    """The runtime of a wrapper that runs as streams.

    All ranks of a machine must make each call. The first rank runs the `Engine`, and broadcasts its
    decisions to the others.

    Attributes:
        on_step: Called with the engine after each step, on the first rank.
        is_in_own_loop: Whether the user's own loop, not a framework, splits the data and ends the
            training.
    """

    is_in_own_loop = False
    first_batches: FirstBatches | None = None
    is_asynchronous = checks_common_model = True
    _replica: TorchReplica
    _engine: Engine | None = None

    def __init__(
        self,
        inner: Optimizer,
        algorithm: Algorithm,
        options: Options,
        network: Communicator,
        topology: Topology,
        name: str,
    ) -> None:
        super().__init__(algorithm, options, network, topology, name)
        network.in_background()  # Raises an error if the ranks must step together.
        self._inner, self._open = inner, network if isinstance(network, OpenNetwork) else None
        self._machine = self._open.machine if self._open else None
        self.on_step: Callable[[Engine], None] = lambda _: None
        self._mean_round, self._is_awaited, self._counted = 0, False, (0, 0)
        self._is_synchronized = self._is_gradient_stale = self._is_closed = False
        # Whether the parameters have missed packets, because the user had replaced them.
        self._is_behind = False
        # The step of a state that has been loaded in mid-run, until the peers have been told.
        self._loaded: int | None = None
        self._was_written: bool | None = None
        self._at_exit: Finalize | None = None
        self._has_taken_model = False

    @property
    def topology_description(self) -> str:
        return "streams"

    @property
    def mean_round(self) -> int:
        return self._mean_round

    @property
    def is_awaited(self) -> bool:
        if self._engine is not None and self._machine is None:
            return self._engine.is_awaited()
        return self._is_awaited

    @property
    def came_late(self) -> bool:
        """Whether this machine joined a run that was already training. All its ranks must ask."""
        assert self._open is not None
        engine = self._engine
        return self._open.on_first_rank("joining", lambda: bool(engine and engine.member.came_late))

    def note_model_taken(self) -> None:
        self._has_taken_model = True
        if self.first_batches is not None:  # The model may be about to be saved or copied.
            self.first_batches.close()
        if self._engine is not None and self.is_on_its_own():
            status = self._engine.node.status
            # Right after a meeting, all nodes have the same model.
            status.has_taken_model = status.meeting != "done"
            self._engine.watch.name_early_leavers()

    def start(self, replica: Replica) -> None:
        assert isinstance(replica, TorchReplica)
        self._replica, follows = replica, self.communicator.follows_examples
        places = self._machine, self.communicator.shards
        self._model = MachineModel(replica, self._inner, *places, self.options.offload, not follows)
        if not follows:
            self.enter()
            self._is_gradient_stale = False

    def enter(self) -> None:
        if self.has_entered:
            return
        loaded, share = self.round, None
        if self._open is None:
            self._begin_among_ranks()
        else:
            if self._open.follows_examples:
                share = self._open.count_examples().share
            self._copy_from_the_first_rank()
            self._is_gradient_stale = self._decide("joining the run", partial(self._join, share))
        self.has_entered, self.round = True, self._mean_round if self._open else loaded
        if self.round < loaded:
            logging.getLogger("decentorch").warning(
                "This machine had loaded step %d, but has joined a run that is at step %d. To go "
                "on from its checkpoint, stop all machines and start this one among the first.",
                loaded,
                self.round,
            )

    def prepare(self) -> None:
        if self._is_synchronized:
            raise UsageError("Cannot step inside opt.synchronized(), where the others are waiting.")

    def note_write(self, *, is_load: bool = False) -> None:
        if self._counts_as_load(is_load) and self.has_entered:
            self._was_written = is_load or bool(self._was_written)

    def step(self) -> None:
        def step() -> None:
            assert self._engine is not None
            if self.first_batches is not None:
                self.first_batches.note_step(self._replica)
                self._engine.node.status.batches = self.first_batches.digests
            if self._start_again_if_loaded() or is_stale:
                self._engine.skip_step()
            else:
                self._run(self._engine.step())
                self._buffers.send_if_due()
                self.on_step(self._engine)

        is_stale, self._is_gradient_stale = self._is_gradient_stale, False
        self._notice_load()
        if self._is_behind and self._loaded is None:
            self._replica.read().copy_(self._model.packets.shared.values)
        self._is_behind = False
        self._decide("taking a step", step, reads=False)
        _torch.mark_stepped(self._inner)
        if not self.communicator.follows_examples:
            self.round += 1

    def restart(self, round: int) -> None:
        self.round = self.first_round = self._mean_round = round
        if self.has_entered and self._open is None:
            rounds = torch.tensor([[round]], dtype=torch.float64, device="cpu")
            self._mean_round = int(self.communicator.mean(rounds))
        self._loaded = self._mean_round if self.has_entered else None

    def restarting(self) -> AbstractContextManager[None]:
        """Return the context for a restart: a meeting in a process group, and otherwise none.

        On an open network, the nodes find each other again at their next steps.
        """
        return nullcontext() if self._open else self.synchronized()

    def lay_out_again(self) -> None:
        if self._open is not None:
            raise UsageError(
                "An asynchronous run on an open network cannot freeze or unfreeze parameters. "
                "Do that before wrapping."
            )
        if not self._is_behind:
            self._replica.read().copy_(self._model.packets.shared.values)
            self._replica.write_back()
        self._begin_among_ranks()

    @contextmanager
    def synchronized(self) -> Iterator[None]:
        outer = self._is_synchronized
        meets = self.has_entered and not (outer or self._is_closed)
        if meets:
            self._between_steps("waiting", self._meet)
        self._is_synchronized = True
        try:
            yield
        finally:
            self._is_synchronized = outer
            if meets and self._engine is not None:
                self._engine.leave_meeting()

    def is_on_its_own(self) -> bool:
        is_meeting = self.has_entered and self._is_synchronized
        return self.communicator.follows_examples and not is_meeting

    def common_model(self) -> Flat | None:
        has_one = self.has_entered and self._loaded is None and hasattr(self._model, "packets")
        return self._model.packets.shared.values if has_one else None

    def accept_write(self) -> None:
        self._is_behind = False

    def close(self) -> None:
        """Send the remaining drift, and leave the run.

        In a process group, all ranks must call it.
        """
        if self._at_exit is not None:
            self._at_exit.cancel()
        error = sys.exception()  # Set if `close` is called in a `finally` after an error.
        has_failed = _exits.is_failure(error) and not isinstance(error, StopIteration)
        can_meet = self._machine is None or self._machine.can_meet
        try:
            if self.has_entered and can_meet and not (has_failed or self._is_closed):
                if self._open is None:
                    with self.synchronized():
                        self._link.leave()
                else:
                    self._between_steps("closing the optimizer", self._send_the_rest)
        finally:
            self._is_closed = True
            if self._open is None and self._engine is not None:
                self._link.close()
                self._among_ranks.close()
            self.leave()

    def leave(self) -> None:
        """Release the connections, as the last part of `close`.

        This is not a collective, so it can also run when a wrapper is garbage-collected.
        """
        if self.first_batches is not None:
            self.first_batches.close()
        if self.communicator.is_first_in_node:
            self.communicator.close()
        has_taken_model, self._has_taken_model = self._has_taken_model, False
        if has_taken_model and self.is_in_own_loop and not self.has_entered:
            warnings.warn(
                "This machine leaves without having taken a step, so the model that it has seen in "
                "opt.averaged is not the run's. To get that one, end the script with "
                "`with opt.synchronized(), opt.averaged(model):`.",
                stacklevel=1,
            )

    def drop_exchange(self, replica: Replica) -> None:
        super().drop_exchange(replica)
        vars(self._model).clear()

    # On the first rank.

    def _join(self, share: float | None) -> bool:
        """Start or join a run on the open network, and return whether the parameters changed."""
        assert self._open is not None
        self._link = self._open.open_link(Link)
        engine = self._make_engine(share)
        self._open.take_part(Collectives(engine, self._link.run))
        try:
            self._run(engine.start(self._mean_round))
        except BaseException:
            self._open.close()
            raise
        return self._model.has_changed

    def _begin_among_ranks(self) -> None:
        network, replica = self.communicator, self._replica
        replica.agree_on_layout(network, self.topology.presence(0))
        replica.share_start(network, self.options.broadcast_init)
        for part in differing(replica.read().parts, network):
            part.copy_(network.mean(part)[None])
            self.stats.other_bytes += mean_bytes(part, network.size)
        replica.write_back()
        if self._engine is None:
            self._among_ranks = AmongRanks(network)
            self._link = Link(self._among_ranks, {}, network.timeout, network.timeout)
            self._make_engine(share=None)
            _exits.watch()
            self._at_exit = Finalize(None, self._close_at_exit, exitpriority=3)
        assert self._engine is not None
        self._loaded, self._is_behind = None, False
        self._run(
            self._engine.start_together(network.identify_run(), self._mean_round, network.size)
        )

    def _make_engine(self, share: float | None) -> Engine:
        member, most = Member(self._link.node, self._model, self._link), self.options.max_staleness
        # Two threads must not use an mps device, and shards can only be read by all ranks at once.
        is_on_mps = any(part.device.type == "mps" for part in self._replica.layout.flat.values)
        member.serves_in_steps = self._model.is_sharded or is_on_mps
        if not member.serves_in_steps:
            self._link.serve_joiners = weakref.WeakMethod(member.serve_joiners)
        counts = self._open and self._open.has_own_data and self._open.counts
        own_data = OwnData(counts.size, counts.stride, 1 / counts.passes) if counts else None
        rules = Rules(share, None, MOST_STEPS_ALONE, own_data)
        if isinstance(self.algorithm, SparseRelay):
            rules = Rules(share, partial(self._within_budget, self.algorithm), most, own_data)
        self._engine = Engine(member, rules)
        self._buffers = BufferSender(self._model, self._engine, self._machine is not None)
        return self._engine

    def _within_budget(self, relay: SparseRelay, peers: int) -> Schedule:
        spans = tuple(map(tuple, self._model.packets.shared.spans))
        allowance = relay.budget * 4 * max(sum(span.count for each in spans for span in each), 1)
        return _schedule_within(spans, allowance / max(peers, 1), relay.local_steps)

    def _start_again_if_loaded(self) -> bool:
        assert self._engine is not None
        loaded, self._loaded = self._loaded, None
        if loaded is not None:
            self._run(self._engine.rejoin(loaded))
        return loaded is not None and self._model.has_changed

    def _meet(self, sends_drift: bool) -> None:
        assert self._engine is not None
        self._start_again_if_loaded()
        self._run(self._engine.meet(sends_drift))

    def _send_the_rest(self, sends_drift: bool) -> None:
        assert self._engine is not None
        if sends_drift and self._loaded is None:
            self._run(self._engine.send_the_rest())

    def _run(self, work: Waiting) -> None:
        self.stats.wait_seconds += self._link.run(work)[1]

    # On every rank.

    def _decide(self, activity: str, work: Callable[[], _Result], reads: bool = True) -> _Result:
        """Run `work` on the first rank, and broadcast its result, step counts and statistics.

        All ranks of the machine must call it.
        """

        def work_and_report() -> tuple[_Result, float, float, bool, dict[str, Any]]:
            result, engine, link = work(), self._engine, self._link
            assert engine is not None
            self.stats.bytes_sent += link.bytes_sent - self._counted[0]
            self.stats.other_bytes += link.chunk_bytes - self._counted[1]
            self.stats.exchanges, self._counted = (
                engine.exchanges,
                (link.bytes_sent, link.chunk_bytes),
            )
            stats = asdict(self.stats) if self._machine else {}
            return result, engine.run_step, engine.own_step, engine.is_awaited(), stats

        if reads:
            self._replica.read()
        network = self._open
        try:
            report = (
                network.on_first_rank(activity, work_and_report) if network else work_and_report()
            )
        except KeyboardInterrupt:  # A packet may be half added, so rejoin at the next step.
            self._loaded = self._mean_round if network and self.has_entered else self._loaded
            raise
        result, step, own_step, self._is_awaited, stats = report
        vars(self.stats).update(stats)
        self._mean_round, self._loaded = int(step + 1e-6), None
        if self.communicator.follows_examples:
            self.round = max(self.round, int(own_step + 1e-6))
        if not self._is_behind:
            self._replica.write_back()
            self._replica.layout.flat.note(keep_touched=True)
        return result

    def _between_steps(self, activity: str, work: Callable[[bool], None]) -> None:
        """Run `work(sends_drift)` outside a step.

        If the user has replaced the parameters, they are left untouched and no drift is sent.
        """
        flat, packets = self._replica.layout.flat, self._model.packets
        is_replaced = (
            any(self.communicator.on_any_shard(flat.have_changed())) and self._loaded is None
        )
        self._is_behind |= is_replaced
        if self._is_behind and self._loaded is None:
            packets.x = flat.values.zeros_like().copy_(packets.shared.values)
        try:
            self._decide(activity, partial(work, not self._is_behind))
        finally:
            packets.x = flat.values

    def _notice_load(self) -> None:
        """Schedule a restart of the run if the user has loaded new weights.

        Small writes, such as clipping, just become part of the drift.
        """
        is_known, self._was_written = self._was_written, None
        if is_known is None or self._engine is None:
            return
        if is_known or is_load(self._replica, self._model, self._engine):
            self._loaded = self._mean_round

    def _copy_from_the_first_rank(self) -> None:
        """Broadcast the first rank's parameters and optimizer state within the machine.

        As under DDP, each rank steps its own copy, so all must start equal.
        """
        machine = self._machine
        if machine is None or self.communicator.shards is not None:
            return
        self._replica.share_start(machine, broadcast=True)
        equal_state.copy_from_first(self._inner, machine)

    def _close_at_exit(self) -> None:
        with suppress(DecentorchError):
            if not _exits.is_failure(_exits.error_at_exit()):
                self.close()


_schedule_within = cache(schedule_within)
