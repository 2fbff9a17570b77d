"""Equal models must have equal checksums on any machine, or they would be averaged."""

import pytest
import torch

from decentorch.mixing.flat import Flat
from decentorch.mixing.sparse.realignment import checksums
from tests.support.stand_in_gpu import gpus


@pytest.fixture(params=[torch.float32, torch.bfloat16], ids=str)
def model(request):
    values = torch.randn(1, 1_500_000, generator=torch.Generator().manual_seed(0))
    return (0.02 * values).to(request.param)


def test_they_do_not_depend_on_the_threads(model):
    before, wide = torch.get_num_threads(), model.double()
    try:
        for threads in 1, 2, 3:
            torch.set_num_threads(threads)
            exact = torch.tensor([[wide.sum(), wide.norm()]], dtype=torch.float32)
            assert torch.equal(checksums(Flat([model])), exact)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_they_do_not_depend_on_the_device(model, device):
    on_the_host = checksums(Flat([model]))
    with gpus():
        assert torch.equal(checksums(Flat([model.to(device)])).cpu(), on_the_host)


def test_imaginary_parts_count():
    assert checksums(Flat([torch.tensor([[3 + 4j]])])).tolist() == [[7, 5]]
