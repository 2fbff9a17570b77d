"""torch's store, where a process finds the others. Once it has, it can do without the store."""

import errno
import ipaddress
import json
import logging
import os
import socket
import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import NamedTuple

import torch.distributed as dist

from decentorch.comm import startup
from decentorch.comm.open.signing import VARIABLE, Signer
from decentorch.comm.open.views import MAX_PEERS, Address
from decentorch.errors import PeerError, UsageError

_PREFIX = "decentorch/open"
_NEWEST_RECORDS = 4 * MAX_PEERS
_SIOCGIFADDR = 0x8915


class Launch(NamedTuple):
    rank: int
    size: int
    store: Address


def launch_from_environment() -> Launch:
    size = startup.launched_ranks()
    rank, host, port = (os.environ.get(k, "") for k in ("RANK", "MASTER_ADDR", "MASTER_PORT"))
    if size is None or not (rank and host and port):
        raise UsageError(
            "An open network needs RANK, WORLD_SIZE, MASTER_ADDR and MASTER_PORT, as torchrun "
            "sets them."
        )
    if not (rank.isdigit() and port.isdigit() and 0 < int(port) < 2**16):
        raise UsageError(f"RANK and MASTER_PORT must be numbers, not {rank!r} and {port!r}.")
    if size > MAX_PEERS:
        raise UsageError(f"An open network is limited to {MAX_PEERS} processes, not {size}.")
    return Launch(int(rank), size, (host, int(port)))


def own_host(store: Address) -> str:
    """The address of GLOO_SOCKET_IFNAME, or else the one that leads to the store."""
    interface = os.environ.get("GLOO_SOCKET_IFNAME", "").split(",")[0]
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        try:
            if interface and os.uname().sysname == "Linux":
                import fcntl

                reply = fcntl.ioctl(probe, _SIOCGIFADDR, struct.pack("256s", interface.encode()))
                return socket.inet_ntoa(reply[20:24])
            probe.connect(store)
        except OSError as error:
            place = f"GLOO_SOCKET_IFNAME={interface}" if interface else f"MASTER_ADDR={store[0]}"
            raise UsageError(f"{place} gives no usable IPv4 address: {error}.") from error
        return probe.getsockname()[0]


def bind(host: str) -> tuple[socket.socket, socket.socket]:
    """A UDP socket and a TCP server with the same free port, so that a process has one address."""
    while True:
        tcp = socket.create_server((host, 0), backlog=MAX_PEERS)
        udp = socket.socket(type=socket.SOCK_DGRAM)
        try:
            udp.bind(tcp.getsockname())
        except OSError as error:
            tcp.close()
            udp.close()
            if error.errno != errno.EADDRINUSE:
                raise
        else:
            return udp, tcp


def serve(host: str, port: int) -> dist.TCPStore:
    """A store that listens at this address only. torch's own would listen at all of them."""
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


class Directory:
    """Leaves this process's address in the store, and again in any store that takes its place."""

    def __init__(
        self, launch: Launch, own: Address, signer: Signer, add_contact: Callable[[Address], None]
    ) -> None:
        self._launch, self._own, self._add_contact = launch, own, add_contact
        self._signer, self._closed = signer, threading.Event()

    def enter(self, timeout: float) -> None:
        """Rank 0 hosts the store if nobody else does."""
        (host, port), deadline = self._launch.store, time.monotonic() + timeout
        while (connection := self._announce(warn=True)) is None:
            by_torchrun = os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"
            if self._launch.rank == 0 and not by_torchrun and not hasattr(self, "_server"):
                with suppress(UsageError):  # It is on another host, which is not up yet.
                    self._server = serve(self._own[0] if _is_loopback(host) else host, port)
            if time.monotonic() > deadline:
                raise PeerError(
                    f"Rank {self._launch.rank} found no store at {host}:{port} within {timeout:g} "
                    "s. Joining needs one: start rank 0, or `decentorch store`, at that address."
                )
            time.sleep(0.05)
        threading.Thread(target=self._watch, args=[connection], daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        vars(self).pop("_server", None)

    def _announce(self, *, warn: bool = False) -> socket.socket | None:
        """Returns an idle connection to the store, whose end tells that the store has gone."""
        try:
            connection = socket.create_connection(self._launch.store, timeout=1)
        except OSError:
            return None
        try:
            client = dist.TCPStore(*self._launch.store, timeout=timedelta(seconds=10))
            store = dist.PrefixStore(_PREFIX, client)
            # Writing before reading: of two processes that come together, one sees the other.
            record = self._signer.sign("record", json.dumps(self._own).encode())
            store.set(str(store.add("count", 1)), record)  # type: ignore[arg-type]
            count = store.add("count", 0)
            keys = map(str, range(max(count - _NEWEST_RECORDS, 0) + 1, count + 1))
            records = [
                self._signer.verified("record", store.get(k)) for k in keys if store.check([k])
            ]
        except RuntimeError:
            connection.close()
            return None
        for text in filter(None, records):
            with suppress(ValueError, TypeError):
                host, port = json.loads(text)
                self._add_contact((str(ipaddress.IPv4Address(host)), int(port)))
        if warn and records.count(None) == len(records) - 1 > 0:
            logging.getLogger("decentorch").warning(
                "Rank %d cannot hear the processes that came to the store before it: they have "
                "another %s, or another release.",
                self._launch.rank,
                VARIABLE,
            )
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


def _is_loopback(host: str) -> bool:
    with suppress(OSError):
        return ipaddress.ip_address(socket.gethostbyname(host)).is_loopback
    return False
