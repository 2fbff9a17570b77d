"""Test hosts as users have them: public, with one open port, or behind NAT. Needs root.

They are network namespaces on a private bridge, and no route leads out of them.
"""

import ctypes
import os
import secrets
import shutil
import subprocess
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from typing import Literal, Self

Kind = Literal["public", "one port", "nat"]
PORT = 29500


def is_available() -> bool:
    if os.geteuid() != 0 or not all(map(shutil.which, ["ip", "tc", "nft", "unshare"])):
        return False
    # Root in a container may still lack the right.
    return subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode == 0


class Internet:
    """Host i is seen at `address(i)`, which is its router's if it is behind NAT.

    A host with one port admits `PORT` only. The router of host 0 forwards `PORT` + 1 to `PORT`.
    """

    def __init__(self, kinds: Sequence[Kind]) -> None:
        self.switch = f"decentorch-{secrets.token_hex(4)}"
        self.names = [f"{self.switch}-{index}" for index in range(len(kinds))]
        self._kinds, self._stack = kinds, ExitStack()
        # The namespace in which each host's public address lies.
        self._edges = [
            f"{name}r" if kind == "nat" else name
            for name, kind in zip(self.names, kinds, strict=True)
        ]

    def __enter__(self) -> Self:
        with self._stack:
            for name in {self.switch, *self.names, *self._edges}:
                _run("ip", "netns", "add", name)
                self._stack.callback(_run, "ip", "netns", "delete", name)
            _ip(
                self.switch, *(f"link add name {each} up type bridge" for each in ("main", "apart"))
            )
            for index in range(len(self.names)):
                self._connect(index)
            self.cut_off([])
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def address(self, host: int) -> str:
        return f"10.77.0.{host + 1}"

    def command(self, host: int) -> list[str]:
        """What to put before a command, so that it runs there."""
        return ["ip", "netns", "exec", self.names[host]]

    def cap(self, rate: str) -> None:
        """Limit what each host sends, to a rate such as 10mbit."""
        shape = f"qdisc replace dev eth0 root tbf rate {rate} burst 128kb latency 100ms"
        for name in self.names:
            _run("tc", "-n", name, *shape.split())

    def set_congestion_control(self, algorithm: str) -> None:
        for host in range(len(self.names)):
            setting = "/proc/sys/net/ipv4/tcp_congestion_control"
            _run(*self.command(host), "tee", setting, text=algorithm)

    def cut_off(self, hosts: Collection[int]) -> None:
        """These then reach only each other."""
        bridges = ("apart" if index in hosts else "main" for index in range(len(self.names)))
        _ip(self.switch, *(f"link set port{i} master {each} up" for i, each in enumerate(bridges)))

    def change_address(self, host: int) -> None:
        """As a provider does overnight. No connection is told."""
        old, new = self.address(host), self.address(host + 100)
        _ip(self._edges[host], f"address del {old}/24 dev eth0", f"address add {new}/24 dev eth0")

    def bytes_sent(self, host: int) -> int:
        counter = "/sys/class/net/eth0/statistics/tx_bytes"
        return int(subprocess.check_output([*self.command(host), "cat", counter]))

    def _connect(self, index: int) -> None:
        name, edge, kind = self.names[index], self._edges[index], self._kinds[index]
        _ip(
            edge,
            f"link add eth0 type veth peer name port{index} netns {self.switch}",
            f"address add {self.address(index)}/24 dev eth0",
            *("link set eth0 up", "link set lo up"),
        )
        if kind == "public":
            return
        admitted = f"tcp dport {PORT} accept;" if kind == "one port" else ""
        rules = f"""chain input {{ type filter hook input priority 0; policy drop;
            iif lo accept; ct state established,related accept; {admitted} }}\n"""
        if kind == "nat":
            _ip(
                edge,
                f"link add lan type veth peer name eth0 netns {name}",
                *(f"address add 10.78.{index}.1/24 dev lan", "link set lan up"),
            )
            _ip(
                name,
                *(f"address add 10.78.{index}.2/24 dev eth0", "link set eth0 up", "link set lo up"),
                f"route add 10.77.0.0/24 via 10.78.{index}.1",
            )
            _run("ip", "netns", "exec", edge, "tee", "/proc/sys/net/ipv4/ip_forward", text="1")
            forwarded = f"tcp dport {PORT + 1} dnat to 10.78.0.2:{PORT};" * (index == 0)
            rules += f"""chain out {{ type nat hook postrouting priority 100;
                    oif eth0 masquerade; }}
                chain in {{ type nat hook prerouting priority -100; {forwarded} }}\n"""
        _run("ip", "netns", "exec", edge, "nft", "-f", "-", text=f"table ip host {{\n{rules}}}\n")


def enter(name: str) -> None:
    """Move the calling thread, and the threads that it starts, to that host."""
    with open(f"/var/run/netns/{name}") as file:
        if ctypes.CDLL(None).setns(file.fileno(), 0):
            raise OSError(f"Cannot enter {name}.")


def _ip(namespace: str, *lines: str) -> None:
    _run("ip", "-n", namespace, "-batch", "-", text="\n".join(lines) + "\n")


def _run(*words: str, text: str = "") -> None:
    subprocess.run(words, input=text, text=True, check=True, stdout=subprocess.DEVNULL)
