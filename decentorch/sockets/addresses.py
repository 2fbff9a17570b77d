"""Hosts and ports, as users write them and as ZeroMQ takes them."""

import ipaddress
import re
import socket
from contextlib import suppress
from typing import NamedTuple

from decentorch.errors import UsageError

_HOST_AND_PORT = re.compile(r"(?:\[([0-9A-Fa-f:.]{2,45})\]|([\w.-]{1,253})):([0-9]{1,5})")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @classmethod
    def parse(cls, text: str) -> "Address":
        parts = _HOST_AND_PORT.fullmatch(text)
        if parts is None or not 0 < int(parts[3]) < 2**16:
            raise UsageError(
                f"{text!r} is not HOST:PORT, such as example.org:29500, 192.0.2.1:29500 or "
                "[2001:db8::1]:29500."
            )
        return cls(parts[1] or parts[2], int(parts[3]))

    @classmethod
    def numeric(cls, text: str) -> "Address":
        """Parse IP:PORT, and raise ValueError for a host name.

        Use it for text from another process, which must not be able to trigger a DNS lookup.
        """
        host, port = cls.parse(text)
        address = ipaddress.ip_address(host)
        return cls(str(getattr(address, "ipv4_mapped", None) or address), port)

    def resolved(self) -> list["Address"]:
        """Return the host's numeric addresses, IPv4 first. Raises OSError for an unknown name."""
        try:
            found = socket.getaddrinfo(*self, type=socket.SOCK_STREAM)
        except UnicodeError as error:
            raise OSError("that is not a valid name") from error
        hosts = dict.fromkeys(str(each[4][0]) for each in found)
        return [Address(host, self.port) for host in sorted(hosts, key=lambda host: ":" in host)]

    def source_host(self) -> str:
        """Return the local IP address that routes to this one, or raise OSError. Sends nothing."""
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect(self)
            return probe.getsockname()[0]


def is_loopback(host: str) -> bool:
    """Return whether `host` is "localhost" or a loopback IP address, without a DNS lookup."""
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def resolves_to_loopback(host: str) -> bool:
    """Return whether `host` resolves to loopback, as a machine's name does on Debian and Ubuntu."""
    with suppress(OSError):
        return is_loopback(Address(host, 1).resolved()[0].host)
    return False
