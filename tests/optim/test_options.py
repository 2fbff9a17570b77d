"""The manual's table of options says what the classes do."""

import inspect

import pytest
import torch

import decentorch as dt
from tests.support import options
from tests.support.contracts import CONTRACTS

ARGUMENTS = {
    "overlap": lambda given: given.get("overlap"),
    "wire": lambda given: given.get("wire"),
    "slices": lambda given: isinstance(given.get("compressor"), dt.Rotating),
    "sparse": lambda given: isinstance(given.get("compressor"), dt.TopK | dt.RandK),
}


def test_the_manual_has_the_present_table():
    assert options.PAGE.read_text("utf-8").partition(options.MARK)[2] == options.table()
    listed = {getattr(dt, type(each).__name__) for each in options.ALGORITHMS}
    assert listed == {row.algorithm for row in CONTRACTS.values()}


@pytest.mark.parametrize("algorithm", options.ALGORITHMS, ids=lambda each: type(each).__name__)
def test_each_option_that_is_offered_has_a_contract_and_no_other(algorithm):
    public = getattr(dt, type(algorithm).__name__)
    defaults = {name: each.default for name, each in inspect.signature(public).parameters.items()}
    given = [defaults | row.options for row in CONTRACTS.values() if row.algorithm is public]
    for option, is_used in ARGUMENTS.items():
        assert any(map(is_used, given)) == (option not in algorithm.limits()), option
    assert ("asynchronous" in defaults) == algorithm.takes_any_pace


@pytest.mark.parametrize(
    ("algorithm", "given", "message"),
    [
        (dt.PushSum, {"compressor": dt.TopK(0.1), "wire": torch.int8}, "unrounded"),
        (dt.DDGD, {"compressor": dt.TopK(0.1), "overlap": True}, "cannot overlap"),
        (dt.PushSum, {"compressor": dt.Rotating(0.5)}, "its own weight"),
        (dt.PushSum, {"compressor": dt.Rotating(0.5), "gamma": 0.1}, "drop gamma"),
        (dt.DecentralizedOptimizer, {"algorithm": dt.DTGO}, "instance of dt.Algorithm"),
    ],
)
def test_options_that_do_not_go_together_are_refused(algorithm, given, message):
    inner = torch.optim.SGD([torch.zeros(5, 9)])
    with pytest.raises(dt.UsageError, match=message):
        algorithm(inner, "dtgo-fig1", communicator=dt.Simulator(5), **given)


@pytest.mark.parametrize(("algorithm", "name"), [(dt.DSGD, "overlapp"), (dt.FROST, "asynchronous")])
def test_an_option_that_a_wrapper_does_not_offer_is_named(algorithm, name):
    inner = torch.optim.SGD([torch.zeros(2, 3)])
    with pytest.raises(TypeError, match=rf"^{algorithm.__name__}\..*unexpected.*'{name}'"):
        algorithm(inner, communicator=dt.Simulator(2), **{name: False})


def test_a_subclass_may_have_options_of_its_own():
    class Mine(dt.DTGO):
        def __init__(self, optimizer, **options: int | None):
            self.own = options.pop("own")
            super().__init__(optimizer, communicator=dt.Simulator(2), **options)

    opt = Mine(torch.optim.SGD([torch.zeros(2, 3)]), own=3, max_grad_norm=2)
    assert (opt.own, opt.max_grad_norm) == (3, 2)
