"""The pieces of an open network that need no other process."""

import json
import os
import threading
from unittest import mock

import networkx as nx
import pytest
import torch

import decentorch as dt
from decentorch.comm.open import handover, views
from decentorch.comm.open.status import Member, Status
from decentorch.topology.subsets import stand_ins
from tests.support import commands


@pytest.fixture
def launch():
    def launch(rank=0, size=1):
        os.environ.update(commands.launcher_variables(rank, size, port))
        networks.append(dt.OpenNetwork(peer_timeout=5, timeout=20 if size == 1 else 0.5))
        return networks[-1]

    networks, port = [], commands.free_port()
    with mock.patch.dict(os.environ):
        yield launch
    for network in networks:
        network.close()


def inner():
    return torch.optim.Adam([torch.zeros(2, requires_grad=True)], lr=0.1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        *((each, "without one of its nodes") for each in (dt.AllReduce, dt.IncrementalGradient)),
        (lambda opt, **rest: dt.gossip(torch.zeros(1), rounds=1, **rest), "plain tensors"),
        (lambda opt, **rest: [dt.DTGO(each, **rest) for each in (opt, inner())], "one wrapper"),
        (lambda opt, **rest: dt.DTGO(opt, **rest).add_param_group({}), "before wrapping"),
    ],
)
def test_what_cannot_outlive_a_peer_is_refused(launch, build, message):
    with pytest.raises(dt.UsageError, match=message):
        build(inner(), communicator=launch())


def test_it_never_trains_alone_by_mistake(launch):
    with pytest.raises(dt.UsageError, match="needs RANK"):
        dt.OpenNetwork()
    with pytest.raises(dt.PeerError, match="found no store"):
        dt.DTGO(inner(), communicator=launch(1, 2))
    with pytest.raises(dt.PeerError, match=r"nor all 2 initial ranks.*heard of ranks \[0\]"):
        dt.DTGO(inner(), communicator=launch(0, 2))


def test_one_that_joins_takes_the_inner_optimizers_state(launch):
    first, stop = dt.DSGD(inner(), communicator=launch()), threading.Event()
    (x,) = first.param_groups[0]["params"]
    x.grad = torch.tensor([1.0, -2.0])
    first.step()
    first.param_groups[0] |= {"lr": 0.0, "betas": (0.5, 0.6)}

    def wait_in_collectives():
        while len(first.communicator.live) == 1 and not stop.is_set():
            first.consensus_distance()

    (thread := threading.Thread(target=wait_in_collectives)).start()
    try:
        second = dt.DSGD(inner(), communicator=launch(rank=1))
    finally:
        stop.set()
        thread.join()
    (y,) = second.param_groups[0]["params"]
    assert (second.round, y.tolist()) == (1, x.tolist())
    assert second.param_groups[0]["betas"] == (0.5, 0.6)
    torch.testing.assert_close(second.state[y], first.state[x], rtol=0, atol=0)
    second.load_state_dict(
        first.state_dict() | {"decentorch": first.state_dict()["decentorch"] | {"round": 9}}
    )
    assert second.round == 9


@pytest.mark.parametrize(
    "layout",
    [
        *([["torch.float32", shape, ""]] for shape in ([10**12], [-1], [0, 2**61, 2**61])),
        *([["os.system", [1], ""]], "?", [[1]]),
    ],
)
def test_a_peers_sizes_are_checked_before_anything_is_allocated(layout):
    with pytest.raises(dt.PeerError, match="A peer offered"):
        handover.parse_layout(json.dumps([{}, layout]).encode(), most_bytes=1000)


def status(rank, state_id, round):
    return Status(Member(rank, f"{state_id}{rank}", 1), True, True, "", state_id, (round, 0))


@pytest.mark.parametrize(
    ("ready", "source", "receivers"),
    [
        ([(0, "", 0), (1, "", 0)], "0", ("1",)),
        ([(0, "a", 7), (1, "a", 9)], "a1", ()),
        ([(0, "cut", 900), (1, "a", 9), (2, "a", 9)], "a1", ("cut0",)),
        ([(0, "", 0), (1, "", 0), (2, "a", 5)], "a2", ("0", "1")),
        ([(0, "a", 5), (1, "b", 6)], "b1", ("a0",)),
        ([(0, "a", 5), (0, "", 0)], "a0", ()),
    ],
)
def test_the_largest_group_that_has_trained_keeps_its_state(ready, source, receivers):
    view = views.next_view([status(*each) for each in ready], share_start=True)
    assert (view.source, view.receivers) == (source, receivers)


def test_a_users_graph_is_tied_together_where_it_would_fall_apart():
    kept, tied, _ = stand_ins(dt.Topology(nx.path_graph(5)).with_delays(2), [0, 1, 3, 7])
    assert list(kept.graph().edges) == [(0, 1), (1, 0)]
    assert nx.is_strongly_connected(tied.graph())
    assert tied.graph().edges[0, 1]["delay"] == 2
