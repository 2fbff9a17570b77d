"""Wrappers must let go of their groups: when closed, and when torch's groups are destroyed."""

import time
import weakref
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist

import decentorch as dt
from decentorch.comm.channel import Codec
from tests.support import commands


def _wrap(communicator=None):
    x = torch.tensor([float(dist.get_rank())])
    topology = dt.topology.ring(2).with_delays(2)
    inner = torch.optim.SGD([x])
    opt = dt.PushSum(inner, topology, communicator=communicator, broadcast_init=False)
    for _ in range(5):  # Messages are still in transit after these.
        opt.step()
    return opt, x.item()


def _train_again_and_again(world, port, per_host):
    kept = []
    dist.destroy_process_group()
    for turn in range(3):
        # Rank 0 hosts the store. If the old one lives on, whoever is early reads old addresses.
        time.sleep(0.3 * (1 + (world.rank + turn) % 2))
        url = f"tcp://127.0.0.1:{port}"
        dist.init_process_group("gloo", url, timedelta(seconds=20), world.size, world.rank)
        kept.append(_wrap(dt.TwoLevel(per_host) if per_host > 1 else None))
        dt.gossip(torch.zeros(1), rounds=1)
        if turn:
            with pytest.raises(dt.UsageError, match="has been destroyed"):
                kept[0][0].step()
        dist.barrier()
        dist.destroy_process_group()
    assert all(opt.state_dict() for opt, _ in kept)
    return [x for _, x in kept]


@pytest.mark.parametrize("per_host", [1, 2])
def test_a_process_trains_again_while_it_holds_old_wrappers(ranks, per_host):
    port = commands.free_port()
    for first, *later in ranks.run(_train_again_and_again, 2 * per_host, port, per_host):
        assert later == [first] * 2


def _close_a_twin(world, per_host):
    network = dt.TwoLevel(per_host)
    before = set(map(weakref.ref, dist.distributed_c10d._world.pg_map))
    twin, values = network.isolated(), torch.tensor([[float(network.rank)]])
    channel = twin.channel(dt.topology.ring(2), "row", values, dt.comm.Stats())
    (private,) = set(map(weakref.ref, dist.distributed_c10d._world.pg_map)) - before
    channel.send(values)
    network.close()  # The private group is not this one's.
    assert private() is not None
    twin.close()
    twin.close()
    assert private() is None
    channel.receive(values, Codec())
    if network.is_first_in_node:
        with pytest.raises(dt.UsageError, match="closed"):
            channel.send(values)
    other, _ = _wrap(network)
    dist.barrier()
    dist.destroy_process_group()
    twin.close()
    return values.item(), other.round


@pytest.mark.parametrize("per_host", [1, 2])
def test_close_delivers_what_is_in_transit_and_releases_the_group(ranks, per_host):
    assert set(ranks.run(_close_a_twin, 2 * per_host, per_host)) == {(0.5, 5)}


def _after_a_group_of_some(world):
    if world.rank < 2:  # In newer versions of torch, this leaves the count of groups uneven.
        dist.new_group([0, 1], use_local_synchronization=True)
    count = dist.get_pg_count()
    mean = dt.gossip(torch.tensor([float(world.rank)]), "complete", rounds=1).item()
    return mean, dist.get_pg_count() - count


def test_groups_that_only_some_ranks_made_do_not_get_in_the_way(ranks):
    means, raised = zip(*ranks.run(_after_a_group_of_some, 3), strict=True)
    assert means == pytest.approx([1] * 3)
    assert len(set(raised)) == 1
