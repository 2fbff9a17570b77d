"""Runs of a model with several tensors, whose checkpoints do not depend on one flat layout.

Released files hold these runs by name, so add cases and never change one.
"""

import copy
from functools import partial
from typing import NamedTuple

import torch
from torch import nn

import decentorch as dt
from tests.support import warm_ups
from tests.support.cases import Diffusion
from tests.support.graphs import graph
from tests.support.ranks import local

NODES = 3
# With this width the model, and each third of it, has several of int8's blocks of 256.
WIDE = 161
INNER = {
    "sgd": partial(torch.optim.SGD, lr=0.05, momentum=0.5),
    "plain": partial(torch.optim.SGD, lr=0.05),
    "adam": partial(torch.optim.Adam, lr=0.02, eps=1e-3),
}
_CYCLE = {(0, 1): 0, (1, 2): 0, (2, 0): 0}
GRAPHS = {
    "unbalanced": graph(_CYCLE | {(0, 2): 0}, NODES),
    "delayed": graph(_CYCLE | {(0, 2): 2, (2, 0): 1}, NODES),
    "two-phase": [graph({(0, 1): 0, (0, 2): 0}, NODES), graph({(1, 2): 0, (2, 0): 0}, NODES)],
}


class Case(NamedTuple):
    wrap: object
    graph: str
    inner: str = "sgd"
    frozen: str | None = None
    width: int = 3
    saved_after: int = 7
    more: int = 6
    group_added_after: int | None = None


def _overlapped(algorithm, **options):
    return partial(algorithm, overlap=True, **options)


_FAST, _SLOW = partial(dt.for_link, "fast"), partial(dt.for_link, "slow")
_TOP_K = _overlapped(dt.PushSum, compressor=dt.TopK(0.3))
_RAND_K = _overlapped(dt.PushSum, compressor=dt.RandK(0.3, seed=1))
_INT8 = _overlapped(dt.DTGO, wire=torch.int8)
_SLICES = _overlapped(dt.DSGD, compressor=dt.Rotating(1 / 3))
_SVRG = partial(dt.DiCSSVRG, gamma=0.1, snapshot_every=4)
_CDGD = partial(dt.CDGD, code=dt.GradientCode(NODES, 1))

_ENTRYWISE = {
    "dtgo": Case(_overlapped(dt.DTGO), "delayed", "adam"),
    "dsgd": Case(dt.DSGD, "star"),
    "push-sum": Case(_overlapped(dt.PushSum), "delayed"),
    "frost": Case(dt.FROST, "two-phase", "adam"),
    "gradient-tracking": Case(dt.GradientTracking, "star"),
    "push-diging": Case(dt.PushDIGing, "unbalanced"),
    "ab": Case(dt.AB, "delayed"),
    "di-cs-svrg": Case(_SVRG, "unbalanced", "plain"),
    "d-dgd": Case(partial(dt.DDGD, gamma=0.1, window=2), "two-phase"),
    "cdgd": Case(_CDGD, "complete"),
    "daeron": Case(_overlapped(dt.DAERON), "delayed"),
    "incremental": Case(dt.IncrementalGradient, "ring"),
    "all-reduce": Case(dt.AllReduce, "ring", "adam"),
    "custom": Case(Diffusion, "delayed"),
    "fast-link": Case(_FAST, "one-peer-exp", "adam"),
}
# These choose, round or cut by an entry's place among the others of its dtype.
_BY_PLACE = {
    "slow-link": Case(_SLOW, "one-peer-exp", width=WIDE),
    "int8": Case(_INT8, "unbalanced", "plain", width=WIDE),
    "slices": Case(_SLICES, "star", "adam"),
    "top-k": Case(_TOP_K, "one-peer-exp", "adam"),
    "rand-k": Case(_RAND_K, "delayed"),
    "d-dgd-top-k": Case(partial(dt.DDGD, gamma=0.1, compressor=dt.TopK(0.3)), "unbalanced"),
}
CASES = _ENTRYWISE | _BY_PLACE
CASES |= {f"{name}-frozen": case._replace(frozen="hidden") for name, case in _ENTRYWISE.items()}
# Format 1 counted frozen entries among those places, and rounded them. So either a whole dtype
# is frozen, or the run ends with the arrival of the messages that were saved.
CASES |= {
    f"{name}-frozen-dtype": _BY_PLACE[name]._replace(frozen="side", width=3)
    for name in ("slow-link", "top-k")
}
CASES |= {
    f"{name}-frozen": _BY_PLACE[name]._replace(frozen="hidden", more=1)
    for name in ("slow-link", "slices", "top-k", "rand-k")
}
CASES |= {
    "sparse-relay": Case(_overlapped(dt.SparseRelay, budget=1), "unbalanced", "adam"),
    "sparse-relay-updates": Case(partial(dt.SparseRelay, budget=0.1), "delayed", "adam"),
    "gossiped-momentum": Case(partial(dt.DTGO, gossip_momentum=True), "delayed", "adam"),
    "diloco": Case(partial(dt.DTGO, local_steps=3), "unbalanced", "adam"),
    "frost-int8": Case(partial(dt.FROST, wire=torch.int8), "unbalanced"),
    "fast-link-delayed": Case(_FAST, "delayed"),
    "frost-added-group": Case(dt.FROST, "delayed", group_added_after=3),
    "slow-link-added-group": Case(_SLOW, "one-peer-exp", "adam", group_added_after=2),
    "frost-round-0": Case(dt.FROST, "delayed", "adam", saved_after=0),
    "slow-link-round-0": Case(_SLOW, "one-peer-exp", saved_after=0),
}


def _numbers(seed, *shape):
    """Irregular, and the same in every release of torch."""
    places = torch.arange(torch.Size(shape).numel(), dtype=torch.float64)
    return torch.sin(seed + 1 + 0.37 * (places + seed).square()).view(shape)


class Model(nn.Module):
    """The float32 layer has a loss of its own, so its rounding errors reach no other."""

    def __init__(self, width):
        super().__init__()
        self.convolution = nn.Conv2d(2, 3, 2).double().to(memory_format=torch.channels_last)
        self.side = nn.Linear(2, 1)
        self.hidden = nn.Linear(3, width).double()
        self.head = nn.Linear(width, 1).double()
        for seed, parameter in enumerate(self.parameters()):
            parameter.detach().copy_(_numbers(seed, *parameter.shape) / 4)
        self.scale = width**-0.5

    def forward(self, images):
        features = self.hidden(self.convolution(images).flatten(1)).tanh()
        side = self.side(images[:, :, 0, 0].float())
        return torch.cat([self.head(features) * self.scale, side.double()], 1)


class Run:
    def __init__(self, communicator, name):
        self.case = case = CASES[name]
        model = Model(case.width)
        if case.frozen:
            model.get_submodule(case.frozen).requires_grad_(False)
        self.model = communicator.replicate(model) if communicator.stacked else model
        self.images = local(communicator, _numbers(10, NODES, 4, 2, 2, 2))
        offsets = torch.arange(NODES).view(-1, 1, 1)
        self.targets = local(communicator, _numbers(11, NODES, 4, 2) + offsets)
        self.parameters = list(self.model.parameters())
        first = self.parameters if case.group_added_after is None else self.parameters[3:]
        options = {"full_closure": self.closure} if case.wrap is _SVRG else {}
        topology = GRAPHS.get(case.graph, case.graph)
        inner = INNER[case.inner](first)
        with warm_ups.shared():
            self.opt = case.wrap(inner, topology, communicator=communicator, **options)

    def add_group(self):
        self.opt.add_param_group({"params": self.parameters[:3], "lr": 0.03})

    def closure(self, batch=slice(None)):
        self.model.zero_grad()
        errors = (self.model(self.images) - self.targets)[..., batch, :]
        errors.square().mean((-2, -1)).sum().backward()

    def steps(self, count):
        for _ in range(count):
            if self.opt.round == self.case.group_added_after:
                self.add_group()
            first = self.opt.round % 3
            self.opt.step(partial(self.closure, slice(first, first + 2)))
        return [parameter.detach().clone() for parameter in self.parameters]


def side_by_side(tensors):
    return torch.cat([tensor.flatten().float() for tensor in tensors])


def record(communicator):
    """For each case: the parameters and the state in mid-run, and the parameters at the end."""
    recorded = {}
    for name, case in CASES.items():
        run = Run(communicator, name)
        saved = copy.deepcopy([run.steps(case.saved_after), run.opt.state_dict()])
        recorded[name] = [*saved, side_by_side(run.steps(case.more))]
    return recorded
