"""The integrations on stand-in GPUs: what they keep there, and what they leave in transit."""

import gc
from contextlib import contextmanager
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

import decentorch as dt
from decentorch.integrations._node import Node
from tests.integrations import support, test_lightning, test_transformers
from tests.integrations.support import distance, on
from tests.support.stand_in_gpu import gpus
from tests.support.stand_in_nccl import nccl

pytestmark = pytest.mark.slow
# Its state dict has several vectors of the model's size.
WRAP = partial(dt.FROST, topology="directed-ring")


def _gpu():
    return torch.device("cuda", support.rank())


def _bytes_of(model):
    return sum(each.nbytes for each in model.parameters())


def _step(model, optimizer):
    optimizer.zero_grad()
    x = torch.full((1, 64), support.rank() + 1.0, device=model.weight.device)
    model(x).square().mean().backward()
    optimizer.step()


def _beside_collectives(per_node, device, drains=0):
    """A framework has its own collectives between the steps, as for the loss."""
    torch.manual_seed(0)
    model, node = nn.Linear(64, 2).to(device), Node(dist.get_world_size(), device)
    node.add_model(model)
    wrap = partial(dt.DTGO, overlap=True, communicator=dt.TwoLevel(per_node, device=device))
    wrapper = node.add_optimizer(torch.optim.SGD(model.parameters(), 0.001), wrap)
    with mock.patch.object(wrapper, "drain", wraps=wrapper.drain) as drain:
        for _ in range(3):
            _step(model, wrapper)
            dist.group.WORLD.allreduce([torch.ones(1, device=device)]).wait()
    assert drain.call_count == drains
    node.finish()
    return {"weight": model.weight.detach().cpu()}


def _under_nccl(per_node, machines):
    on_the_cpu = _beside_collectives(per_node, torch.device("cpu"))
    name = str(support.rank() * machines // dist.get_world_size())
    # Lightning starts the group with a device_id.
    with nccl(device_id=True), mock.patch("socket.gethostname", return_value=name):
        on_gpus = _beside_collectives(per_node, _gpu(), drains=3 if machines == 1 else 0)
        assert distance(on_gpus, on_the_cpu) < 1e-6


@pytest.mark.parametrize(("per_node", "machines"), [(1, 1), (1, 2), (2, 2)])
def test_only_messages_between_machines_stay_in_transit_beside_nccl(ranks, per_node, machines):
    on(ranks, _under_nccl, per_node, machines, n=2 * per_node)


@contextmanager
def _loading_nothing_to_the_gpu(host):
    """The wrapper takes what it needs from host memory."""
    grown = []

    def load(*args, real=torch.load, **options):
        before, state = host.allocated, real(*args, **options)
        grown.append(host.allocated - before)
        return state

    with mock.patch.object(torch, "load", load):
        yield
    assert grown
    assert max(grown) <= 0, grown


def _accelerate(folder):
    from accelerate import Accelerator, DistributedType, PartialState

    from decentorch.integrations.accelerate import prepare

    def wrap(optimizer):
        wrapper = WRAP(optimizer)
        host.peak = host.allocated
        wrapped.append(host.allocated)
        return wrapper

    support.reset_accelerate()
    accelerator, model, wrapped = Accelerator(cpu=True), nn.Linear(64, 64), []
    inner = torch.optim.Adagrad(model.parameters())  # It has state before the model is moved.
    as_on_gpus = {"device": _gpu(), "distributed_type": DistributedType.MULTI_GPU}
    with (
        gpus(2) as host,
        mock.patch.multiple(Accelerator, **as_on_gpus),
        mock.patch.dict(vars(PartialState()), device=_gpu()),
    ):
        model, optimizer = prepare(accelerator, model, inner, wrap=wrap)
        assert host.peak - wrapped[0] < _bytes_of(model) / 2
        _step(model, optimizer)
        accelerator.save_state(folder, safe_serialization=False)
        with _loading_nothing_to_the_gpu(host):
            accelerator.load_state(folder)
        _step(model, optimizer)


def _transformers(folder):
    saving = {"max_steps": 1, "save_strategy": "steps", "save_steps": 1}
    test_transformers.trainer_with(WRAP, folder, **saving).train()
    trainer = test_transformers.trainer_with(WRAP, folder)
    with gpus(2) as host, mock.patch.dict(vars(trainer.args), _setup_devices=_gpu()):
        trainer.model.to(_gpu())
        trainer.optimizer = trainer.accelerator.prepare(trainer.create_optimizer())
        trainer.create_scheduler(7)
        with _loading_nothing_to_the_gpu(host):
            trainer._load_optimizer_and_scheduler(f"{folder}/checkpoint-1")
        assert (trainer.wrapper.round, trainer.args.device) == (1, _gpu())


def _lightning(folder):
    from decentorch.integrations.lightning import DecentralizedStrategy

    trainer = test_lightning._trainer(WRAP, folder, max_steps=2, limit_val_batches=0)
    module = test_lightning._modules().Regression()
    module.on_train_batch_end = lambda *_: None  # It would keep the weights of each step.
    with (
        gpus(2) as host,
        mock.patch.object(DecentralizedStrategy, "root_device", _gpu()),
        mock.patch.object(trainer.accelerator, "setup_device"),
        mock.patch("torch.cuda.get_rng_state_all", list),
    ):
        test_lightning._fit(trainer, module)
        gc.collect()
        assert host.allocated < _bytes_of(module) / 2 < host.peak / 10, host.allocated
    (wrapper,) = trainer.optimizers
    assert wrapper.stats.bytes_sent > 0
    assert wrapper.consensus_distance() == 0
    trainer.save_checkpoint(folder / "after.ckpt")
    test_lightning._fit(test_lightning._trainer(WRAP, folder), resume=folder / "after.ckpt")


@pytest.mark.parametrize("run", [_accelerate, _transformers, _lightning])
def test_no_unused_copy_lands_on_the_gpu(ranks, tmp_path, run):
    on(ranks, run, tmp_path, n=2)
