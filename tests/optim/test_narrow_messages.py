"""Rounded messages and rotating slices, beyond their rows in the table of contracts."""

import pytest
import torch

import decentorch as dt
from tests.support.ranks import local, rows

N, SLICES = 4, dt.Rotating(0.5)


def _after_gossip(communicator, link, start, steps):
    xs = [local(communicator, each) for each in start]
    opt = dt.for_link(link, torch.optim.SGD(xs), communicator=communicator, broadcast_init=False)
    for _ in range(steps):
        opt.step()
    return [rows(communicator, x) for x in xs]


@pytest.mark.parametrize(("link", "steps"), [("fast", 6), ("slow", 36)])
def test_every_entry_is_averaged_and_the_mean_is_kept(network, link, steps):
    torch.manual_seed(0)
    # The first is mixed in pieces of unequal length; the second is shorter than the turns.
    start = [torch.randn(N, 300_001), torch.randn(N, 2, dtype=torch.float64)]
    ends = map(torch.cat, zip(*network(_after_gossip, N, link, start, steps), strict=True))
    for before, after in zip(start, ends, strict=True):
        assert (after.mean(0) - before.mean(0)).abs().max() < 20 * torch.finfo(after.dtype).eps
        assert (after - before.mean(0)).abs().max() < 0.06


def _after_one_exchange(communicator, start):
    x = local(communicator, start)
    options = {"communicator": communicator, "wire": torch.int8, "broadcast_init": False}
    opt = dt.DSGD(torch.optim.SGD([x]), "complete", **options)
    opt.step()
    return rows(communicator, x), opt.stats.bytes_sent


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_each_block_of_an_int8_message_has_its_own_scale(network, dtype):
    torch.manual_seed(0)
    sizes = torch.tensor([1e-6, 1e6, 0, 1]).repeat_interleave(256)[:1001]
    start = ((torch.rand(2, 1001) * 2 - 1) * sizes).to(dtype)
    ends, sent = zip(*network(_after_one_exchange, 2, start), strict=True)
    error = (torch.cat(ends) - start.double().mean(0)).abs()
    assert (error <= sizes * (0.5 / 127 + torch.finfo(dtype).eps / 2)).all()
    assert sum(sent) == 2 * 4 * (4 + 256)


def _after_a_load_and_a_bad_update(communicator, link, load_after):
    x = local(communicator, torch.zeros(N, 40)).requires_grad_()
    opt = dt.for_link(link, torch.optim.SGD([x], lr=10), communicator=communicator)
    for _ in range(load_after):
        opt.step()
    with torch.no_grad():
        x.fill_(2)
    x.grad = torch.full_like(x, 3e38)
    with pytest.warns(UserWarning, match="update of node . is not finite"):
        opt.step()
    x.grad = None
    for _ in range(12):
        opt.step()
    return x.unique().tolist()


@pytest.mark.parametrize("link", ["fast", "slow"])
@pytest.mark.parametrize("load_after", [0, 3])
def test_loaded_weights_outlast_older_messages_and_a_bad_update(network, link, load_after):
    assert all(x == [2] for x in network(_after_a_load_and_a_bad_update, N, link, load_after))


@pytest.mark.parametrize(
    ("link", "options", "message"),
    [
        ("wifi", {}, "must be 'fast' or 'slow'"),
        ("fast", {"wire": torch.float16}, "wire must be"),
        ("slow", {"wire": "bfloat16"}, "wire must be"),
        ("slow", {"topology": dt.topology.ring(N).with_delays(1)}, "no delays"),
        (
            "fast",
            {"topology": dt.topology.star(N).every(2), "compressor": SLICES},
            "its own weight",
        ),
    ],
)
def test_bad_settings_are_refused(link, options, message):
    inner = torch.optim.SGD([torch.zeros(N, 9)])
    with pytest.raises(dt.DecentorchError, match=message):
        dt.for_link(link, inner, communicator=dt.Simulator(N), **options)


def test_swapped_arguments_are_named():
    with pytest.raises(dt.UsageError, match="link comes first"):
        dt.for_link(torch.optim.SGD([torch.zeros(3)]), "fast")
