"""The C library against torch's operations."""

import copy
import random
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch

from decentorch.mixing.drift import kernels, native
from decentorch.mixing.drift.blocks import Span
from decentorch.mixing.drift.shared_model import SharedModel
from decentorch.mixing.flat import Flat
from tests.support.commands import run
from tests.support.stand_in_gpu import gpus

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="There is no C compiler.")

SOURCE = Path(native.__file__).with_name("kernels.c")
ODD = [torch.nan, torch.inf, -torch.inf, 0.0, -0.0, 3.4e38, -3e38, 1e31, 1e-31, 1e-42]


@pytest.fixture(autouse=True)
def _built():
    assert native.is_available(), "Build it: python setup.py build_ext --inplace"
    yield
    native._entry.cache_clear()


@pytest.fixture(params=["DEFAULT", "AVX2", "AVX512"])
def _capability(request, _built, monkeypatch):
    usable = {"AVX2": ["AVX2"], "AVX512": ["AVX2", "AVX512"]}
    if request.param not in ["DEFAULT", *usable.get(torch.backends.cpu.get_cpu_capability(), [])]:
        pytest.skip(f"This CPU lacks {request.param}.")
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: request.param)
    native._entry.cache_clear()
    assert native._entry().__name__ == f"run_{request.param.lower()}"


def spoil(tensor, share):
    odd = torch.tensor(ODD).to(tensor.dtype)[torch.randint(len(ODD), tensor.shape)]
    return tensor.copy_(odd.where(torch.rand(tensor.shape) < share, tensor))


def bits(tensor):
    """With one pattern for every NaN, since torch's own depend on the CPU."""
    if not tensor.is_floating_point():
        return tensor
    return tensor.float().where(~tensor.isnan(), torch.nan).view(torch.int32)


def compare(seed, group, dtype):
    draw = random.Random(seed)
    torch.manual_seed(seed)
    block, rows, share = 64 * group, draw.randint(1, 3), draw.choice([0, 0.001, 0.3])
    sizes = [0, 1, group, block - 1, block, block + 1, draw.randrange(block)]
    counts = [draw.randrange(block * (7 if group <= 16 else 2)), *draw.sample(sizes, 3)]
    spans, width = [], 0
    for count in draw.sample(counts, 4):
        spans.append(Span.whole(width + draw.randrange(3), count))
        width = spans[-1].start + count
    # The rows are strided, and they start at an odd address.
    x = Flat([torch.zeros(rows, width + 3, dtype=dtype)[:, 1:-2]])
    model = SharedModel(x, [spans])
    if draw.random() < 0.5:
        model.keep_offsets()
    for span in spans:
        own, z = (each.parts[0].narrow(1, span.start, span.count) for each in (x, model.values))
        spoil(z.normal_().mul_(draw.choice([0, 1, 1])), share)
        spoil(own.copy_(z + torch.randn_like(z) * draw.choice([0, 1e-33, 1e-3, 1, 1e32])), share)
        z[:, 1:2].view(torch.int32).fill_(draw.choice([0, -1, 2**31 - 1, 0x7F800001]))
    keep = torch.rand(1, 1).expand(rows, 1) if draw.random() < 0.5 else torch.rand(rows, 1)
    decay = 1 - torch.rand(rows, 4).double() * draw.choice([0, 0.1])
    weights = draw.choice([None, torch.rand(rows, 3, 4), torch.rand(1, 3, 4).expand(rows, 3, 4)])
    later = spoil(torch.randn(rows, 4, 3, 4), share)
    damaged = torch.randint(256, (rows, model.nbytes(group)), dtype=torch.uint8)

    def step(x, model):
        taken = model.take(x, group, keep, decay, weights)
        after = [each.clone() for each in (*x, *model.values)]
        model.add(x, group, torch.stack([taken, damaged], 1), later[:, :2])
        model.add(x, group, taken[None, :2].expand(rows, -1, -1), later[:, 2 : 2 + min(rows, 2)])
        model.add(x, group, taken[:, None][:, :0], later[:, :0])
        return [bits(each) for each in (taken, *after, *x, *model.values, *(model.offsets or []))]

    with mock.patch.object(native, "is_available", return_value=False):
        expected = step(*copy.deepcopy((x, model)))
    with mock.patch.multiple(kernels, take=None, add=None):
        torch.testing.assert_close(step(x, model), expected, rtol=0, atol=0)


@pytest.mark.usefixtures("_capability")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_c_gives_torchs_bits(dtype):
    for seed, group in enumerate([*range(1, 128), *[8, 15, 31] * 8]):
        compare(seed, group, dtype)


@pytest.mark.parametrize("can_start", [True, False])
def test_threads_give_the_same_bits(monkeypatch, can_start):
    start = mock.create_autospec(native.Thread.start)
    start.side_effect = native.Thread.start if can_start else RuntimeError
    monkeypatch.setattr(native.Thread, "start", start)
    monkeypatch.setattr(native, "_ENTRIES_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 5)
    for seed in range(20):
        compare(seed, 1 + seed, torch.float32)
    assert start.call_count == 20 * 4 * 4


def take_from(part, count=64, **options):
    x = Flat([part])
    model = SharedModel(x, [[Span.whole(0, count)]], **options)
    return model.take(x, 8, torch.ones(len(part), 1), torch.ones(len(part), 1))


def test_what_c_cannot_do_is_left_to_torch(monkeypatch):
    monkeypatch.setattr(native, "take", None)
    take_from(torch.ones(2, 64, dtype=torch.float64))
    take_from(torch.ones(2, 64, dtype=torch.float16))
    take_from(torch.ones(2, 128)[:, ::2])
    take_from(torch.ones(2, 64), combine=lambda keys: None)
    with gpus():
        take_from(torch.ones(2, 64, device="cuda"))
    with pytest.raises(RuntimeError, match="single memory location"):
        take_from(torch.ones(1, 64).expand(2, 64))
    with pytest.raises(RuntimeError, match="out of bounds"):
        take_from(torch.ones(2, 64), count=65)


@pytest.mark.parametrize(
    ("packets", "weights"), [((2, 1, 10), (3, 1, 3, 1)), ((3, 2, 10), (3, 3, 3, 1))]
)
def test_wrong_shapes_never_reach_c(packets, weights):
    x = Flat([torch.ones(3, 64)])
    model = SharedModel(x, [[Span.whole(0, 64)]])
    with pytest.raises(RuntimeError, match="expanded size"):
        model.add(x, 8, torch.zeros(packets, dtype=torch.uint8), torch.ones(weights))


def test_a_library_from_other_source_is_not_used(monkeypatch, tmp_path):
    (tmp_path / SOURCE.name).write_bytes(SOURCE.read_bytes() + b"\n")
    monkeypatch.setattr(native, "__file__", str(tmp_path / "native.py"))
    native._entry.cache_clear()
    assert not native.is_available()


FORKED = """
import os, torch
from decentorch.mixing.drift import native
from tests.mixing.test_drift_native import take_from
torch.get_num_threads, native._ENTRIES_PER_THREAD = lambda: 3, 1
x = torch.randn(1, 5000)
first = take_from(x, 5000)
if not os.fork():
    os._exit(0 if torch.equal(take_from(x, 5000), first) else 1)
assert os.wait()[1] == 0
"""


@pytest.mark.slow
def test_threads_work_after_a_fork(tmp_path):
    run([sys.executable, "-c", FORKED], tmp_path)


@pytest.mark.slow
def test_no_packet_reaches_outside_the_buffers(tmp_path):
    compiler = ["cc", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-o", "program"]
    (tmp_path / "empty.c").write_text("int main(void) { return 0; }")
    for command in [*compiler, "empty.c"], ["./program"]:
        if subprocess.run(command, cwd=tmp_path, capture_output=True).returncode:
            pytest.skip("The compiler has no working AddressSanitizer.")
    driver = Path(__file__).with_name("fuzz_packets.c")
    run([*compiler, "-O1", "-I", SOURCE.parent, driver], tmp_path)
    assert "1524 tries" in run(["./program"], tmp_path, ASAN_OPTIONS="detect_leaks=0")
