"""Running a framework on the pool's ranks, as if torchrun had started them."""

import os
import signal
import traceback
import warnings
from contextlib import contextmanager
from functools import partial
from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import decentorch as dt
from decentorch.optim.model.untrained import wrappers
from tests.support import events

RANKS = 3
# On these the ranks' models differ, and most have messages in transit when they are saved.
WRAPS = {
    "DTGO": partial(dt.DTGO, topology="directed-ring", overlap=True),
    "FROST": partial(dt.FROST, topology="one-peer-exp"),
    "SparseRelay": partial(dt.SparseRelay, topology="directed-ring", send="updates"),
    "slow link": partial(dt.for_link, "slow"),
}
COMPLETE = partial(dt.DTGO, topology="complete")


def on(ranks, task, *args, n=RANKS):
    """What `task(*args)` returns on each rank. Any warning from decentorch is an error."""
    return ranks.run(launched, n, task, *args)


def errors_on(ranks, task, *args, n=RANKS):
    outcomes = ranks.outcomes(launched, n, task, *args)
    assert all(isinstance(each, Exception) for each in outcomes), outcomes
    return [str(each) for each in outcomes]


def launched(world, task, *args):
    with _as_under_torchrun(world), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for text in ("The state dict", "The parameters are not", "The weights were", ".*frozen"):
            warnings.filterwarnings("error", text)
        try:
            return task(*args)
        except (AssertionError, pytest.fail.Exception):  # The pool would not say where.
            raise AssertionError(traceback.format_exc()) from None


@contextmanager
def _as_under_torchrun(world):
    variables = {"RANK": world.rank, "WORLD_SIZE": world.size, "LOCAL_RANK": world.rank}
    variables |= {"LOCAL_WORLD_SIZE": world.size, "GROUP_RANK": 0, "TORCHELASTIC_RUN_ID": "test"}
    variables |= {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": 1, "HF_HUB_OFFLINE": 1}
    handler = signal.getsignal(signal.SIGTERM)
    with mock.patch.dict(os.environ, {name: str(value) for name, value in variables.items()}):
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, handler)


def reset_accelerate():
    from accelerate.state import AcceleratorState, GradientState

    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


def use_a_scaler(accelerator):
    """Accelerate has float16 only on GPUs. This gives the CPU its scaler."""
    accelerator.state._mixed_precision, accelerator.native_amp = "fp16", True
    accelerator.scaler = torch.amp.GradScaler("cpu", init_scale=256, growth_interval=3)


def rank():
    return torch.distributed.get_rank()


def network(stateful=False):
    """It has tied weights and a frozen layer, and it starts differently on each rank."""
    torch.manual_seed(rank())
    extras = [nn.BatchNorm1d(16), nn.Dropout(0.2)] if stateful else []
    first, second = nn.Linear(16, 16), nn.Linear(16, 16)
    second.weight = first.weight
    frozen = nn.Linear(4, 16).requires_grad_(False)
    return nn.Sequential(frozen, first, *extras, nn.Tanh(), second, nn.Linear(16, 1))


def examples(count=58):
    """The ranks' batches of 4 do not come out even."""
    x = torch.randn(count, 4, generator=torch.Generator().manual_seed(0))
    return TensorDataset(x, 3 * x[:, :1] * x[:, 1:2] + 1)


class Weights(dict):
    """A rank's own. Under SparseRelay, `shared` has the parameters of the model that all share."""


def weights(model):
    own = Weights({name: value.clone() for name, value in model.state_dict().items()})
    own.shared, named = {}, dict(model.named_parameters(remove_duplicate=False))
    for wrapper in [each for each in wrappers if isinstance(each, dt.SparseRelay)]:
        flat = wrapper._layout.flat
        if set(flat.parameters) <= set(named.values()):
            views = flat.views(wrapper._runtime.state.anchor)
            shared = dict(zip(flat.parameters, views, strict=True))
            own.shared = {name: shared[p].clone() for name, p in named.items() if p in shared}
    return own


def mean_of(everyone):
    return {
        name: torch.stack([each[name] for each in everyone]).double().mean(0).to(value.dtype)
        for name, value in everyone[0].items()
    }


def assert_is_the_mean(name, model, everyone):
    """SparseRelay gives the model that its ranks share, of which each is a little ahead."""
    assert bool(everyone[0].shared) == (name == "SparseRelay")
    assert distance(model, mean_of(everyone) | everyone[0].shared) < 1e-6


def distance(first, second):
    return max(float((first[name].double() - second[name]).abs().max()) for name in first)


def curves_in(folder):
    """Those of the one TensorBoard run below it, which rank 0 writes."""
    (run,) = {each.parent for each in folder.rglob("events.out.*")}
    return events.read(run)[0]


def overflow_once(model, is_due):
    """Make rank 1's gradient infinite while `is_due()`."""
    last = [each for each in model.parameters() if each.requires_grad][-1]
    last.register_hook(lambda grad: grad * torch.inf if rank() == 1 and is_due() else grad)
