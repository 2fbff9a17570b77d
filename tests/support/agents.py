"""torchrun's agents and their workers, forked from the process that has done the slow imports."""

import contextlib
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import torch
import torch.distributed.run

from tests.support import commands
from tests.support.ranks import PROCESSES


def flags(ranks, *options):
    """torchrun's own, for a script's path to follow."""
    return [*commands.torchrun(ranks)[3:], *options, "--start-method=fork", "--run-path"]


def run(folder, *launches):
    """An agent for each list of flags, side by side. Returns what each has printed."""
    with contextlib.ExitStack() as stack:
        logs = [stack.enter_context(tempfile.NamedTemporaryFile()).name for _ in launches]
        agents, deadline = [], time.monotonic() + commands.DEADLINE
        for launch, log in zip(launches, logs, strict=True):
            arguments = list(map(str, launch)), folder, log, commands.environment()
            agents.append(PROCESSES.Process(target=_agent, args=arguments))
            agents[-1].start()
            stack.callback(_end, agents[-1])
        for agent in agents:
            agent.join(max(deadline - time.monotonic(), 0))
        outputs = [Path(log).read_text() for log in logs]
        assert all(agent.exitcode == 0 for agent in agents), outputs
    return outputs


def _agent(launch, folder, log, variables):
    os.setsid()
    os.chdir(folder)
    os.environ.update(variables)
    file = os.open(log, os.O_WRONLY | os.O_APPEND)
    for stream in sys.stdout, sys.stderr:
        os.dup2(file, stream.fileno())
    torch.set_num_threads(1)
    if not torch.cuda.device_count():
        # DTensor makes torch believe in eight GPUs. If autograd only counted them after that, it
        # would start a thread for each, and those can abort the process.
        torch.zeros((), requires_grad=True).backward()
    torch.distributed.run.main(launch)


def _end(agent):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(agent.pid, signal.SIGKILL)
    agent.kill()
    agent.join()
