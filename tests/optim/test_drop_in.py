"""The rest of PyTorch around the wrappers, on real ranks.

Where all ranks have the same data, every algorithm here must follow the bare optimizer.
"""

import copy
import warnings

import pytest
import torch
import torch.distributed as dist
from torch import nn, optim
from torch.optim import lr_scheduler as schedules

import decentorch as dt
from tests.support.cases import Run
from tests.support.graphs import N
from tests.support.ranks import local

ALGORITHMS = [
    *(dt.DTGO, dt.FROST, dt.PushSum, dt.DSGD, dt.AllReduce, dt.AB, dt.PushDIGing),
    *(dt.DiCSSVRG, dt.DDGD, dt.CDGD, dt.DAERON),
]
algorithms = pytest.mark.parametrize("algorithm", ALGORITHMS)
INNER = [
    (optim.SGD, {"momentum": 0.9, "fused": True}),
    (optim.SGD, {"momentum": 0.9, "foreach": True}),
    (optim.Adam, {"foreach": True}),
    (optim.AdamW, {"fused": True}),
    (optim.RMSprop, {"foreach": True, "momentum": 0.5}),
    (optim.Adagrad, {"foreach": True}),
    (optim.Adagrad, {"fused": True}),
]
SCHEDULES = [
    lambda opt: schedules.LambdaLR(opt, lambda k: 1 / (k + 1)),
    lambda opt: schedules.MultiplicativeLR(opt, lambda k: 0.9),
    lambda opt: schedules.StepLR(opt, 2),
    lambda opt: schedules.MultiStepLR(opt, [1, 4]),
    lambda opt: schedules.PolynomialLR(opt, 9),
    lambda opt: schedules.CosineAnnealingLR(opt, 9),
    lambda opt: schedules.CosineAnnealingWarmRestarts(opt, 2),
    lambda opt: schedules.CyclicLR(opt, 0.001, 0.02, 2),
    lambda opt: schedules.OneCycleLR(opt, 0.02, 9),
    lambda opt: schedules.ReduceLROnPlateau(opt, patience=0),
    lambda opt: schedules.SequentialLR(
        opt, [schedules.LinearLR(opt), schedules.ExponentialLR(opt, 0.5)], [2]
    ),
    lambda opt: schedules.ChainedScheduler([schedules.ConstantLR(opt), schedules.StepLR(opt, 2)]),
    lambda opt: optim.swa_utils.SWALR(opt, 0.001, 3),
]


class Awkward(nn.Module):
    """Tied, frozen, channels-last and unused parameters, and BatchNorm."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.conv, self.norm = nn.Conv2d(2, 2, 2, bias=False), nn.BatchNorm2d(2)
        self.first, self.second, self.unused = nn.Linear(8, 8), nn.Linear(8, 8), nn.Linear(1, 1)
        self.second.weight = self.first.weight
        self.first.bias.requires_grad_(False)
        self.to(torch.float64, memory_format=torch.channels_last)

    def forward(self, images):
        return self.second(self.first(self.norm(self.conv(images)).flatten(1)).tanh())


def backward(model, step):
    images = torch.randn(4, 2, 3, 3, generator=torch.Generator().manual_seed(step))
    loss = model(images.double()).square().mean()
    loss.backward()
    return loss


def take_steps(model, opt, steps, schedule=None):
    for step in steps:
        opt.zero_grad()
        backward(model, step), backward(model, 100 + step)
        nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        opt.step()
        if schedule:
            schedule.step(*[step] * isinstance(schedule, schedules.ReduceLROnPlateau))


def against_bare(_, algorithm, scenarios):
    for scenario, *arguments in scenarios:
        expected, actual = (scenario(wrap, *arguments) for wrap in (lambda opt: opt, algorithm))
        torch.testing.assert_close(actual.state_dict(), expected.state_dict(), rtol=0, atol=1e-10)


def _with_inner(wrap, index):
    model, (kind, options) = Awkward(), INNER[index]
    groups = [
        {"params": model.conv.parameters(), "lr": 0.02},
        {"params": list(model.parameters())[1:]},
    ]
    groups[1]["weight_decay"] = 0  # The trackers would shrink the unused parameters.
    take_steps(model, wrap(kind(groups, lr=0.01, **options)), range(4))
    return model


def _with_more_parameters(wrap, through_the_wrapper):
    model = Awkward()
    inner = optim.SGD(model.first.parameters(), lr=0.1, momentum=0.9)
    opt = wrap(inner)
    take_steps(model, opt, range(3))
    if opt is not inner and dist.get_rank() == 1:
        nn.init.ones_(model.unused.weight)  # Rank 0's must replace it.
    added = [*model.conv.parameters(), model.unused.weight]
    (opt if through_the_wrapper else inner).add_param_group({"params": added, "lr": 0.05})
    take_steps(model, opt, range(3, 5))
    state = copy.deepcopy(opt.state_dict())
    opt.load_state_dict(state)
    take_steps(model, opt, range(5, 7))
    return model


def _with_loaded_weights(wrap):
    model = Awkward()
    opt = wrap(optim.SGD(model.parameters(), lr=0.1))
    for first in 0, 3:
        model.load_state_dict({k: each * 2 for k, each in model.state_dict().items()})
        take_steps(model, opt, range(first, first + 3))
    return model


def _with_closure_and_hooks(wrap):
    model = Awkward()
    opt, seen = wrap(optim.SGD(model.parameters(), lr=0.1)), []
    for moment in "step", "state_dict", "load_state_dict":
        for side in "pre", "post":
            register = getattr(opt, f"register_{moment}_{side}_hook")
            register(lambda hooked, *_, name=side: seen.append((hooked is opt, name)))
    assert opt.step(lambda: backward(model, 0)) > 0
    opt.load_state_dict(opt.state_dict())
    assert seen == [(True, "pre"), (True, "post")] * 3
    return model


@algorithms
def test_optimizers_groups_hooks_and_loading(ranks, algorithm):
    scenarios = [(_with_inner, index) for index in range(len(INNER))]
    scenarios += [(_with_more_parameters, True), (_with_more_parameters, False)]
    scenarios += [(_with_closure_and_hooks,), (_with_loaded_weights,)]
    ranks.run(against_bare, 2, algorithm, scenarios)


def _with_schedule(wrap, index, made):
    def build(model):
        inner = optim.SGD(model.parameters(), lr=0.01, momentum=0.9)
        schedule = SCHEDULES[index](inner) if made == "before wrapping" else None
        opt = wrap(inner)
        return opt, schedule or SCHEDULES[index](opt)

    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(lr_scheduler|optimizer).step")
        model = Awkward()
        opt, schedule = build(model)
        take_steps(model, opt, range(3), schedule)
        saved = copy.deepcopy([each.state_dict() for each in (model, opt, schedule)])
        opt, schedule = build(model := Awkward())
        if made == "after loading":
            opt.load_state_dict(saved[1])
            schedule = SCHEDULES[index](opt)
        for each, state in zip((model, opt, schedule), saved, strict=True):
            each.load_state_dict(state)
        take_steps(model, opt, range(3, 6), schedule)
    return model


@pytest.mark.parametrize("made", ["before wrapping", "after wrapping", "after loading"])
def test_every_scheduler(ranks, made):
    ranks.run(against_bare, 2, dt.FROST, [(_with_schedule, i, made) for i in range(len(SCHEDULES))])


def _on_own_data(rank, wrap, compiled=False):
    model = Awkward()
    opt = wrap(optim.Adam(model.parameters(), lr=0.01))
    forward = torch.compile(model, backend="aot_eager") if compiled else model
    step = torch.compile(opt.step, backend="eager") if compiled else opt.step
    for index in range(3):
        opt.zero_grad()
        backward(forward, 10 * rank + index)
        step()
    return model.state_dict()


def _compiled(communicator):
    rank = communicator.rank
    actual, alone = _on_own_data(rank, dt.FROST, True), _on_own_data(rank, lambda opt: opt)
    torch.testing.assert_close(actual, _on_own_data(rank, dt.FROST), rtol=0, atol=1e-10)
    assert (actual["conv.weight"] - alone["conv.weight"]).abs().max() > 1e-3


def test_torch_compile_keeps_the_exchange(ranks):
    ranks.run(_compiled, 2)


def _sparse_gradients(wrap):
    torch.manual_seed(0)
    model = nn.Embedding(5, 2, sparse=True, dtype=torch.float64)
    opt = wrap(optim.SGD(model.parameters(), lr=0.1))
    for step in range(3):
        opt.zero_grad()
        model(torch.tensor([step, step, 4])).square().sum().backward()
        opt.step()
    return model


def _all_on_sparse_gradients(communicator):
    for algorithm in ALGORITHMS:
        against_bare(communicator, algorithm, [(_sparse_gradients,)])


def test_sparse_gradients(ranks):
    ranks.run(_all_on_sparse_gradients, 2)


def _load_in_mid_run(communicator, name):
    run = Run(communicator, name)
    run.steps(9)
    run.opt.param_groups[0]["lr"] = 0
    run.x.fill_(50)
    return max((run.steps(1) - 50).abs().max().item() for _ in range(15))


@pytest.mark.parametrize(
    ("name", "slack"),
    [("dtgo-overlap", 1e-9), ("frost-overlap", 1e-9), ("push-diging", 1e-9), ("daeron", 0.5)],
)
def test_older_models_in_transit_do_not_undo_a_load(network, name, slack):
    # DAERON's nodes still learn of the last few updates from before the load.
    assert max(network(_load_in_mid_run, N, name)) < slack


def test_a_load_empties_a_custom_algorithms_memory():
    run = Run(dt.Simulator(N), "custom")
    run.steps(2)
    run.opt.memory["count"] = 2
    run.x.zero_()
    run.steps(1)
    assert list(run.opt.memory) == ["velocity"]


def test_clipping_the_weights_in_every_step_does_not_stop_the_exchange():
    x, options = torch.arange(4.0), {"overlap": True, "broadcast_init": False}
    topology = dt.topology.ring(4).with_delays(1)
    opt = dt.DTGO(optim.SGD([x]), topology, communicator=dt.Simulator(4), **options)
    for _ in range(40):
        opt.step()
        x.clamp_(-10, 10)
    assert x.max() - x.min() < 1e-3


def _tiny_steps_in_half_precision(communicator, algorithm, dtype):
    torch.manual_seed(0)
    x, noise = local(communicator, torch.zeros(N, 200)).to(dtype), torch.randn(100, N, 200)
    opt = algorithm(optim.SGD([x], lr=0.01), "dtgo-fig1", communicator=communicator)
    for gradient in [*(100 * noise), *torch.zeros(60, N, 200)]:
        x.grad = local(communicator, gradient).to(dtype)
        opt.step()
    return opt.state_dict()["decentorch"]["exchange"]["tracker"]["values"]["parts"][0]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("algorithm", [dt.FROST, dt.PushDIGing])
def test_a_tracker_keeps_no_rounding_error_of_half_precision(algorithm, dtype):
    assert _tiny_steps_in_half_precision(dt.Simulator(N), algorithm, dtype).abs().max() < 1e-3


def _around_ddp(_, wrap_first):
    model = nn.Linear(1, 1)
    opt = dt.DTGO(optim.SGD(model.parameters())) if wrap_first else None
    ddp = nn.parallel.DistributedDataParallel(model)
    (opt or dt.DTGO(optim.SGD(ddp.parameters()))).step()


@pytest.mark.parametrize("wrap_first", [False, True])
def test_a_model_in_ddp_is_refused(ranks, wrap_first):
    for outcome in ranks.outcomes(_around_ddp, 2, wrap_first):
        assert "wrapped in DistributedDataParallel" in str(outcome)


def _in_sub_groups(communicator):
    rank, groups = communicator.rank, [dist.new_group(members) for members in ([1, 3], [2, 4])]
    x = torch.tensor([float(rank)])
    if rank:  # Rank 0 takes no part, and one group makes more wrappers than the other.
        network = dt.ProcessGroup(groups[1 - rank % 2])
        for _ in range(1 + rank % 2):
            opt = dt.DSGD(optim.SGD([x]), communicator=network, broadcast_init=False)
            opt.step()
        assert (network.size, network.rank, opt.consensus_distance()) == (2, (rank - 1) // 2, 0)
    dist.barrier(dist.new_group())
    return x.item(), dt.gossip(x, "complete", rounds=1).item()


def test_a_sub_group_stands_in_for_the_world(ranks):
    assert ranks.outcomes(_in_sub_groups, 5) == [(x, pytest.approx(2)) for x in (0, 2, 3, 2, 3)]
