"""A rendezvous at torch's store, with torchrun's variables. Only joining needs the store."""

import hmac
import ipaddress
import json
import logging
import os
import socket
import struct
import sys
import threading
import time
from contextlib import suppress
from datetime import timedelta

import torch.distributed as dist

from decentorch.comm import startup
from decentorch.comm.open.rendezvous import Rendezvous
from decentorch.errors import PeerError, UsageError
from decentorch.sockets import frames
from decentorch.sockets.addresses import Address, is_loopback, resolves_to_loopback
from decentorch.sockets.endpoint import Endpoint
from decentorch.sockets.invitation import SECRET_VARIABLE, VARIABLE, secret_from_environment
from decentorch.sockets.keys import SharedKeys

_PREFIX = "decentorch/open"
_NEWEST_RECORDS = 4 * frames.MAX_NODES
_SIOCGIFADDR = 0x8915


class Store(Rendezvous):
    """The rendezvous at a `TCPStore`.

    It writes this process's address to the store, and again whenever the store is restarted.
    """

    def __init__(self, timeout: float) -> None:
        size = startup.launched_ranks()
        rank, host, port = (os.environ.get(k, "") for k in ("RANK", "MASTER_ADDR", "MASTER_PORT"))
        if size is None or not (rank and host and port):
            raise UsageError(
                "An open network needs RANK, WORLD_SIZE, MASTER_ADDR and MASTER_PORT, as torchrun "
                f"sets them, or else an invitation from `decentorch serve` in {VARIABLE}."
            )
        if not (rank.isdecimal() and port.isdecimal() and 0 < int(port) < 2**16):
            raise UsageError(f"RANK and MASTER_PORT must be numbers, not {rank!r} and {port!r}.")
        if size > frames.MAX_NODES:
            raise UsageError(
                f"An open network is limited to {frames.MAX_NODES} processes, not {size}."
            )
        self.rank, self.size, self._store = int(rank), size, Address(host, int(port))
        self._secret, self._timeout = secret_from_environment(), timeout
        self._endpoint: Endpoint | None = None
        self._server: dist.TCPStore | None = None
        self._closed, self._strangers = threading.Event(), ""

    def enter(self) -> Endpoint:
        """Open the endpoint and publish its address. Rank 0 hosts the store if nobody else does."""
        if self._endpoint is not None:
            return self._endpoint
        self._host, deadline = own_host(self._store), time.monotonic() + self._timeout
        self._endpoint = Endpoint(SharedKeys(self._secret), self._host)
        self.address = str(Address(self._host, self._endpoint.port))
        # MASTER_ADDR may resolve to loopback here, but to this machine's real address elsewhere.
        is_here = resolves_to_loopback(self._store.host)
        hosted = Address(self._host, self._store.port) if is_here else self._store
        self._places = [*dict.fromkeys([self._store, hosted])]
        by_torchrun = os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"
        while (connection := self._announce()) is None:
            if self.rank == 0 and not by_torchrun and self._server is None:
                with suppress(UsageError):  # The store's address is another host's, not up yet.
                    self._server = serve(*hosted)
            if time.monotonic() > deadline:
                raise PeerError(
                    f"Rank {self.rank} found no store at {self._store} within {self._timeout:g} "
                    "s. Joining needs one: start rank 0, or `decentorch store`, at that address. "
                    "If it runs, see whether its host's name leads to loopback there, or whether "
                    "a firewall is in the way."
                )
            time.sleep(0.05)
        if self._strangers:
            logging.getLogger("decentorch").warning(
                "Rank %d cannot hear the processes that came to the store before it. %s",
                self.rank,
                self._strangers,
            )
        threading.Thread(target=self._watch, args=[connection], daemon=True).start()
        return self._endpoint

    def may_start(self, ranks: set[int]) -> bool:
        return ranks >= set(range(self.size))

    def is_cut_off(self, silent: list[str], is_alone: bool) -> bool:
        """Return True only if this process is alone and no other host answers.

        If a network of two splits, the process on the store's host continues.
        """
        if not is_alone or is_loopback(self._host):
            return False
        with suppress(OSError):
            if resolves_to_loopback(self._store.host) or self._host in [
                each.host for each in self._store.resolved()
            ]:
                return len(silent) > 1 and not any(map(_answers, silent[:3]))
        return not any(map(_answers, [str(self._store), *silent[:3]]))

    def advice(self) -> str:
        with suppress(OSError):
            if connection := self._announce():  # Read the records added since the last time.
                connection.close()
        if self._strangers:
            return self._strangers
        if is_loopback(self._host) and not is_loopback(self._store.host):
            return (
                f"MASTER_ADDR={self._store.host} leads to loopback here, where no other host can "
                "reach this rank. Set GLOO_SOCKET_IFNAME, or use the host's IP address."
            )
        return (
            f"Start the others, and let TCP pass between the hosts. All need the same "
            f"{SECRET_VARIABLE}, if any. Through firewalls and NAT, use `decentorch serve`."
        )

    def close(self) -> None:
        self._closed.set()
        self._server = None
        if self._endpoint is not None:
            self._endpoint.close()

    def _announce(self) -> socket.socket | None:
        """Publish this process's address and read the others'. Return None if the store is down.

        Otherwise return an idle connection to the store, which closes when the store exits.
        """
        assert self._endpoint is not None
        for place in self._places:
            with suppress(OSError):
                connection = socket.create_connection(place, timeout=1)
                break
        else:
            return None
        try:
            client = dist.TCPStore(*place, timeout=timedelta(seconds=10))
            store = dist.PrefixStore(_PREFIX, client)
            # Write before reading, so that of two simultaneous processes, one sees the other.
            own = record_of(self._endpoint.token, self.address, self._secret)
            store.set(str(store.add("count", 1)), own)
            count = store.add("count", 0)
            keys = map(str, range(max(count - _NEWEST_RECORDS, 0) + 1, count + 1))
            records = [bytes(store.get(key)) for key in keys if store.check([key])]
        except RuntimeError:
            connection.close()
            return None
        contacts, reasons = {}, []
        for record in records:
            try:
                token, address = parse_record(record, self._secret)
                contacts[address] = token  # An earlier process with this port has ended.
            except ValueError as error:
                reasons.append(str(error))
        for address, token in contacts.items():
            self._endpoint.add_contact(token, [address])
        self._strangers = reasons[-1] if reasons and len(contacts) <= 1 else ""
        return connection

    def _watch(self, connection: socket.socket | None) -> None:
        while not self._closed.wait(0.5):
            if connection is None:
                connection = self._announce()
                continue
            with suppress(TimeoutError):
                with suppress(ConnectionError):
                    connection.recv(1)
                connection.close()
                connection = None
        if connection is not None:
            connection.close()


def record_of(token: str, address: str, secret: bytes) -> str:
    """Return a process's record for the store.

    It is signed, so that write access to the store is not enough to make a rank dial other hosts.
    """
    signature = hmac.digest(secret, f"record {token} {address}".encode(), "sha256").hex()
    return json.dumps([frames.PROTOCOL, token, address, signature])


def parse_record(record: bytes, secret: bytes) -> tuple[str, Address]:
    """Return a record's token and address, or raise a ValueError with a message for the user."""
    try:
        protocol, token, address, _ = json.loads(record)
        if protocol == frames.PROTOCOL:
            if hmac.compare_digest(record, record_of(token, address, secret).encode()):
                return frames.as_token(token), Address.numeric(address)
            reason = f"They have another {SECRET_VARIABLE}."
        else:
            reason = ""
    except frames.MALFORMED:
        reason = ""
    raise ValueError(
        reason or "They run another release of decentorch. Install the same one on every machine."
    )


def serve(host: str, port: int) -> dist.TCPStore:
    """Start a store that listens only at this address. torch's own listens on all interfaces."""
    try:
        listener = socket.create_server((host, port))
    except (OSError, OverflowError) as error:
        raise UsageError(f"Cannot listen at {host}:{port}: {error}.") from error
    host, port = listener.getsockname()
    return dist.TCPStore(
        "127.0.0.1" if ipaddress.ip_address(host).is_unspecified else host,
        port,
        is_master=True,
        wait_for_workers=False,
        master_listen_fd=listener.detach(),
    )


def own_host(store: Address) -> str:
    """Return the address of GLOO_SOCKET_IFNAME, or of the interface that reaches the store."""
    interface = os.environ.get("GLOO_SOCKET_IFNAME", "").split(",")[0]
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        try:
            if interface and sys.platform == "linux":
                import fcntl

                reply = fcntl.ioctl(probe, _SIOCGIFADDR, struct.pack("256s", interface.encode()))
                return socket.inet_ntoa(reply[20:24])
            probe.connect(store)
        except OSError as error:
            place = f"GLOO_SOCKET_IFNAME={interface}" if interface else f"MASTER_ADDR={store.host}"
            raise UsageError(f"{place} gives no usable IPv4 address: {error}.") from error
        return probe.getsockname()[0]


def _answers(address: str) -> bool:
    """Return whether the host is reachable. A refused connection counts as an answer."""
    try:
        socket.create_connection(Address.parse(address), timeout=1).close()
    except (OSError, ValueError) as error:
        return isinstance(error, ConnectionRefusedError)
    return True
