"""A view's connections and heartbeats, with both ends in one process."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
import torch

import decentorch as dt
from decentorch.comm.open import view_group
from decentorch.comm.open.connections import Connections
from decentorch.comm.open.datagrams import DatagramSocket
from decentorch.comm.open.listener import Listener, ticket_for
from decentorch.comm.open.probes import Probes
from decentorch.comm.open.rendezvous import bind
from decentorch.comm.open.signing import Signer, signer_from_environment
from decentorch.comm.open.views import Member, View, ViewChangedError

# Far below the connections' timeout, which a wait that has missed its end would last for.
SOON = 20


@pytest.fixture
def connected():
    """Returns each member's connections and listener, given their secrets."""

    def connected(*secrets):
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in secrets]
        members = [Member(r, f"t{r}", 1, each.getsockname()) for r, each in enumerate(sockets)]
        view, ends = View("view", tuple(members), (0, 0), "t0", (), True), []
        for member, server, secret in zip(members, sockets, secrets, strict=True):
            listener = stack.enter_context(closing(Listener(server, Signer(secret), SOON)))
            ends.append((Connections(view, member, listener, 600), listener))
            stack.callback(ends[-1][0].wait_for_threads)
            stack.callback(ends[-1][0].cut)
        return ends

    with ExitStack() as stack:
        yield connected


@pytest.fixture
def threads():
    pool = ThreadPoolExecutor(4)
    yield pool
    pool.shutdown(wait=False)


@pytest.mark.parametrize("verb", ["send", "recv"])
@pytest.mark.parametrize("ending", ["the peer dies", "the view is cut"])
def test_a_wait_ends_in_the_middle_of_a_large_message(connected, threads, verb, ending):
    (own, _), (other, listener) = connected(b"", b"")
    buffer = torch.zeros(2**25, dtype=torch.uint8)
    waiting = threads.submit(own.move, verb, "data", [other.own], buffer)
    with listener.claim(ticket_for("view", "data/t0/t1"), lambda: True) as peer:
        if verb == "send":
            assert peer.recv(2**10)
        else:
            peer.sendall(len(buffer).to_bytes(8, "big") + bytes(2**24))
        assert not waiting.done()
        peer.close() if ending == "the peer dies" else own.cut()
        assert isinstance(waiting.exception(SOON), ViewChangedError)
        own.wait_for_threads()
    assert all(each.name != "decentorch-link" for each in threading.enumerate())


def test_a_message_of_another_size_is_an_error(connected):
    (one, _), (other, _) = connected(b"", b"")
    one.start("send", "data", other.own, torch.zeros(3))
    with pytest.raises(dt.MismatchError, match="12 bytes where 8"):
        other.move("recv", "data", [one.own], torch.zeros(2))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.complex64])
def test_a_mean_in_pieces(connected, threads, monkeypatch, dtype):
    monkeypatch.setattr(view_group, "_PIECE", 4)
    ends, rows = [each for each, _ in connected(*[b"secret"] * 4)], torch.randn(4, 10, dtype=dtype)

    def mean(end, row):
        return view_group.reduced(end, "mean", end.view.members, row, "mean", (0, 0))

    for result in threads.map(mean, ends, rows, timeout=SOON):
        torch.testing.assert_close(result, rows.to(result.dtype).mean(0))


def test_a_caller_without_the_secret_is_hung_up_on(connected):
    (stranger, _), (member, _) = connected(b"guess", b"secret")
    message = member.start("recv", "data", stranger.own, buffer := torch.zeros(1))
    with pytest.raises(ViewChangedError):
        stranger.move("send", "data", [member.own], torch.ones(1))
    assert (message.data is not None, buffer.item(), member.is_cut) == (True, 0, False)


def test_nothing_is_sent_to_an_address_that_answers_without_the_secret(connected):
    ((_, listener),) = connected(b"secret")

    def answer():
        with server.accept()[0] as connection:
            connection.sendall(Signer(b"guess").signature("answer", connection.recv(64)[32:]))

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=answer).start()
        with pytest.raises(ConnectionError, match="does not know the secret"):
            listener.call(server.getsockname(), ticket_for("view", "data"), lambda: True)


def test_datagrams_without_the_secret_are_not_heard():
    with ExitStack() as stack:
        ports = [[stack.enter_context(each) for each in bind("127.0.0.1")] for _ in range(3)]
        member, stranger, friend = (
            DatagramSocket(udp, {}, Signer(secret))
            for (udp, _), secret in zip(ports, (b"secret", b"", b"secret"), strict=True)
        )
        stranger.send(member.address, "status", "stranger")
        friend.send(member.address, "status", "friend")
        heard = []
        while not heard:
            member.wait(SOON)
            heard += member.received()
        assert (heard, list(member.contacts)) == ([(friend.address, "friend")], [friend.address])


@pytest.mark.parametrize("kind", [socket.SOCK_DGRAM, socket.SOCK_STREAM])
def test_a_silent_port_is_told_from_a_closed_one(kind):
    udp, tcp = bind("127.0.0.1")
    addresses, deadline = {udp.getsockname()}, time.monotonic() + SOON
    with closing(Probes("127.0.0.1", kind)) as probes:
        with udp, tcp:
            assert not any(probes.refused(addresses) for _ in range(10))
        while probes.refused(addresses) != addresses:
            assert time.monotonic() < deadline


def test_a_closed_listener_hangs_up_on_a_probe():
    server = socket.create_server(("127.0.0.1", 0))
    listener, probes = Listener(server, Signer(), 600), Probes("127.0.0.1", socket.SOCK_STREAM)
    addresses, deadline = {server.getsockname()}, time.monotonic() + SOON
    with closing(probes):
        with closing(listener):
            assert not probes.refused(addresses)
            time.sleep(0.2)
        while not probes.refused(addresses):
            assert time.monotonic() < deadline
            time.sleep(0.01)


def test_the_secret_comes_from_a_variable_or_a_file(monkeypatch, tmp_path):
    expected, path = Signer(b"words").sign("test", b""), tmp_path / "secret"
    monkeypatch.setenv("DECENTORCH_SECRET", "words")
    assert signer_from_environment().sign("test", b"") == expected != Signer().sign("test", b"")
    monkeypatch.setenv("DECENTORCH_SECRET_FILE", str(path))
    with pytest.raises(dt.UsageError, match="Unset one"):
        signer_from_environment()
    monkeypatch.delenv("DECENTORCH_SECRET")
    with pytest.raises(dt.UsageError, match="Cannot read"):
        signer_from_environment()
    path.write_text("\n")
    with pytest.raises(dt.UsageError, match="is empty"):
        signer_from_environment()
    path.write_text("words\n")
    assert signer_from_environment().sign("test", b"") == expected
