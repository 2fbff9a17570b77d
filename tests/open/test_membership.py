"""When a view ends, for memberships in one process."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from unittest import mock

import pytest

from decentorch.comm.open.membership import Membership
from decentorch.comm.open.status import STEP
from decentorch.comm.open.store import Store, serve
from decentorch.errors import PeerError
from tests.support import commands
from tests.support.endpoints import SOON, wait_for


@pytest.fixture
def enter():
    def enter(rank, peer_timeout=10):
        with mock.patch.dict("os.environ", commands.launcher_variables(rank, 2, store.port)):
            stack.callback((rendezvous := Store(30)).close)
        stack.callback((membership := Membership(rendezvous, {}, peer_timeout, 30)).close)
        stack.callback(membership.end_view)
        return membership

    store = serve("127.0.0.1", 0)
    with ExitStack() as stack:
        yield enter


@pytest.fixture
def memberships(enter):
    both = [enter(0), enter(1)]
    with ThreadPoolExecutor() as threads:
        list(threads.map(lambda each: each.take_on(each.request_view((0, 0), False)), both))
    return both


@pytest.mark.parametrize(("waits_in", "ends"), [((4, STEP), False), ((5, 0), True)])
def test_a_peer_may_run_ahead_of_a_step_but_not_of_a_collective(memberships, waits_in, ends):
    behind, ahead = memberships
    ahead.move_to((6, 0))
    with behind.waiting(waits_in):
        behind.move_to((5, 0))  # A step moves on just before it returns.
        wait_for(lambda: behind._heartbeats.alive()[0].position == (6, 0))
        wait_for(lambda: behind.links.is_cut) if ends else time.sleep(0.2)
    assert behind.links.is_cut == ends


def test_a_newcomer_ends_the_view_only_once_all_are_before_the_same_step(enter, memberships):
    ahead, behind = memberships
    ahead.begin((3, STEP))
    with ThreadPoolExecutor() as threads:
        joining = threads.submit(enter(2).request_view, (0, 0), False)
        wait_for(lambda: all(each.status.is_stopping for each in memberships))
        waiting = threads.submit(ahead.begin, (4, STEP))
        behind.begin((3, STEP))
        assert not any([waiting.done(), ahead.links.is_cut, behind.links.is_cut])
        behind.begin((4, STEP))
        waiting.result(SOON)
        assert all(each.links.is_cut for each in memberships)
        views = threads.map(lambda each: each.request_view((4, STEP), False), memberships)
        assert {*views} == {view := joining.result(SOON)}
    assert (view.start, len(view.members), len(view.receivers)) == ((4, STEP), 3, 1)


def test_a_view_that_ends_before_a_member_hears_of_it_still_answers_its_request(memberships):
    def accept_and_end(offer):
        accept(offer)
        first.end_view()

    first, accept = memberships[0], memberships[0]._accept
    first._accept = accept_and_end
    for each in memberships:
        each.end_view()
    with ThreadPoolExecutor() as threads:
        views = threads.map(lambda each: each.request_view((1, 0), False), memberships)
        assert len({*views}) == 1


def test_the_next_view_waits_for_a_member_that_has_not_announced_its_state_yet(enter):
    first, second = both = [enter(0), enter(1)]
    with ThreadPoolExecutor() as threads:
        view, _ = threads.map(lambda each: each.request_view((0, 0), False), both)
        wait_for(lambda: not first._heartbeats.alive()[0].hears)
        first.take_on(view)
        with second._changed:  # Its heartbeats are late.
            first.end_view()
            asking = threads.submit(first.request_view, (1, 0), False)
            wait_for(lambda: first.status.wants_view or asking.done())
            time.sleep(0.1)
        second.take_on(view)
        assert second.request_view((1, 0), False) == asking.result(SOON)


@pytest.mark.parametrize("token", ["0" * 16, "f" * 16])
def test_a_second_rank_0_neither_decides_a_view_nor_holds_one_up(enter, memberships, token):
    """The lowest token of the lowest rank would be the one to decide."""
    old = memberships[0].view
    with mock.patch("secrets.token_hex", return_value=token):
        twin = enter(0, peer_timeout=0.75)
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(twin.request_view, (0, 0), False)
        wait_for(lambda: all(len(each._heartbeats.alive()) == 2 for each in memberships))
        for each in memberships:
            each.end_view()
        for view in threads.map(lambda each: each.request_view((1, 0), False), memberships):
            assert [each.token for each in view.members] == [m.token for m in old.members]
        with pytest.raises(PeerError, match="Another process is rank 0"):
            waiting.result()
