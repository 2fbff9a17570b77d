"""What a wrapper costs outside its steps' packets: other traffic, and memory."""

import gc
from functools import partial

import pytest
import torch

import decentorch as dt
from tests.support import nccl_rules
from tests.support.stand_in_gpu import CPU, device_of, gpus, unobserved

COUNT = 200_000
RELAYS = {
    "gradients": dt.SparseRelay,
    "updates": partial(dt.SparseRelay, local_steps=2),
    "asynchronous": partial(dt.SparseRelay, asynchronous=True),
}


def stepped(wrap, x, steps=5, **options):
    opt = wrap(torch.optim.AdamW([x], lr=0.01), **options)
    for _ in range(steps):
        x.grad = torch.randn_like(x)
        opt.step()
    return opt


def _looking_at_the_mean(communicator, name):
    torch.manual_seed(communicator.rank)
    x = torch.randn(COUNT, dtype=torch.bfloat16)
    opt = stepped((RELAYS | {"dtgo": dt.DTGO, "all-reduce": dt.AllReduce})[name], x)
    with opt.synchronized():
        own, start, first = x.clone(), opt.stats.other_bytes, len(nccl_rules.calls)
        with opt.averaged():
            mean = x.clone()
        opt.state_dict()
        counted, calls = opt.stats.other_bytes - start, nccl_rules.calls[first:]
        assert torch.equal(x, own)
        distance, is_free = opt.consensus_distance(), opt.stats.other_bytes == start
    opt.close()
    return own.float(), mean.float(), distance, start, counted, is_free, _largest_in(calls)


def _largest_in(calls):
    """The most numbers in any one call to torch.distributed."""
    if isinstance(calls, list | tuple):
        return max(map(_largest_in, calls), default=0)
    return calls if isinstance(calls, int) else 0


@pytest.mark.parametrize("name", [*RELAYS, "all-reduce", "dtgo"])
def test_the_mean_model_costs_nothing_if_it_is_shared_and_else_one_float32_model(ranks, name):
    owns, means, distances, starts, counted, is_free, largest = zip(
        *ranks.run(_looking_at_the_mean, 3, name), strict=True
    )
    assert all(torch.equal(each, means[0]) for each in means)
    expected = (torch.stack(owns) - means[0]).square().sum(1).mean()
    assert distances[0] == pytest.approx(float(expected), rel=0.1)
    assert sum(starts) == pytest.approx(2 * 2 * COUNT, abs=3)  # Two ranks get rank 0's bfloat16.
    if name == "dtgo":
        assert sum(counted) == pytest.approx(2 * 2 * 4 * COUNT, abs=3)
    else:
        assert all(is_free)
        assert max(largest) < COUNT / 10


def test_a_model_that_all_nodes_have_loaded_is_not_sent_at_the_start():
    x = torch.randn(100).repeat(3, 1)
    assert stepped(dt.SparseRelay, x, 0, communicator=dt.Simulator(3)).stats.total_bytes == 0
    x[1, :2] = x[1, :2].flip(0)
    assert stepped(dt.SparseRelay, x, 0, communicator=dt.Simulator(3)).stats.total_bytes == 800
    assert torch.equal(x[0], x[1])


@pytest.mark.parametrize("name", RELAYS)
def test_the_mean_model_shows_weights_that_were_loaded_after_the_last_step(name):
    x = torch.zeros(3, 3000)
    opt = stepped(RELAYS[name], x, communicator=dt.Simulator(3))
    x.data.copy_(torch.arange(3.0)[:, None])
    with opt.averaged():
        assert (x == 1).all()


def held(on_gpu):
    gc.collect()
    tensors = [each for each in gc.get_objects() if issubclass(type(each), torch.Tensor)]
    tensors = [each for each in tensors if each.layout == torch.strided and not each.is_meta]
    tensors = [each for each in tensors if (device_of(each) != CPU) == on_gpu]
    with unobserved():
        storages = [each.untyped_storage() for each in tensors if type(each) is torch.Tensor]
        return sum({each.data_ptr(): each.nbytes() for each in storages}.values())


def _copies(wrap, dtype, device, **options):
    """What the wrapper holds beyond the plain optimizer, and what saving adds, in models."""
    x = torch.zeros(2, COUNT, dtype=dtype, device=device)
    plain = stepped(lambda inner: inner, x, 1)
    before = held(device != "cpu")
    opt = wrap(plain, communicator=dt.Simulator(2), **options)
    for _ in range(4):
        opt.step()
    wrapped, state = held(device != "cpu"), opt.state_dict()
    assert state["decentorch"]["round"] == 4
    return (wrapped - before) / x.nbytes, (held(device != "cpu") - wrapped) / x.nbytes


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_sparse_relay_holds_four_models_for_gradients_and_one_in_float32_for_updates(dtype):
    assert 4 <= _copies(RELAYS["gradients"], dtype, "cpu")[0] <= 4.5
    assert 1 <= _copies(RELAYS["updates"], dtype, "cpu")[0] * dtype.itemsize / 4 <= 1.2


@pytest.mark.parametrize("wrap", [dt.SparseRelay, dt.FROST, partial(dt.DTGO, overlap=True)])
def test_saving_takes_no_memory_on_a_gpu(wrap):
    with gpus():
        own, saving = _copies(wrap, torch.bfloat16, "cuda")
    assert own >= 1
    assert saving < 0.001


@pytest.mark.parametrize("name", RELAYS)
def test_offload_leaves_one_model_on_the_gpu_and_trains_the_same(name):
    with gpus():
        assert _copies(RELAYS[name], torch.bfloat16, "cuda", offload=True)[0] < 1.01
        ends = []
        for offload in False, True:
            torch.manual_seed(0)
            x = torch.zeros(3, 3000, dtype=torch.float64, device="cuda")
            opt = stepped(RELAYS[name], x, 12, communicator=dt.Simulator(3), offload=offload)
            with opt.averaged():
                mean = x.cpu()
            ends.append(torch.cat([mean, x.cpu()]))
    assert ends[0].abs().max() > 0.01
    torch.testing.assert_close(*ends, rtol=0, atol=1e-9)
