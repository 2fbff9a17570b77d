"""Every algorithm on stand-in GPUs: the CPU's result, and few waits of the host."""

from contextlib import contextmanager
from functools import cache
from unittest import mock

import pytest
import torch

import decentorch as dt
from decentorch.algorithms.auto import rule
from decentorch.comm import base, process_group
from decentorch.mixing.sparse.packets import PacketCodec
from tests.support import graphs, stand_in_gpu, warm_ups
from tests.support.cases import CASES, Case
from tests.support.graphs import N
from tests.support.least_squares import PROBLEM, START
from tests.support.stand_in_nccl import nccl

STEPS = 9


def _preset(link):
    return lambda *arguments, **options: dt.for_link(link, *arguments, **options)


PRESETS = {link: Case(_preset(link), None, {}, torch.float32) for link in ("fast", "slow")}
ROWS = CASES | {f"preset-{link}": case for link, case in PRESETS.items()}


def rows(names, quick):
    marks = {name: () if name in quick else pytest.mark.slow for name in names}
    return pytest.mark.parametrize("name", [pytest.param(n, marks=m) for n, m in marks.items()])


def allowed_waits(name):
    case = ROWS[name]
    is_gossip = case.algorithm in (dt.DTGO, dt.DSGD, dt.PushSum)
    is_dense = isinstance(case.options.get("compressor"), dt.Rotating | None)
    return 1 if name.startswith("preset") or (is_gossip and is_dense) else 3


class Training:
    """Gradients come from the CPU unobserved, so each wait that is seen is the wrapper's."""

    def __init__(self, communicator, name, device, scaler=None, dtype=None):
        case, self.name, self.scaler = ROWS[name], name, scaler
        self.problem = PROBLEM.local(communicator, case.options.get("code"))
        self.x = torch.tensor(START[communicator.nodes]).to(device, dtype or case.dtype)
        options = case.options | {"communicator": communicator, "broadcast_init": False}
        if "snapshot_every" in options:
            options["full_closure"] = self.find_gradient
        inner = torch.optim.SGD([self.x], lr=0.01, momentum=0 if "printed" in options else 0.5)
        topology = graphs.topology(case.graph) if case.graph else "one-peer-exp"
        with warm_ups.shared():
            self.opt = case.algorithm(inner, topology, **options)

    def find_gradient(self, batch=None):
        with stand_in_gpu.unobserved():
            gradient = self.problem.gradients(self.x.clone(), batch)
        self.x.grad = gradient.to(self.x.device, non_blocking=True)

    def step(self):
        batch = self.problem.batch(4, self.opt.round)
        if self.scaler is None:
            self.opt.step(lambda: self.find_gradient(batch))
        else:
            self.find_gradient(batch)
            self.x.grad = self.scaler.scale(self.x.grad)
            self.scaler.step(self.opt)
            self.scaler.update()

    def sets_up(self, round):
        """The first step does. Under churn, most algorithms set up again at each change."""
        present = self.opt.topology.presence
        is_at_a_change = any((present(k) != present(round)).any() for k in (round - 1, round + 1))
        return round == 0 or (is_at_a_change and self.name not in ("daeron-churn", "dsgd-churn"))

    @warm_ups.shared()
    def run(self, host=None):
        """The model, the mean model and the model after a resume; and the most waits of a step."""
        waits = []
        for round in range(STEPS):
            before = len(host.waits) if host else 0
            self.step()
            if not self.sets_up(round):
                waits.append(host.waits[before:] if host else [])
        assert len(waits) >= 2
        results = [self.x.to("cpu", copy=True)]
        with self.opt.averaged():
            results.append(self.x.to("cpu", copy=True))
        self.opt.load_state_dict(self.opt.state_dict())
        self.step()
        assert not (host and host.unordered), host.unordered
        return torch.cat([*results, self.x.cpu()], 1), max(waits, key=len)


@contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def _on_gpus(world, name, per_host=1, backend="nccl", scaled=False):
    with nccl(backend, device_id=per_host > 1) as layer, deterministic():
        device = torch.device("cuda", world.rank)
        network = dt.TwoLevel(per_host) if per_host > 1 else dt.ProcessGroup(device=device)
        scaler = torch.amp.GradScaler(init_scale=4) if scaled else None
        return Training(network, name, device, scaler).run(layer.host)


@cache
def _on_the_cpu(name):
    return Training(dt.Simulator(N), name, "cpu").run()[0]


def assert_as_on_the_cpu(models, name):
    expected = _on_the_cpu(name)
    tolerance = {torch.float64: 1e-10, torch.float32: 1e-5}.get(expected.dtype, 0.05)
    torch.testing.assert_close(torch.cat(models), expected, rtol=0, atol=tolerance)


def assert_few(waits, name):
    most = max(waits, key=len)
    assert len(most) <= allowed_waits(name), most


@rows(
    ROWS, quick=["preset-fast", "preset-slow", "push-sum", "frost-overlap", "svrg", "daeron-churn"]
)
def test_under_nccl(ranks, name):
    models, waits = zip(*ranks.run(_on_gpus, N, name), strict=True)
    assert_as_on_the_cpu(models, name)
    assert_few(waits, name)


@rows(ROWS, quick=[])
def test_on_hosts_of_two_gpus(ranks, name):
    models, waits = zip(*ranks.run(_on_gpus, 2 * N, name, 2), strict=True)
    assert torch.equal(torch.cat(models[::2]), torch.cat(models[1::2]))
    assert_as_on_the_cpu(models[::2], name)
    assert_few(waits, name)


@rows([name for name in ROWS if allowed_waits(name) == 1], quick=["preset-fast"])
def test_under_a_scaler(ranks, name):
    models, waits = zip(*ranks.run(_on_gpus, N, name, 1, "nccl", True), strict=True)
    assert_as_on_the_cpu(models, name)
    assert_few(waits, name)


@pytest.mark.parametrize("backend", ["gloo", "cpu:gloo,cuda:nccl"])
@rows(["push-sum", "row-dgd", "half-top-k", "daeron-churn", "preset-slow"], quick=["push-sum"])
def test_on_other_backends(ranks, name, backend):
    models, _ = zip(*ranks.run(_on_gpus, N, name, 1, backend), strict=True)
    assert_as_on_the_cpu(models, name)


@rows(ROWS, quick=["preset-slow", "half-top-k", "daeron-churn"])
def test_in_the_simulator(name):
    with stand_in_gpu.gpus() as host, deterministic():
        models, _ = Training(dt.Simulator(N), name, "cuda").run(host)
    assert_as_on_the_cpu([models], name)


def _on_a_mac(world, name):
    dtype = torch.float32 if ROWS[name].dtype == torch.float64 else None
    expected, _ = Training(world, name, "cpu", dtype=dtype).run()
    with stand_in_gpu.gpus() as host:
        models, _ = Training(dt.ProcessGroup(), name, "mps", dtype=dtype).run(host)
    torch.testing.assert_close(models, expected, rtol=0, atol=1e-5 if dtype else 0.05)


@rows(
    ["preset-fast", "preset-slow", "relay-updates", "half-top-k", "frost-overlap", "daeron-churn"],
    quick=["preset-slow", "half-top-k"],
)
def test_on_a_gpu_without_float64(ranks, name):
    ranks.run(_on_a_mac, N, name)


def test_loss_scaling_needs_no_float64():
    with stand_in_gpu.gpus():
        x = torch.zeros(2, device="mps")
        opt = dt.DSGD(torch.optim.SGD([x], 1))
        x.grad, opt.grad_scale = torch.full_like(x, 12), x.new_tensor(4)  # As a GradScaler does.
        opt.step()
        assert x.tolist() == [-3, -3]


def test_packets_for_the_same_places_are_summed_in_the_order_of_the_cpu():
    sums = []
    with stand_in_gpu.gpus() as host:
        for device in map(torch.device, ["cpu", "cuda"]):
            codec = PacketCodec(64, 2, device)
            packets = codec.take(torch.arange(5.0 * 64).view(5, 64).sin().to(device))
            weights, out = torch.linspace(0.1, 3, 5)[None].to(device), torch.ones(1, 64).to(device)
            codec.write(out, packets[None], weights)
            codec.add(packets[None], [(out, weights)])
            sums.append(out.tolist())
    assert sums[0] == sums[1]
    assert not host.unordered


def _start_and_mean(world):
    small = [mock.patch.object(module, "PIECE", 4096) for module in (base, process_group)]
    with nccl("cpu:gloo,cuda:nccl") as layer, small[0], small[1]:
        device = torch.device("cuda", world.rank)
        xs = [torch.full((n,), world.rank + 1.0, device=device) for n in (20_000, 4000, 4000)]
        opt = dt.DSGD(torch.optim.SGD(xs))
        start = torch.cat(xs).unique().tolist()
        for x in xs:
            x.fill_(world.rank)
        with opt.averaged():
            return start, torch.cat(xs).unique().tolist(), max(layer.queued.values())


def test_each_piece_of_a_large_model_has_its_own_deadline(ranks):
    assert ranks.run(_start_and_mean, 2) == [([1], [0.5], 4 * 4096)] * 2


@pytest.mark.parametrize("algorithm", [dt.DSGD, dt.SparseRelay])
def test_offloaded_parameters_are_not_overwritten_during_their_upload(algorithm):
    with stand_in_gpu.gpus():
        x = torch.ones(3, 64).pin_memory()[:2]  # As of a shard, its memory is someone else's.
        opt = algorithm(torch.optim.SGD([x]), communicator=dt.Simulator(2))
        x[0] = 3
        before = x.to("cuda", non_blocking=True)
        with opt.averaged():
            inside = x.to("cuda", non_blocking=True)
        assert [each[:, 0].tolist() for each in (before, inside, x)] == [[3, 1], [2, 2], [3, 1]]


def _pinned_bytes(world):
    with nccl() as layer:
        x = torch.zeros(1025, device=torch.device("cuda", world.rank))
        opt = dt.DSGD(torch.optim.SGD([x]), asynchronous=True)
        opt.step()
        opt.close()
        return layer.host.pinned


def test_an_asynchronous_run_pins_no_model(ranks):
    assert ranks.run(_pinned_bytes, 2) == [0, 0]


def _timed_over_nccl(_, is_dense):
    def choose(settings, *_):
        return settings[-1 if is_dense else 0]

    with nccl() as layer, mock.patch.multiple(rule, choose=choose, first_choice=choose):
        torch.cuda.set_device(torch.distributed.get_rank())
        x = torch.zeros(20_000, device="cuda", requires_grad=True)
        opt = dt.auto(torch.optim.SGD([x], 0.1))
        tuning = opt._runtime.state
        tuning._review_at, layer.seconds_per_byte = 100, 0.2 / tuning.setting.nbytes
        for _ in range(4):
            x.grad = torch.ones_like(x)
            layer.host.occupy(0.1)
            opt.step()
        layer.seconds_per_byte = 0
        measured = tuning._meter.read(tuning.setting, rule.UNMEASURED)
        opt.close()
        return measured.step, tuning._meter.waiting


@pytest.mark.slow
@pytest.mark.parametrize("is_dense", [True, False])
def test_over_nccl_the_links_time_does_not_count_as_the_steps(ranks, is_dense):
    """On the stand-in's clock, a step takes 0.1 s and its exchange at least 0.2 s."""
    for step, waiting in ranks.run(_timed_over_nccl, 2, is_dense):
        assert 0.09 < step < 0.29
        assert waiting > 0.3
