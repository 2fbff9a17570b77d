"""The ranks' part of `test_formats`. Importing that reads the files, which takes seconds."""

import copy
import io
import lzma
import warnings
from ast import literal_eval
from functools import cache

import torch

from tests.optim.test_state_dicts import MORE, resumed
from tests.saved import modules
from tests.support import warm_ups
from tests.support.cases import Run

TOLERANCE = 2e-6  # The expected values are kept in float32.


@cache
def states_in(path, weights_only=True):
    return torch.load(io.BytesIO(lzma.decompress(path.read_bytes())), weights_only=weights_only)


def own(communicator, states):
    return states[-1 if communicator.stacked else communicator.rank]


def is_migrated(state):
    """SparseRelay's earlier methods have gone, so these runs go on by today's."""
    return not {"packets", "pending"}.isdisjoint(state["decentorch"]["exchange"])


def check_migrated(run, x, state, expected):
    """The shared model is the saved one, and goes on towards where the run went then."""
    run.x.copy_(x)
    run.opt.load_state_dict(copy.deepcopy(state))
    exchange, (shared,) = state["decentorch"]["exchange"], run.opt._runtime.state.anchor
    saved = exchange.get("anchor", exchange.get("before"))["parts"][0]
    assert torch.equal(shared.to(saved.dtype), saved)
    torch.testing.assert_close(run.opt.state[run.x], state["state"].get(0, {}), rtol=0, atol=0)
    assert run.opt.round == state["decentorch"]["round"]
    run.steps(MORE)
    with run.opt.averaged():
        after, before = (run.opt.communicator.mean(each - expected) for each in (run.x, saved))
    assert after.norm() < 0.9 * before.norm()


def resume_tensors(communicator, path):
    # The safe unpickler is slow, and `resumed` puts this rank's own states through it.
    for name, (*saved, expected) in own(communicator, states_in(path, weights_only=False)).items():
        # The cases' budgets follow the size of a packet, which differs between the formats.
        setup = saved[1]["decentorch"]["setup"]
        budget = {"budget": literal_eval(setup["budget"])} if "budget" in setup else {}
        if is_migrated(saved[1]):
            check_migrated(Run(communicator, name, **budget), *saved, expected)
            continue
        actual = resumed(Run(communicator, name, **budget), *saved)
        tolerance = 1e-11 if actual.dtype == torch.float64 else 0.02
        torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance, msg=name)


def _shared_model(run):
    with run.opt.averaged():
        return modules.side_by_side(run.steps(0))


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
        start = _shared_model(run) if is_migrated(state) else None
        actual = modules.side_by_side(run.steps(run.case.more))
    assert run.opt.round == run.case.saved_after + run.case.more
    if start is not None:
        assert torch.cosine_similarity(actual - start, expected - start, 0) > 0.5
        return
    trained = torch.cat([torch.full([each.numel()], each.requires_grad) for each in run.parameters])
    torch.testing.assert_close(actual[trained], expected[trained], rtol=0, atol=TOLERANCE)
    # Format 1's release let frozen entries drift. They may move less than they did there.
    start = modules.side_by_side(parameters)
    assert ((actual - start).abs() <= (expected - start).abs() + TOLERANCE)[~trained].all()
