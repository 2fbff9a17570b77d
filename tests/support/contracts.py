"""Every algorithm, with what it promises. `tests/optim/test_contracts.py` holds each to its row."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch

import decentorch as dt
from decentorch.topology.flooding import busiest_load
from tests.support import graphs, narrow_reference, reference, relay_reference, sparse_reference
from tests.support.graphs import N

TOP, RANDOM = dt.TopK(0.3), dt.RandK(0.3, seed=1)


@dataclass(frozen=True)
class Contract:
    algorithm: type
    # Takes the dense network, the start, the gradient, the inner update and `steps`.
    reference: Callable
    graphs: tuple[str, ...]
    # Converges on the first graph, at this lr and in this many steps.
    lr: float
    steps: int
    exact: bool
    options: dict = field(default_factory=dict)
    # Each takes the optimizer, x and π. The first moves by the mean update of each step, and the
    # second equals the mean gradient.
    conserved: Callable | None = None
    tracked: Callable | None = None
    metropolis: bool = False
    most_phases: int = 3
    shared_start: bool = False
    # How close an exact method gets. Only rounded messages keep it further away than this default.
    floor: float = 1e-8


def kept(opt):
    return opt.state_dict()["decentorch"]["exchange"]


def values(flat):
    return flat["parts"][0].numpy()


def mean(opt, x, pi):
    return x.mean(0)


def weighted_mean(opt, x, pi):
    return pi @ x


def mass(opt, x, pi):
    return (kept(opt)["model"]["weight"].numpy() * x).mean(0)


def mean_with_surplus(opt, x, pi):
    return (x + values(kept(opt)["model"]["surplus"]["values"])).mean(0)


def own_rows(opt, x, pi):
    table = kept(opt)["table"]
    return table["rows"][0][range(len(x)), table["counters"]["own_row"]].sum(0).numpy()


def tracker_mean(opt, x, pi):
    return values(kept(opt)["tracker"]["values"]).mean(0)


def tracker_weighted_mean(opt, x, pi):
    return pi @ values(kept(opt)["tracker"]["values"])


def _dtgo(net, *problem, steps):
    return reference.dtgo(net, *problem, False, net.stationary(steps + 1))


def _frost(net, *problem, steps):
    return reference.frost(net, *problem, net.stationary(steps + 1))


def _all_reduce(net, *problem, steps):
    return reference.centralized(*problem, steps)


def _incremental(net, *problem, steps):
    return reference.incremental(*problem, steps)


def _daeron(overlap):
    def follow(net, start, *problem, steps):
        return reference.daeron(net, start[0], *problem, overlap, steps)

    options = {"overlap": overlap}
    return Contract(
        dt.DAERON, follow, ANY, 0.02, 600, False, options, conserved=own_rows, shared_start=True
    )


def _gossip(algorithm, follow, graphs, overlap, **rest):
    follow = partial(follow, overlap=overlap)
    return Contract(algorithm, follow, graphs, 0.02, 600, False, {"overlap": overlap}, **rest)


def _wire(wire, slices, every):
    """The same settings for the reference, and for the library."""
    compressor = dt.Rotating(1 / slices, every) if slices > 1 else None
    options = {"wire": wire and getattr(torch, wire), "compressor": compressor}
    return {"wire": wire, "slices": slices, "every": every}, options


def _narrow(algorithm, graphs, overlap, wire=None, slices=1, every=1, **rest):
    settings, options = _wire(wire, slices, every)
    follow = {
        dt.DSGD: narrow_reference.gossip,
        dt.DTGO: partial(narrow_reference.gossip, corrected=True),
        dt.PushSum: narrow_reference.push_sum,
    }[algorithm]
    if algorithm is dt.DSGD:
        rest |= {"conserved": mean, "metropolis": True}
    follow, options["overlap"] = partial(follow, overlap=overlap, **settings), overlap
    return Contract(algorithm, follow, graphs, 0.02, 600, False, options, **rest)


def _narrow_tracking(algorithm, follow, graphs, wire=None, slices=1, every=1, options=(), **rest):
    settings, wired = _wire(wire, slices, every)
    options = wired | {"overlap": False} | dict(options)
    # Each node's entries, of up to 4, are rounded; the error is that of a few such roundings.
    floor = {None: 1e-8, "float32": 1e-6, "bfloat16": 0.03, "int8": 0.03}[wire]
    rest = {"tracked": tracker_mean, "floor": floor} | rest
    lr, steps = (0.02, 2500) if slices > 1 else (0.05, 1000)
    return Contract(
        algorithm, partial(follow, **settings), graphs, lr, steps, True, options, **rest
    )


def _sparse_push(compressor, gamma, overlap):
    options = {"compressor": compressor, "gamma": gamma, "overlap": overlap}
    follow = partial(sparse_reference.link_copies, **options)
    return Contract(dt.PushSum, follow, ANY_DIRECTED, 0.02, 600, False, options, conserved=mass)


def _surplus(algorithm, lr, steps, **options):
    exact = algorithm is dt.DiCSSVRG
    return Contract(
        algorithm,
        partial(sparse_reference.surplus, tracking=exact, **options),
        ("unbalanced", "two-phase", "drops"),
        *(lr, steps, exact, options),
        conserved=mean_with_surplus,
        tracked=tracker_mean if exact else None,
    )


def _tracking(algorithm, follow, graphs, steps, **rest):
    rest = {"options": {"overlap": False}, "tracked": tracker_mean} | rest
    return Contract(algorithm, follow, graphs, 0.06, steps, True, **rest)


def _cdgd(kind, stragglers, graphs):
    code = dt.GradientCode(N, stragglers, kind)
    follow = partial(reference.cdgd, code=code.matrix)
    return Contract(dt.CDGD, follow, graphs, 0.1, 600, True, {"code": code})


def relay_budget(graph, send, interval=1):
    """The budget under which a model of 7 entries gets groups of 3, and so packets of 5 bytes."""
    notes = 3 if send == "gradients" else 11
    return (5 + notes + 1.1) * busiest_load(graphs.topology(graph)) / (28 * interval)


def _relay(graph, overlap, interval=None):
    budget = relay_budget(graph, "updates" if interval else "gradients", interval or 1)
    options = {"budget": budget, "overlap": overlap}
    follow = partial(relay_reference.relayed_gradients, group=3, overlap=overlap)
    if interval:
        options |= {"send": "updates", "local_steps": interval}
        follow = partial(relay_reference.relayed_updates, **follow.keywords, interval=interval)
    return Contract(dt.SparseRelay, follow, (graph,), 0.06, 800, True, options, shared_start=True)


def _diloco(algorithm, follow, graphs, **rest):
    options = {"local_steps": 3, "outer_lr": 0.8, "outer_momentum": 0.5}
    return Contract(
        algorithm, partial(follow, **options), graphs, 0.02, 600, False, options, **rest
    )


_GAIN = {"gain": 1}
ANY_DIRECTED = "unbalanced", "delayed-phases", "delayed-drops"
ANY = *ANY_DIRECTED, "pairing"
CONTRACTS = {
    "dtgo": Contract(dt.DTGO, _dtgo, ("two-phase",), 0.01, 1200, False, conserved=weighted_mean),
    "row-dgd": Contract(
        *(dt.DTGO, reference.row_dgd, ("unbalanced",), 0.02, 600, False),
        {"online": True, "overlap": True},
        most_phases=1,
    ),
    "frost": _tracking(dt.FROST, _frost, ("unbalanced",), 800, tracked=tracker_weighted_mean),
    "push-sum": _gossip(dt.PushSum, reference.push_sum, ("unbalanced",), False, conserved=mass),
    "subgradient-push": _gossip(dt.PushSum, reference.push_sum, ("delayed",), True),
    "push-sum-top-k": _sparse_push(TOP, 0.5, False),
    "push-sum-top-k-overlap": _sparse_push(TOP, 0.5, True),
    "push-sum-rand-k": _sparse_push(RANDOM, 0.2, False),
    "push-sum-rand-k-overlap": _sparse_push(RANDOM, 0.2, True),
    "choco": Contract(
        dt.PushSum,
        partial(sparse_reference.choco, compressor=TOP, gamma=0.5),
        *(("star", "ring"), 0.01, 1200, False, {"compressor": TOP, "gamma": 0.5}),
        conserved=mean,
        metropolis=True,
    ),
    "dsgd": _gossip(dt.DSGD, reference.dsgd, ("star",), False, conserved=mean, metropolis=True),
    "dgd": _gossip(
        dt.DSGD, reference.dsgd, ("ring", "pairing"), True, conserved=mean, metropolis=True
    ),
    "dtgo-bfloat16": _narrow(
        *(dt.DTGO, ("unbalanced", "delayed-phases"), False, "bfloat16"),
        conserved=weighted_mean,
        most_phases=1,
    ),
    "dtgo-int8": _narrow(
        dt.DTGO, ("unbalanced", "two-phase"), False, "int8", conserved=weighted_mean, most_phases=1
    ),
    "fast-link": _narrow(dt.DTGO, ("one-peer-exp", "delayed"), True, "bfloat16"),
    "dsgd-float32": _narrow(dt.DSGD, ("star",), False, "float32"),
    "dsgd-rotating": _narrow(dt.DSGD, ("ring", "pairing"), False, slices=3, every=2),
    "dsgd-rotating-bfloat16": _narrow(dt.DSGD, ("ring", "star"), True, "bfloat16", slices=3),
    "slow-link": _narrow(dt.DSGD, ("ring", "star", "pairing"), True, "int8", slices=3, every=2),
    "gradient-tracking": _tracking(
        dt.GradientTracking,
        partial(reference.ab, rows_only=True),
        *(("ring", "pairing", "lossy-ring"), 800),
        conserved=mean,
        metropolis=True,
    ),
    "push-diging": _tracking(dt.PushDIGing, reference.push_diging, ANY, 800, conserved=mass),
    "push-diging-overlap": _tracking(
        dt.PushDIGing, reference.push_diging, ("drops", "delayed"), 1000, options={}, tracked=None
    ),
    "ab": _tracking(dt.AB, reference.ab, ANY, 800, options={"overlap": False, "gain": 1}),
    "ab-overlap": _tracking(
        dt.AB, reference.ab, ("drops", "delayed"), 1000, options={"gain": 1}, tracked=None
    ),
    "di-cs-svrg": _surplus(dt.DiCSSVRG, 0.05, 1000, gamma=0.1),
    "di-cs-svrg-top-k": _surplus(dt.DiCSSVRG, 0.04, 1300, gamma=0.1, window=3, compressor=TOP),
    "di-cs-svrg-rand-k": _surplus(dt.DiCSSVRG, 0.04, 1300, gamma=0.1, window=3, compressor=RANDOM),
    "d-dgd": _surplus(dt.DDGD, 0.02, 600, gamma=0.1, window=2),
    "d-dgd-top-k": _surplus(dt.DDGD, 0.02, 600, gamma=0.05, compressor=TOP),
    "d-dgd-rand-k": _surplus(dt.DDGD, 0.02, 600, gamma=0.05, compressor=RANDOM),
    "dtgo-int8-delayed": _narrow(dt.DTGO, ("unbalanced", "delayed-phases"), True, "int8"),
    "dtgo-rotating": _narrow(
        *(dt.DTGO, ("unbalanced", "one-peer-exp", "delayed"), True, "int8", 3, 2),
        conserved=weighted_mean,
        most_phases=1,
    ),
    "push-sum-bfloat16": _narrow(dt.PushSum, ANY_DIRECTED, True, "bfloat16", conserved=mass),
    "push-sum-int8": _narrow(dt.PushSum, ANY_DIRECTED, False, "int8", conserved=mass),
    "push-sum-rotating": _narrow(
        dt.PushSum, ("ring", "star"), False, None, 3, conserved=mean, metropolis=True
    ),
    "frost-bfloat16": _narrow_tracking(
        *(dt.FROST, narrow_reference.frost, ("unbalanced", "two-phase", "delayed"), "bfloat16"),
        tracked=tracker_weighted_mean,
    ),
    "frost-rotating": _narrow_tracking(
        *(dt.FROST, narrow_reference.frost, ("unbalanced", "delayed"), None, 3),
        tracked=tracker_weighted_mean,
        most_phases=1,
    ),
    "frost-int8-overlap": _narrow_tracking(
        *(dt.FROST, narrow_reference.frost, ("unbalanced", "delayed"), "int8"),
        options={"overlap": True},
        tracked=None,
    ),
    "ab-int8": _narrow_tracking(dt.AB, narrow_reference.ab, ANY_DIRECTED, "int8", options=_GAIN),
    "ab-rotating": _narrow_tracking(
        *(dt.AB, narrow_reference.ab, ("unbalanced", "delayed-phases"), None, 2, 2),
        options=_GAIN | {"overlap": True},
        tracked=None,
    ),
    "gradient-tracking-slow-link": _narrow_tracking(
        *(dt.GradientTracking, narrow_reference.ab, ("ring", "pairing"), "int8", 3, 2),
        options={"overlap": True},
        tracked=None,
        conserved=mean,
        metropolis=True,
    ),
    "push-diging-float32": _narrow_tracking(
        dt.PushDIGing, narrow_reference.push_diging, ANY_DIRECTED, "float32", conserved=mass
    ),
    "push-diging-rotating": _narrow_tracking(
        dt.PushDIGing, narrow_reference.push_diging, ("ring",), None, 3, metropolis=True
    ),
    "di-cs-svrg-int8-overlap": _narrow_tracking(
        dt.DiCSSVRG,
        partial(narrow_reference.surplus, tracking=True, gamma=0.1),
        *(("unbalanced", "drops"), "int8"),
        options={"gamma": 0.1, "overlap": True},
        conserved=mean_with_surplus,
    ),
    "d-dgd-bfloat16-overlap": Contract(
        dt.DDGD,
        partial(narrow_reference.surplus, tracking=False, gamma=0.1, wire="bfloat16"),
        *(("unbalanced", "drops"), 0.02, 600, False),
        {"gamma": 0.1, "overlap": True, "wire": torch.bfloat16},
        conserved=mean_with_surplus,
    ),
    "cdgd-cyclic": _cdgd("cyclic", 2, ("ring",)),
    "cdgd-binary": _cdgd("binary", 2, ("ring",)),
    "daeron": _daeron(overlap=False),
    "daeron-overlap": _daeron(overlap=True),
    "relay-gradients": _relay("unbalanced", False),
    "relay-gradients-overlap": _relay("delayed-drops", True),
    "relay-updates": _relay("delayed-phases", False, interval=1),
    "relay-updates-overlap": _relay("pairing", True, interval=2),
    "gossiped-momentum": Contract(
        *(dt.DTGO, relay_reference.gossiped_momentum, ("unbalanced", "two-phase", "delayed")),
        *(0.02, 600, False, {"gossip_momentum": True}),
    ),
    "diloco": _diloco(dt.AllReduce, relay_reference.diloco, ("ring",), shared_start=True),
    "gossip-diloco": _diloco(
        dt.DTGO, relay_reference.gossip_diloco, ("unbalanced", "delayed-phases")
    ),
    "incremental": Contract(dt.IncrementalGradient, _incremental, ("ring",), 0.02, 600, False),
    "all-reduce": Contract(
        dt.AllReduce, _all_reduce, ("ring",), 0.1, 500, True, conserved=mean, shared_start=True
    ),
}
