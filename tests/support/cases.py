"""One small run for each algorithm and setting, on the roughest graph that it takes."""

from typing import NamedTuple

import torch

import decentorch as dt
from tests.support import graphs, warm_ups
from tests.support.contracts import CONTRACTS, TOP
from tests.support.least_squares import PROBLEM, START


class Diffusion(dt.CustomAlgorithm):
    def update(self, x, gradient):
        self.memory["velocity"] = self.mix(self.memory.get("velocity", 0) / 2 + gradient, "column")
        return self.mix(x + self.descent(self.memory["velocity"]))


class Case(NamedTuple):
    algorithm: type
    graph: str
    options: dict
    dtype: torch.dtype = torch.float64


def _roughest(names):
    return next((name for name in names[::-1] if name.startswith("delayed")), names[-1])


_PRINTED = {"code": dt.GradientCode(graphs.N, 2, "cyclic"), "printed": True, "epsilon": 0.01}
CASES = {name: Case(c.algorithm, _roughest(c.graphs), c.options) for name, c in CONTRACTS.items()}
CASES |= {
    "dtgo-overlap": Case(dt.DTGO, "delayed-drops", {"overlap": True, "warmup_samples": 3}),
    "frost-overlap": Case(dt.FROST, "delayed-phases", {}),
    "frost-online": Case(dt.FROST, "unbalanced", {"online": True}),
    "daeron-churn": Case(dt.DAERON, "delayed-churn", {"overlap": True, "step_rule": "present"}),
    "dsgd-churn": Case(dt.DSGD, "churning-pairs", {"overlap": True}),
    "dtgo-churn": Case(dt.DTGO, "delayed-churn", {"overlap": True}),
    "frost-churn": Case(dt.FROST, "churning-pairs", {}),
    "slices-churn": Case(dt.DSGD, "churning-pairs", {"compressor": dt.Rotating(0.5)}),
    "top-k-churn": Case(dt.PushSum, "churning-pairs", {"compressor": TOP, "overlap": True}),
    "svrg-churn": Case(dt.DiCSSVRG, "churning-pairs", {"gamma": 0.1, "snapshot_every": 1}),
    "cdgd-printed": Case(dt.CDGD, "ring", _PRINTED),
    "svrg": Case(dt.DiCSSVRG, "drops", {"compressor": TOP, "gamma": 0.1, "snapshot_every": 4}),
    "half-top-k": Case(dt.PushSum, "pairing", {"compressor": TOP, "overlap": True}, torch.bfloat16),
    "half-svrg": Case(dt.DiCSSVRG, "unbalanced", {"gamma": 0.1}, torch.float16),
    "incremental-routed": Case(dt.IncrementalGradient, "two-phase", {}),
    "relay-churn": Case(dt.SparseRelay, "churning-pairs", {"budget": 1, "overlap": True}),
    "half-relay": Case(dt.SparseRelay, "ring", {"budget": 0.4}, torch.bfloat16),
    "half-relay-gradients": Case(dt.SparseRelay, "ring", {"budget": 1}, torch.bfloat16),
    "custom": Case(Diffusion, "delayed", {}),
}


class Run:
    def __init__(self, communicator, name, broadcast_init=False, **changed):
        case = CASES[name]
        self.problem = PROBLEM.local(communicator, case.options.get("code"))
        self.x = torch.tensor(START[communicator.nodes]).to(case.dtype)
        options = case.options | {"communicator": communicator, "broadcast_init": broadcast_init}
        options |= changed
        if "snapshot_every" in options:
            options["full_closure"] = self.find_gradient
        inner = torch.optim.SGD([self.x], lr=0.01, momentum=0 if "printed" in options else 0.5)
        with warm_ups.shared():
            self.opt = case.algorithm(inner, graphs.topology(case.graph), **options)

    def find_gradient(self, batch=None, factor=1):
        self.x.grad = self.problem.gradients(self.x, batch) * factor

    def steps(self, count, factor=1):
        for _ in range(count):
            batch = self.problem.batch(4, self.opt.round)
            self.opt.step(lambda batch=batch: self.find_gradient(batch, factor))
        return self.x.clone()
