"""Asynchronous ranks on an open network, under real signals."""

import signal

import pytest

from tests.support.peers import LR, TARGETS, Peers, Setup

ALL = [0, 1, 2, 3]


def asynchronous(algorithm, peer_timeout=600):
    return Setup(algorithm, options=(("asynchronous", True),), peer_timeout=peer_timeout)


def settle(peers, ranks):
    """Their pace moves the mean a little. Without rank 3 the optimum is 1.8 lower."""
    optimum, later = TARGETS[ranks].mean(), peers.furthest(ranks) + 30

    def has_settled(each):
        return each.round > later and each.live == len(ranks) and abs(each.mean - optimum) < 0.1

    peers.wait_until(lambda reports: all(map(has_settled, reports)), ranks)


@pytest.mark.parametrize(
    "algorithm",
    ["DTGO", *(pytest.param(each, marks=pytest.mark.slow) for each in ("PushSum", "DAERON"))],
)
def test_a_kill_and_then_a_join(algorithm):
    with Peers(asynchronous(algorithm)) as peers:
        peers.start(*ALL)
        settle(peers, ALL)
        peers.signal(3, signal.SIGKILL)
        settle(peers, ALL[:3])
        before = peers.furthest(ALL[:3])
        peers.start(3)
        settle(peers, ALL)
        assert peers.report(3).first_round >= before - 10
        assert peers.report(3).first_lr == LR


@pytest.mark.slow
def test_a_hung_program_is_left_out_once_the_others_wait_for_it():
    with Peers(asynchronous("DSGD", peer_timeout=2)) as peers:
        peers.start(*ALL)
        settle(peers, ALL)
        peers.hang(3, 10)
        peers.wait_until(lambda reports: all(each.live == 3 for each in reports), ALL[:3])
        settle(peers, ALL)
