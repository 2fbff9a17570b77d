"""The stand-in GPU must itself refuse what CUDA refuses, and see each wait."""

import copy

import pytest
import torch

from tests.support.stand_in_gpu import gpus


@pytest.mark.parametrize(
    ("call", "waits"),
    [
        (lambda x: x.sum().item(), 1),
        (lambda x: bool(x.isfinite().all()), 1),
        (lambda x: x.tolist(), 1),
        (lambda x: x.cpu(), 1),
        (lambda x: x[x > 0], 1),
        (lambda x: x[[0, 2]], 1),
        (lambda x: x.copy_(torch.ones(3)), 1),
        (lambda x: torch.tensor([1.0], device=x.device), 1),
        (lambda x: x.new_tensor([1.0]), 1),
        (lambda x: torch.ones(3).to(x.device), 1),
        (lambda x: torch.ones(3).to(x.device, non_blocking=True) + x, 0),
        (lambda x: x[x.argsort()].double().mul_(torch.tensor(2.0)), 0),
        (lambda x: x.__setitem__(x > 0, 0.0), 0),
    ],
)
def test_waits_are_counted(call, waits):
    with gpus() as host:
        call(torch.ones(3, device="cuda"))
    assert len(host.waits) == waits


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x + torch.ones(3), "same device"),
        (lambda x: x + x.to("cuda:1"), "same device"),
        (lambda x: torch.zeros(()).add_(x.sum()), "same device"),
        (lambda x: torch.ones(3)[x.long()], "same device"),
        (lambda x: x.numpy(), "convert a cuda tensor"),
        (lambda x: x.uniform_(generator=torch.Generator()), "generator"),
        (lambda x: x.to("cpu", non_blocking=True).sum(), "before any wait"),
        (lambda x: torch.empty(0).set_(x.untyped_storage()), "another device"),
        (lambda x: x.to("mps").untyped_storage()[4:8], "slice of an MPS storage"),
        (lambda x: x.to("mps").double(), "float64"),
        (lambda x: x.to("mps").sum(dtype=torch.float64), "float64"),
        (lambda x: torch.ones(3).double().to("mps"), "float64"),
        (lambda x: (x.copy_(y := torch.ones(3).pin_memory(), True), y.zero_()), "its upload"),
    ],
)
def test_mistakes_are_caught(call, message):
    with gpus(2), pytest.raises((RuntimeError, TypeError), match=message):
        call(torch.ones(3, device="cuda"))


def test_unordered_sums_and_pinned_bytes_are_counted():
    with gpus() as host:
        x = torch.ones(3, device="cuda")
        for places in [0, 2, 1], [0, 2, 0]:
            index = torch.tensor(places, device="cuda")
            x.scatter_add(0, index, x).index_add_(0, index, x)
        torch.empty(5, pin_memory=True)
    assert (len(host.unordered), host.pinned) == (2, 32)


def test_the_device_follows_storages_copies_and_gradients():
    with gpus(2):
        flat = torch.arange(4.0, device="cuda:1")
        part = flat.new_empty(0).set_(flat.untyped_storage()[8:16])
        model = torch.nn.Linear(2, 1).to("cuda:1")
        model(part).sum().backward()
        found = part, copy.deepcopy(part), model.weight, model.weight.grad
        assert {each.device for each in found} == {torch.device("cuda", 1)}
        assert model.weight.grad.tolist() == [[2, 3]]
