"""Telling a process that has ended from a connection that has broken."""

import os
import signal
import socket
import threading
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from unittest import mock

import pytest

from decentorch.sockets import connections
from decentorch.sockets.addresses import Address
from decentorch.sockets.client import Client
from decentorch.sockets.endpoint import Endpoint
from decentorch.sockets.invitation import Invitation
from decentorch.sockets.keys import SharedKeys
from tests.support.endpoints import SECRET, SOON, only_through_the_server, serving, wait_for
from tests.support.ranks import PROCESSES


class Proxy:
    """It forwards to `port`. After a `reset`, connections take 0.3 s to open, as from afar."""

    def __init__(self, port):
        self._listener, self._target = socket.create_server(("127.0.0.1", 0)), ("127.0.0.1", port)
        self.address, self.ends, self._opens_at = Address(*self._listener.getsockname()), [], 0
        threading.Thread(target=self._accept, daemon=True).start()

    def reset(self):
        ends, self.ends, self._opens_at = self.ends, [], time.monotonic() + 0.3
        for each in ends:
            with each, suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def close(self):
        with self._listener, suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self.reset()

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                time.sleep(max(self._opens_at - time.monotonic(), 0))
                self.ends += (pair := [near, socket.create_connection(self._target)])
                for ends in pair, pair[::-1]:
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, target):
        with suppress(OSError):
            while data := source.recv(2**16):
                target.sendall(data)
        with suppress(OSError):  # Also if the source has ended with a reset.
            target.shutdown(socket.SHUT_WR)


@contextmanager
def two_endpoints(is_relayed):
    """The second is behind a proxy. Yields both, and that."""
    with ExitStack() as stack:
        if is_relayed:
            stack.enter_context(only_through_the_server())
            server = stack.enter_context(serving(2))
            proxy = stack.enter_context(closing(Proxy(server.port)))
            invitations = server.invitation, Invitation(proxy.address, SECRET)
            one, other = (
                stack.enter_context(closing(Client(i, 600))).endpoint for i in invitations
            )
        else:
            one, other = (
                stack.enter_context(closing(Endpoint(SharedKeys(SECRET), "127.0.0.1")))
                for _ in "ab"
            )
            proxy = stack.enter_context(closing(Proxy(one.port)))
            other.add_contact(one.token, [proxy.address])
        wait_for(lambda: one.has_route(other.token) and other.has_route(one.token))
        yield one, other, proxy


routes = pytest.mark.parametrize("is_relayed", [False, True], ids=["direct", "relayed"])


@routes
def test_a_reset_is_no_end_unless_the_connection_stays_closed(is_relayed):
    with two_endpoints(is_relayed) as (one, other, proxy):
        proxy.reset()
        deadline = time.monotonic() + 1.2
        while time.monotonic() < deadline:
            assert not one.has_ended(other.token)
            assert not other.has_ended(one.token)
            time.sleep(0.005)
        assert other.has_route(one.token)
        proxy.close()
        closed_at = time.monotonic()
        wait_for(lambda: one.has_ended(other.token))
        assert time.monotonic() - closed_at < 2


@routes
def test_nobody_waits_for_a_process_that_has_said_goodbye(is_relayed):
    with two_endpoints(is_relayed) as (one, other, _):
        other.close()
        closed_at = time.monotonic()
        wait_for(lambda: one.has_ended(other.token))
        assert time.monotonic() - closed_at < connections.GRACE_SECONDS - 0.1


def test_a_node_that_is_restarted_during_its_grace_gets_its_rank_again():
    with serving(2) as server:
        with (
            mock.patch.object(connections.Connections, "close"),  # As in a kill.
            closing(Client(server.invitation, 600)) as killed,
        ):
            assert killed.wait_for_rank(SOON)[0] == 0
        time.sleep(0.25)
        with closing(Client(server.invitation, 600)) as restarted:
            assert restarted.wait_for_rank(SOON)[0] == 0


def fork_a_worker(pipe, token, port):
    """With a connection that it has dialled, one that it has accepted, and sockets of a user's."""
    endpoint = Endpoint(SharedKeys(SECRET), "127.0.0.1")
    endpoint.add_contact(token, [Address("127.0.0.1", port)])
    pipe.send((endpoint.token, endpoint.port))
    wait_for(lambda: len(endpoint.direct) == 2)
    listener = socket.create_server(("127.0.0.1", 0))
    near = socket.create_connection(listener.getsockname())
    far = listener.accept()[0]
    socket.setdefaulttimeout(SOON)
    if not (worker := os.fork()):
        try:
            near.sendall(
                f"{os.get_blocking(near.fileno())} {socket.getdefaulttimeout():g}".encode()
            )
            time.sleep(SOON)
        finally:
            os._exit(0)
    pipe.send((worker, far.recv(100).decode()))
    time.sleep(SOON)


def test_a_forked_worker_keeps_only_its_other_sockets_open():
    with ExitStack() as stack:
        peers = [
            stack.enter_context(closing(Endpoint(SharedKeys(SECRET), "127.0.0.1")))
            for _ in range(2)
        ]
        pipe, theirs = PROCESSES.Pipe()
        node = PROCESSES.Process(target=fork_a_worker, args=(theirs, peers[0].token, peers[0].port))
        node.start()
        stack.callback(node.kill)
        assert pipe.poll(SOON)
        token, port = pipe.recv()
        peers[1].add_contact(token, [Address("127.0.0.1", port)])
        assert pipe.poll(SOON)
        worker, said = pipe.recv()
        stack.callback(os.kill, worker, signal.SIGKILL)
        assert said == f"True {SOON}"
        time.sleep(0.4)
        assert all(each.is_direct(token) for each in peers)
        node.kill()
        killed_at = time.monotonic()
        wait_for(lambda: all(each.has_ended(token) for each in peers))
        assert time.monotonic() - killed_at < 2
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", port))
