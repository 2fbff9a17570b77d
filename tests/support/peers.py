"""Real processes on an open network, which a test kills, stops and starts at will."""

import gc
import os
import resource
import signal
import time
import traceback
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch

import decentorch as dt
from recipes.benchmarks import internet
from tests.support import commands
from tests.support.ranks import PROCESSES

DEADLINE = 40
LR, MOMENTUM = 0.08, 0.2
# Each rank pulls the model towards its own target, so the mean tells who counts.
TARGETS = np.array([0.0, 1, 4, 9, 16, 25, 36, 49])
EXACT = "CDGD", "FROST", "DiCSSVRG", "AB", "PushDIGing", "GradientTracking", "SparseRelay"


class Report(NamedTuple):
    round: float
    first_round: float
    first_lr: float
    live: float
    own: float
    mean: float
    second: float
    # The ranks that took part in its last round that was not undone.
    trained_with: float
    age: float
    peak_bytes: float
    size: float


class Setup(NamedTuple):
    algorithm: str = "DAERON"
    topology: str = "one-peer-exp"
    options: tuple = ()
    peer_timeout: float = 1.0
    width: int = 3
    run: str | None = None
    # Whether there is a second parameter, which `Peers.freeze` stops and starts.
    has_second: bool = False
    timeout: float | None = None
    # In place of the usual loop. It gets the network, the report's memory and `freeze`'s numbers.
    program: Callable | None = None


class Peers:
    """A report is shared memory without a lock, so no signal can leave it blocked."""

    def __init__(self, setup, size=4, host="127.0.0.1", namespace_of=None, deadline=DEADLINE):
        self.deadline = deadline
        self.setup, self.size, self.host, self.port = setup, size, host, commands.free_port()
        self._namespace_of, self._processes, self._boards, self._errors = namespace_of, {}, {}, {}
        self._started, self._frozen = [], PROCESSES.RawArray("d", 2)
        self.invitation = None

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for process in self._started:
            process.kill()
            process.join()

    def start(self, *ranks, setup=None, key=None):
        for rank in ranks:
            board, (errors, theirs) = (
                PROCESSES.RawArray("d", len(Report._fields) + 1),
                PROCESSES.Pipe(),
            )
            variables = commands.launcher_variables(rank, self.size, self.port)
            variables["MASTER_ADDR"] = self.host
            if self.invitation:
                variables = {"DECENTORCH_INVITE": self.invitation}
            namespace = self._namespace_of and self._namespace_of(rank)
            arguments = setup or self.setup, rank, variables, namespace, board, self._frozen, theirs
            process = PROCESSES.Process(target=_live, args=arguments, daemon=True)
            process.start()
            self._started.append(process)
            name = rank if key is None else key
            self._processes[name], self._boards[name], self._errors[name] = process, board, errors
            if self.invitation:  # It gets the lowest free rank, so the next must wait for that.
                self.wait_until(lambda reports: reports[0].size, [name])

    def signal(self, rank, number):
        os.kill(self._processes[rank].pid, number)
        if number == signal.SIGKILL:
            self._processes[rank].join()

    def hang(self, rank, seconds):
        """Its program sleeps, while its heartbeat goes on."""
        self._boards[rank][-1] = seconds

    def forget_own_values(self, ranks):
        for rank in ranks:
            self._boards[rank][Report._fields.index("own")] = 0

    def is_hanging(self, rank):
        return self._boards[rank][-1] > 0

    def freeze(self, first, end=np.inf):
        """All ranks have their second parameter frozen in these rounds."""
        self._frozen[:] = first, end

    def report(self, rank):
        return Report(*self._boards[rank][:-1])

    def error_of(self, rank):
        assert self._errors[rank].poll(DEADLINE), "it was let in"
        return self._errors[rank].recv()

    def wait_until(self, condition, ranks):
        deadline = time.monotonic() + self.deadline
        while not condition(reports := [self.report(rank) for rank in ranks]):
            for rank in ranks:
                assert not self._errors[rank].poll(), self._errors[rank].recv()
            assert time.monotonic() < deadline, reports
            time.sleep(0.01)

    def settle(self, ranks, counted=None, tolerance=1e-3):
        """Wait until these ranks, in step with each other, are at the optimum of `counted`.

        That holds for their mean. A constant lr keeps each rank a known distance from it.
        """
        ranks = sorted(ranks)
        optimum, later = TARGETS[list(counted or ranks)].mean(), self.furthest(ranks) + 50
        if dict(self.setup.options).get("asynchronous"):  # Their paces move the mean a little.

            def is_near(each):
                is_counted = each.round > later and each.live == len(ranks)
                return is_counted and abs(each.mean - optimum) < 0.1

            self.wait_until(lambda reports: all(map(is_near, reports)), ranks)
            return
        is_exact = self.setup.algorithm in EXACT
        cycles = [optimum] * len(ranks) if is_exact else _steady_values(self.setup, tuple(ranks))

        def settled(reports):
            rounds = [each.round for each in reports]
            return later < min(rounds) > max(rounds) - 10 and all(
                each.live == len(ranks)
                and abs(each.mean - optimum) < tolerance
                and np.abs(each.own - cycle).min() < 1e-3
                for each, cycle in zip(reports, cycles, strict=True)
            )

        self.wait_until(settled, ranks)

    def furthest(self, ranks):
        return max(self.report(rank).round for rank in ranks)


@cache
def _steady_values(setup, ranks):
    """For each rank, the values that it ends up cycling through when these ranks are simulated."""
    x = torch.zeros(len(ranks), min(setup.width, 4), dtype=torch.float64)
    targets = torch.tensor(TARGETS[list(ranks), None])
    options = dict(setup.options, communicator=dt.Simulator(len(ranks)))
    inner, history = torch.optim.SGD([x], LR, MOMENTUM), []
    opt = getattr(dt, setup.algorithm)(inner, setup.topology, **options)
    for _ in range(300):
        x.grad = x - targets
        opt.step()
        history.append(x[:, 0].tolist())
    return np.array(history[-opt.topology.phases :]).T


def _live(setup, rank, variables, namespace, board, frozen, errors):
    gc.freeze()  # Or each collection would walk all of torch.
    torch.set_num_threads(1)
    os.environ.pop("GLOO_SOCKET_IFNAME", None)
    os.environ.update(variables)
    try:
        if namespace:
            internet.enter(namespace)
        _train(setup, rank, board, frozen)
    except Exception:
        errors.send(traceback.format_exc())


def _peak_bytes():
    """Linux counts in KiB."""
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _train(setup, rank, board, frozen):
    at_start, trained_with, age, live = _peak_bytes(), 0, 0, None
    network = dt.OpenNetwork(peer_timeout=setup.peer_timeout, timeout=setup.timeout, run=setup.run)
    board[Report._fields.index("size")] = network.size
    assert network.rank == rank
    if setup.program:
        setup.program(network, board, frozen)
        return
    x = torch.zeros(setup.width, dtype=torch.float64, requires_grad=True)
    target, options = TARGETS[network.rank], dict(setup.options)
    if setup.algorithm == "CDGD":
        options["code"] = code = dt.GradientCode(network.size, 1)
        target = code.matrix[network.rank] @ TARGETS[: network.size]
    second = torch.zeros(2, dtype=torch.float64, requires_grad=True)

    def closure(noise=0.0):
        x.grad = torch.sub(x.detach(), target - noise, out=x.grad)
        second.grad = second.detach() - target if second.requires_grad else None

    if setup.algorithm == "DiCSSVRG":
        options["full_closure"] = closure
    inner = torch.optim.SGD([x, second] if setup.has_second else [x], LR / 2, MOMENTUM)
    opt = getattr(dt, setup.algorithm)(inner, setup.topology, communicator=network, **options)
    first, means = (opt.round, opt.param_groups[0]["lr"]), (np.nan, np.nan)
    opt.param_groups[0]["lr"] = LR
    while PROCESSES.parent_process().is_alive():  # A test run may be killed.
        second.requires_grad_(not frozen[0] <= opt.round < frozen[1])
        # Only variance reduction is exact with noisy gradients.
        noise = np.random.randn() if setup.algorithm == "DiCSSVRG" else 0.0
        if live != len(network.live):  # Asynchronous rounds also end between two steps.
            age, live = network.age, len(network.live)
        opt.step(partial(closure, noise))
        if network.age != age and live == len(network.live):
            trained_with = live
        if opt.round % 10 == 0:
            with opt.averaged():
                means = x[0].item(), second[0].item()
        board[:-1] = Report(
            opt.round,
            *first,
            len(network.live),
            x[0].item(),
            *means,
            trained_with,
            network.age,
            _peak_bytes() - at_start,
            network.size,
        )
        time.sleep((pause := board[-1]) or 0.002)
        if pause:
            board[-1] = 0
