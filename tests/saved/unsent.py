"""Runs of plain SGD at an lr of 1, whose checkpoints hold much that has not been sent.

The release of format 3 wrote format3/unsent.pt.xz from these, with its fading set to 0.
"""

from functools import partial

import torch

import decentorch as dt

WIDTH = 150
_RELAY = partial(dt.SparseRelay, topology="complete", send="updates", overlap=True)
CASES = {
    "in-flight": (partial(_RELAY, budget=0.1), 2),
    "owners": (partial(_RELAY, budget=0.4), 9),
    "local-steps": (partial(_RELAY, budget=0.05, local_steps=3, overlap=False), 2),
    "auto": (dt.auto, 2),
}


def wrapped(name):
    wrap, nodes = CASES[name]
    x = torch.zeros(nodes, WIDTH, dtype=torch.float64)
    return x, wrap(torch.optim.SGD([x], 1), communicator=dt.Simulator(nodes))


def gradients(name):
    places = torch.arange(5.0 * CASES[name][1] * WIDTH, dtype=torch.float64)
    return torch.sin(0.37 * places.square()).view(5, -1, WIDTH)
