"""One table of settings, each of which must mean under a wrapper what it means under DDP.

The reference is always the same torch optimizer, given the mean of the nodes' gradients.
"""

import warnings
from functools import cache, partial
from typing import NamedTuple

import pytest
import torch

import decentorch as dt

SIDE, UNUSED = 32, 8


class Lion(torch.optim.Optimizer):
    """As in Chen et al. (2023), with decoupled weight decay."""

    def __init__(self, parameters, lr, weight_decay=0.0):
        super().__init__(parameters, {"lr": lr, "betas": (0.9, 0.99), "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            for p in (each for each in group["params"] if each.grad is not None):
                mean = self.state[p].setdefault("mean", torch.zeros_like(p))
                p.mul_(1 - group["lr"] * group["weight_decay"])
                p.sub_(mean.lerp(p.grad, 0.1).sign(), alpha=group["lr"])
                mean.lerp_(p.grad, 0.01)


INNER = {
    "sgd": (partial(torch.optim.SGD, momentum=0.9), 0.005),
    "adamw": (torch.optim.AdamW, 0.01),
    "adafactor": (torch.optim.Adafactor, 0.03),
    "muon": (torch.optim.Muon, 0.05),
    "lion": (Lion, 0.005),
}
WRAPS = {
    "relay": dt.SparseRelay,
    "relay-1/200": partial(dt.SparseRelay, budget=1 / 200),
    "relay-updates": partial(dt.SparseRelay, send="updates"),
    "relay-local-steps": partial(dt.SparseRelay, local_steps=8),
    "relay-asynchronous": partial(dt.SparseRelay, asynchronous=True),
    "all-reduce": dt.AllReduce,
    "frost": dt.FROST,
    "dtgo": dt.DTGO,
}


class Row(NamedTuple):
    wrap: str
    inner: str
    nodes: int = 4
    dtype: torch.dtype = torch.float32
    skew: float = 0.0
    # One node's gradient, or every node's for some steps, is 100,000 times too large.
    spike: str = ""
    steps: int = 300


def train(communicator, row):
    """Central training, if there is no communicator. Returns what is left of each of four things.

    Those are the error of a group with a large lr and of one with a small lr, the norm of lines
    whose gradient is zero, and that of a parameter which never gets a gradient.
    """
    random = partial(torch.randn, SIDE, SIDE, generator=torch.Generator().manual_seed(0))
    (make, lr), noise = INNER[row.inner], torch.Generator().manual_seed(1)
    # The slow group's weights and steps are 100 times as small. Adafactor scales those by itself.
    sizes = torch.tensor([1, 0.01, 1]).view(3, 1, 1)
    starts = (0.5 * sizes * torch.stack([random() for _ in sizes])).to(row.dtype)
    optima = starts.float() + 0.3 * sizes * torch.stack([random() for _ in sizes])
    offsets = row.skew * torch.stack([random() for _ in range(row.nodes)])
    is_stacked = communicator is not None and communicator.stacked
    lead = [row.nodes] if is_stacked else []
    fast, slow, idle = (each.expand(*lead, -1, -1).clone().requires_grad_() for each in starts)
    decay = 0.3 / (lr * row.steps) / (10 if row.inner == "sgd" else 1)
    groups = [
        {"params": [fast, idle], "weight_decay": decay},
        {
            "params": [slow],
            "weight_decay": 0.0,
            "lr": lr / (1 if row.inner == "adafactor" else 100),
        },
    ]
    opt, clip = make(groups, lr=lr), 20.0 * SIDE if row.spike else None
    rates = [group["lr"] for group in opt.param_groups]
    if communicator is not None:
        opt = WRAPS[row.wrap](opt, communicator=communicator, max_grad_norm=clip)

    for step in range(row.steps):
        for group, rate in zip(opt.param_groups, rates, strict=True):
            group["lr"] = rate * min(1, 2 * (1 - step / row.steps))
        for weight, optimum, size in zip((fast, slow), optima, sizes, strict=False):
            errors = (weight.detach() - optimum) / size + offsets - offsets.mean(0)
            errors += 0.3 * torch.randn(errors.shape, generator=noise)
            errors[:, :UNUSED] = 0
            if row.spike and step in ([100] if row.spike == "one" else [100, 101, 102]):
                errors[: 1 if row.spike == "one" else None] *= 1e5
            own = errors.mean(0) if communicator is None else errors[communicator.nodes].squeeze(0)
            weight.grad = own.to(row.dtype)
        if clip and communicator is None:
            torch.nn.utils.clip_grad_norm_([fast, slow], clip)
        opt.step()

    def left():
        ends = [each.detach().float().view(-1, SIDE, SIDE)[0] for each in (fast, slow, idle)]
        errors = [
            (end - best)[UNUSED:].square().sum() / (start - best)[UNUSED:].square().sum()
            for end, start, best in zip(ends[:2], starts, optima, strict=False)
        ]
        shrunk = ends[0][:UNUSED].norm() / starts[0, :UNUSED].float().norm()
        return [
            float(each) for each in (*errors, shrunk, ends[2].norm() / starts[2].float().norm())
        ]

    if communicator is None:
        return left()
    with opt.averaged():
        result = left()
    opt.close()
    return result


_centrally = cache(partial(train, None))


def rows(*listed, slow=False):
    marks = [pytest.mark.slow] * slow
    return [
        pytest.param(row, id="-".join(str(each) for each in row if each), marks=marks)
        for row in listed
    ]


ELEMENTWISE = "sgd", "adamw", "lion"
TABLE = [
    *rows(*(Row("relay", inner) for inner in ELEMENTWISE), Row("relay-updates", "adamw")),
    *rows(
        *(Row("relay", inner, 3) for inner in ("adafactor", "muon")),
        *(Row("relay-local-steps", inner, 2) for inner in INNER),
        *(Row("relay", "adamw", nodes) for nodes in (2, 7, 32)),
        *(Row("relay", "adamw", 3, dtype) for dtype in (torch.bfloat16, torch.float64)),
        Row("relay-updates", "adamw", 3, torch.bfloat16),
        Row("relay", "sgd", 3, torch.float16),
        *(Row("relay-1/200", inner, 2, steps=600) for inner in ELEMENTWISE),
        *(Row("relay-updates", inner, 16) for inner in ("sgd", "adamw")),
        *(Row("relay-asynchronous", inner, 5) for inner in ELEMENTWISE),
        *(Row("relay", inner, 6, skew=1) for inner in ELEMENTWISE),
        *(Row("relay-asynchronous", inner, 6, skew=1) for inner in ("sgd", "adamw")),
        *(
            Row("relay", inner, spike=spike)
            for inner in ("sgd", "adamw")
            for spike in ("one", "all")
        ),
        *(Row(wrap, "adamw", spike="one") for wrap in ("relay-updates", "all-reduce", "dtgo")),
        *(Row(wrap, inner) for wrap in ("all-reduce", "frost", "dtgo") for inner in ELEMENTWISE),
        *(Row(wrap, "adamw", 3, torch.bfloat16) for wrap in ("all-reduce", "frost", "dtgo")),
        slow=True,
    ),
]


@pytest.mark.parametrize("row", TABLE)
@pytest.mark.filterwarnings("ignore:Node . has sent")
def test_settings_mean_what_they_mean_under_ddp(ranks, row):
    run = ranks.simulate if row.inner in ELEMENTWISE else ranks.run_shared
    fast, slow, shrunk, idle = run(train, row.nodes, row)[0]
    central = _centrally(row._replace(wrap=""))
    assert central[1] < 0.5
    # Of the first error, a wrapper may leave a tenth more than DDP does.
    assert fast < central[0] + 0.1
    assert slow < central[1] + 0.1
    assert shrunk == pytest.approx(central[2], abs=0.015)
    assert idle == central[3] == 1


def _regression_error(wrap, nodes):
    """Of an MLP on nearly noiseless data, where all nodes want the same entries changed."""
    torch.manual_seed(0)
    network, features = dt.Simulator(nodes), torch.randn(256, 4)
    layers = [torch.nn.Linear(4, 96), torch.nn.Linear(96, 96), torch.nn.Linear(96, 1)]
    relu = torch.nn.ReLU()
    model = network.replicate(torch.nn.Sequential(layers[0], relu, layers[1], relu, layers[2]))
    opt = wrap(torch.optim.SGD(model.parameters(), 0.05, 0.9), "complete", communicator=network)

    def errors(batch):
        return (model(batch)[..., 0] - batch[..., 1]).square().mean(1)

    for _ in range(192):
        opt.zero_grad()
        (errors(features[torch.randint(256, (nodes, 32))]).sum() / 2).backward()
        opt.step()
    with opt.averaged():
        return errors(features.expand(nodes, -1, -1))[0]


@pytest.mark.parametrize(
    ("nodes", "steps", "budget"),
    [(4, 16, 1 / 24), pytest.param(12, 4, 1 / 96, marks=pytest.mark.slow)],
)
def test_local_steps_are_stable_at_ddps_lr_under_sgd(nodes, steps, budget):
    wrap = partial(dt.SparseRelay, budget=budget, local_steps=steps)
    assert _regression_error(wrap, nodes) < 0.01  # The targets' variance is 1.


def _with_a_faulty_node(nodes, fault, **options):
    torch.manual_seed(0)
    x = torch.ones(nodes, 2000)
    inner = torch.optim.SGD([x], lr=0.02, momentum=0.5)
    opt = dt.SparseRelay(inner, budget=0.1, communicator=dt.Simulator(nodes), **options)
    largest = 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in range(200):
            x.grad = x - 1 + torch.randn_like(x)
            if 60 <= step < 80:
                fault(x, opt)
            opt.step()
            largest = max(largest, (x[0] - 1).square().mean())
    return largest, (x - 1).square().mean(), [str(each.message) for each in caught]


@pytest.mark.parametrize("send", ["gradients", "updates"])
@pytest.mark.parametrize("nodes", [2, pytest.param(9, marks=pytest.mark.slow)])
def test_a_node_with_huge_gradients_is_bounded_and_named(nodes, send):
    largest, last, said = _with_a_faulty_node(nodes, lambda x, _: x.grad[1].mul_(1e6), send=send)
    assert largest < 1
    assert last < 0.03
    assert [text[:15] for text in said] == ["Node 1 has sent"]
    assert _with_a_faulty_node(nodes, lambda *_: None, send=send)[2] == []


def test_a_node_with_damaged_packets_is_bounded_and_named():
    def damage(x, opt):
        opt._runtime.state.packets.unsent.parts[0][2].normal_(std=1e9)

    largest, _, said = _with_a_faulty_node(3, damage)
    assert largest < 1
    assert [text[:15] for text in said] == ["Node 2 has sent"]


def test_a_model_that_has_diverged_on_one_node_is_left_out_of_the_realignment():
    def diverge(x, opt):
        x[2] += 1000 * (opt.round == 62)

    largest, last, said = _with_a_faulty_node(3, diverge)
    assert largest < 1
    assert last < 0.03
    assert any("model of node 2" in text for text in said)
