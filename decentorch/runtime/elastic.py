"""The runtime for an open network. The exchange restarts in each view (each set of members)."""

import logging
from contextlib import suppress
from typing import Any

import torch

from decentorch.comm.open import OpenNetwork, handover
from decentorch.comm.open.handover import Snapshot
from decentorch.comm.open.member_links import MemberLinks, ViewChangedError
from decentorch.comm.open.state_sharing import Model, misfit_reported
from decentorch.comm.open.view_group import ViewGroup
from decentorch.errors import TopologyError, UsageError
from decentorch.mixing.base import Context
from decentorch.mixing.flat import Flat
from decentorch.runtime.base import Replica, Runtime
from decentorch.runtime.planning import plan_among
from decentorch.topology.families import complete

# A state snapshot up to this size is small: that is `most_snapshot_bytes` for about 32,000
# parameters. With Adam's state, they take 0.3 s at 10 Mbit/s.
_SMALL_STATE_BYTES = 2**22


class ElasticRuntime(Runtime):
    """Runs an algorithm as members come and go. A step that a change interrupts is rolled back."""

    _links: MemberLinks | None = None
    # The rollback point: the shared model at the start of the step, or else the parameters.
    _before: Flat | None = None
    # Whether the step count has jumped, and the lr schedulers have not followed yet.
    _is_out_of_phase = False
    # Whether the parameters have been replaced since the algorithm's state last saw them.
    _is_state_stale = False

    @property
    def topology_description(self) -> str:
        # A process that joins may know another WORLD_SIZE.
        return self._given.name if self._given.resized else super().topology_description

    def start(self, replica: Replica) -> None:
        assert isinstance(self.communicator, OpenNetwork)
        self._replica, self._network = replica, self.communicator
        if self.algorithm.keeps_node_numbers and self._network.rank >= self.topology.size:
            raise UsageError(
                f"The code has data for ranks below {self.topology.size} only, and this is rank "
                f"{self._network.rank}. Join with the rank of a peer that has left."
            )
        most_bytes = replica.most_snapshot_bytes()
        is_large, is_common = most_bytes > _SMALL_STATE_BYTES, self.algorithm.shares_a_model
        model = Model(self._snapshot, most_bytes, is_large, is_common, self.stats)
        self._run = self._network.enter(model, self.options.broadcast_init, self.step_count)
        self._take_snapshot()

    def restart(self, step_count: int) -> None:
        self.drain()
        self._run.load(step_count, before=self.step_count)
        self.step_count, self._is_out_of_phase, self._is_state_stale = step_count, False, True

    def lay_out_again(self) -> None:
        if self._links is not None:  # Every view begins by agreeing on the layout.
            self._run.end_view()

    def step(self) -> None:
        run = self._run
        with run.stepping(self.step_count) as (view, links):
            if self._take_snapshot():  # Skip the step: its gradient is of the replaced model.
                return
            # A node that was behind at the change skips the steps before the new view's first.
            if self.step_count >= view.start[0] and self._enter(links):
                start = self.common_model() or self._x
                if self._before is None:
                    self._before = (start.on_host() if self.options.offload else start).clone()
                self._before.copy_(start)
                try:
                    self._advance().send_ahead()
                    run.count_step()
                except ViewChangedError:
                    self._x.copy_(self._before)
                    self._is_state_stale = True
                    run.count_failure(links)
            self._replica.write_back()
            self.step_count += 1
            run.move_to(self.step_count)
            run.current_view((self.step_count, 0))
            self._take_snapshot()

    def note_write(self, *, is_load: bool = False) -> None:
        self._is_state_stale |= not self._is_exchanging
        with suppress(ViewChangedError):
            super().note_write(is_load=is_load)

    def common_model(self) -> Flat | None:
        return None if self._is_state_stale else super().common_model()

    def drain(self) -> None:
        with suppress(ViewChangedError), self._run.draining():
            super().drain()

    def free_scratch(self) -> None:
        self._before = None

    def exchange_state(self) -> dict[str, Any] | None:
        return None

    @property
    def _is_exchanging(self) -> bool:
        return super()._is_exchanging and not (self._links and self._links.is_cut)

    def _enter(self, links: MemberLinks) -> bool:
        """Begin this view's exchange if it has not begun, and return whether the node can train."""
        if links is not self._links:
            if (common := self.common_model()) is not None:  # So that all begin with equal models.
                self._replica.read().copy_(common)
                self._replica.write_back()
            self._links, self.net, self.state, self._before = links, None, None, None
            self._is_state_stale = False
            if (adjusted := self._run.states.take_adjusted()) is not None:
                self._replica.restore(adjusted)
            try:
                self._begin(self._replica, self._context(links))
            except ViewChangedError:
                self._run.count_failure(links)
            except TopologyError as error:
                logging.getLogger("decentorch").warning(
                    "Rank %d cannot train until more peers are back: %s", self._network.rank, error
                )
        return self.net is not None

    def _context(self, links: MemberLinks) -> Context:
        ranks = [member.rank for member in links.members]
        if self.algorithm.keeps_node_numbers:
            nodes, topology = dict(zip(ranks, links.members, strict=True)), self.topology
            weights = self.plan.weights
            if len(ranks) < topology.size:
                topology = complete(topology.size).with_churn({0: ranks})
        else:
            plan = plan_among(self.algorithm, self.options, self._given, ranks)
            nodes, topology, weights = dict(enumerate(links.members)), plan.topology, plan.weights
        group, sent = (
            ViewGroup(links, nodes, topology.size, self._network.is_invited),
            links.bytes_sent,
        )
        self._replica.agree_on_layout(group, topology.presence(0))
        self._bring_into_phase(links, group)
        self.stats.other_bytes += links.bytes_sent - sent
        return Context(group, topology.starting_at(self.step_count), weights, self.stats)

    def _bring_into_phase(self, links: MemberLinks, group: ViewGroup) -> None:
        """Broadcast the lr schedulers' state to the members whose step count has jumped.

        Only at the start of a view are all members at the same step. All of them must call it.
        """
        members = links.members
        flags = [self._is_out_of_phase and member == links.own for member in members]
        group.all_reduce(
            out_of_phase := torch.tensor(flags, dtype=torch.int64, device="cpu"), "max"
        )
        late = [each for each, flag in zip(members, out_of_phase.tolist(), strict=True) if flag]
        sharing = [*[each for each in members if each not in late][:1], *late]
        if 0 < len(late) < len(members) and links.own in sharing:
            own = Snapshot({} if self._is_out_of_phase else self._replica.schedules(), [])
            theirs = handover.broadcast(links, sharing, own, 0).header
            if self._is_out_of_phase:
                with misfit_reported():
                    self._replica.follow_schedules(theirs)
        self._is_out_of_phase = False

    def _snapshot(self) -> Snapshot:
        if (common := self.common_model()) is None:
            header, tensors = self._replica.snapshot()
        else:
            x = self._replica.read()
            own = x.clone()
            x.copy_(common)
            self._replica.write_back()
            header, tensors = handover.copied(self._replica.snapshot())
            x.copy_(own)
            self._replica.write_back()
        return Snapshot(header | {"step": self.step_count}, tensors)

    def _take_snapshot(self) -> bool:
        """Load a state snapshot from a peer if one has arrived, and return whether one had."""
        if (snapshot := self._run.states.take_received()) is None:
            return False
        with misfit_reported():
            self._replica.restore(snapshot)
        self.step_count, self._is_state_stale = snapshot.header["step"], True
        self._is_out_of_phase = self.step_count > 0 or self.net is not None
        self._run.move_to(self.step_count)
        return True
