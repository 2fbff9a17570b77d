"""Sparsified push-sum, through a public copy of the sender's model on each link."""

from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from decentorch._cache import cached
from decentorch._state import export, keys, restore
from decentorch.comm.router import Routes
from decentorch.mixing.base import Context, Mixer
from decentorch.mixing.compression.compressors import Sparsifier
from decentorch.mixing.compression.packing import Packer
from decentorch.mixing.flat import Flat, beside, check_room
from decentorch.mixing.mixers.master import Master
from decentorch.mixing.mixers.step_sizes import copy_gamma
from decentorch.topology.links import Ints

# (is the sender's end of the link, sender, receiver or -1 for all receivers, delay)
_CopyKey = tuple[bool, int, int, int]


class _Plan(NamedTuple):
    """This process's share of the messages sent in one communication round with one delay."""

    routes: Routes
    rate_out: Tensor  # γ B for each leaving message, as a column
    rate_in: Tensor
    copy_out: Tensor  # the copy that each leaving message corrects
    copy_in: Tensor
    # Links of a sender may share a copy, which is then corrected once.
    corrected: Tensor
    correcting: Ints  # the node that owns each corrected copy
    message_of: Tensor  # for each leaving message, its index in `corrected`


class LinkCopyMixer(Mixer):
    """A replacement for `PushSumMixer` that sends only some entries.

    Both ends of a link j -> i hold the same copy c of x_j, and a message corrects some of its
    entries. Then the mass γ B_ij w_j c and the weight γ B_ij w_j move from j to i. Both ends
    compute the same amounts, so the total mass stays exact however stale the copy is.

    Args:
        start: The copies' initial value, which must be the same on all nodes. By default 0.
    """

    saved = keys(
        weight="weight",
        round="_round",
        has_sent="_has_sent",
        start="_start",
        master="_master",
        routers="_routers",
        valid_from="_valid_from",
        written="_written",
    )
    weight: Tensor

    def __init__(
        self,
        context: Context,
        value: Flat,
        compressor: Sparsifier,
        gamma: float | None,
        *,
        lagged: bool = False,
        start: Flat | None = None,
    ) -> None:
        self.weight, self._master = context.ones(), Master(value)
        self._state = state = self._master.values
        self._context, self._compressor, topology = context, compressor, context.topology
        self.gamma, self._lagged = gamma or copy_gamma(compressor, state, context.graph), lagged
        self._weighted = not topology.is_balanced("column")
        self._packers = [Packer(compressor, part, extras=int(self._weighted)) for part in state]
        self._routers = [context.router(part) for part in state]
        self._start = [part[:1].clone() for part in Master(start or state.zeros_like()).values]
        self._copies = [part.new_empty(0, part.shape[1]) for part in state]
        self._scratch = list(self._copies)
        self._copy_ids: dict[_CopyKey, int] = {}
        self._plans = cached(self._build_plans, len(topology.probed_rounds) + topology.max_delay)
        for round in topology.probed_rounds:
            self._plans(round)
        self._make_room()
        self._round, self._has_sent = 0, False
        # After parameters are loaded: the first communication round that is sent after the load.
        self._valid_from: int | None = None
        self._written: list[list[list[int]]] = [[] for _ in state]
        # For each copy, the number of messages that have corrected it since that load.
        self._corrections: dict[int, int] = {}

    def start(self) -> None:
        if self._lagged:
            self._send()

    def finish(self) -> None:
        self._send()
        self._master.take_changes()
        # A flow is (nodes, copies, the weight that each of those nodes gains).
        flows = [
            (plan.routes.senders, plan.copy_out, -plan.rate_out * self.weight[plan.routes.senders])
            for plan in self._plans_in(self._round).values()
        ]
        flows += self._receive()
        if flows:
            self._move(*map(torch.cat, zip(*flows, strict=True)))
        self._master.write_back()
        self._round, self._has_sent = self._round + 1, False

    def forget_older_entries(self, written: list[list[slice]] | None) -> None:
        """Reset the copies' written entries to this node's values.

        This assumes that the neighbors loaded the same values. If not, `_change` resends them all.
        """
        self._master.take_changes()
        rank = self._context.communicator.rank
        holders = [(u if is_sender else v) - rank for is_sender, u, v, _ in self._copy_ids]
        if not (written and any(written)):
            written = [[slice(0, part.shape[1])] for part in self._state]
        self._written = [[[span.start, span.stop] for span in spans] for spans in written]
        parts = zip(self._copies, self._start, self._state, written, strict=True)
        for copies, start, part, spans in parts:
            for copy, holder in [(start[0], 0), *zip(copies, holders, strict=False)]:
                for span in spans:
                    copy[span] = part[holder, span]
        self._valid_from, self._corrections = self._round + self._has_sent, {}

    def state_dict(self) -> dict[str, Any]:
        links = {"links": list(self._copy_ids), "copies": self._copies}
        links["corrections"] = [self._corrections.get(id, 0) for id in self._copy_ids.values()]
        return super().state_dict() | {name: export(each) for name, each in links.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        ids = self._ids([tuple(key) for key in state["links"]])
        self._make_room()
        for copies, start, saved in zip(self._copies, self._start, state["copies"], strict=True):
            copies.copy_(start)[ids] = restore(copies[ids], saved)
        self._corrections = dict(zip(ids.tolist(), state["corrections"], strict=True))

    def _move(self, nodes: Tensor, copy: Tensor, gained: Tensor) -> None:
        """Add the weight `gained` and the mass `gained` * `copy` to each of `nodes`."""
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
                part.addmm_(beside(part, matrix.to(part.dtype)), copies)

    def _send(self) -> None:
        if self._has_sent:
            return
        self._master.take_changes()
        round, plans, self._has_sent = self._round, self._plans_in(self._round), True
        self._make_room()
        for delay, plan in plans.items():
            nodes = torch.from_numpy(plan.correcting - self._context.communicator.rank)
            weights = self.weight[nodes].view(torch.uint8) if self._weighted else None
            for index, part in enumerate(self._state):
                change = self._change(plan, nodes, index)
                indices = self._compressor.choose(change, plan.correcting, round)
                values = part.take(_places(nodes, indices, part))
                _put(self._copies[index], plan.corrected, indices, values)
                messages = self._packers[index].pack(indices, [values], weights)
                messages = messages[beside(part, plan.message_of)]
                self._routers[index].post(plan.routes, messages, round, round + delay)
            for copy in self._to_sweep(plan):
                self._corrections[copy] = self._corrections.get(copy, 0) + 1

    def _change(self, plan: _Plan, nodes: Tensor, index: int) -> Tensor:
        """Return copy - value for each copy that is corrected, by which entries are chosen."""
        part, copies = self._state.parts[index], self._copies[index]
        if len(self._scratch[index]) < len(nodes):
            self._scratch[index] = part.new_empty(len(nodes), part.shape[1])
        change = self._scratch[index][: len(nodes)]
        if len(part) == 1:  # Reading the rows in place saves two passes.
            for row, copy in zip(change, plan.corrected.tolist(), strict=True):
                torch.sub(copies[copy], part[0], out=row)
        else:
            torch.sub(copies[beside(part, plan.corrected)], part[beside(part, nodes)], out=change)
        # After a load, the copies at a link's two ends may differ. So spend half of each message
        # on a sweep that resends every entry once.
        half = -(-self._compressor.count(part.shape[1]) // 2)
        for row, copy in enumerate(self._to_sweep(plan)):
            if (first := self._corrections.get(copy, 0) * half) < part.shape[1]:
                change[row, first : first + half].fill_(torch.inf)
        return change

    def _to_sweep(self, plan: _Plan) -> list[int]:
        return [] if self._valid_from is None else plan.corrected.tolist()

    def _receive(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        plans, weights = [], []
        for arrivals in zip(*(each.collect(self._round) for each in self._routers), strict=True):
            round = arrivals[0][0]
            plans.append(plan := self._plans_in(round)[self._round - round])
            senders = plan.routes.source[plan.routes.coming]
            parts = zip(arrivals, self._packers, self._copies, self._written, strict=True)
            for (_, rows), packer, copies, written in parts:
                indices, (values,), extras = packer.unpack(rows, senders, round)
                for start, stop in written if round < (self._valid_from or 0) else []:
                    loaded = copies.take(_places(plan.copy_in, indices, copies))
                    values = loaded.where((start <= indices) & (indices < stop), values)
                _put(copies, plan.copy_in, indices, values)
            weights.append(extras)
        gains = [plan.rate_in for plan in plans]
        if self._weighted and plans:  # One copy to the CPU, because each synchronizes a GPU.
            theirs = torch.cat(weights).cpu().view(torch.float64).split([*map(len, weights)])
            gains = [rate * weight for rate, weight in zip(gains, theirs, strict=True)]
        return [(p.routes.receivers, p.copy_in, gain) for p, gain in zip(plans, gains, strict=True)]

    def _plans_in(self, round: int) -> dict[int, _Plan]:
        topology = self._context.topology
        return self._plans(round % topology.phases if topology.periodic else round)

    def _build_plans(self, round: int) -> dict[int, _Plan]:
        delays = sorted(set(self._context.topology.links(round).delay.tolist()))
        return {delay: self._build_plan(round, delay) for delay in delays}

    def _build_plan(self, round: int, delay: int) -> _Plan:
        topology = self._context.topology
        mixing = topology.mixing(round + delay, "column")
        chosen = mixing.delay == delay
        source, target = mixing.source[chosen], mixing.target[chosen]
        routes = Routes(source, target, self._context.communicator.nodes)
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
    """Return flat indices of `like[rows, indices]`, which are faster than two index tensors."""
    if rows.shape[0] == 1:
        return indices + int(rows) * like.shape[1]
    return indices + beside(like, rows[:, None] * like.shape[1])


def _put(tensor: Tensor, rows: Tensor, indices: Tensor, values: Tensor) -> None:
    # put_ is refused under torch.use_deterministic_algorithms.
    tensor.view(-1).index_copy_(0, _places(rows, indices, tensor).flatten(), values.flatten())
