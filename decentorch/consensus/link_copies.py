"""Sparsified push-sum, through a public copy of the sender's model on each link."""

from collections import defaultdict
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from decentorch._state import Stateful, export, restore
from decentorch.comm.router import Delivery, Router, Routes
from decentorch.compression import Compressor
from decentorch.compression.packing import Packer
from decentorch.consensus.exchange import Network
from decentorch.consensus.flat import Flat, check_room
from decentorch.consensus.master import Master
from decentorch.consensus.step_sizes import check_gamma, copy_gamma
from decentorch.errors import UsageError
from decentorch.topology import Topology
from decentorch.topology.links import Ints

# Whether it is the sender's end, the sender, the receiver or -1 for all of them, and the delay.
_CopyKey = tuple[bool, int, int, int]


class _Plan(NamedTuple):
    """This process's part in the messages that leave in one round with one delay."""

    routes: Routes
    rate_out: Tensor  # γ B for each leaving message, as a column
    rate_in: Tensor
    copy_out: Tensor  # the copy that each leaving message corrects
    copy_in: Tensor
    # Links of a sender may share a copy, which is then corrected once.
    corrected: Tensor
    correcting: Ints  # the node that owns each corrected copy
    message_of: Tensor  # for each leaving message, its place among the corrected


class LinkCopyExchange(Stateful):
    """A stand-in for `PushSumExchange` that sends only some entries.

    Both ends of a link j -> i hold the same copy c of x_j, and a message corrects some of its
    entries. Then the mass γ B_ij w_j c and the weight γ B_ij w_j move from j to i. Both ends
    work these out alike, so the total mass stays exact however stale the copy is.

    Args:
        start: What the copies start as, which must be the same on all nodes. By default 0.
    """

    _saved = "weight", "_round", "_start", "_master"

    def __init__(
        self,
        network: Network,
        state: Flat,
        compressor: Compressor,
        gamma: float | None,
        *,
        overlap: bool = False,
        start: Flat | None = None,
    ) -> None:
        self.weight = network.ones()
        self._master = Master(state)
        state = self._master.values
        self._network, self._state, self._compressor = network, state, compressor
        topology = network.topology
        self.gamma, self._overlap = gamma or copy_gamma(compressor, state, topology), overlap
        self._weighted = not topology.is_balanced("column")
        self._packers = [Packer(compressor, part, extras=int(self._weighted)) for part in state]
        self._routers = [network.communicator.router(part, network.stats) for part in state]
        self._start = [part[:1].clone() for part in Master(start or state.zeros_like()).values]
        self._copies = [part.new_empty(0, part.shape[1]) for part in state]
        self._scratch = list(self._copies)
        self._copy_ids: dict[_CopyKey, int] = {}
        self._plans = lru_cache(len(topology.probed_rounds) + topology.max_delay)(self._build_plans)
        for round in topology.probed_rounds:
            self._plans(round)
        self._make_room()
        self._round = 0
        self._sent: list[_Plan] | None = None
        self._due: dict[int, list[tuple[int, list[Delivery]]]] = defaultdict(list)

    def begin(self) -> None:
        if self._overlap:
            self._send()

    def finish(self) -> None:
        self._master.take_changes()
        # A flow is (nodes, copies, the weight that each of those nodes gains).
        flows = [
            (plan.routes.senders, plan.copy_out, -plan.rate_out * self.weight[plan.routes.senders])
            for plan in self._send()
        ]
        flows += [self._receive(*each) for each in self._due.pop(self._round, [])]
        if flows:
            self._move(*map(torch.cat, zip(*flows, strict=True)))
        self._master.write_back()
        self._round, self._sent = self._round + 1, None
        self.begin()

    def drain(self) -> None:
        for router in self._routers:
            router.drain()

    def forget_older_states(self) -> None:
        """The copies must stay alike at both ends, and the next messages will correct them."""

    def _export(self) -> dict[str, Any]:
        arrivals = [
            (due, round, [each.peek() for each in deliveries])
            for due, listed in self._due.items()
            for round, deliveries in listed
        ]
        links = {"links": list(self._copy_ids), "copies": self._copies, "arrivals": arrivals}
        exported = {name: export(each) for name, each in links.items()}
        return super()._export() | exported | {"has_sent": self._sent is not None}

    def _import(self, state: dict[str, Any]) -> None:
        super()._import(state)
        ids = self._ids([tuple(key) for key in state["links"]])
        self._make_room()
        for copies, start, saved in zip(self._copies, self._start, state["copies"], strict=True):
            copies.copy_(start)[ids] = restore(copies[ids], saved)
        for due, round, payloads in state["arrivals"]:
            deliveries = list(map(Router.delivered, self._routers, payloads, self._state))
            self._due[due].append((round, deliveries))
        self._sent = list(self._plans_in(self._round).values()) if state["has_sent"] else None

    def _move(self, nodes: Tensor, copy: Tensor, gained: Tensor) -> None:
        """Each of these nodes gains this much weight, at the value of that copy."""
        before = self.weight
        if self._weighted:
            self.weight = before.index_add(0, nodes, gained)
            self._state.mul_(before / self.weight)
        shares = (gained / self.weight[nodes]).flatten()
        for part, copies in zip(self._state, self._copies, strict=True):
            if len(part) == 1:
                for row, share in zip(copy.tolist(), shares.tolist(), strict=True):
                    part.add_(copies[row], alpha=share)
            else:
                shape, ends = (len(part), len(copies)), torch.stack([nodes, copy])
                matrix = torch.sparse_coo_tensor(ends, shares, shape, check_invariants=False)
                part.addmm_(matrix.to(part), copies)

    def _send(self) -> list[_Plan]:
        if self._sent is None:
            self._master.take_changes()
            round, plans = self._round, self._plans_in(self._round)
            self._make_room()
            for delay, plan in plans.items():
                deliveries = [self._post(plan, index) for index in range(len(self._copies))]
                self._due[round + delay].append((round, deliveries))
            self._sent = list(plans.values())
        return self._sent

    def _post(self, plan: _Plan, index: int) -> Delivery:
        part, copies = self._state.parts[index], self._copies[index]
        nodes = torch.from_numpy(plan.correcting - self._network.communicator.rank)
        if len(self._scratch[index]) < len(nodes):
            self._scratch[index] = part.new_empty(len(nodes), part.shape[1])
        change = self._scratch[index][: len(nodes)]
        if len(part) == 1:  # Rows can then be read where they lie, which saves two passes.
            for row, copy in zip(change, plan.corrected.tolist(), strict=True):
                torch.sub(copies[copy], part[0], out=row)
        else:
            torch.sub(copies[plan.corrected], part[nodes], out=change)
        indices = self._compressor.choose(change, plan.correcting, self._round)
        values = part.take(_places(nodes, indices, part))
        copies.put_(_places(plan.corrected, indices, part), values)
        weights = self.weight[nodes] if self._weighted else None
        messages = self._packers[index].pack(indices, [values], weights)
        return self._routers[index].post(plan.routes, messages[plan.message_of], self._round)

    def _receive(self, round: int, deliveries: list[Delivery]) -> tuple[Tensor, Tensor, Tensor]:
        plan = self._plans_in(round)[self._round - round]
        gained, senders = plan.rate_in, plan.routes.source[plan.routes.coming]
        for deliver, packer, copies in zip(deliveries, self._packers, self._copies, strict=True):
            indices, (values,), weights = packer.unpack(deliver(), senders, round)
            copies.put_(_places(plan.copy_in, indices, copies), values)
            if self._weighted:
                gained = plan.rate_in * weights
        return plan.routes.receivers, plan.copy_in, gained

    def _plans_in(self, round: int) -> dict[int, _Plan]:
        topology = self._network.topology
        return self._plans(round % topology.phases if topology.periodic else round)

    def _build_plans(self, round: int) -> dict[int, _Plan]:
        delays = sorted(set(self._network.topology.links(round).delay.tolist()))
        return {delay: self._build_plan(round, delay) for delay in delays}

    def _build_plan(self, round: int, delay: int) -> _Plan:
        topology = self._network.topology
        mixing = topology.mixing(round + delay, "column")
        chosen = mixing.delay == delay
        source, target = mixing.source[chosen], mixing.target[chosen]
        routes = Routes(source, target, self._network.communicator.nodes)
        rate = self.gamma * mixing.weight[chosen, None]
        # With the delay in its key, the messages that correct a copy cannot overtake each other.
        links = [(u, v, delay) for u, v in zip(source.tolist(), target.tolist(), strict=True)]
        fixed = topology.periodic and topology.phases == 1
        copy_out = self._ids(
            [(True, u, -1 if fixed else v, d) for u, v, d in compress(links, routes.leaving)]
        )
        copy_in = self._ids([(False, *link) for link in compress(links, routes.coming)])
        corrected, message_of = copy_out.unique(return_inverse=True)
        correcting = source[routes.leaving][: len(corrected)].copy()
        correcting[message_of.numpy()] = source[routes.leaving]
        rates = torch.from_numpy(rate[routes.leaving]), torch.from_numpy(rate[routes.coming])
        return _Plan(routes, *rates, copy_out, copy_in, corrected, correcting, message_of)

    def _ids(self, keys: list[_CopyKey]) -> Tensor:
        ids = [self._copy_ids.setdefault(key, len(self._copy_ids)) for key in keys]
        return torch.tensor(ids, dtype=torch.int64, device="cpu")

    def _make_room(self) -> None:
        """Add copies for the links that have been planned for the first time."""
        if missing := len(self._copy_ids) - len(self._copies[0]):
            check_room(
                len(self._copy_ids),
                self._state,
                "The copies of the model at the ends of the distinct links",
                "Use a topology with fewer distinct links, such as one-peer-exp, or no compressor.",
            )
            self._copies = [
                torch.cat([copies, start.expand(missing, -1)])
                for copies, start in zip(self._copies, self._start, strict=True)
            ]


def _places(rows: Tensor, indices: Tensor, like: Tensor) -> Tensor:
    """For `take` and `put_`, which are quicker than indexing by two tensors."""
    if rows.shape[0] == 1:
        return indices + int(rows) * like.shape[1]
    return indices + (rows[:, None] * like.shape[1]).to(like.device)


def push_topology(
    topology: Topology, compressor: Compressor | None, gamma: float | None
) -> Topology:
    """Check push-sum's settings. With a compressor, symmetric weights make it CHOCO."""
    check_gamma(gamma)
    if compressor is None and gamma is not None:
        raise UsageError("gamma is the consensus step under a compressor. Add one, or drop gamma.")
    return topology if compressor is None else topology.balanced_if_possible()
