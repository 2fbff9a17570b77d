"""A machine of two ranks over stand-in NCCL, beside a Mac and a machine without a GPU."""

import gc
import os
import threading
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor

import decentorch as dt
from decentorch._torch import as_shard_of, local
from decentorch.comm.open.member_links import MemberLinks
from decentorch.optim.model.sharding import shard_in
from decentorch.runtime.asynchronous import AsynchronousRuntime
from tests.integrations import invited_scripts
from tests.support import machines
from tests.support.machines import Job
from tests.support.stand_in_gpu import gpus
from tests.support.stand_in_nccl import nccl

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("fresh_workers_afterwards")]
TRUTH = torch.randn(7, 20, generator=torch.Generator().manual_seed(0))
RELAY = partial(dt.SparseRelay, budget=0.25)
OWN_PACE = partial(RELAY, asynchronous=True, max_staleness=1)


@contextmanager
def _under_nccl(backend, device_id=False):
    """Also checks that the first rank waits for the network only while the others wait on gloo."""
    networks, unguarded = [], []

    def noting(real):
        def call(*args, **options):
            is_training = threading.current_thread() is threading.main_thread()
            if is_training and not networks[0].machine.is_deciding:
                unguarded.append(real.__name__)
            return real(*args, **options)

        return call

    def opening(network, real=dt.OpenNetwork.__init__, **options):
        networks.append(network)
        real(network, **options)

    dist.init_process_group("gloo")
    with nccl(backend, device_id) as layer, ExitStack() as stack:
        stack.enter_context(mock.patch.object(dt.OpenNetwork, "__init__", opening))
        for owner, name in (MemberLinks, "finish"), (AsynchronousRuntime, "_stop"):
            stack.enter_context(mock.patch.object(owner, name, noting(getattr(owner, name))))
        yield layer.host
    assert layer.threads == {threading.main_thread()}
    assert layer.host.used == {layer.host.current} == {dist.get_rank()}
    assert not unguarded


def _train(wrap, device, mesh=None):
    network, model = dt.OpenNetwork(timeout=30), nn.BatchNorm1d(3, affine=False).to(device)
    weight = torch.randn(7, 20).to(device)
    if mesh:  # FSDP's own streams cannot run on the stand-in, but its parameters can.
        like = distribute_tensor(torch.zeros(7, 20), mesh, [Shard(0)], src_data_rank=None)
        weight = as_shard_of(like, shard_in(weight, like).clone())
    model.weight = weight = nn.Parameter(weight)
    truth = shard_in(TRUTH, weight).to(device)
    inner = torch.optim.SGD([weight], 0.2, momentum=0.2)
    opt = wrap(inner, communicator=network, max_grad_norm=100)
    for _ in range(8):
        for _ in range(15):
            weight.grad = as_shard_of(weight, local(weight).detach() - truth)
            opt.step()
        opt.state_dict()
        with opt.averaged(model):
            error = float((local(weight).detach() - truth).abs().max())
    distance = opt.consensus_distance()
    opt.close()
    return error, distance


def _on_two_gpus(wrap, backend, is_sharded):
    with _under_nccl(backend):
        mesh = init_device_mesh("cpu", (2,)) if is_sharded else None
        return _train(wrap, f"cuda:{dist.get_rank()}", mesh)


def _on_a_mac(wrap):
    with gpus():
        return _train(wrap, "mps")


@pytest.mark.parametrize(
    ("wrap", "backend", "is_sharded"),
    [
        (partial(dt.DTGO, overlap=True), "cpu:gloo,cuda:nccl", False),
        (partial(RELAY, offload=True), "nccl", False),
        (partial(OWN_PACE, offload=True), "nccl", False),
        (OWN_PACE, "nccl", True),
    ],
)
def test_a_machine_keeps_to_nccls_rules(ranks, wrap, backend, is_sharded):
    on_gpus = Job(partial(_on_two_gpus, wrap, backend, is_sharded), 2)
    others = Job(partial(_on_a_mac, wrap)), Job(partial(_train, wrap, "cpu"))
    pair, mac, other = machines.run(ranks, on_gpus, *others)
    for error, distance in pair + mac + other:
        assert error < 0.05
        assert distance == other[0][1]


def _with_one_rank_on_the_cpu():
    dist.init_process_group("gloo")
    with nccl("cpu:gloo,cuda:nccl"):
        _train(dt.DTGO, "cpu" if dist.get_rank() else "cuda:0")


def test_ranks_on_different_backends_get_an_error(ranks):
    (errors,) = machines.outcomes(ranks, Job(_with_one_rank_on_the_cpu, 2))
    assert all("backend for their devices" in str(each) for each in errors), errors


def _fit_on_two_gpus(script):
    import lightning
    from lightning.pytorch.accelerators import CPUAccelerator
    from lightning.pytorch.strategies import DDPStrategy

    from decentorch.integrations.lightning import DecentralizedStrategy

    def fit(trainer, module, *args, real=lightning.Trainer.fit, **options):
        real(trainer, module, *args, **options)
        gc.collect()
        held.append(host.allocated - truth.nbytes)

    gpu, held = torch.device("cuda", int(os.environ["RANK"])), []
    with (
        _under_nccl("nccl", device_id=True) as host,
        mock.patch.object(DecentralizedStrategy, "root_device", gpu),
        mock.patch.object(CPUAccelerator, "setup_device"),
        # DDP makes its buckets in C++, where the stand-in cannot put them on a GPU.
        mock.patch.object(DDPStrategy, "configure_ddp"),
        # torch picks a device for these by the real backend.
        mock.patch.multiple(DDPStrategy, barrier=mock.Mock(), broadcast=lambda _, own, src=0: own),
        mock.patch("torch.cuda.get_rng_state_all", list),
        mock.patch.object(invited_scripts, "TRUTH", truth := invited_scripts.TRUTH.to(gpu)),
        mock.patch.object(lightning.Trainer, "fit", fit),
    ):
        script("lightning")
    assert held[0] < truth.nbytes / 2, held
    return script.weight


def _fit(script):
    return script("lightning").weight


def test_lightning_follows_a_run_on_gpus_and_leaves_nothing_there(ranks, tmp_path):
    large, small = (invited_scripts.Script(tmp_path / name, epochs=10) for name in "ab")
    pair, (other,) = machines.run(
        ranks, Job(partial(_fit_on_two_gpus, large), 2), Job(partial(_fit, small))
    )
    assert all(torch.equal(each, other) for each in pair)
    assert (other - invited_scripts.TRUTH).abs().max() < 0.1
