"""An open network: each view runs the algorithm afresh, on those present."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

import torch

from decentorch.comm.open import OpenNetwork
from decentorch.comm.open.connections import Connections
from decentorch.comm.open.handover import Snapshot, broadcast_snapshot
from decentorch.comm.open.view_group import ViewGroup
from decentorch.comm.open.views import STEP, ViewChangedError
from decentorch.errors import PeerError, TopologyError, UsageError
from decentorch.mixing.base import Context
from decentorch.mixing.flat import Flat
from decentorch.runtime.base import Replica, Runtime
from decentorch.runtime.planning import plan_among
from decentorch.topology.families import complete

# After this many rounds, running statistics with a momentum of 0.01 have forgotten their start.
_SETTLED_AGE = 1000


class ElasticRuntime(Runtime):
    """A round that a change cuts short is undone, so nothing is half counted."""

    _connections: Connections | None = None
    # The parameters at the start of the round.
    _before: Flat | None = None
    # Whether the round has jumped, and the lr schedulers have not followed yet.
    _is_out_of_phase = False

    @property
    def topology_description(self) -> str:
        # A process that joins may know another WORLD_SIZE.
        return self._given.name if self._given.resized else super().topology_description

    def start(self, replica: Replica) -> None:
        self._replica, self._network = replica, cast(OpenNetwork, self.communicator)
        if self.algorithm.keeps_node_numbers and self._network.rank >= self.topology.size:
            raise UsageError(
                f"The code has data for ranks below {self.topology.size} only, and this is rank "
                f"{self._network.rank}. Join with the rank of a peer that has left."
            )
        most_bytes = replica.most_snapshot_bytes()
        self._network.enter(self._snapshot, most_bytes, self.options.broadcast_init)
        self._take_snapshot()

    def restart(self, round: int) -> None:
        self.drain()
        self._network.load(round, before=self.round)
        self.round, self._is_out_of_phase = round, False

    def lay_out_again(self) -> None:
        if self._connections is not None:  # Every view begins by agreeing on the layout.
            self._connections.cut()

    def step(self) -> None:
        network = self._network
        with network.stepping(self.round):
            connections = network.current_links((self.round, STEP))
            if self._take_snapshot():  # The step's gradient belongs to the model before.
                return
            # Those that were behind at the change have to let their rounds pass.
            if self.round >= connections.view.start[0] and self._enter(connections):
                self._before = (self._before or self._x.zeros_like()).copy_(self._x)
                try:
                    self._advance().send_ahead()
                    network.count_round()
                except ViewChangedError:
                    self._x.copy_(self._before)
            self._replica.write_back()
            self.round += 1
            network.move_to(self.round)
            network.current_links((self.round, 0))
            self._take_snapshot()

    def note_write(self, *, is_load: bool = False) -> None:
        with suppress(ViewChangedError):
            super().note_write(is_load=is_load)

    def drain(self) -> None:
        with suppress(ViewChangedError):
            super().drain()

    def free_scratch(self) -> None:
        self._before = None

    def has_settled_buffers(self) -> bool:
        """Buffers are not handed over, so those of a rank that has come lately are still off."""
        oldest = torch.tensor([[self._network.age]], device="cpu")
        self._network.all_reduce(oldest, "max")
        return self._network.age >= min(0.9 * int(oldest), _SETTLED_AGE)

    def exchange_state(self) -> dict[str, Any] | None:
        return None

    @property
    def _is_exchanging(self) -> bool:
        return super()._is_exchanging and not (self._connections and self._connections.is_cut)

    def _enter(self, connections: Connections) -> bool:
        """Begin this view's exchange, unless that is done. Returns whether it can train."""
        if connections is not self._connections:
            self._connections, self.net, self.state, self._before = connections, None, None, None
            try:
                self._begin(self._replica, self._context(connections))
            except ViewChangedError:
                pass
            except TopologyError as error:
                logging.getLogger("decentorch").warning(
                    "Rank %d cannot train until more peers are back: %s", self._network.rank, error
                )
        return self.net is not None

    def _context(self, connections: Connections) -> Context:
        members = connections.view.members
        ranks = [member.rank for member in members]
        if self.algorithm.keeps_node_numbers:
            nodes, topology = dict(zip(ranks, members, strict=True)), self.topology
            weights = self.plan.weights
            if len(ranks) < topology.size:
                topology = complete(topology.size).with_churn({0: ranks})
        else:
            plan = plan_among(self.algorithm, self.options, self._given, ranks)
            nodes, topology, weights = dict(enumerate(members)), plan.topology, plan.weights
        group = ViewGroup(connections, nodes, topology)
        self._replica.agree_on_layout(group, topology.presence(0))
        self._bring_into_phase(connections, group)
        return Context(group, topology.starting_at(self.round), weights, self.stats)

    def _bring_into_phase(self, connections: Connections, group: ViewGroup) -> None:
        """Only here are all members in the same step, so that their schedulers should be equal."""
        members = connections.view.members
        flags = [self._is_out_of_phase and member == connections.own for member in members]
        group.all_reduce(
            out_of_phase := torch.tensor(flags, dtype=torch.int64, device="cpu"), "max"
        )
        late = [each for each, flag in zip(members, out_of_phase.tolist(), strict=True) if flag]
        sharing = [*[each for each in members if each not in late][:1], *late]
        if 0 < len(late) < len(members) and connections.own in sharing:
            own = None if self._is_out_of_phase else Snapshot(self._replica.schedules(), [])
            theirs = broadcast_snapshot(connections, own, 0, sharing).header
            if self._is_out_of_phase:
                with _misfit_reported():
                    self._replica.follow_schedules(theirs)
        self._is_out_of_phase = False

    def _snapshot(self) -> Snapshot:
        header, tensors = self._replica.snapshot()
        return Snapshot(header | {"round": self.round}, tensors)

    def _take_snapshot(self) -> bool:
        if (snapshot := self._network.snapshot) is None:
            return False
        with _misfit_reported():
            self._replica.restore(snapshot)
            self.round = int(snapshot.header["round"])
        self._is_out_of_phase = self.round > 0 or self.net is not None
        self._network.snapshot = None
        self._network.move_to(self.round)
        return True


@contextmanager
def _misfit_reported() -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise PeerError(f"A peer's state does not fit this optimizer: {error!r}.") from error
