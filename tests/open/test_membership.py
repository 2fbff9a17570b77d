"""When a view ends, for two memberships in one process."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from unittest import mock

import pytest

from decentorch.comm.open.membership import Membership
from decentorch.comm.open.rendezvous import Launch
from decentorch.comm.open.signing import Signer
from decentorch.comm.open.views import STEP
from decentorch.errors import PeerError


@pytest.fixture
def memberships():
    launches = [Launch(rank, 2, ("", 0)) for rank in range(2)]
    both = [Membership(launch, "127.0.0.1", {}, Signer(), 10, 30) for launch in launches]
    both[0].datagrams.add_contact(both[1].datagrams.address)
    with ThreadPoolExecutor() as threads:
        list(threads.map(lambda membership: membership.request_view((0, 0), False), both))
    yield both
    for membership in both:
        membership.connections.cut()
        membership.close()


@pytest.mark.parametrize(("waits_in", "ends"), [((4, STEP), False), ((5, 0), True)])
def test_a_peer_may_run_ahead_of_a_step_but_not_of_a_collective(memberships, waits_in, ends):
    behind, ahead = memberships
    ahead.position = 6, 0
    with behind.waiting(waits_in):
        behind.position = 5, 0  # A step moves on just before it returns.
        deadline = time.monotonic() + (20 if ends else 1)
        while not behind.connections.is_cut and time.monotonic() < deadline:
            time.sleep(0.02)
    assert behind.connections.is_cut == ends


@pytest.mark.parametrize("token", ["0" * 16, "f" * 16])
def test_a_second_rank_0_neither_decides_a_view_nor_holds_one_up(memberships, token):
    """The lowest token of the lowest rank would be the one to decide."""
    old = memberships[0].connections.view
    for each in memberships:
        each.take_on(old)
    with mock.patch("secrets.token_hex", return_value=token):
        twin = Membership(Launch(0, 2, ("", 0)), "127.0.0.1", {}, Signer(), 1.5, 30)
    with closing(twin), ThreadPoolExecutor() as threads:
        for each in memberships:
            twin.datagrams.add_contact(each.datagrams.address)
        waiting = threads.submit(twin.request_view, (0, 0), False)
        time.sleep(0.5)
        for links in threads.map(lambda each: each.request_view((1, 0), False), memberships):
            assert [each.token for each in links.view.members] == [m.token for m in old.members]
        with pytest.raises(PeerError, match="Another process is rank 0"):
            waiting.result()
