"""The runtime for a fixed set of processes. The topology's churn may still make nodes absent."""

import warnings

import numpy as np

from decentorch.mixing.base import Context
from decentorch.mixing.mixers.copying import Copier
from decentorch.runtime.base import Replica, Runtime
from decentorch.runtime.planning import plan_among
from decentorch.topology.donors import Handovers
from decentorch.topology.subsets import embedded


class FixedRuntime(Runtime):
    _has_warned = False

    def start(self, replica: Replica) -> None:
        self._replica = replica
        self.lay_out_again()

    def lay_out_again(self) -> None:
        self.drain()
        if self.net is not None:
            self._replica.read()
            self.algorithm.conclude(self.state, self.rounds_in_exchange)
            self._replica.write_back()
        self._replica.agree_on_layout(self.communicator, self.topology.presence(self.step_count))
        self._replica.share_start(self.communicator, self.options.broadcast_init)
        self.restart(self.step_count)

    def restart(self, step_count: int) -> None:
        self.drain()
        self.step_count, x = step_count, self._replica.read()
        for part in x:
            self.communicator.copy_within_node(part)
        self._replica.write_back()
        ahead = self.topology.starting_at(step_count)
        context = Context(self.communicator, ahead, self.plan.weights, self.stats)
        self._begin(self._replica, context if self._follows_churn else self._among_present())
        if ahead.churn:
            self._handovers, self._handover = Handovers(ahead), Copier(context, x)
            self._warn_if_split(0)

    def step(self) -> None:
        net, now = self._advance(), self.rounds_in_exchange
        handovers = self._handovers.before(now + 1) if self.topology.churn else None
        self.step_count += 1
        if handovers is not None and not self.algorithm.hands_over:
            self._handover.copy_along(handovers, now)
        if handovers is None or self._follows_churn:
            net.send_ahead()
        self._replica.write_back()
        if handovers is not None:
            self._warn_if_split(now + 1)
            if not self._follows_churn:
                self.restart(self.step_count)

    def _among_present(self) -> Context:
        present = self.topology.presence(self.step_count)
        nodes = np.flatnonzero(present)
        plan = plan_among(self.algorithm, self.options, self._given.without_churn, nodes.tolist())
        links = embedded(plan.topology.starting_at(self.step_count), nodes, len(present))
        return Context(self.communicator, links, plan.weights, self.stats, present, plan.topology)

    def _warn_if_split(self, round: int) -> None:
        if not self._has_warned and self._handovers.is_split(round):
            self._has_warned = True
            drifting, tied = "their models will drift apart", "a ring through them is added"
            warnings.warn(
                f"The nodes present from round {self.step_count} on cannot all reach each other, "
                f"so {drifting if self._follows_churn else tied}. Use a denser topology, or "
                "random-pairing.",
                stacklevel=2,
            )
