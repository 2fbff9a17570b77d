"""What a training step sends, to whom, when, and what it allocates."""

import gc
import time
from functools import partial

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode

import decentorch as dt
from tests.support import graphs, least_squares, nccl_rules
from tests.support.ranks import local

SIZE = 1000


def wrapped(communicator, algorithm, graph, **options):
    x = local(communicator, torch.zeros(graphs.N, SIZE)).requires_grad_()
    x.grad = torch.ones_like(x)
    inner = torch.optim.SGD([x], lr=0.1)
    return algorithm(inner, graphs.topology(graph), communicator=communicator, **options)


def _calls_in_steps(communicator, algorithm, graph, overlap):
    opt = wrapped(communicator, algorithm, graph, overlap=overlap)
    first = len(nccl_rules.calls)
    for _ in range(6):
        opt.step()
    return nccl_rules.calls[first:], opt.stats.bytes_sent


@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize(
    ("algorithm", "graph"),
    [(dt.DTGO, "delayed"), (dt.FROST, "delayed"), (dt.PushSum, "delayed"), (dt.DSGD, "star")],
)
def test_a_step_talks_to_neighbors_only_and_counts_its_bytes(ranks, algorithm, graph, overlap):
    edges = graphs.PERIODIC[graph][0]
    results = ranks.run_shared(_calls_in_steps, graphs.N, algorithm, graph, overlap)
    for rank, (calls, bytes_sent) in enumerate(results):
        assert {call[0] for call in calls} == {"batch"}
        sends = [op[1:] for _, ops in calls for op in ops if op[0] == "send"]
        assert {peer for peer, _, _ in sends} == {v for u, v in edges if u == rank}
        assert bytes_sent == sum(count * dtype.itemsize for _, count, dtype in sends)


def _stats(communicator, algorithm, graph):
    opt = wrapped(communicator, algorithm, graph)
    for _ in range(6):
        opt.step()
    return opt.stats


@pytest.mark.parametrize(
    ("algorithm", "graph", "expected"),
    [
        (dt.DTGO, "one-peer-exp", 6 * 5 * 4 * SIZE),
        (dt.PushSum, "one-peer-exp", 6 * 5 * 4 * SIZE),
        (dt.DTGO, "unbalanced", 6 * 7 * 4 * SIZE),
        (dt.DTGO, "delayed", (6 * 7 + 6) * 4 * SIZE),  # The delays hold 6 messages at the start.
        (dt.PushSum, "unbalanced", 6 * 7 * (4 * SIZE + 8)),
        (dt.FROST, "unbalanced", (7 + 6) * 7 * 4 * SIZE),  # The 7th model has left already.
        (dt.AllReduce, "one-peer-exp", 6 * 2 * 4 * 4 * SIZE),
    ],
)
def test_bytes_sent(network, algorithm, graph, expected):
    assert sum(each.bytes_sent for each in network(_stats, graphs.N, algorithm, graph)) == expected


@pytest.mark.parametrize("algorithm", [dt.DTGO, dt.FROST])
@pytest.mark.parametrize(
    ("graph", "needed"),
    [("one-peer-exp", False), ("pairing", False), ("lossy-ring", False), ("star", True)],
)
def test_doubly_stochastic_weights_need_no_warmup(algorithm, graph, needed):
    stats = wrapped(dt.Simulator(graphs.N), algorithm, graph).stats
    assert (stats.warmup_rounds > 0, stats.warmup_bytes > 0) == (needed, needed)
    assert stats.bytes_sent == 0


class _Allocations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.large = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.numel() >= SIZE:
            given = *args, (kwargs or {}).get("out")
            inputs = {each.untyped_storage().data_ptr() for each in given if torch.is_tensor(each)}
            if result.untyped_storage().data_ptr() not in inputs:
                self.large.append(str(function))
        return result


def _allocations(communicator, algorithm, graph, overlap):
    opt = wrapped(communicator, algorithm, graph, overlap=overlap)
    for _ in range(12):
        opt.step()
    with _Allocations() as allocations:
        for _ in range(6):
            opt.step()
    return allocations.large


@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize("algorithm", [dt.DTGO, dt.FROST, dt.PushSum])
def test_a_step_allocates_nothing_of_the_models_size(network, algorithm, overlap):
    assert not any(network(_allocations, graphs.N, algorithm, "delayed-phases", overlap))


def _bytes_in_tensors():
    gc.collect()
    tensors = (each for each in gc.get_objects() if type(each) is torch.Tensor)
    storages = (each.untyped_storage() for each in tensors if each.layout == torch.strided)
    return sum({each.data_ptr(): each.nbytes() for each in storages}.values())


def _extra_memory(_, wrap):
    """What a wrapper keeps, in model copies; and the largest allocation of its steps, in those."""
    x = torch.zeros(2**22, requires_grad=True)
    x.grad = torch.ones_like(x)
    bare = _bytes_in_tensors()
    opt = wrap(torch.optim.SGD([x], lr=0.1))
    for _ in range(3):
        opt.step()
    with torch.profiler.profile(profile_memory=True) as profile:
        for _ in range(3):
            opt.step()
    opt.step()  # A message may outlive the profiler.
    largest = max(event.self_cpu_memory_usage for event in profile.events())
    return (_bytes_in_tensors() - bare) / x.nbytes, largest / x.nbytes


@pytest.mark.parametrize(
    ("wrap", "copies"),
    [
        (dt.DTGO, 2),
        (partial(dt.DTGO, overlap=True), 2),
        (partial(dt.for_link, "fast"), 1 + 1 / 16),  # It widens messages piece by piece.
    ],
)
def test_one_peer_gossip_keeps_at_most_two_copies_of_the_model(ranks, wrap, copies):
    for kept, allocated in ranks.run(_extra_memory, 3, wrap):
        assert kept == pytest.approx(copies, abs=0.03)
        assert allocated < 0.01


def _run_ahead(communicator, folder, delay, overlap):
    """Rank 1 takes its second step only once rank 0 has finished its own."""
    x = torch.zeros(1, requires_grad=True)
    opt = dt.DTGO(torch.optim.SGD([x]), dt.topology.ring(2).with_delays(delay), overlap=overlap)
    opt.step()
    while communicator.rank == 1 and not (folder / "ahead").exists():
        time.sleep(0.01)
    opt.step()
    (folder / "ahead").touch()
    return opt.round


@pytest.mark.parametrize(("delay", "overlap"), [(1, False), (0, True)])
def test_delays_and_overlap_let_a_rank_run_ahead(ranks, tmp_path, delay, overlap):
    assert ranks.run(_run_ahead, 2, tmp_path, delay, overlap) == [2, 2]


def _with_one_handle_a_batch(communicator, *arguments):
    nccl_rules.coalesce = True
    try:
        return least_squares.train(communicator, *arguments)
    finally:
        nccl_rules.coalesce = False


@pytest.mark.parametrize("algorithm", ["DTGO", "FROST", "PushSum"])
def test_one_handle_for_a_whole_batch_as_under_nccl(ranks, algorithm):
    arguments = algorithm, "delayed-phases", ("SGD", {"lr": 0.01}), 20, {"overlap": True}
    actual = np.concatenate(ranks.run(_with_one_handle_a_batch, graphs.N, *arguments))
    expected = least_squares.train(dt.Simulator(graphs.N), *arguments)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-10)


def _around_the_users_message(communicator, length):
    x, message = torch.zeros(4, requires_grad=True), torch.full((length,), 42.0 * communicator.rank)
    opt = dt.DTGO(torch.optim.SGD([x]))
    dist.barrier()
    if communicator.rank == 1:
        (handle,) = dist.batch_isend_irecv([dist.P2POp(dist.isend, message, 0)])
    opt.step()
    mean = dt.gossip(torch.zeros(4), rounds=1)
    if communicator.rank == 0:
        (handle,) = dist.batch_isend_irecv([dist.P2POp(dist.irecv, message, 1)])
    handle.wait()
    return x.tolist(), mean.tolist(), message.tolist()


@pytest.mark.parametrize("length", [4, 400])
def test_a_users_message_in_transit_is_not_taken_for_a_model(ranks, length):
    expected = [0] * 4, [0] * 4, [42] * length
    assert ranks.outcomes(_around_the_users_message, 2, length) == [expected] * 2


def _two_optimizers_out_of_order(communicator):
    xs = [torch.full((4,), value, requires_grad=True) for value in (0.0, 1.0)]
    opts = [dt.DTGO(torch.optim.SGD([x]), communicator=communicator) for x in xs]
    opts[communicator.rank].step()


def test_two_optimizers_never_take_each_others_messages(ranks):
    for outcome in ranks.outcomes(_two_optimizers_out_of_order, 2, timeout=1):
        assert isinstance(outcome, dt.PeerError)


def _groups_after_a_sweep(_):
    for _ in range(10):
        dt.FROST(torch.optim.SGD([torch.zeros(4, requires_grad=True)])).step()
        dt.gossip(torch.zeros(4), rounds=1)
        gc.collect()
        gc.collect()
    return len(dist.distributed_c10d._world.pg_map)


def test_a_sweep_does_not_pile_up_process_groups(ranks):
    # The default group, the one for averaging, and the last optimizer's.
    assert ranks.run(_groups_after_a_sweep, 2) == [3, 3]
