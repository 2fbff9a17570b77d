import copy

import numpy as np
import pytest
import torch
from torch import nn

import decentorch as dt
from tests.support import graphs, reference, sparse_reference
from tests.support.least_squares import FEATURES, PROBLEM, START, gradient


@pytest.mark.slow
@pytest.mark.parametrize("window", [1, 5])
@pytest.mark.parametrize(
    "compressor", [None, *(kind(q) for kind in (dt.TopK, dt.RandK) for q in (0.08, 0.05))], ids=repr
)
def test_it_converges_linearly_on_the_papers_regression(compressor, window):
    problem, errors = dt.problems.di_cs_svrg_regression(), []
    x, lr = problem.zeros(), 2e-3 if compressor is None else 6e-4 if window == 1 else 1e-3
    quarter = round(0.25 / lr)
    windows = dt.topology.jointly_connected(10, window, 0.9, redraw=True)
    opt = dt.DiCSSVRG(
        torch.optim.SGD([x], lr),
        [windows.graph(round) for round in range(8 * window)],
        communicator=dt.Simulator(10),
        compressor=compressor,
        window=window,
        full_closure=lambda: setattr(x, "grad", problem.gradients(x)),
    )
    for step in range(1, 4 * quarter + 1):
        batch = problem.batch(1, step)
        opt.step(lambda batch=batch: setattr(x, "grad", problem.gradients(x, batch)))
        if step % quarter == 0:
            errors.append((x - problem.optimum).norm(dim=1).max().item() / problem.optimum.norm())
    # Each quarter of the run gains about as many digits as the others.
    digits = -np.diff(np.log10([1, *errors]))
    assert digits.min() > max(0.7 * digits.max(), 0.45)


def _stochastic(communicator, options):
    problem, x = PROBLEM.local(communicator), torch.tensor(START[communicator.nodes])

    def closure(batch=None):
        opt.zero_grad()
        problem.losses(x, batch).sum().backward()

    inner = torch.optim.SGD([x.requires_grad_()], lr=0.01)
    options |= {"full_closure": closure, "snapshot_every": 5, "broadcast_init": False}
    opt = dt.DiCSSVRG(inner, graphs.topology("two-phase"), communicator=communicator, **options)
    for step in range(12):
        opt.step(lambda step=step: closure(torch.full((len(x), 1), step)))
    return x.detach().numpy()


def test_the_gradient_estimate_is_equation_14(network):
    points = []

    def estimate(x):
        points.append(x.copy())
        step = len(points) - 1
        snapshot, rows = points[step - step % 5], FEATURES[:, step]
        return 12 * rows * (rows * (x - snapshot)).sum(1, keepdims=True) + gradient(snapshot)

    options = {"compressor": dt.TopK(0.3), "gamma": 0.1, "window": 2}
    net, update = graphs.dense("two-phase"), reference.Momentum(0.01)
    *_, expected = sparse_reference.surplus(net, START, estimate, update, 12, **options)
    actual = np.concatenate(network(_stochastic, graphs.N, options))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-10)


def test_both_gradients_see_one_dropout_mask_and_batchnorm_moves_once():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1))
    plain, inputs, masks = copy.deepcopy(model), torch.randn(16, 3), []
    model[2].register_forward_hook(lambda _, __, output: masks.append(output == 0))

    def closure(batch=slice(None)):
        opt.zero_grad()
        loss = model(inputs[batch]).square().mean()
        loss.backward()
        return loss

    opt = dt.DiCSSVRG(torch.optim.SGD(model.parameters(), lr=0.0), full_closure=closure)
    for step in range(3):
        opt.step(lambda step=step: closure(slice(step, step + 8)))
        plain(inputs[step : step + 8])
    _, *pairs = masks
    assert all(map(torch.equal, pairs[::2], pairs[1::2]))
    assert not torch.equal(pairs[0], pairs[2])
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)


def test_closures_that_would_defeat_it_are_refused():
    x = torch.ones(3, requires_grad=True)

    def wrap(full_closure):
        return dt.DiCSSVRG(torch.optim.SGD([x]), full_closure=full_closure)

    batches = iter(torch.eye(3))
    with pytest.raises(dt.UsageError, match=r"opt\.step\(closure\)"):
        wrap(lambda: x.sum().backward()).step()
    with pytest.raises(dt.UsageError, match="left no gradient"):
        wrap(lambda: x.sum()).step(lambda: x.sum().backward())
    with pytest.raises(dt.UsageError, match="Draw the batch outside"):
        wrap(lambda: x.sum().backward()).step(lambda: (x @ next(batches)).backward())
    with pytest.raises(dt.UsageError, match="must be a function"):
        wrap(x.sum())
