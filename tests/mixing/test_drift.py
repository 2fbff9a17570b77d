"""Packets of the drift in torch's operations, on the CPU and on the stand-in GPU."""

import copy

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from decentorch.mixing.drift import blocks, kernels, native
from decentorch.mixing.drift.blocks import Span
from decentorch.mixing.drift.shared_model import SharedModel, packet_bytes, spans_of
from decentorch.mixing.flat import Flat
from decentorch.mixing.slots import Slot
from tests.support import drift_reference as reference
from tests.support.stand_in_gpu import gpus

DTYPES = [torch.float64, torch.float32, torch.bfloat16]


@pytest.fixture(autouse=True)
def _seeded_and_without_c(monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr(native, "is_available", lambda: False)


@pytest.fixture(params=["one piece", "many pieces"])
def _pieces(request, monkeypatch):
    if request.param == "many pieces":
        monkeypatch.setattr(blocks, "_KEPT_ENTRIES", 0)
        for module in blocks, kernels:
            monkeypatch.setattr(module, "CACHED_ENTRIES", 700)


def slots_for(counts, part=0, padding=0):
    starts = np.cumsum([padding, *(count + padding for count in counts)]).tolist()
    return [Slot(part, start, 1, n) for start, n in zip(starts, counts, strict=False)], starts[-1]


def model_of(counts, dtype, rows=1, device="cpu", **options):
    slots, width = slots_for(counts)
    x = Flat([torch.randn(rows, width).to(dtype).to(device)])
    return x, SharedModel(x, spans_of(slots), **options)


def factors(rows, parameters):
    """keep, decay and weights."""
    keep, decay = 1 - torch.rand(rows, 1) / 4, 1 - torch.rand(rows, parameters) / 8
    return keep, decay, torch.rand(rows, 3, parameters)


def numbers(tensor):
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32), copy=True).numpy()


@pytest.mark.usefixtures("_pieces")
@pytest.mark.parametrize("group", [1, 8, 21, 90, 127])
def test_packets_and_buffers_are_those_of_plain_loops(group):
    counts = [[0, 64 * group + 1, 0, 5], [1, 700, 0], [130, 64 * group], [0]]
    dtypes, rows, parameters = [*DTYPES, torch.float32], 2, sum(map(len, counts))
    layouts = [slots_for(each, part, padding=3) for part, each in enumerate(counts)]
    slots = [slot for own, _ in layouts for slot in own]
    x = Flat(torch.zeros(rows, w, dtype=d) for (_, w), d in zip(layouts, dtypes, strict=True))
    model = SharedModel(x, spans_of(slots))
    model.keep_offsets()
    for slot in slots:
        z = slot.of(model.values).normal_()
        slot.of(x).copy_(z + torch.randn_like(z) * 0.1 ** (slot.start % 3))
    for part in x.parts[:3]:
        part[0, 9:12] = torch.tensor([torch.nan, torch.inf, -torch.inf])
    before = [[numbers(part) for part in each] for each in (x, model.values, model.offsets)]
    keep, decay, weights = factors(rows, parameters)
    later = torch.rand(rows, 3, 3, parameters)
    later[0, 0] = 0

    taken = model.take(x, group, keep, decay, weights)
    damaged = torch.randint_like(taken, 256)
    damaged[:, 1 : 2 * 3 : 2] = torch.tensor([0x7F, 0x3F, 0xFF])
    received = torch.stack([taken.flip(0), taken.flip(0), damaged], 1)
    model.add(x, group, received, later)

    assert taken.shape[1] == model.nbytes(group) == packet_bytes(model.spans, group)
    byte = first = 0
    for part, (spans, dtype) in enumerate(zip(model.spans, dtypes, strict=True)):
        own = slice(first, first := first + len(spans))
        rounded = reference.bfloat16 if dtype == torch.bfloat16 else lambda value: value
        for row in range(rows):
            buffers = [each[part][row] for each in before]
            shrinking = numbers(keep)[row, 0], numbers(decay)[row, own]
            with np.errstate(all="ignore"):
                packet = reference.take(spans, group, *buffers[:2], rounded, *shrinking)
                where = slice(byte, byte + len(packet))
                assert taken[row, where].numpy().tobytes() == packet
                packets = [packet, *(each.numpy().tobytes() for each in received[row, :, where])]
                for each, w in zip(packets, [weights[row], *later[row]], strict=True):
                    reference.add(spans, group, *buffers, rounded, each, numbers(w)[:, own])
            for actual, expected in zip((x, model.values, model.offsets), buffers, strict=True):
                np.testing.assert_array_equal(numbers(actual.parts[part][row]), expected)
        byte = where.stop
    assert byte == taken.shape[1]


@pytest.mark.parametrize("dtype", DTYPES)
def test_rounding_is_never_sent(dtype):
    """A node that does not train has nothing to send, whatever decays or arrives."""
    x, model = model_of([900, 31], dtype)
    sender, sending = model_of([900, 31], dtype)
    keep, decay, weights = factors(1, 2)
    weights[:, 1] = 0
    for _ in range(10):
        sender.parts[0].normal_()
        model.add(x, 8, sending.take(sender, 8, keep, decay)[:, None], weights[:, None])
        assert torch.equal(x.parts[0], model.values.parts[0].to(dtype))
        assert not model.take(x, 8, keep, decay)[:, 2 * 3 :].any()


def test_padding_is_never_sent():
    slots, width = slots_for([9, 70], padding=5)
    x = Flat([torch.zeros(1, width)])
    model = SharedModel(x, spans_of(slots))
    x.parts[0].fill_(1)
    for slot in slots:
        slot.of(x).zero_()
    assert not model.take(x, 8, *factors(1, 2))[:, 2 * 2 :].any()


@pytest.mark.parametrize("group", [0, 128])
def test_a_group_must_fit_a_code(group):
    with pytest.raises(ValueError, match="from 1 to 127"):
        packet_bytes([[Span.whole(0, 5)]], group)


SHAPES = [(7, 150), (0, 4), (2, 3), (5, 41)]


def shard(whole, dim, rank, ranks):
    """One rank's buffer and spans, for matrices that are split as `torch.chunk` does."""
    parts, spans = [], []
    for matrix, shape in zip(whole.split([a * b for a, b in SHAPES], 1), SHAPES, strict=True):
        step = -(-shape[dim] // ranks)
        low, high = (min(each * step, shape[dim]) for each in (rank, rank + 1))
        unit = shape[1] if dim == 0 else 1
        start, period = sum(part.shape[1] for part in parts), max(shape[dim] * unit, 1)
        spans.append(Span(start, shape[0] * shape[1], period, low * unit, high * unit))
        parts.append(matrix.view(len(whole), *shape).narrow(1 + dim, low, high - low).flatten(1))
    return Flat([torch.cat(parts, 1)]), [spans]


@pytest.mark.usefixtures("_pieces")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("dim", "ranks"), [(0, 2), (0, 8), (1, 1), (1, 4)])
def test_shards_do_what_the_whole_does(dim, ranks, dtype):
    """Of 8 ranks, the last holds nothing at all."""
    x, model = model_of([a * b for a, b in SHAPES], dtype, rows=2)
    model.keep_offsets()
    x.parts[0].add_(torch.randn_like(x.parts[0]))
    keep, decay, weights = factors(2, len(SHAPES))
    start = copy.deepcopy((x, model.values))

    def step(x, model):
        packets = model.take(x, 8, keep, decay, weights)
        model.add(x, 8, packets.flip(0)[:, None], weights[:, None])
        return packets, x, model.values, model.offsets

    def run(rank, combine):
        (own, spans), (z, _) = (shard(each.parts[0], dim, rank, ranks) for each in start)
        sharded = SharedModel(own, spans, combine)
        sharded.values.copy_(z)
        sharded.keep_offsets()
        return step(own, sharded)

    packets, *buffers = step(x, model)
    # A first run collects the ranks' keys, so that a second can be given their maximum.
    keys = [[] for _ in range(ranks)]
    for rank, own in enumerate(keys):
        run(rank, lambda each, own=own: own.append(each.clone()))
    for rank in range(ranks):
        largest = (torch.stack(each).amax(0) for each in zip(*keys, strict=True))
        own_packets, *own = run(rank, lambda each, largest=largest: each.copy_(next(largest)))
        assert torch.equal(own_packets, packets)
        for actual, whole in zip(own, buffers, strict=True):
            assert torch.equal(actual.parts[0], shard(whole.parts[0], dim, rank, ranks)[0].parts[0])


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.count += not op.is_view
        return op(*args, **(kwargs or {}))


def train(x, model, group=31):
    keep, decay, weights = (each.double() for each in factors(1, len(model.spans[0])))
    model.keep_offsets()
    packets = model.take(x, group, keep, decay, weights)
    model.add(x, group, packets[:, None].expand(1, 2, -1), weights[:, None].expand(1, 2, 3, -1))
    return packets


@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_a_gpu_gives_the_same_without_a_wait(device, dtype, on_host):
    def run(device):
        torch.manual_seed(0)
        x, model = model_of([3000, 0, 17], dtype, device=device, on_host=on_host)
        x.mul_(1.5)
        host.waits.clear()
        results = train(x, model), *x, *model.values, *model.offsets
        assert on_host or not host.waits
        return [each.cpu() for each in results]

    with gpus() as host:
        torch.testing.assert_close(run(device), run("cpu"), rtol=0, atol=0)
        assert host.used
        assert not host.unordered


def test_a_shard_on_a_gpu_has_no_wait_and_no_unordered_sum():
    with gpus() as host:
        x, spans = shard(torch.randn(1, sum(a * b for a, b in SHAPES)).cuda(), 1, 1, 3)
        model = SharedModel(x, spans, lambda keys: None)
        host.waits.clear()
        assert train(x.mul_(1.5), model).is_cuda
        assert not host.waits
        assert not host.unordered


def test_a_gpus_operations_do_not_grow_with_the_model(monkeypatch):
    monkeypatch.setattr(blocks, "_GPU_PIECES", 2)
    monkeypatch.setattr(blocks, "_LEAST_GPU_PIECE", 1)

    def operations(counts):
        with gpus():
            x, model = model_of(counts, torch.float32, device="cuda")
            with Operations() as mode:
                train(x, model, 8)
        return mode.count

    assert 0 < operations([1024]) == operations([2**17]) == operations([512] * 256)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("group", [8, 127])
def test_scratch_memory_on_a_gpu_is_a_fraction_of_the_shared_model(monkeypatch, dtype, group):
    monkeypatch.setattr(blocks, "_LEAST_GPU_PIECE", 1)  # As for a large model.
    with gpus() as host:
        x, model = model_of([2**18, 2**18 - 1], dtype, device="cuda")
        model.keep_offsets()
        host.peak = before = host.allocated
        train(x, model, group)
        assert 0 < host.peak - before < 0.4 * model.values.parts[0].nbytes
