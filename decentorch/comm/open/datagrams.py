"""Small JSON datagrams between the processes of one run.

A connection to every peer would not scale, so one UDP socket serves for all.
"""

import hashlib
import json
import select
import socket
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from decentorch.comm.open.probes import Probes
from decentorch.comm.open.signing import Signer
from decentorch.comm.open.views import MAX_PEERS, Address

_MAX_BYTES = 65_507
_MAX_CONTACTS = 4 * MAX_PEERS


class DatagramSocket:
    """Accepts messages only from processes with the same `setup`, and sends others a refusal.

    What is not signed with the run's secret gets no reply, and is not even parsed.

    Attributes:
        contacts: When each known address was last heard, or first named.
        refusals: The setup that others have sent in reply, with whether they are training.
    """

    def __init__(self, bound: socket.socket, setup: dict[str, str], signer: Signer) -> None:
        self._socket, self._signer = bound, signer
        self._socket.setblocking(False)
        self.address: Address = self._socket.getsockname()
        self.setup = {name: value[:300] for name, value in setup.items()}
        self._digest = hashlib.sha256(json.dumps(setup, sort_keys=True).encode()).hexdigest()[:16]
        self.contacts: dict[Address, float] = {}
        self.refusals: dict[Address, tuple[dict[str, str], bool]] = {}
        self.is_training = False
        self._by_udp = Probes(self.address[0], socket.SOCK_DGRAM)
        self._by_tcp = Probes(self.address[0], socket.SOCK_STREAM)

    def add_contact(self, address: Address) -> None:
        if address != self.address and len(self.contacts) < _MAX_CONTACTS:
            self.contacts.setdefault(address, time.monotonic())

    def send(self, address: Address, kind: str, body: object) -> None:
        # A datagram may get lost anyway, so all are repeated.
        text = json.dumps([self._digest, kind, body]).encode()
        with suppress(OSError, OverflowError):
            self._socket.sendto(self._signer.sign(f"datagram {self.address}", text), address)

    def wait(self, seconds: float) -> None:
        select.select([self._socket], [], [], max(seconds, 0))

    def received(self) -> Iterator[tuple[Address, Any]]:
        for _ in range(_MAX_CONTACTS):
            try:
                datagram, address = self._socket.recvfrom(_MAX_BYTES)
                if (text := self._signer.verified(f"datagram {address}", datagram)) is None:
                    continue
                digest, kind, body = json.loads(text)
                if kind == "refusal":
                    self._note_refusal(address, *body)
                    continue
            except BlockingIOError:
                return
            except (OSError, ValueError, TypeError, AttributeError, RecursionError):
                continue
            if digest != self._digest:
                self.send(address, "refusal", [self.setup, self.is_training])
                continue
            if address in self.contacts:
                self.contacts[address] = time.monotonic()
            self.add_contact(address)
            yield address, body

    def closed_ports(self, quiet: float, peers: set[Address]) -> set[Address]:
        """Forget the contacts whose process has ended, as their host reports on a probe.

        Linux refuses only about one datagram a second, so the `peers` are asked by TCP. The other
        contacts may be long gone, and a connection might disturb whoever has their port now.
        """
        now = time.monotonic()
        silent = {address for address, heard in list(self.contacts.items()) if now - heard > quiet}
        closed = self._by_tcp.refused(silent & peers) | self._by_udp.refused(silent - peers)
        for address in closed:
            del self.contacts[address]
        return closed

    def close(self) -> None:
        for each in self._socket, self._by_udp, self._by_tcp:
            each.close()

    def _note_refusal(self, address: Address, setup: dict[str, str], is_training: bool) -> None:
        if address in self.contacts:
            self.refusals[address] = {str(k): str(v) for k, v in setup.items()}, bool(is_training)
