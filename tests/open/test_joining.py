"""A large state reaches a joiner while the others train on, and no retry lasts for ever."""

import threading
import time
from unittest import mock

import pytest
import torch

import decentorch as dt
from decentorch.comm.open import state_sharing, two_parts
from decentorch.comm.open.handover import Snapshot
from decentorch.comm.open.member_links import MemberLinks
from decentorch.comm.open.status import NOWHERE
from decentorch.sockets.endpoint import Endpoint
from decentorch.sockets.frames import Kind
from tests.support.endpoints import wait_for
from tests.support.programs import DEADLINE, results, step, wrapped

WIDTH = 40_000


class Run:
    """Ranks with a large model, half of which is frozen. They end five rounds after a join."""

    def __init__(self, build):
        self._build, self.wrappers, self.end, self.losses = build, {}, 10**9, {}

    def __call__(self, network):
        generator = torch.Generator().manual_seed(0)
        x, frozen = torch.randn(2, WIDTH, generator=generator).unbind()
        x, frozen = x.clone().requires_grad_(), frozen.clone()
        opt = self._build(torch.optim.Adam([x, frozen], lr=0.01), communicator=network)
        self.wrappers[network.rank] = opt
        if network.rank == 2:
            self.first, self.end = (
                (opt.round, x.detach().clone(), opt.state[x].copy()),
                opt.round + 5,
            )
        generator.manual_seed(network.rank + 1)
        while opt.round < self.end:
            x.grad = x.detach() + torch.randn(WIDTH, generator=generator)
            opt.step()
            self.losses[opt.round] = x.detach().square().mean().item()
            time.sleep(0.002)
        return opt

    def round(self):
        return self.wrappers[0].round if 0 in self.wrappers else 0


@pytest.fixture
def downloads():
    """A joiner's download in the background begins only once this event is set."""
    download, may_begin = state_sharing.StateSharing.download, threading.Event()

    def held(*arguments):
        may_begin.has_asked = True
        may_begin.wait(DEADLINE)
        download(*arguments)

    may_begin.has_asked = False
    with mock.patch.object(state_sharing.StateSharing, "download", held):
        yield may_begin


def join(start, downloads, run, is_slow):
    ranks = [start(run, rank, 2) for rank in range(2)]
    wait_for(lambda: run.round() > 3)
    with mock.patch.object(state_sharing, "_QUICK_SECONDS", -1 if is_slow else 1e9):
        ranks.append(start(run, 2, 2))
        wait_for(lambda: downloads.has_asked)
        asked_in = run.round()
        wait_for(lambda: run.round() > asked_in + 20)
        downloads.set()
        wrappers = results(ranks)
    assert [each.communicator.age for each in wrappers] == [run.end, run.end, 5], "rounds were lost"
    return wrappers


@pytest.mark.parametrize("is_slow", [False, True], ids=["quick", "slow"])
def test_the_others_train_on_and_nothing_frozen_or_equal_is_sent(start, downloads, is_slow):
    run = Run(dt.DSGD)
    wrappers = join(start, downloads, run, is_slow)
    # The model and Adam's two, in bfloat16. Then all three again, or 4 bits for the model.
    expected = WIDTH * (6 + (0.5 if is_slow else 12))
    assert expected < sum(each.stats.other_bytes for each in wrappers) < expected + 10_000
    round, x, state = run.first
    assert x.square().mean() == pytest.approx(run.losses[round], rel=0.02)
    assert run.losses[round] < 0.8 * run.losses[round - 20]
    assert state["exp_avg_sq"].dtype == torch.float32


@pytest.mark.parametrize("is_slow", [False, True], ids=["quick", "slow"])
@pytest.mark.parametrize(
    "options", [{"budget": 0.5}, {"send": "updates", "overlap": True, "offload": True}], ids=str
)
def test_a_join_under_sparse_relay_sets_off_no_all_reduce(start, downloads, options, is_slow):
    sizes, send = [], MemberLinks.send

    def noted(links, purpose, peers, buffer):
        sizes.append((purpose.name, buffer.numel()))
        send(links, purpose, peers, buffer)

    run = Run(lambda inner, **rest: dt.SparseRelay(inner, **options, **rest))
    with mock.patch.object(MemberLinks, "send", noted):
        wrappers = join(start, downloads, run, is_slow)
    assert max(size for purpose, size in sizes if purpose != "HANDOVER") < 100
    first, *others = (each._runtime.common_model() or each._replica.read() for each in wrappers)
    assert all(torch.equal(first.parts[0], each.parts[0]) for each in others)


def test_a_joiner_starts_again_if_its_source_leaves(start, downloads):
    def build(inner, **rest):
        opt = dt.DSGD(inner, **rest)
        opt.register_step_post_hook(lambda *_: leave_if_source(opt))
        return opt

    def leave_if_source(opt):
        status = opt._runtime._run._membership.status
        if status.gives and downloads.has_asked and not downloads.is_set():
            opt.communicator.close()
            downloads.set()
            raise SystemExit

    run = Run(build)
    ranks = [start(run, rank, 2) for rank in range(2)]
    wait_for(lambda: run.round() > 3)
    assert start(run, 2, 2).result(DEADLINE).communicator.age == 5
    assert sorted(isinstance(each.exception(DEADLINE), SystemExit) for each in ranks) == [0, 1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.complex64])
def test_a_rounded_update_makes_up_for_nine_tenths_of_the_change(dtype, monkeypatch):
    monkeypatch.setattr(two_parts, "_PIECE", 256)
    header = {"frozen": [1], "inner": [2], "state": []}
    old = [torch.randn(shape, dtype=dtype) for shape in ((30, 31), (3,), (200,), (0,), ())]
    new = [each + torch.randn_like(each) for each in old]
    new[0] = new[0].T.contiguous().T
    older = two_parts.rough(Snapshot(header, old))
    update = two_parts.update_for(older, Snapshot(header, new), is_slow=True)
    model, frozen, inner, *_ = two_parts.updated(older, update, is_slow=True).tensors
    assert (model.dtype, inner.dtype, frozen.tolist()) == (dtype, dtype, old[1].tolist())
    assert (model - new[0]).norm() < 0.14 * (old[0] - new[0]).norm()
    torch.testing.assert_close(inner, old[2], rtol=0.01, atol=0)


def test_a_frozen_parameter_that_differs_is_sent_and_one_that_is_equal_is_not(start):
    def program(network):
        frozen = [torch.ones(WIDTH), torch.full((9,), network.rank + 5.0)]
        inner = torch.optim.SGD([torch.ones(WIDTH, requires_grad=True), *frozen], 1)
        return dt.DSGD(inner, communicator=network).stats.other_bytes, frozen[1].tolist()

    (sent, source), (_, receiver) = results([start(program, rank, 2) for rank in range(2)])
    assert source == receiver == [5] * 9
    assert 36 < sent < 2000


def test_a_rank_that_leaves_at_once_stays_until_the_other_has_the_start(start):
    def late(states, view, links):
        receive(states, view, links)
        time.sleep(0.3)
        was_cut.append(links.is_cut)

    receive, was_cut = state_sharing.StateSharing.receive, []
    with mock.patch.object(state_sharing.StateSharing, "receive", late):
        results([start(wrapped, rank, 2) for rank in range(2)])
    assert was_cut == [False]


def test_the_first_view_outlasts_a_start_that_reaches_one_rank_late(start):
    def program(network):
        _, opt = wrapped(network)
        step(opt)
        return network.age

    def late(states, view, links):
        receive(states, view, links)
        others = states._membership._in_view
        wait_for(lambda: links.is_cut or any(each.begun != NOWHERE for each in others()))
        time.sleep(0.1)

    receive = state_sharing.StateSharing.receive
    with mock.patch.object(state_sharing.StateSharing, "receive", late):
        assert results([start(program, rank, 2) for rank in range(2)]) == [1, 1]


def endless(network):
    _, opt = wrapped(network)
    while opt.round < 1000:
        step(opt, 1.0, pause=0)


def test_rounds_do_not_count_on_while_no_message_arrives(start):
    send = Endpoint.send

    def without_pieces(endpoint, kind, *rest):
        if kind != Kind.PIECE or not is_broken.is_set():
            send(endpoint, kind, *rest)

    def program(network):
        _, opt = wrapped(network)
        everyone.wait(DEADLINE)
        is_broken.set()
        network._participation._membership._timeout = 0.2
        network._participation.end_view()
        while opt.round < 5:
            step(opt)
        return network.age

    is_broken, everyone = threading.Event(), threading.Barrier(2)
    with mock.patch.object(Endpoint, "send", without_pieces):
        errors = [each.exception(DEADLINE) for each in [start(program, r, 2) for r in range(2)]]
    assert any("no data moved for the timeout" in str(each) for each in errors)


def test_rounds_do_not_count_on_while_every_view_fails(start):
    with mock.patch.object(MemberLinks, "start_receive", lambda links, *_: links.fail()):
        ranks = [start(endless, rank, 2) for rank in range(2)]
        errors = [each.exception(DEADLINE) for each in ranks]
    assert any("has changed 30 times in a row" in str(each) for each in errors)
