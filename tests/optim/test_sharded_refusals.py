"""Sharded setups that cannot work are refused, on every rank and by name."""

import os
from contextlib import closing
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import (
    FullyShardedDataParallel,
    fully_shard,
)
from torch.distributed.tensor import Shard

import decentorch as dt
from tests.support.cases import CASES
from tests.support.commands import free_port, launcher_variables
from tests.support.sharded import (
    Model,
    Training,
    between_replicas,
    new_mesh,
    sgd,
    split,
)

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("fresh_workers_afterwards")


def _wrap(model, mesh, algorithm=dt.DTGO, **options):
    options.setdefault("communicator", between_replicas(mesh))
    return algorithm(sgd(model.parameters()), **options)


def _no_communicator(mesh):
    _wrap(split(Model(), mesh["shard"]), mesh, communicator=None)


def _the_shards_group(mesh):
    _wrap(split(Model(), mesh["shard"]), mesh, communicator=mesh["shard"].get_group())


def _hsdp(mesh):
    _wrap(split(Model(), mesh), mesh)


def _crossed_shards(mesh):
    group, _ = dist.new_subgroups_by_enumeration([[0, 3], [1, 2]])
    _wrap(split(Model(), mesh["shard"]), mesh, communicator=group)


def _one_node_is_whole(mesh):
    _wrap(split(Model(), mesh["shard"]) if dist.get_rank() < 2 else Model(), mesh)


def _other_dimensions(mesh):
    model, placement = nn.Linear(4, 4, bias=False), Shard(dist.get_rank() // 2)
    _wrap(fully_shard(model, mesh=mesh["shard"], shard_placement_fn=lambda _: placement), mesh)


def _an_unsharded_root(mesh):
    fully_shard((model := Model()).block, mesh=mesh["shard"])
    _wrap(model, mesh)


def _one_shard_differs(mesh):
    _wrap(split(Model(), mesh["shard"]), mesh, overlap=dist.get_rank() == 3)


def _each_shard_differs(mesh):
    _wrap(split(Model(), mesh["shard"]), mesh, overlap=dist.get_rank() % 2 == 1)


def _with(algorithm=dt.DTGO, **options):
    return lambda mesh: _wrap(split(Model(), mesh["shard"]), mesh, algorithm, **options)


def _two_level(mesh):
    _with(communicator=dt.TwoLevel(2))(mesh)


def _the_older_fsdp(mesh):
    group, cpu = mesh["shard"].get_group(), torch.device("cpu")
    _wrap(FullyShardedDataParallel(Model(), group, device_id=cpu), mesh)


def _plain_gossip(mesh):
    dt.gossip(split(Model(), mesh["shard"]).gain, "ring", rounds=1)


def _another_shards_state(mesh):
    run = Training(mesh, "sharded", dt.DTGO)
    run.steps(1)
    state = run.opt.state_dict()
    state["decentorch"]["shard"] = "shard 0 of 2"
    run.opt.load_state_dict(state)


def _another_mesh_in_averaged(mesh):
    with _with()(mesh).averaged(split(Model(), mesh)):
        pass


REFUSED = [
    (_no_communicator, "as if they were copies"),
    (_the_shards_group, "as if they were copies"),
    (_hsdp, "HSDP"),
    (_crossed_shards, "node 0 has shard . of 2, but node 1 has shard . of 2"),
    (_one_node_is_whole, "disagree on the (shard|model)"),
    (_other_dimensions, "along dimension 0 .* along dimension 1"),
    (_an_unsharded_root, "4 trained parameter.* are not sharded"),
    (_one_shard_differs, "disagree on the settings"),
    (_each_shard_differs, "shard 0 has .*overlap=False.* shard 1 has .*overlap=True"),
    (_with(asynchronous=True), "cannot be asynchronous"),
    (_with(communicator=dt.Simulator(2)), "need a dt.ProcessGroup"),
    (_two_level, "need a dt.ProcessGroup"),
    (_the_older_fsdp, "FullyShardedDataParallel is not supported"),
    (_plain_gossip, "cannot average a DTensor"),
    (_with(dt.DAERON, projection=dt.Ball(1)), "projection needs the whole model"),
    (_with(CASES["custom"].algorithm), "CustomAlgorithm is given the whole model"),
    (_another_shards_state, "is for shard 0 of 2, and this rank holds shard 1 of 2"),
    (_another_mesh_in_averaged, "sharded in another way"),
]


def _refusals(_):
    mesh = new_mesh()
    for attempt, message in REFUSED:
        with pytest.raises(dt.DecentorchError, match=message):
            attempt(mesh)


def test_every_rank_is_told_what_cannot_work(ranks):
    ranks.run(_refusals, 4)


def _tangled(_):
    mesh = new_mesh()
    # Each shard meets its like, but the first shards pair the nodes otherwise than the second.
    group, _ = dist.new_subgroups_by_enumeration([[0, 4], [2, 6], [1, 7], [3, 5]])
    with pytest.raises(dt.MismatchError, match="shards do not line up"):
        _with(communicator=group)(mesh)


@slow
def test_a_nodes_shards_must_have_the_same_neighbors(ranks):
    ranks.run(_tangled, 8)


def _open_network(_):
    with mock.patch.dict(os.environ, launcher_variables(0, 1, free_port())):
        network = dt.OpenNetwork()
    with closing(network), pytest.raises(dt.UsageError, match="or an invitation and several ranks"):
        _with(communicator=network)(new_mesh(1))


@slow
def test_an_open_network_is_refused(ranks):
    ranks.run(_open_network, 1)
