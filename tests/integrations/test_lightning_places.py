"""The strategy where Lightning refuses DDP: in a notebook and on a Mac."""

import os
import sys
from contextlib import ExitStack, contextmanager
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader

import decentorch as dt
from tests.integrations import support
from tests.support import stand_in_gpu

pytestmark = pytest.mark.slow


def _trainer(folder, **settings):
    import lightning

    from decentorch.integrations.lightning import DecentralizedStrategy

    return lightning.Trainer(
        strategy=DecentralizedStrategy(support.COMPLETE),
        default_root_dir=folder,
        max_epochs=2,
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **settings,
    )


def _trained(trainer):
    from tests.integrations.lightning_modules import Regression

    with mock.patch.object(support, "rank", return_value=0):
        module, loader = Regression("SGD"), DataLoader(support.examples(12), 4)
    trainer.fit(module, loader, loader)
    trainer.test(module, loader, verbose=False)
    assert isinstance(trainer.optimizers[0], dt.DTGO)
    return support.weights(module)


@contextmanager
def _in_a_notebook():
    flag = "lightning.pytorch.trainer.connectors.accelerator_connector._IS_INTERACTIVE"
    with mock.patch(flag, True), mock.patch.object(sys, "ps1", "In: ", create=True):
        yield


@contextmanager
def _on_a_mac():
    from lightning.pytorch.accelerators import MPSAccelerator

    with (
        mock.patch.object(MPSAccelerator, "is_available", return_value=True),
        mock.patch("lightning.fabric.accelerators.MPSAccelerator.is_available", return_value=True),
    ):
        yield


@contextmanager
def _without_a_backend_for_mps():
    def refusing(real):
        def call(*args, **kwargs):
            devices = map(stand_in_gpu.device_of, stand_in_gpu.tensors_in(args))
            assert "mps" not in [each.type for each in devices]
            assert kwargs.get("device_id") is None
            return real(*args, **kwargs)

        return call

    with ExitStack() as stack:
        for name in "init_process_group", "all_reduce", "all_gather", "_broadcast_coalesced":
            stack.enter_context(mock.patch.object(dist, name, refusing(getattr(dist, name))))
        yield


@pytest.fixture(autouse=True)
def _own_world():
    with mock.patch.dict(os.environ, GLOO_SOCKET_IFNAME="lo" if sys.platform == "linux" else "lo0"):
        yield
    if dist.is_initialized():
        dist.destroy_process_group()


def test_a_notebook_trains_one_rank_in_its_own_process_and_forks_several(tmp_path):
    with _in_a_notebook():
        assert _trainer(tmp_path, devices=2).strategy.launcher._start_method == "fork"
        first, again = (_trained(_trainer(tmp_path, devices=1)) for _ in range(2))
    expected = _trained(_trainer(tmp_path, devices=1))
    torch.testing.assert_close([first, again], [expected] * 2)


def test_a_macs_gpu_trains_as_the_cpu_does(tmp_path):
    with _on_a_mac():
        trainer = _trainer(tmp_path)
    assert trainer.strategy.root_device.type == "mps"
    with _without_a_backend_for_mps(), stand_in_gpu.gpus() as host:
        trained = _trained(trainer)
        one = torch.ones(1, device="mps")
        assert trainer.strategy.reduce(one).tolist() == [1]
        assert trainer.strategy.all_gather(one).tolist() == [[1]]
    assert host.used
    torch.testing.assert_close(trained, _trained(_trainer(tmp_path, devices=1)))


def test_a_mac_has_several_ranks_only_on_its_cpu(tmp_path):
    with _on_a_mac():
        assert _trainer(tmp_path, accelerator="cpu", devices=2).world_size == 2
        with pytest.raises(dt.UsageError, match="with an invitation"):
            _trainer(tmp_path, num_nodes=2)
