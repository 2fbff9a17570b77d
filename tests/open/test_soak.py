"""Random faults with a large model. The long form, make soak, needs root and test hosts."""

import os
import random
import signal
import statistics
import sys
import time
from ast import literal_eval
from collections import defaultdict
from contextlib import ExitStack
from itertools import pairwise

import pytest
import torch

import decentorch as dt
from decentorch.comm.open.store import serve
from recipes.benchmarks import internet
from tests.streams.test_models import (
    BATCH,
    INNER,
    central,
    held_out_loss,
    loss_on,
    model_at_the_start,
)
from tests.support import commands
from tests.support.peers import Peers, Report, Setup

HOSTS, FAULTS = 6, int(os.environ.get("SOAK_FAULTS", 100))
# The peers' numbers have 8 bytes, so this model has 20 MB.
LARGE = Setup("DSGD", options=(("overlap", True),), peer_timeout=3.0, width=2_500_000)
ASYNCHRONOUS = LARGE._replace(options=(("asynchronous", True),))
LONGEST_PAUSE = 2.0
# For dt.auto: a classifier of 200,000 parameters, and the sleep that stands in for a GPU's work.
WIDTH, STEP_SECONDS = 4096, 0.1


class Rendezvous(ExitStack):
    """`decentorch serve` or `decentorch store`, on the last host."""

    def __init__(self, hosts, peers, folder, is_served):
        super().__init__()
        self._hosts, self._peers, self._folder, self.is_served = hosts, peers, folder, is_served

    def start(self):
        peers, prefix = self._peers, self._hosts.command(HOSTS)
        if self.is_served:
            served = commands.served(
                self._folder, 4, f"{peers.host}:{internet.PORT}", prefix=prefix
            )
            self.process, invitation = self.enter_context(served)
            assert peers.invitation in (None, invitation)
            peers.invitation = invitation
        else:
            flags = f"-m decentorch store --host {peers.host} --port {peers.port}".split()
            self.enter_context(commands.started([*prefix, sys.executable, *flags], self._folder))


@pytest.mark.soak
@pytest.mark.timeout(3600)
@pytest.mark.skipif(not internet.is_available(), reason="needs root, iproute2 and nftables")
@pytest.mark.parametrize("is_served", [False, True], ids=["store", "NAT"])
@pytest.mark.parametrize(
    "setup",
    [LARGE, ASYNCHRONOUS, Setup(options=(("overlap", True),))],
    ids=["20MB", "asynchronous", "small-DAERON"],
)
def test_random_faults_on_six_hosts(tmp_path, setup, is_served):
    """Behind NAT, all but one host reach each other only through `serve`."""
    chance, alive, pauses = random.Random(int(os.environ.get("SOAK_SEED", 0))), {0, 1, 2, 3}, []
    kinds = ["nat", "public", *["nat"] * 4, "one port"] if is_served else ["public"] * (HOSTS + 1)
    with (
        internet.Internet(kinds) as hosts,
        Peers(setup, 4, hosts.address(HOSTS), hosts.names.__getitem__, 300) as peers,
        Rendezvous(hosts, peers, tmp_path, is_served) as rendezvous,
    ):
        rendezvous.start()
        peers.start(*sorted(alive))
        recover(peers, alive)
        for number in range(1, FAULTS + 1):
            fault = inflict(chance, peers, hosts, rendezvous, alive, pauses)
            print(number, fault, sorted(alive), f"load {os.getloadavg()[0]:.1f}", flush=True)
            # Most faults strike before the network has got over the one before.
            time.sleep(chance.random() / 2)
            if number % 3 == 0:
                recover(peers, alive)
            if number % 50 == 0 or number == FAULTS:
                recover(peers, alive)
                peers.settle(alive)
                print("at the optimum; a step takes", f"{step_seconds(peers, alive):.2f} s")
    print(
        f"{len(pauses)} kills: median {statistics.median(pauses):.2f} s, most {max(pauses):.2f} s"
    )
    assert max(pauses) < LONGEST_PAUSE


def _under_adamw(network, board, ending):
    """lr falls to 0 between the steps in `ending`. The report's `own` is the longest step."""
    network.follows_examples = True  # As dt.auto does by itself, with a longer peer_timeout.
    model, generator = model_at_the_start(WIDTH), torch.Generator().manual_seed(os.getpid())
    opt = dt.auto(INNER["adamw"](model.parameters()), communicator=network)
    own, mean = (Report._fields.index(each) for each in ("own", "mean"))
    while not 0 < ending[1] <= opt.round:
        opt.param_groups[0]["lr"] = opt.defaults["lr"] * _rate(opt.round, *ending)
        opt.zero_grad()
        loss_on(model, BATCH, generator).backward()
        time.sleep((pause := board[-1]) or STEP_SECONDS)
        board[-1], started = board[-1] * (not pause), time.monotonic()
        opt.step()
        board[own] = max(board[own], time.monotonic() - started)
        board[0], board[3], board[7] = opt.round, len(network.live), len(network.live)
    with opt.synchronized(), opt.averaged():
        board[mean] = held_out_loss(model)
    opt.close()
    signal.pause()  # An exit would look like a failure while the others still evaluate.


def _rate(step, first, last):
    return 0.3 * (min((last - step) / (last - first), 1) if last else 1)


@pytest.mark.soak
@pytest.mark.timeout(3600)
@pytest.mark.skipif(not internet.is_available(), reason="needs root, iproute2 and nftables")
def test_dt_auto_ends_near_central_training_after_random_faults_behind_nat(tmp_path):
    chance, alive = random.Random(int(os.environ.get("SOAK_SEED", 0))), {0, 1, 2, 3}
    setup, pauses = Setup(peer_timeout=3.0, program=_under_adamw), defaultdict(list)
    with (
        internet.Internet(["nat", "public", *["nat"] * 4, "one port"]) as hosts,
        Peers(setup, 4, hosts.address(HOSTS), hosts.names.__getitem__, 300) as peers,
        Rendezvous(hosts, peers, tmp_path, is_served=True) as rendezvous,
    ):
        rendezvous.start()
        peers.start(*sorted(alive))
        for number in range(1, FAULTS + 1):
            # Every third fault strikes a calm run, and shows what it alone costs the others.
            if is_alone := number % 3 == 1:
                recover(peers, alive)
                peers.wait_until(lambda _: not any(map(peers.is_hanging, alive)), alive)
                time.sleep(1.5)
                peers.forget_own_values(before := set(alive))
            fault = inflict(chance, peers, hosts, rendezvous, alive, [])
            print(number, fault, sorted(alive), f"load {os.getloadavg()[0]:.1f}", flush=True)
            if is_alone and (kind := fault.split()[0]) in ("kill", "join", "stall"):
                recover(peers, alive)
                others = before - {*literal_eval(fault[fault.index("[") : fault.index("]") + 1])}
                pauses[kind].append(max(peers.report(each).own for each in others))
            time.sleep(chance.random() / 2)
        recover(peers, alive)
        first = peers.furthest(alive) + 20
        peers.freeze(first, last := first + 400)
        peers.wait_until(lambda reports: all(each.mean for each in reports), alive)
        losses = {peers.report(each).mean for each in alive}
    expected = central("adamw", 4, int(last), lambda done: _rate(done * last, first, last), WIDTH)
    print(f"{last:.0f} steps; the loss is {losses}, and central training's {expected:.4f}")
    for kind, seconds in pauses.items():
        print(
            f"{kind}: the others' longest step() took {max(seconds):.3f} s in {len(seconds)} cases"
        )
    assert len(losses) == 1
    assert losses.pop() < 1.05 * expected
    assert max(map(max, pauses.values())) < STEP_SECONDS


@pytest.mark.soak
def test_the_pauses_for_a_join_and_a_stall():
    """Prints the longest time between two of rank 0's rounds that were not undone."""

    def longest_pause(live):
        seen = {}

        def has_recovered(reports):
            seen.setdefault(reports[0].age, time.monotonic())
            return reports[0].trained_with == live and len(seen) > 1

        peers.wait_until(has_recovered, [0])
        return max(later - earlier for earlier, later in pairwise(seen.values()))

    pauses = {"join": [], "stop": [], "return": []}
    with Peers(LARGE) as peers:
        peers.start(0, 1, 2, 3)
        for _ in range(5):
            recover(peers, [0, 1, 2, 3])
            peers.start(4)
            pauses["join"].append(longest_pause(5))
            for name, number, live in ("stop", signal.SIGSTOP, 4), ("return", signal.SIGCONT, 5):
                peers.signal(4, number)
                pauses[name].append(longest_pause(live))
            kill(random.Random(0), peers, {0, 1, 2, 3, 4}, 4)
        print(f"load {os.getloadavg()[0]:.1f}; a step: {step_seconds(peers, [0]):.2f} s")
    for name, seconds in pauses.items():
        print(f"{name}: median {statistics.median(seconds):.2f} s, most {max(seconds):.2f} s")
    assert statistics.median(pauses["stop"]) > LARGE.peer_timeout / 2


@pytest.mark.slow
@pytest.mark.parametrize("setup", [LARGE, ASYNCHRONOUS], ids=["synchronous", "asynchronous"])
def test_kills_and_joins_do_not_freeze_a_run_with_a_large_model(setup):
    """A wait that misses the end of its view lasts for 120 s, which is beyond the deadline."""
    chance, alive = random.Random(0), {0, 1, 2}
    with Peers(setup._replace(peer_timeout=600), size=3, deadline=100) as peers:
        store = serve(peers.host, peers.port)
        peers.start(*alive)
        for _ in range(8):
            victim = chance.choice(sorted(alive))
            kill(chance, peers, alive, victim)
            peers.start(victim)
            alive.add(victim)
        recover(peers, alive)
        peers.settle(alive)
        del store


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak of memory as Linux gives it")
def test_a_rank_needs_at_most_eight_copies_of_a_model_of_200_mb():
    """Three of them are the parameters, the gradient and the momentum."""
    with Peers(Setup("DSGD", peer_timeout=30, width=25_000_000), 2, deadline=100) as peers:
        peers.start(0, 1)
        recover(peers, [0, 1])
        peers.start(2)
        recover(peers, [0, 1, 2])
        peers.signal(1, signal.SIGKILL)
        recover(peers, [0, 2])
        later = peers.furthest([0, 2]) // 10 * 10 + 10  # They take the mean in every tenth round.
        peers.wait_until(lambda reports: all(each.round > later for each in reports), [0, 2])
        copies = [peers.report(rank).peak_bytes / 200e6 for rank in (0, 2)]
    print("copies of the model:", copies)
    assert 3 < min(copies) <= max(copies) <= 8


def recover(peers, alive):
    """Wait until each has trained for another round with all the others."""
    before = {rank: peers.report(rank).round for rank in alive}
    peers.wait_until(
        lambda reports: all(
            each.live == each.trained_with == len(alive) and each.round != round
            for each, round in zip(reports, before.values(), strict=True)
        ),
        before,
    )


def step_seconds(peers, alive):
    started, end = time.monotonic(), peers.furthest(alive) + 10
    peers.wait_until(lambda reports: max(each.round for each in reports) >= end, alive)
    return (time.monotonic() - started) / 10


def kill(chance, peers, alive, victim):
    """Returns the seconds until every survivor has finished a round without the victim."""
    # Or the pause would be that of an earlier fault.
    peers.wait_until(lambda _: not any(map(peers.is_hanging, alive)), alive)
    recover(peers, alive)
    time.sleep(chance.random() / 4)
    started = time.monotonic()
    peers.signal(victim, signal.SIGKILL)
    alive.remove(victim)
    peers.wait_until(lambda reports: all(r.trained_with == len(alive) for r in reports), alive)
    return time.monotonic() - started


def inflict(chance, peers, hosts, rendezvous, alive, pauses):
    trained = sorted(rank for rank in alive if peers.report(rank).round)
    kinds = ["stall", "hang", "partition"] + ["kill"] * 2 * (len(trained) > 2)
    kinds += ["restart of serve"] * rendezvous.is_served
    kind = chance.choice(kinds + ["join"] * 2 * (len(alive) < HOSTS))
    victims = chance.sample(trained, chance.randint(1, len(trained) // 2))
    victims = victims if kind in ("stall", "partition") else victims[:1]
    seconds = 2 * peers.setup.peer_timeout * chance.random()
    if kind == "join":
        free = sorted(set(range(HOSTS)) - alive)
        victims, seconds = free[:1] if rendezvous.is_served else [chance.choice(free)], 0
        peers.start(*victims)
        alive.update(victims)
    elif kind == "kill":
        pauses.append(seconds := kill(chance, peers, alive, victims[0]))
    elif kind == "restart of serve":
        victims = []
        rendezvous.process.kill()
        rendezvous.close()
        time.sleep(seconds)
        rendezvous.start()
    elif kind == "hang":
        peers.hang(victims[0], seconds)
    elif kind == "partition":
        hosts.cut_off(victims)
        time.sleep(seconds)
        hosts.cut_off([])
    else:
        for number in signal.SIGSTOP, signal.SIGCONT:
            for victim in victims:
                peers.signal(victim, number)
            time.sleep(seconds * (number == signal.SIGSTOP))
    return f"{kind} {victims} {seconds:.2f} s"
