"""The wrappers as torch optimizers, around real modules."""

import copy

import pytest
import torch
from torch import nn

import decentorch as dt
from tests.support.ranks import local, rows

ALGORITHMS = [dt.DTGO, dt.FROST, dt.PushSum, dt.DSGD, dt.AllReduce]
INNER = [
    lambda parameters: torch.optim.SGD(parameters, 0.1, 0.9, weight_decay=0.1, nesterov=True),
    lambda parameters: torch.optim.SGD(parameters, 0.1, 0.9, nesterov=True, foreach=True),
    lambda parameters: torch.optim.AdamW(parameters, 0.01, fused=True),
    lambda parameters: torch.optim.RMSprop(parameters, 0.01),
]
algorithms = pytest.mark.parametrize("algorithm", ALGORITHMS)


def small_model(seed=0):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Conv2d(2, 3, 2, bias=False), nn.BatchNorm2d(3), nn.Flatten())
    model.append(nn.Linear(12, 1))
    model.unused = nn.Parameter(torch.ones(2))
    return model.to(memory_format=torch.channels_last)


def take_steps(model, opt, steps, seed=0, schedule=None):
    generator = torch.Generator().manual_seed(seed)
    for _ in range(steps):
        opt.zero_grad()
        model(torch.randn(4, 2, 3, 3, generator=generator)).square().mean().backward()
        opt.step()
        if schedule:
            schedule.step()


def assert_identical(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)


def _alone_against_bare(_, algorithm, inner):
    bare, wrapped = small_model(), small_model()
    take_steps(bare, INNER[inner](bare.parameters()), 8)
    opt = algorithm(INNER[inner](wrapped.parameters()))
    take_steps(wrapped, opt, 8)
    assert_identical(wrapped.state_dict(), bare.state_dict())
    assert opt.stats.bytes_sent == 0


@algorithms
@pytest.mark.parametrize("inner", range(len(INNER)))
def test_one_node_equals_the_inner_optimizer(ranks, algorithm, inner):
    _alone_against_bare(None, algorithm, inner)
    ranks.run(_alone_against_bare, 1, algorithm, inner)


@algorithms
@pytest.mark.filterwarnings("error")
def test_a_scheduler_drives_the_inner_optimizer(algorithm):
    models = small_model(), small_model()
    for model, wrap in zip(models, (lambda opt: opt, algorithm), strict=True):
        opt = wrap(INNER[0](model.parameters()))
        take_steps(model, opt, 6, schedule=torch.optim.lr_scheduler.OneCycleLR(opt, 0.1, 10))
    assert_identical(models[1].state_dict(), models[0].state_dict())


@algorithms
def test_closure_and_step_hooks(algorithm):
    x = torch.ones(1, requires_grad=True)
    opt, seen = algorithm(torch.optim.SGD([x], lr=0.25)), []
    opt.register_step_post_hook(lambda *_: seen.append(x.item()))

    def closure():
        loss = x.square().sum()
        loss.backward()
        return loss

    assert opt.step(closure).item() == 1
    assert seen == [0.5]


def test_a_state_dict_restores_the_inner_optimizer(tmp_path):
    first, second = small_model(), small_model(1)
    original = dt.DTGO(INNER[2](first.parameters()))
    take_steps(first, original, 3)
    torch.save(original.state_dict(), tmp_path / "opt.pt")
    resumed = dt.DTGO(INNER[2](second.parameters()))
    second.load_state_dict(first.state_dict())
    resumed.load_state_dict(torch.load(tmp_path / "opt.pt", weights_only=True))
    assert resumed.param_groups is resumed.optimizer.param_groups
    take_steps(first, original, 3)
    take_steps(second, resumed, 3)
    assert_identical(second.state_dict(), first.state_dict())


def _mixed_dtypes(communicator, algorithm):
    dtypes = torch.bfloat16, torch.float32, torch.float64
    targets = local(communicator, torch.arange(5.0)[:, None].expand(5, 3))
    xs = [torch.zeros_like(targets, dtype=dtype).requires_grad_() for dtype in dtypes]
    topology = "star" if algorithm is dt.DSGD else "dtgo-fig1"
    opt = algorithm(torch.optim.SGD(xs, lr=0.05), topology, communicator=communicator)
    for _ in range(150):
        for x in xs:
            x.grad = (x.detach() - targets).to(x.dtype)
        opt.step()
    return torch.stack([rows(communicator, x).double() for x in xs], 1)


@algorithms
def test_every_dtype_is_mixed(network, algorithm):
    half, single, double = torch.cat(network(_mixed_dtypes, 5, algorithm)).unbind(1)
    assert (double - 2).abs().max() < 0.5
    assert (single - double).abs().max() < 1e-5
    assert (half - double).abs().max() < 0.3


def _initial_weights(_, broadcast_init):
    model = small_model(seed=torch.distributed.get_rank())
    dt.DTGO(torch.optim.SGD(model.parameters()), broadcast_init=broadcast_init)
    return model[0].weight.detach().clone()


@pytest.mark.parametrize("broadcast_init", [True, False])
def test_ranks_start_from_rank_0_unless_told_otherwise(ranks, broadcast_init):
    for rank, weight in enumerate(ranks.run(_initial_weights, 3, broadcast_init)):
        assert_identical(weight, small_model(0 if broadcast_init else rank)[0].weight.detach())


def _averaged(communicator, algorithm, interrupt):
    model = small_model()
    opt = algorithm(INNER[0](model.parameters()), "directed-ring", overlap=True)
    take_steps(model, opt, 3, seed=communicator.rank)
    own, mean = copy.deepcopy(model.state_dict()), None
    distance = opt.consensus_distance()
    if interrupt:
        with pytest.raises(KeyError), opt.averaged(model):  # noqa: PT012
            mean = copy.deepcopy(model.state_dict())
            raise KeyError
        assert_identical(model.state_dict(), own)
    take_steps(model, opt, 3, seed=communicator.rank)
    return own, mean, distance, copy.deepcopy(model.state_dict())


@pytest.mark.parametrize("algorithm", [dt.DTGO, dt.FROST, dt.PushSum])
def test_averaged_holds_the_mean_and_leaves_training_untouched(ranks, algorithm):
    own, means, distances, final = zip(*ranks.run(_averaged, 3, algorithm, True), strict=True)
    stacked = {name: torch.stack([each[name] for each in own]) for name in own[0]}
    expected = {name: each.double().mean(0).to(each.dtype) for name, each in stacked.items()}
    assert not torch.equal(own[0]["1.running_mean"], own[1]["1.running_mean"])
    for mean in means:
        torch.testing.assert_close(dict(mean), expected)
    names = [name for name, _ in small_model().named_parameters()]
    spread = sum((stacked[name] - expected[name]).square().sum().item() for name in names) / 3
    assert distances == pytest.approx([spread] * 3, rel=1e-4)
    assert_identical(final, tuple(each[3] for each in ranks.run(_averaged, 3, algorithm, False)))


def _gradient_on_rank_0_only(communicator, algorithm):
    x = torch.zeros(1, requires_grad=True)
    opt = algorithm(torch.optim.SGD([x], lr=0.1))
    for _ in range(200):
        x.grad = x.detach() - 1 if communicator.rank == 0 else None
        opt.step()
    return x.item(), x.grad is None


@algorithms
def test_a_parameter_that_one_rank_uses_is_trained_on_all(ranks, algorithm):
    values, untouched = zip(*ranks.run(_gradient_on_rank_0_only, 2, algorithm), strict=True)
    assert values == pytest.approx([1, 1], abs=1e-3)
    assert untouched == (False, True)


def test_replaced_storage_rejoins_the_exchange():
    x = torch.zeros(4, requires_grad=True)
    opt = dt.DSGD(torch.optim.SGD([x]), "complete", communicator=dt.Simulator(4))
    x.data = torch.arange(4.0)
    opt.step()
    assert x.tolist() == [1.5] * 4


def test_misuse_after_wrapping_is_refused():
    model = small_model()
    opt = dt.DTGO(torch.optim.SGD(model.parameters()))
    with pytest.raises(dt.UsageError, match="inside opt"), opt.averaged(model):
        opt.step()
    with pytest.raises(dt.UsageError, match="state_dict"):
        copy.deepcopy(opt)
    model.double()
    with pytest.raises(dt.UsageError, match=r"model\.to"):
        opt.step()


@pytest.mark.parametrize(
    ("inner", "communicator", "message"),
    [
        (lambda x: nn.Linear(1, 1), None, "wraps a torch optimizer"),
        (lambda x: torch.optim.LBFGS([x]), None, "LBFGS"),
        (lambda x: dt.DSGD(torch.optim.SGD([x])), None, "wrapped already"),
        (lambda x: torch.optim.SGD([x]), "gloo", "communicator must be"),
        (lambda x: torch.optim.SGD([x]), dt.Simulator(4), "leading axis of 4"),
        (lambda x: torch.optim.Adafactor([x]), dt.Simulator(3), "couple the nodes"),
        (lambda x: torch.optim.Adam([x], fused=True), dt.Simulator(3), "fused"),
    ],
)
def test_unusable_arguments_are_refused(inner, communicator, message):
    with pytest.raises(dt.UsageError, match=message):
        dt.DTGO(inner(torch.ones(3, 2, requires_grad=True)), communicator=communicator)


@pytest.mark.parametrize("scales", [[1, 1], [0, 0, 0], [1, -1, 1], [1, float("nan"), 1]])
def test_unusable_step_sizes_are_refused(scales):
    inner = torch.optim.SGD([torch.ones(3, requires_grad=True)])
    with pytest.raises(dt.UsageError, match="lr_scales"):
        dt.FROST(inner, communicator=dt.Simulator(3), lr_scales=scales)


@pytest.mark.parametrize("algorithm", [dt.FROST, dt.AllReduce])
def test_sparse_adam_is_refused_where_gradients_become_dense(algorithm):
    with pytest.raises(dt.UsageError, match="SparseAdam"):
        algorithm(torch.optim.SparseAdam([torch.ones(3, requires_grad=True)]))


def _constant_buffers(_):
    model = nn.Linear(1, 1)
    model.register_buffer("adjacency", torch.eye(3).to_sparse())
    model.register_buffer("positions", torch.arange(4).expand(2, -1))
    model.register_buffer("mask", torch.tensor([torch.finfo().min, -torch.inf, 0.1]))
    model.register_buffer("flags", torch.tensor([True, False]))
    before = copy.deepcopy(dict(model.named_buffers()))
    with dt.DTGO(torch.optim.SGD(model.parameters())).averaged(model):
        assert_identical(dict(model.named_buffers()), before)


def test_averaged_leaves_constant_buffers_as_they_are(ranks):
    ranks.run(_constant_buffers, 3)
