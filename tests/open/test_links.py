"""Tensors between nodes, directly and through the server, with all ends in one process."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, nullcontext

import pytest
import torch
import zmq

import decentorch as dt
from decentorch.comm import Stats
from decentorch.comm.open import view_group
from decentorch.comm.open.member_links import Purpose, ViewChangedError
from decentorch.sockets import context, frames, streams
from decentorch.sockets.addresses import Address
from decentorch.sockets.client import Client
from decentorch.sockets.frames import Kind
from decentorch.sockets.invitation import secret_from_environment
from decentorch.sockets.keys import KeyPair, MemberKeys, SharedKeys
from tests.support import endpoints
from tests.support.endpoints import SECRET, SOON, linked, serving, wait_for

STEPS = Purpose.STEPS


@pytest.fixture(scope="module")
def server():
    with serving(2) as server:
        yield server


@pytest.fixture
def threads():
    pool = ThreadPoolExecutor(4)
    yield pool
    pool.shutdown(wait=False)


def random_bytes(count):
    return torch.randint(256, (count,), dtype=torch.uint8)


def intercept(end, wants):
    """From now on, `end` sends only the frames for which `wants(kind)` is true."""
    send = end.endpoint.send
    end.endpoint.send = lambda kind, *rest: send(kind, *rest) if wants(kind) else None


@pytest.mark.parametrize("verb", ["send", "receive"])
def test_a_cut_ends_a_wait_in_the_middle_of_a_large_message(server, threads, verb):
    with linked(server.invitation, 2) as (sender, receiver):
        intercept(receiver, lambda kind: kind != Kind.ACKNOWLEDGEMENT)
        buffer = torch.zeros(2**24, dtype=torch.uint8)
        waits = {
            "send": threads.submit(sender.send, STEPS, [receiver.own], torch.ones_like(buffer)),
            "receive": threads.submit(receiver.receive, STEPS, sender.own, buffer),
        }
        wait_for(lambda: buffer[0])
        assert not waits[verb].done()
        (sender if verb == "send" else receiver).cut()
        assert isinstance(waits[verb].exception(SOON), ViewChangedError)
        assert not buffer[-1]


def test_a_message_of_another_size_is_an_error(server):
    with linked(server.invitation, 2) as (one, other):
        one.send(STEPS, [other.own], torch.zeros(3))
        with pytest.raises(dt.MismatchError, match="12 bytes where 8"):
            other.receive(STEPS, one.own, torch.zeros(2))


def test_both_ends_of_an_exchange_learn_that_their_sizes_differ(server):
    with linked(server.invitation, 2, timeout=SOON) as (early, late):
        early.send(STEPS, [late.own], torch.zeros(3))
        wait_for(lambda: late._streams.unclaimed_sender(late._group, STEPS))
        with late._streams._changed:  # The network's thread cannot send between the two calls.
            late.start_send(STEPS, [early.own], torch.zeros(2))
            message = late.start_receive(STEPS, early.own, torch.zeros(2))
        with pytest.raises(dt.MismatchError, match="12 bytes where 8"):
            late.finish(message)
        with pytest.raises(dt.MismatchError, match="8 bytes where 12"):
            early.receive(STEPS, late.own, torch.zeros(3))


def test_a_mean_in_pieces_which_counts_its_bytes(server, threads, monkeypatch):
    def mean(end, row):
        result = view_group.reduced(end, STEPS, end.members, row, "mean", (0, 0), stats := Stats())
        return result, stats.bytes_sent

    monkeypatch.setattr(view_group, "_PIECE", 4)
    with linked(server.invitation, 4) as ends:
        for dtype in torch.bfloat16, torch.float32, torch.complex64:
            rows = torch.randn(4, 10, dtype=dtype)
            results, sent = zip(*threads.map(mean, ends, rows, timeout=SOON), strict=True)
            for result in results:
                torch.testing.assert_close(result, rows.to(result.dtype).mean(0))
            assert 0 < sum(sent) - 6 * results[0].nbytes < 100


@pytest.mark.parametrize("is_relayed", [False, True], ids=["direct", "relayed"])
def test_a_tensor_for_everyone_leaves_once_if_the_server_must_carry_it(server, is_relayed):
    with (
        endpoints.only_through_the_server() if is_relayed else nullcontext(),
        linked(server.invitation, 4) as (sender, *others),
    ):
        wait_for(lambda: is_relayed or len(sender.endpoint.direct) == 3)
        tensor, before = random_bytes(10**6), server.bytes_forwarded
        # They ask first, because a sender waits once 32 pieces are unread, however small.
        copies = {each: torch.empty_like(tensor) for each in others}
        asked = {each: each.start_receive(STEPS, sender.own, copies[each]) for each in others}
        sender.send(STEPS, [each.own for each in others], tensor)
        for each in others:
            each.finish(asked[each])
            assert torch.equal(copies[each], tensor)
        assert sender.bytes_sent == (1 if is_relayed else 3) * 10**6
        # A piece is sent again if its acknowledgement is late.
        assert 1 <= sender.endpoint.bytes_sent / sender.bytes_sent < 1.5
        assert (server.bytes_forwarded - before > 3 * 10**6) == is_relayed


def test_pieces_that_are_lost_repeated_and_reordered_arrive_once_and_in_order(monkeypatch):
    chance, clock = random.Random(0), [0.0]
    monkeypatch.setattr(streams, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    sender, receiver = (
        streams.Outgoing("", (b"", 0), streams.Window()),
        streams.Incoming("", (b"", 0)),
    )
    pieces, buffer, wire = [chance.randbytes(5000) for _ in range(300)], bytearray(1_500_000), []
    receiver.queue.append(message := streams.Message(memoryview(buffer)))
    waiting = list(pieces)
    while message.data is not None:
        clock[0] += 0.1
        assert clock[0] < 1000
        wire += sender.to_resend()
        while waiting and sender.has_room:
            wire.append((sender.add(waiting[0]), waiting.pop(0)))
        chance.shuffle(wire)
        for number, piece in (wire.pop() for _ in range(len(wire) // 2 + bool(wire))):
            for _ in range(chance.choice([0, 1, 1, 1, 2])):
                receiver.add(number, len(buffer), memoryview(piece))
        assert not receiver.deliver()
        if chance.random() < 0.7:
            sender.acknowledge(receiver.received, receiver.read)
    assert buffer == b"".join(pieces)


@pytest.mark.slow
def test_a_message_outlives_a_restart_of_the_server(threads):
    with endpoints.only_through_the_server(), ExitStack() as first:
        server = first.enter_context(serving(2))
        with linked(server.invitation, 2) as (sender, receiver):
            tensor, buffer = random_bytes(2**25), torch.zeros(2**25, dtype=torch.uint8)
            sending = threads.submit(sender.send, STEPS, [receiver.own], tensor)
            wait_for(lambda: server.bytes_forwarded > 2**18)
            first.close()
            assert not sending.done()  # The receiver has not asked for it yet.
            with serving(2, server.port):
                threads.submit(receiver.receive, STEPS, sender.own, buffer).result(SOON)
    assert torch.equal(buffer, tensor)


def test_the_timeout_is_for_a_message_that_makes_no_progress(server):
    with linked(server.invitation, 2, timeout=0.1) as (one, other):
        with pytest.raises(ViewChangedError):
            one.receive(STEPS, other.own, torch.zeros(1))
        assert (one.has_timed_out, other.has_timed_out) == (True, False)


@pytest.mark.parametrize("knows", ["nothing", "the public key", "that there is no secret"])
def test_a_process_without_the_secret_is_not_heard_and_hears_nothing(server, knows):
    """Neither by the server nor by a node. One with the secret, which starts later, is."""
    with ExitStack() as stack:
        node = stack.enter_context(closing(Client(server.invitation, 600)))
        node.wait_for_rank(SOON)
        friend = stack.enter_context(closing(Client(server.invitation, 600, activity="visiting")))
        own = SharedKeys(b"" if knows == "that there is no secret" else b"guess")
        if knows == "the public key":
            own = MemberKeys(KeyPair.new(), server.invitation.server_key())
            own.learn(node.endpoint.token, node._fields["key"], "")
        stranger = stack.enter_context(closing(context.SecureContext(own)))
        sockets = [
            stranger.dial(b"c" + b"a" * 32, Address("127.0.0.1", port), token)
            for port, token in (
                (server.port, frames.SERVER),
                (node.endpoint.port, node.endpoint.token),
            )
        ]
        wait_for(lambda: node.endpoint.is_direct(friend.endpoint.token))
        time.sleep(context._UNKNOWN_KEY_SECONDS + 0.2 if knows == "the public key" else 0.1)
        assert not any(each.poll(0) for each in sockets)
        assert not context.send(sockets[0], frames.SERVER.encode(), b"")
        assert "a" * 16 not in node.endpoint._connections._open


def test_a_server_and_a_node_of_different_releases_say_so(server):
    with closing(context.SecureContext(SharedKeys(SECRET))) as secure:
        other = bytes([frames.PROTOCOL + 1]) + b"whatever it may hold"
        node = secure.dial(b"c" + b"a" * 32, server.invitation.address)
        assert node.poll(1000 * SOON)
        name, _ = node.recv_multipart()
        node.send_multipart([name, other])
        assert node.poll(1000 * SOON)
        assert node.recv_multipart()[1][0] == frames.PROTOCOL

        listener, port = secure.listen(Address("127.0.0.1", 0), frames.SERVER.encode())
        invitation = type(server.invitation)(Address("127.0.0.1", port), SECRET)
        with closing(Client(invitation, 600)) as client:
            wait_for(lambda: listener in secure.poll(0.01))
            listener.send_multipart([listener.recv_multipart(zmq.DONTWAIT)[0], other])
            with pytest.raises(dt.MismatchError, match=r"another release.*protocol 6 where"):
                client.wait_for_rank(SOON)


def test_the_secret_comes_from_a_variable_or_a_file(monkeypatch, tmp_path):
    path = tmp_path / "secret"
    assert secret_from_environment() == b""
    monkeypatch.setenv("DECENTORCH_SECRET", "words")
    assert secret_from_environment() == b"words"
    monkeypatch.setenv("DECENTORCH_SECRET_FILE", str(path))
    with pytest.raises(dt.UsageError, match="Unset one"):
        secret_from_environment()
    monkeypatch.delenv("DECENTORCH_SECRET")
    with pytest.raises(dt.UsageError, match="Cannot read"):
        secret_from_environment()
    path.write_text("\n")
    with pytest.raises(dt.UsageError, match="is empty"):
        secret_from_environment()
    path.write_text("words\n")
    assert secret_from_environment() == b"words"
