"""Users' loops on an open network, each of which runs in a thread of the test's process."""

import time

import torch

import decentorch as dt

DEADLINE = 40


def results(futures):
    return [each.result(DEADLINE) for each in futures]


def wrapped(network, lr=1.0):
    x = torch.zeros(1, requires_grad=True)
    return x, dt.DSGD(torch.optim.SGD([x], lr), "complete", communicator=network)


def step(opt, gradient=0.0, pause=0.005):
    for each in opt.param_groups[0]["params"]:
        each.grad = torch.full_like(each, gradient)
    time.sleep(pause)
    opt.step()
