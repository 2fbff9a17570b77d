"""Real processes and real signals. The survivors must reach the optimum of those present."""

import signal

import pytest

import decentorch as dt
from decentorch.comm.open.store import serve
from tests.support.peers import LR, TARGETS, Peers, Setup

ALL = [0, 1, 2, 3]
# A kill must be noticed from the closed port, and not by waiting.
PATIENT = 600
SETUPS = [
    Setup("DAERON", options=(("overlap", True),)),
    Setup("DTGO", options=(("overlap", True),)),
    Setup("DSGD", "ring"),
    Setup("CDGD", "complete"),
]
setups = pytest.mark.parametrize("setup", SETUPS, ids=lambda setup: setup.algorithm)


def counted(setup, ranks):
    return ALL if setup.algorithm == "CDGD" else ranks


@pytest.mark.parametrize(
    ("setup", "victims"),
    [
        (SETUPS[0], ALL),
        *((setup, [victim]) for setup, victim in zip(SETUPS[1:], ALL, strict=False)),
    ],
    ids=[setup.algorithm for setup in SETUPS],
)
def test_a_kill_and_then_a_join(setup, victims):
    """Rank 0 hosts the store. When it comes back, it brings an empty one."""
    with Peers(setup._replace(peer_timeout=PATIENT)) as peers:
        peers.start(*ALL)
        peers.settle(ALL)
        for victim in victims:
            left = [rank for rank in ALL if rank != victim]
            peers.signal(victim, signal.SIGKILL)
            peers.settle(left, counted(setup, left))
            before = peers.furthest(left)
            peers.start(victim)
            peers.settle(ALL)
            assert peers.report(victim).first_round >= before
            assert peers.report(victim).first_lr == LR


@pytest.mark.parametrize(
    "setup",
    [
        Setup("PushSum"),
        Setup("PushSum", "complete", (("compressor", dt.TopK(0.5)),), width=4),
        Setup("FROST", "star"),
        Setup("DiCSSVRG", "complete"),
        Setup("SparseRelay", options=(("budget", 0.5), ("overlap", True)), width=40),
        *(
            pytest.param(Setup(*each), marks=pytest.mark.slow)
            for each in [("AB", "star"), ("PushDIGing", "star"), ("GradientTracking",), ("DDGD",)]
        ),
    ],
    ids=lambda setup: setup.algorithm + "-TopK" * ("compressor" in dict(setup.options)),
)
@pytest.mark.slow
def test_algorithms_that_start_afresh_in_each_view(setup):
    with Peers(setup._replace(peer_timeout=PATIENT)) as peers:
        peers.start(*ALL)
        peers.wait_until(lambda reports: all(each.round > 20 for each in reports), ALL)
        peers.signal(2, signal.SIGKILL)
        peers.settle([0, 1, 3])
        peers.start(2)
        peers.settle(ALL)


@pytest.mark.parametrize("algorithm", ["DSGD", pytest.param("FROST", marks=pytest.mark.slow)])
def test_a_parameter_is_frozen_and_unfrozen_around_a_join(algorithm):
    def second_is_at(ranks, optimum):
        peers.wait_until(lambda each: all(abs(r.second - optimum) < 1e-3 for r in each), ranks)

    with Peers(Setup(algorithm, peer_timeout=PATIENT, has_second=True), size=2) as peers:
        peers.start(0, 1)
        second_is_at([0, 1], TARGETS[:2].mean())
        peers.freeze(first := peers.furthest([0, 1]) + 20)
        peers.wait_until(lambda reports: all(each.round > first for each in reports), [0, 1])
        peers.start(2)
        peers.settle([0, 1, 2])
        second_is_at([0, 1, 2], TARGETS[:2].mean())
        peers.freeze(first, peers.furthest([0, 1, 2]) + 20)
        second_is_at([0, 1, 2], TARGETS[:3].mean())
        peers.settle([0, 1, 2])


@pytest.mark.slow
@setups
def test_a_stall_and_a_return(setup):
    with Peers(setup) as peers:
        peers.start(*ALL)
        peers.settle(ALL)
        peers.signal(1, signal.SIGSTOP)
        peers.settle([0, 2, 3], counted(setup, [0, 2, 3]))
        peers.signal(1, signal.SIGCONT)
        peers.settle(ALL)


@pytest.mark.slow
def test_a_hung_program_is_left_out_although_it_sends_heartbeats():
    with Peers(Setup(), size=3) as peers:
        peers.start(0, 1, 2)
        peers.settle([0, 1, 2])
        peers.hang(0, 3)
        peers.wait_until(lambda reports: all(each.live == 2 for each in reports), [1, 2])
        peers.settle([0, 1, 2])


@pytest.mark.parametrize("setup", [SETUPS[0], Setup("DTGO", "star")], ids=["DAERON", "DTGO"])
def test_a_late_join_beyond_the_world_size_through_a_store_of_its_own(setup):
    # On the star π is not uniform, and is learned again for each number of nodes.
    tolerance = 1e-3 if setup.algorithm == "DAERON" else 0.5
    with Peers(setup, size=2) as peers:
        store = serve(peers.host, peers.port)
        peers.start(0, 1)
        peers.settle([0, 1])
        peers.signal(0, signal.SIGKILL)
        peers.settle([1])
        peers.start(4, 5)
        peers.settle([1, 4, 5], tolerance=tolerance)
        del store


def test_strangers_are_turned_away_and_the_run_goes_on():
    setup = Setup(run="ours")
    with Peers(setup, size=2) as peers:
        peers.start(0, 1)
        peers.settle([0, 1])
        peers.start(2, setup=setup._replace(width=4000))
        peers.start(3, setup=setup._replace(run="theirs"))
        peers.start(1, key="twin")
        assert "turned away: its model is 4,000 values" in peers.error_of(2)
        assert "its run is theirs, but the others' is ours" in peers.error_of(3)
        assert "Another process is rank 1" in peers.error_of("twin")
        peers.settle([0, 1])
