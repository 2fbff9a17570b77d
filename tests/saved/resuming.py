"""The ranks' part of `test_formats`. Importing that reads the files, which takes seconds."""

import copy
import io
import lzma
import warnings
from ast import literal_eval
from functools import cache

import torch

from tests.optim.test_state_dicts import resumed
from tests.saved import modules
from tests.support import warm_ups
from tests.support.cases import Run

TOLERANCE = 2e-6  # The expected values are kept in float32.


@cache
def states_in(path, weights_only=True):
    return torch.load(io.BytesIO(lzma.decompress(path.read_bytes())), weights_only=weights_only)


def own(communicator, states):
    return states[-1 if communicator.stacked else communicator.rank]


def resume_tensors(communicator, path):
    # The safe unpickler is slow, and `resumed` puts this rank's own states through it.
    for name, (*saved, expected) in own(communicator, states_in(path, weights_only=False)).items():
        # The cases' budgets follow the size of a packet, which differs between the formats.
        setup = saved[1]["decentorch"]["setup"]
        budget = {"budget": literal_eval(setup["budget"])} if "budget" in setup else {}
        actual = resumed(Run(communicator, name, **budget), *saved)
        tolerance = 1e-11 if actual.dtype == torch.float64 else 0.02
        torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance, msg=name)


@warm_ups.shared()
def resume_module(communicator, name, states):
    parameters, state, expected = copy.deepcopy(own(communicator, states))
    run = modules.Run(communicator, name)
    if run.case.group_added_after is not None:
        run.add_group()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with torch.no_grad():
            for parameter, saved in zip(run.parameters, parameters, strict=True):
                parameter.copy_(saved)
        run.opt.load_state_dict(state)
        actual = modules.side_by_side(run.steps(run.case.more))
    assert run.opt.round == run.case.saved_after + run.case.more
    trained = torch.cat([torch.full([each.numel()], each.requires_grad) for each in run.parameters])
    torch.testing.assert_close(actual[trained], expected[trained], rtol=0, atol=TOLERANCE)
    # Format 1's release let frozen entries drift. They may move less than they did there.
    start = modules.side_by_side(parameters)
    assert ((actual - start).abs() <= (expected - start).abs() + TOLERANCE)[~trained].all()
