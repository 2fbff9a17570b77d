"""Random faults with a large model. The long form needs root and iproute2: make soak."""

import os
import random
import shutil
import signal
import statistics
import subprocess
import sys
import time
from itertools import pairwise

import pytest

from decentorch.comm.open.store import serve
from tests.support import commands
from tests.support.peers import Peers, Setup

HOSTS, FAULTS = 6, int(os.environ.get("SOAK_FAULTS", 100))
# The peers' numbers have 8 bytes, so this model has 20 MB.
LARGE = Setup("DSGD", options=(("overlap", True),), peer_timeout=3.0, width=2_500_000)
ASYNCHRONOUS = LARGE._replace(options=(("asynchronous", True),))
LONGEST_PAUSE = 2.0


class Hosts:
    """Network namespaces on one of two bridges. The last one is the store's."""

    def __init__(self):
        self.switch, self.names = (
            f"dt{os.getpid()}",
            [f"dt{os.getpid()}-{i}" for i in range(HOSTS + 1)],
        )

    def __enter__(self):
        for name in self.switch, *self.names:
            ip(f"netns add {name}")
        for bridge in "main", "apart":
            ip(f"-n {self.switch} link add name {bridge} up type bridge")
        for index, name in enumerate(self.names):
            ip(f"-n {name} link add eth0 type veth peer name p{index} netns {self.switch}")
            ip(f"-n {name} address add 10.77.0.{index + 1}/24 dev eth0")
            for device in "lo", "eth0":
                ip(f"-n {name} link set {device} up")
        self.cut_off([])
        return self

    def __exit__(self, *exception):
        for name in self.switch, *self.names:
            ip(f"netns delete {name}")

    def cut_off(self, hosts):
        for index in range(len(self.names)):
            bridge = "apart" if index in hosts else "main"
            ip(f"-n {self.switch} link set p{index} master {bridge} up")


def ip(arguments):
    subprocess.run(["ip", *arguments.split()], check=True)


@pytest.mark.soak
@pytest.mark.timeout(3600)
@pytest.mark.skipif(os.geteuid() or not shutil.which("ip"), reason="needs root and iproute2")
@pytest.mark.parametrize(
    "setup",
    [LARGE, ASYNCHRONOUS, Setup(options=(("overlap", True),))],
    ids=["20MB", "asynchronous", "small-DAERON"],
)
def test_random_faults_on_six_hosts(tmp_path, setup):
    chance, address = random.Random(int(os.environ.get("SOAK_SEED", 0))), f"10.77.0.{HOSTS + 1}"
    alive, pauses = {0, 1, 2, 3}, []
    with Hosts() as hosts, Peers(setup, 4, address, hosts.names.__getitem__, 300) as peers:
        store = [
            "ip",
            "netns",
            "exec",
            hosts.names[-1],
            sys.executable,
            "-m",
            "decentorch",
            "store",
        ]
        with commands.started([*store, "--host", address, "--port", str(peers.port)], tmp_path):
            peers.start(*alive)
            recover(peers, alive)
            for number in range(1, FAULTS + 1):
                fault = inflict(chance, peers, hosts, alive, pauses)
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
    with Peers(Setup("DSGD", peer_timeout=600, width=25_000_000), 2, deadline=100) as peers:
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


def inflict(chance, peers, hosts, alive, pauses):
    trained = sorted(rank for rank in alive if peers.report(rank).round)
    kinds = ["stall", "hang", "partition"] + ["kill"] * 2 * (len(trained) > 2)
    kind = chance.choice(kinds + ["join"] * 2 * (len(alive) < HOSTS))
    victims = chance.sample(trained, chance.randint(1, len(trained) // 2))
    victims = victims if kind in ("stall", "partition") else victims[:1]
    seconds = 2 * peers.setup.peer_timeout * chance.random()
    if kind == "join":
        victims, seconds = [chance.choice(sorted(set(range(HOSTS)) - alive))], 0
        peers.start(*victims)
        alive.update(victims)
    elif kind == "kill":
        pauses.append(seconds := kill(chance, peers, alive, victims[0]))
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
