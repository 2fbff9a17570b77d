"""The oldest versions that the package allows are those that the tests run on."""

import re
import tomllib
from unittest import mock

import pytest
import torch
from packaging.requirements import Requirement
from packaging.version import Version

import decentorch as dt
from decentorch import _torch
from tests.support.commands import ROOT


def versions_in(requirements):
    parsed = map(Requirement, requirements)
    return {each.name: [Version(bound.version) for bound in each.specifier] for each in parsed}


def test_each_floor_is_pinned_for_the_oldest_run():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    floors = project["dependencies"] + extras["lightning"] + extras["accelerate"]
    floors += extras["transformers"]
    lines = (ROOT / ".ci/oldest.txt").read_text("utf-8").splitlines()
    assert versions_in(floors) == versions_in(line for line in lines if line[0] != "#")


def test_private_names_of_torch_stay_in_one_file():
    private = re.compile(r"""(?<!")\b(torch|dist|c10d|Tensor|Optimizer)(\.\w+)*\._[a-zA-Z]""")
    files = [path for path in (ROOT / "decentorch").rglob("*.py") if path.name != "_torch.py"]
    assert [path.name for path in files if private.search(path.read_text("utf-8"))] == []


def _sub_group_on_another_torch(_):
    group = torch.distributed.new_group([0, 1])
    with mock.patch.object(_torch.c10d, "_new_process_group_helper", side_effect=TypeError):
        dt.gossip(torch.zeros(1), rounds=1, communicator=dt.ProcessGroup(group))


def test_a_private_call_that_has_changed_is_named(ranks):
    for outcome in ranks.outcomes(_sub_group_on_another_torch, 2):
        assert f"which torch {torch.__version__} does not have" in str(outcome)


def test_without_its_hook_tables_an_optimizer_falls_back_or_says_so():
    bare = object.__new__(torch.optim.SGD)
    assert _torch.has_step_hooks(bare)
    with pytest.raises(dt.DecentorchError, match="_optimizer_state_dict_pre_hooks"):
        _torch.hooks(bare, "state_dict_pre")
