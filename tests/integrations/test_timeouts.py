"""The integrations wait as long as the framework or `wrap` says."""

import time
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import decentorch as dt
from decentorch import _torch
from decentorch.comm.transport import Transport
from tests.integrations import support, test_accelerate, test_lightning, test_transformers
from tests.integrations.support import on

pytestmark = pytest.mark.slow


def _as_a_framework_starts_it():
    return _torch.group_timeout(dist.group.WORLD, torch.device("cpu"), dist.default_pg_timeout)


@contextmanager
def _deadlines():
    """The seconds that each of the library's calls was given, in order."""

    def noting(real):
        return lambda transport, *args: seen.append(transport.timeout) or real(transport, *args)

    seen, calls = [], {name: noting(getattr(Transport, name)) for name in ("post", "_collective")}
    with mock.patch.multiple(Transport, **calls):
        yield seen


def _transformers(wrap, folder, seconds):
    settings = {"ddp_timeout": seconds} if seconds else {}
    settings |= {"max_steps": 1, "save_strategy": "steps", "save_steps": 1}
    test_transformers.trainer_with(wrap, folder, **settings).train()


def _lightning(wrap, folder, seconds):
    options = {"timeout": timedelta(seconds=seconds)} if seconds else {}
    trainer = test_lightning._trainer(wrap, folder, options=options, max_steps=1)
    test_lightning._fit(trainer)
    trainer.save_checkpoint(folder / "after.ckpt")
    trainer.strategy.load_checkpoint(folder / "after.ckpt")


def _accelerate(wrap, folder, _):
    test_accelerate._save(wrap, folder)


def _waits(run, folder):
    def deadlines(wrap, seconds=None):
        def wrap_and_forget(optimizer):
            before.extend(seen)
            seen.clear()
            return wrap(optimizer)

        before = []
        with _deadlines() as seen:
            run(wrap_and_forget, folder, seconds)
        return {*before}, {*seen}

    with _as_a_framework_starts_it():
        assert deadlines(dt.DTGO) == ({1800}, {1800})
        made_before = partial(dt.DTGO, communicator=dt.TwoLevel(1))
        assert deadlines(made_before) == ({1800}, {1800})
        patient = partial(dt.DTGO, communicator=dt.ProcessGroup(timeout=7000))
        assert deadlines(patient) == ({1800}, {7000})
        if run is not _accelerate:  # It only passes its timeout on to the group.
            assert deadlines(dt.DTGO, 5000) == ({5000}, {5000})


@pytest.mark.parametrize("run", [_transformers, _lightning, _accelerate])
def test_every_wait_has_the_users_timeout(ranks, tmp_path, run):
    on(ranks, _waits, run, tmp_path, n=2)


def _save_slowly(folder):
    with _as_a_framework_starts_it(), mock.patch("decentorch.comm.startup.DEFAULT_TIMEOUT", 0.05):
        accelerator, *_ = test_accelerate._prepared(dt.DTGO)
        accelerator.register_save_state_pre_hook(lambda *_: time.sleep(0.3 * support.rank()))
        accelerator.save_state(folder)


def test_a_save_may_outlast_the_timeout_of_an_own_loop(ranks, tmp_path):
    on(ranks, _save_slowly, tmp_path, n=2)
