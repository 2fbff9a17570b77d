"""Asynchronous ranks on an open network, under real signals."""

import signal

import pytest

from tests.support.peers import LR, Peers, Setup

ALL = [0, 1, 2, 3]


def asynchronous(algorithm, peer_timeout=600):
    return Setup(algorithm, options=(("asynchronous", True),), peer_timeout=peer_timeout)


@pytest.mark.parametrize(
    "algorithm",
    ["DTGO", *(pytest.param(each, marks=pytest.mark.slow) for each in ("PushSum", "DAERON"))],
)
def test_a_kill_and_then_a_join(algorithm):
    with Peers(asynchronous(algorithm)) as peers:
        peers.start(*ALL)
        peers.settle(ALL)
        peers.signal(3, signal.SIGKILL)
        peers.settle(ALL[:3])
        before = peers.furthest(ALL[:3])
        peers.start(3)
        peers.settle(ALL)
        assert peers.report(3).first_round >= before - 10
        assert peers.report(3).first_lr == LR


@pytest.mark.slow
def test_a_hung_program_is_left_out_once_the_others_wait_for_it():
    with Peers(asynchronous("DSGD", peer_timeout=2)) as peers:
        peers.start(*ALL)
        peers.settle(ALL)
        peers.hang(3, 10)
        peers.wait_until(lambda reports: all(each.live == 3 for each in reports), ALL[:3])
        peers.settle(ALL)
