import os
import threading
from concurrent.futures import Future
from contextlib import closing
from unittest import mock

import pytest

import decentorch as dt
from decentorch.comm.open.store import serve
from tests.support import commands
from tests.support.programs import DEADLINE


@pytest.fixture
def start():
    """`start(program, rank, size)` runs `program(network)`, and returns a future of its result."""

    def start(program, rank, size, variables=(), **arguments):
        launch = commands.launcher_variables(rank, size, store.port) | dict(variables)
        with mock.patch.dict(os.environ, launch):
            network = dt.OpenNetwork(**{"peer_timeout": 30, "timeout": 30} | arguments)

        def run():
            try:
                with closing(network):
                    outcome = program(network)
                result.set_result(outcome)
            except BaseException as error:
                result.set_exception(error)

        result = Future()
        threads.append(threading.Thread(target=run, daemon=True))
        threads[-1].start()
        return result

    store, threads = serve("127.0.0.1", 0), []
    yield start
    for thread in threads:
        thread.join(DEADLINE)
