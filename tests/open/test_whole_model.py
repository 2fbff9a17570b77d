"""With an invitation, a model's order, buffers and frozen parameters are the run's."""

import copy
import os
import time
from functools import partial

import pytest
import torch
from torch import nn

import decentorch as dt
from decentorch.optim.model.untrained import offered_model
from tests.open.test_streams import wait_for_file
from tests.support import machines
from tests.support.machines import Job
from tests.support.setups import Features, Quantizer, clusters, teacher_loss, two_layers


def train(opt, loss, steps, after=lambda: None):
    while opt.round < steps:
        opt.zero_grad()
        loss().backward()
        opt.step()
        after()
        time.sleep(0.002)


def final(opt, model):
    with opt.synchronized(), opt.averaged(model):
        result = copy.deepcopy(model).eval()
    opt.close()
    return result


def _in_an_order(seed, passes_model=True):
    model = two_layers()
    pretrained, listed = copy.deepcopy(model), list(model.parameters())[:: -1 if seed else 1]
    network = None if passes_model else dt.OpenNetwork(timeout=2, peer_timeout=1)
    inner = torch.optim.Adam(listed, 0.003)
    if passes_model:
        opt = dt.auto(inner, model)
    else:
        opt = dt.SparseRelay(inner, asynchronous=True, communicator=network)
    torch.manual_seed(1 + seed)
    train(opt, partial(teacher_loss, model, pretrained), 150 * passes_model)
    before = teacher_loss(pretrained, pretrained, 4096).item()
    return teacher_loss(final(opt, model), pretrained, 4096).item() / before


def test_machines_that_list_their_parameters_in_another_order_train_one_model(ranks):
    for (share,) in machines.run(ranks, *(Job(partial(_in_an_order, seed)) for seed in (0, 1))):
        assert share < 0.05


@pytest.mark.slow
def test_without_the_model_the_other_order_is_refused(ranks):
    results = machines.outcomes(ranks, *(Job(partial(_in_an_order, s, False)) for s in (0, 1)))
    assert any("different orders" in str(each) for (each,) in results), results


def _on_random_features(seed, wrap):
    torch.manual_seed(seed)
    model, x = Features(), torch.linspace(-1, 1, 200)[:, None]

    def loss(model, x):
        return (model(x) - (5 * x).sin()).square().mean()

    opt = wrap(torch.optim.Adam(model.parameters(), 0.02), model)
    schedule = torch.optim.lr_scheduler.LambdaLR(opt, lambda _: max(1 - opt.round / 200, 0))
    train(opt, lambda: loss(model, 2 * torch.rand(16, 1) - 1), 200, schedule.step)
    return loss(final(opt, model), x).item(), model.frequencies


def _gossip_in_a_framework(inner, model):
    offered = offered_model.set(model)
    try:
        return dt.DSGD(inner, "complete", communicator=dt.OpenNetwork())
    finally:
        offered_model.reset(offered)


@pytest.mark.parametrize("wrap", [dt.auto, _gossip_in_a_framework])
def test_machines_with_different_seeds_share_one_set_of_random_features(ranks, wrap):
    jobs = (Job(partial(_on_random_features, seed, wrap)) for seed in (0, 1))
    ((loss, first),), ((_, second),) = machines.run(ranks, *jobs)
    assert torch.equal(first, second)
    assert loss < 0.02


def _with_a_codebook(seed):
    torch.manual_seed(seed + int(os.environ.get("RANK", 0)))
    model = Quantizer()
    opt = dt.auto(torch.optim.SGD(model.parameters(), lr=0.5), model)

    def reorder_the_codes():
        """Real quantizers replace unused codes, each machine in its own way."""
        if opt.round < 60:
            model.codes.data.copy_(model.codes[torch.randperm(48)])

    train(opt, lambda: model(clusters(64)), 400, reorder_the_codes)
    return final(opt, model)(clusters(4096)).item()


@pytest.mark.slow
def test_machines_that_each_change_a_codebook_end_with_one_that_works(ranks):
    results = machines.run(
        ranks, Job(partial(_with_a_codebook, 0)), Job(partial(_with_a_codebook, 5), 2)
    )
    assert max(error for machine in results for error in machine) < 0.015


def _with_a_teacher(folder, is_late):
    torch.manual_seed(int(is_late))
    student = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4, momentum=0.1))
    teacher = copy.deepcopy(student[0]).requires_grad_(False)
    model = nn.ModuleList([student, teacher])
    opt = dt.auto(torch.optim.Adam(student.parameters(), 0.001), model)

    def follow():
        teacher.weight.data.lerp_(student[0].weight.detach() + 1, 0.1)

    train(
        opt, lambda: student(torch.randn(32, 4) + 20).square().mean(), 1 if is_late else 60, follow
    )
    seen = teacher.weight.clone(), student[1].running_mean.clone()
    (folder / ("joined" if is_late else "begun")).touch()
    wait_for_file(folder / "joined")
    opt.close()
    return seen


def test_a_joiner_takes_the_teacher_and_the_statistics(ranks, tmp_path):
    (first,), (late,) = machines.run(
        ranks,
        Job(partial(_with_a_teacher, tmp_path, False)),
        Job(partial(_with_a_teacher, tmp_path, True), after=tmp_path / "begun"),
    )
    assert first[1].abs().max() > 1
    torch.testing.assert_close(late[0], first[0], rtol=0, atol=0.02)
    assert torch.equal(late[1], first[1])


def _on_a_base(folder, change, dtype=torch.float32):
    torch.manual_seed(0)
    base, head = nn.Linear(100, 100).requires_grad_(False).half().to(dtype), nn.Linear(100, 1)
    base.weight[77, 77] += change
    opt = dt.auto(torch.optim.SGD(head.parameters(), 0.1), nn.Sequential(base, head))
    try:
        train(opt, lambda: head(torch.randn(100)).square(), 1)
    finally:
        (folder / ("begun" if dtype == torch.float32 and not change else str(change))).touch()
    for name in "0", "0.5":
        wait_for_file(folder / name)
    opt.close()
    return "trained"


@pytest.mark.slow
def test_a_base_model_may_have_another_type_but_not_one_other_entry(ranks, tmp_path):
    first, other_type, (other_entry,) = machines.outcomes(
        ranks,
        Job(partial(_on_a_base, tmp_path, 0)),
        Job(partial(_on_a_base, tmp_path, 0, torch.bfloat16), after=tmp_path / "begun"),
        Job(partial(_on_a_base, tmp_path, 0.5), after=tmp_path / "begun"),
    )
    assert first == other_type == ["trained"]
    assert isinstance(other_entry, dt.MismatchError)
    assert "frozen parameters" in str(other_entry)
