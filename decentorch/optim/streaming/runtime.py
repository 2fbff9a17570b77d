"""A wrapper's runtime for streams, in which each machine steps at its own pace."""

import sys
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial

from torch.optim import Optimizer

from decentorch import _exits, _torch
from decentorch.algorithms.base import Algorithm
from decentorch.algorithms.sparse_relay import SparseRelay
from decentorch.algorithms.sparse_relay.drift import Schedule
from decentorch.algorithms.sparse_relay.updates import schedule_within
from decentorch.comm import Communicator
from decentorch.comm.open.machine import Machine
from decentorch.errors import UsageError
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Options
from decentorch.optim.step.replica import TorchReplica
from decentorch.optim.streaming.buffers import BufferSender
from decentorch.optim.streaming.machine_model import MachineModel
from decentorch.runtime.base import Replica, Runtime, whole_steps
from decentorch.streams.engine import Engine, Rules
from decentorch.streams.joining import Waiting
from decentorch.streams.link import Link
from decentorch.streams.member import Member
from decentorch.streams.own_data import OwnData
from decentorch.topology import Topology

# `max_staleness` for dt.auto. More would ride out longer outages, but disconnected nodes all learn
# the same thing, which is then added several times.
MOST_STEPS_ALONE = 16
# A write counts as loading new weights if it moves the parameters this many times their drift.
_LOAD_RATIO = 8


def is_load(replica: TorchReplica, model: MachineModel, engine: Engine) -> bool:
    """Return whether the user's write to the parameters loaded new weights, unlike clipping."""
    written, drift = replica.layout.flat.distances_from_noted(model.packets.shared.values)
    return written > _LOAD_RATIO * max(drift, engine.node.status.size)


class StreamRuntime(Runtime):
    """Steps the `Engine` for a wrapper. Subclasses know how to reach the other nodes.

    All ranks of a machine must make each call. Only the first rank has an engine.
    """

    is_asynchronous = checks_common_model = True
    _replica: TorchReplica
    _link: Link
    _engine: Engine | None = None
    _machine: Machine | None = None
    # Whether a joiner takes the donor's lr and schedulers too.
    _takes_schedules = True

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
        self._inner, self._run_step, self._counted_bytes = inner, 0, (0, 0)
        self._is_synchronized = self._is_closed = False
        # Whether the parameters have missed packets, because the user had replaced them.
        self._is_behind = False
        # The step of a state that has been loaded in mid-run, until the peers have been told.
        self._loaded: int | None = None
        self._was_written: bool | None = None

    @property
    def topology_description(self) -> str:
        return "streams"

    @property
    def run_step(self) -> int:
        return self._run_step

    @property
    def is_awaited(self) -> bool:
        return self._engine is not None and self._engine.is_awaited()

    def start(self, replica: Replica) -> None:
        assert isinstance(replica, TorchReplica)
        self._replica, places = replica, (self._machine, self.communicator.shards)
        options = self.options.offload, self._takes_schedules
        self._model = MachineModel(replica, self._inner, *places, *options)

    def prepare(self) -> None:
        if self._is_synchronized:
            raise UsageError("Cannot step inside opt.synchronized(), where the others are waiting.")

    def note_write(self, *, is_load: bool = False) -> None:
        if self._counts_as_load(is_load) and self.has_entered:
            self._was_written = is_load or bool(self._was_written)

    def step(self) -> None:
        self._notice_load()
        if self._is_behind and self._loaded is None:
            self._replica.read().copy_(self._model.packets.shared.values)
        self._is_behind = False
        self._decide("taking a step", self._step_engine, reads=False)
        _torch.mark_stepped(self._inner)
        self._count_step()

    def restart(self, step_count: int) -> None:
        self.step_count = self.exchange_start = self._run_step = step_count
        self._loaded = step_count if self.has_entered else None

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

    def common_model(self) -> Flat | None:
        has_one = self.has_entered and self._loaded is None and hasattr(self._model, "packets")
        return self._model.packets.shared.values if has_one else None

    def accept_write(self) -> None:
        self._is_behind = False

    def close(self) -> None:
        """Send the remaining drift, and leave the run."""
        error = sys.exception()  # Set if `close` is called in a `finally` after an error.
        has_failed = _exits.is_failure(error) and not isinstance(error, StopIteration)
        try:
            if self.has_entered and not (has_failed or self._is_closed):
                self._finish()
        finally:
            self._is_closed = True
            self.leave()

    @abstractmethod
    def leave(self) -> None:
        """Release the connections, as the last part of `close`."""

    def drop_exchange(self, replica: Replica) -> None:
        super().drop_exchange(replica)
        vars(self._model).clear()

    # On the first rank.

    def _make_engine(self, share: float | None = None, own_data: OwnData | None = None) -> Engine:
        member = Member(self._link.node, self._model, self._link)
        self._link.offer_model(member, self._model.can_be_read_by_a_thread)
        rules = Rules(share, None, MOST_STEPS_ALONE, own_data)
        if isinstance(self.algorithm, SparseRelay):
            schedule = partial(self._within_budget, self.algorithm)
            rules = Rules(share, schedule, self.options.max_staleness, own_data)
        self._engine = Engine(member, rules)
        self._buffers = BufferSender(self._model, self._engine, self._machine is not None)
        return self._engine

    def _within_budget(self, relay: SparseRelay, peers: int) -> Schedule:
        spans = tuple(map(tuple, self._model.packets.shared.spans))
        allowance = relay.budget * 4 * max(sum(span.count for each in spans for span in each), 1)
        return _schedule_within(spans, allowance / max(peers, 1), relay.local_steps)

    def _step_engine(self, skips: bool = False) -> bool:
        """Take a step, and return whether its gradient was used."""
        assert self._engine is not None
        if self._start_again_if_loaded() or skips:
            self._engine.skip_step()
            return False
        self._run(self._engine.step())
        self._buffers.send_if_due()
        return True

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

    def _run(self, work: Waiting) -> None:
        self.stats.wait_seconds += self._link.run(work)[1]

    def _note_progress(self) -> None:
        """Copy the run's step and the traffic from the engine and its link."""
        engine, link, (sent, chunks) = self._engine, self._link, self._counted_bytes
        assert engine is not None
        self.stats.bytes_sent += link.bytes_sent - sent
        self.stats.other_bytes += link.chunk_bytes - chunks
        self._counted_bytes = link.bytes_sent, link.chunk_bytes
        self.stats.exchanges, self._run_step = engine.exchanges, whole_steps(engine.run_step)

    # On every rank.

    @abstractmethod
    def _finish(self) -> None:
        """Make sure that the other nodes get all of this node's work."""

    def _count_step(self) -> None:
        self.step_count += 1

    def _on_first_rank(self, activity: str, work: Callable[[], object]) -> None:
        work()
        self._note_progress()

    def _decide(self, activity: str, work: Callable[[], object], reads: bool = True) -> None:
        """Run `work`, which uses the engine, and write the result into the user's parameters."""
        if reads:
            self._replica.read()
        self._on_first_rank(activity, work)
        self._loaded = None
        if not self._is_behind:
            self._replica.write_back()
            self._replica.layout.flat.note(keep_touched=True)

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
            self._loaded = self._run_step


_schedule_within = cache(schedule_within)
