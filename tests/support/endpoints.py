"""A server and its nodes' ends of the network, as threads of the test's process."""

import socket
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from unittest import mock

from decentorch.comm.open.member_links import MemberLinks
from decentorch.comm.open.status import Member
from decentorch.sockets.addresses import Address
from decentorch.sockets.client import Client
from decentorch.sockets.connections import Connections
from decentorch.sockets.frames import SERVER
from decentorch.sockets.invitation import SECRET_BYTES, Invitation
from decentorch.sockets.server import Server
from decentorch.sockets.stream_groups import Streams

SECRET = b"s" * SECRET_BYTES
# Far below the links' timeout, which a wait that has missed its end would last for.
SOON = 30


def wait_for(condition):
    deadline = time.monotonic() + SOON
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@contextmanager
def serving(size, port=0, host="127.0.0.1", **arguments):
    """The server, with its `invitation`. It admits the keys in its `personal`."""

    def run():
        while not stop.is_set():
            server.admit(server.personal)
            server.serve_for(0.02)

    server, stop = Server(Address(host, port), SECRET, size, **arguments), threading.Event()
    server.invitation = Invitation(Address(host, server.port), SECRET)
    server.personal = {}
    (thread := threading.Thread(target=run, daemon=True)).start()
    try:
        yield server
        assert thread.is_alive()
    finally:
        stop.set()
        thread.join()
        server.close()


def only_through_the_server():
    """As if every node were behind NAT."""
    add_contact = Connections.add_contact

    def add_only_the_server(self, token, *arguments):
        if token == SERVER:
            add_contact(self, token, *arguments)

    return mock.patch.object(Connections, "add_contact", add_only_the_server)


@contextmanager
def linked(invitation, count, timeout=600):
    """Each node's `MemberLinks` to all, with its `endpoint`."""
    with ExitStack() as stack:
        clients = [stack.enter_context(closing(Client(invitation, 600))) for _ in range(count)]
        members = [Member(each.wait_for_rank(SOON)[0], each.endpoint.token, 1) for each in clients]
        wait_for(lambda: all(len(each.endpoint.reachable) >= count - 1 for each in clients))
        ends = []
        for client, own in zip(clients, members, strict=True):
            streams = Streams(client.endpoint)
            ends.append(
                MemberLinks(streams, "view", own, members, timeout, lambda s=streams: s.moved)
            )
            ends[-1].endpoint = client.endpoint
            stack.callback(ends[-1].cut)
        yield ends
