"""The checkpoints of every format resume to the values that their own release reached."""

import shutil
from pathlib import Path
from unittest import mock

import pytest
import torch

from decentorch.algorithms.sparse_relay import drift
from tests.saved import modules, unsent
from tests.saved.resuming import resume_module, resume_tensors, states_in
from tests.support.graphs import N
from tests.support.ranks import slow_on_ranks
from tests.training.test_resuming import model_in, train

FOLDERS = sorted(Path(__file__).parent.glob("format*"))
each_format = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


@slow_on_ranks
@each_format
def test_states_of_one_tensor_resume(network, folder):
    network(resume_tensors, N, folder / "optimizers.pt.xz")


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        pytest.param(folder, name, id=f"{folder.name}-{name}")
        for folder in FOLDERS
        for name in states_in(folder / "modules.pt.xz")[0]
    ],
)
@slow_on_ranks
def test_states_of_a_module_resume(network, folder, name):
    states = states_in(folder / "modules.pt.xz")
    network(resume_module, modules.NODES, name, [each[name] for each in states])


@each_format
def test_the_trainers_checkpoints_resume(ranks, tmp_path, folder):
    shutil.copytree(folder / "trainer" / "checkpoints", tmp_path / "checkpoints")
    assert ranks.run(train, 2, tmp_path)[0][0] == 3
    torch.testing.assert_close(model_in(tmp_path), model_in(folder / "trainer"), rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", unsent.CASES)
def test_no_update_of_a_format_3_checkpoint_is_lost(name):
    saved_x, state = states_in(FOLDERS[2] / "unsent.pt.xz")[name]
    (x, opt), expected = unsent.wrapped(name), -unsent.gradients(name).mean(1).sum(0)
    x.copy_(saved_x)
    opt.load_state_dict(state)
    state = opt.state_dict()  # What it carries over must survive another save.
    x, opt = unsent.wrapped(name)
    x.copy_(saved_x)
    opt.load_state_dict(state)
    with opt.averaged():
        assert (x - expected).norm() > 0.3 * expected.norm()
    with mock.patch.dict(drift._FADING, {False: 0}):
        for _ in range(150):
            x.grad = torch.zeros_like(x)
            opt.step()
    with opt.averaged():
        assert (x[0] - expected).norm() < 0.005 * expected.norm()
