import numpy as np
import pytest
import torch

import decentorch as dt
from decentorch.mixing.compression.packing import Packer

SENDERS = np.arange(3)


@pytest.mark.parametrize("width", [1, 7, 4096, 70_001])
@pytest.mark.parametrize("fraction", [0.001, 0.05, 0.5, 1])
def test_top_k_finds_the_largest_changes(width, fraction):
    change = torch.randn(3, width, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    count = max(round(fraction * width), 1)
    expected = np.sort(np.argsort(-change.abs().numpy())[:, :count])
    assert dt.TopK(fraction).choose(change, SENDERS, 0).tolist() == expected.tolist()


def test_rand_k_is_uniform_and_differs_by_sender_round_and_seed():
    def draw(round, seed=0):
        return dt.RandK(0.3, seed).choose(torch.zeros(3, 23), SENDERS, round)

    draws = torch.cat([draw(round) for round in range(1000)])
    assert all(len(set(row)) == 7 for row in draws.tolist())
    assert (draws.flatten().bincount() / len(draws) - 7 / 23).abs().max() < 0.03
    assert len({tuple(row) for row in torch.cat([draw(0), draw(1), draw(0, 1)]).tolist()}) == 9
    assert torch.equal(draw(5), draw(5))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.complex128])
@pytest.mark.parametrize(
    ("compressor", "width", "count", "index_bytes"),
    [
        (dt.TopK(0.1), 256, 26, 26),
        (dt.TopK(0.1), 257, 26, 2 * 26),
        (dt.TopK(0.01), 65_536, 655, 2 * 655),
        (dt.TopK(1e-5), 200_000, 2, 2 * 2 + 3 * 4),
        (dt.TopK(1), 300, 300, 0),
        (dt.RandK(0.01), 70_000, 700, 0),
    ],
)
def test_a_message_holds_its_entries_and_little_else(compressor, width, count, index_bytes, dtype):
    torch.manual_seed(0)
    vectors, extras = torch.randn(2, 3, width).to(dtype), torch.rand(3, 2).view(torch.uint8)
    vectors[0, 0, [0, -1]] = 100
    indices = compressor.choose(vectors[0].clone(), SENDERS, 4)
    values = [vector.gather(1, indices) for vector in vectors]
    packer = Packer(compressor, vectors[0], vectors=2, extras=1)
    messages = packer.pack(indices, values, extras)
    assert messages[0].nbytes == 2 * count * dtype.itemsize + 8 + index_bytes
    actual = tuple(packer.unpack(messages, SENDERS, 4))
    torch.testing.assert_close(actual, (indices, values, extras), rtol=0, atol=0)


@pytest.mark.parametrize("compressor", [dt.TopK, dt.RandK])
@pytest.mark.parametrize("fraction", [0, -0.1, 5, float("nan"), "1%"])
def test_a_fraction_is_above_0_and_at_most_1(compressor, fraction):
    with pytest.raises(dt.UsageError, match="fraction of entries"):
        compressor(fraction)
