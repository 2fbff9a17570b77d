import os

import pytest
import torch
from threadpoolctl import threadpool_limits

from tests.support.quick_start import sitecustomize  # noqa: F401  It helps this process too.
from tests.support.ranks import RankPool, freeze_new_imports

# Debian's Python has a module of that name, which pytest would take for this one.
collect_ignore = ["support/quick_start"]

# The tests run side by side, and idle BLAS threads would spin on the cores that others need.
torch.set_num_threads(1)
threadpool_limits(1)
os.environ["OPENBLAS_NUM_THREADS"] = "1"


def pytest_itemcollected(item):
    if item.nodeid.startswith(("tests/integrations/", "tests/recipes/test_frameworks.py")):
        item.add_marker("frameworks")


def pytest_runtest_setup():
    freeze_new_imports()


@pytest.fixture(scope="session")
def ranks():
    pool = RankPool()
    yield pool
    pool.stop()


@pytest.fixture(params=["simulator", "ranks"])
def network(request, ranks):
    """Runs `task(communicator, *args)` on n nodes, and returns what each process returned."""
    return ranks.run_shared if request.param == "ranks" else ranks.simulate


@pytest.fixture(scope="module")
def fresh_workers_afterwards(ranks):
    """DTensor's caches keep the last test's process groups open."""
    yield
    ranks.stop()
