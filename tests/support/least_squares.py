"""A problem whose nodes disagree strongly, and whose optimum is known."""

import numpy as np
import torch

import decentorch as dt
from tests.support import graphs, warm_ups
from tests.support.ranks import local, rows

_random = np.random.default_rng(0)
FEATURES = _random.normal(size=(graphs.N, 12, 7)) / np.sqrt(12)
TARGETS = _random.normal(size=(graphs.N, 12)) + np.arange(graphs.N)[:, None]
START = _random.normal(size=(graphs.N, 7))
OPTIMUM = np.linalg.lstsq(FEATURES.reshape(-1, 7), TARGETS.ravel(), rcond=None)[0]
# The same in the library's terms.
PROBLEM = dt.problems.LeastSquares(FEATURES / 2**0.5, TARGETS / 2**0.5, reduction="sum")


def gradient(x):
    return np.einsum("nsd,ns->nd", FEATURES, np.einsum("nsd,nd->ns", FEATURES, x) - TARGETS)


def train(communicator, algorithm, graph, inner, steps, options):
    """The parameters after every step, of shape (local nodes, steps, 7)."""
    features, targets = local(communicator, FEATURES), local(communicator, TARGETS)
    # Two tensors of different shapes, so that the flat layout matters.
    matrix = local(communicator, START[:, :4].reshape(-1, 2, 2)).requires_grad_()
    vector = local(communicator, START[:, 4:]).requires_grad_()

    def weights():
        return torch.cat([matrix.flatten(-2), vector], -1)

    name, settings = inner
    with warm_ups.shared():
        opt = getattr(dt, algorithm)(
            getattr(torch.optim, name)([matrix, vector], **settings),
            graphs.topology(graph),
            communicator=communicator,
            **{"broadcast_init": False} | options,
        )
    history = []
    for _ in range(steps):
        opt.zero_grad()
        residual = (features @ weights()[..., None])[..., 0] - targets
        (residual.square().sum() / 2).backward()
        opt.step()
        history.append(rows(communicator, weights()))
    return torch.stack(history, 1).numpy()


def trajectory(network, algorithm, graph, inner, steps, **options):
    """All nodes' parameters after every step, of shape (steps, nodes, 7)."""
    parts = network(train, graphs.N, algorithm, graph, inner, steps, options)
    return np.concatenate(parts).swapaxes(0, 1)
