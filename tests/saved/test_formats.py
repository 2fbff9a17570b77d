"""The checkpoints of every format resume to the values that their own release reached."""

import copy
import io
import lzma
import shutil
import warnings
from ast import literal_eval
from functools import cache
from pathlib import Path

import pytest
import torch

from tests.optim.test_state_dicts import resumed
from tests.saved import modules
from tests.support.cases import Run
from tests.support.graphs import N
from tests.support.ranks import slow_on_ranks
from tests.training.test_resuming import model_in, train

FOLDERS = sorted(Path(__file__).parent.glob("format*"))
each_format = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
TOLERANCE = 2e-6  # The expected values are kept in float32.


@cache
def states_in(path):
    return torch.load(io.BytesIO(lzma.decompress(path.read_bytes())), weights_only=True)


def own(communicator, states):
    return states[-1 if communicator.stacked else communicator.rank]


def _resume_tensors(communicator, path):
    for name, (*saved, expected) in own(communicator, states_in(path)).items():
        # The cases' budgets follow the size of a packet, which differs between the formats.
        setup = saved[1]["decentorch"]["setup"]
        budget = {"budget": literal_eval(setup["budget"])} if "budget" in setup else {}
        actual = resumed(Run(communicator, name, **budget), *saved)
        tolerance = 1e-11 if actual.dtype == torch.float64 else 0.02
        torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance, msg=name)


@slow_on_ranks
@each_format
def test_states_of_one_tensor_resume(network, folder):
    network(_resume_tensors, N, folder / "optimizers.pt.xz")


def _resume_module(communicator, name, states):
    parameters, state, expected = copy.deepcopy(own(communicator, states))
    run = modules.Run(communicator, name)
    if run.case.group_added_after is not None:
        run.add_group()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with torch.no_grad():
            for parameter, saved in zip(run.parameters, parameters, strict=True):
                parameter.copy_(saved)
        run.opt.load_state_dict(state)
        actual = modules.side_by_side(run.steps(run.case.more))
    assert run.opt.round == run.case.saved_after + run.case.more
    trained = torch.cat([torch.full([each.numel()], each.requires_grad) for each in run.parameters])
    torch.testing.assert_close(actual[trained], expected[trained], rtol=0, atol=TOLERANCE)
    # Format 1's release let frozen entries drift. They may move less than they did there.
    start = modules.side_by_side(parameters)
    assert ((actual - start).abs() <= (expected - start).abs() + TOLERANCE)[~trained].all()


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
    network(_resume_module, modules.NODES, name, [each[name] for each in states])


@each_format
def test_the_trainers_checkpoints_resume(ranks, tmp_path, folder):
    shutil.copytree(folder / "trainer" / "checkpoints", tmp_path / "checkpoints")
    assert ranks.run(train, 2, tmp_path)[0][0] == 3
    torch.testing.assert_close(model_in(tmp_path), model_in(folder / "trainer"), rtol=0, atol=1e-4)
