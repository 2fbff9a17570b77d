"""Test hosts: network namespaces on a private bridge, each with a cap on what it sends."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

# No real interface has this name, so none can be capped by mistake.
INTERFACE = "testlink0"


def can_make_hosts() -> bool:
    if os.geteuid() != 0 or not all(map(shutil.which, ["ip", "tc", "unshare"])):
        return False
    # Root in a container may still lack the right.
    return subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode == 0


def is_test_host() -> bool:
    return os.environ["GLOO_SOCKET_IFNAME"] == INTERFACE


def address(rank: int) -> str:
    return f"10.77.0.{rank + 1}"


def run_ranks(command: list[str], count: int, on_test_hosts: bool, delay: str = "") -> None:
    """Run the command once for each rank, on a test host of its own or else on loopback.

    `delay`, such as 25+5, is the milliseconds and their jitter between each host and the bridge.
    """
    with ExitStack() as stack:
        names = stack.enter_context(_hosts(count, delay)) if on_test_hosts else []
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        shared = {
            "WORLD_SIZE": str(count),
            "LOCAL_WORLD_SIZE": "1",
            "MASTER_ADDR": address(0) if names else "127.0.0.1",
            "MASTER_PORT": str(port),
            "GLOO_SOCKET_IFNAME": INTERFACE if names else "lo",
            "OMP_NUM_THREADS": "1",
            "TORCH_CPP_LOG_LEVEL": "ERROR",
        }
        ranks = []
        for rank in range(count):
            prefix = ["ip", "netns", "exec", names[rank]] if names else []
            ranks.append(
                subprocess.Popen(prefix + command, env=os.environ | shared | {"RANK": str(rank)})
            )
            stack.callback(ranks[-1].kill)
        if any(process.wait() for process in ranks):
            raise SystemExit("A rank has failed.")


def cap(rate: str) -> None:
    """Limit what this test host sends, to a rate such as 100mbit; "uncapped" lifts that."""
    if is_test_host():
        kind = "pfifo" if rate == "uncapped" else f"tbf rate {rate} burst 128kb latency 100ms"
        _run(f"tc qdisc replace dev {INTERFACE} root {kind}")


def set_congestion_control(name: str) -> None:
    """For the connections that this test host opens from now on."""
    if is_test_host():
        Path("/proc/sys/net/ipv4/tcp_congestion_control").write_text(name)


def bytes_sent() -> float:
    """By the interface's counter, with all headers. Loopback has one counter for all ranks."""
    interface = os.environ["GLOO_SOCKET_IFNAME"]
    lines = (
        line.replace(":", " ").split() for line in Path("/proc/net/dev").read_text().split("\n")
    )
    total = next(int(fields[9]) for fields in lines if fields[:1] == [interface])
    return total if interface == INTERFACE else total / int(os.environ["WORLD_SIZE"])


@contextmanager
def _hosts(count: int, delay: str) -> Iterator[list[str]]:
    switch, *names = (f"decentorch{os.getpid()}-{index}" for index in range(count + 1))
    with ExitStack() as stack:
        for name in switch, *names:
            _run(f"ip netns add {name}")
            stack.callback(_run, f"ip netns delete {name}")
        _run(f"ip -n {switch} link add name bridge0 up type bridge")
        for index, name in enumerate(names):
            _run(
                f"ip -n {name} link add {INTERFACE} type veth peer name port{index} netns {switch}"
            )
            _run(f"ip -n {switch} link set port{index} master bridge0 up")
            _run(f"ip -n {name} address add {address(index)}/24 dev {INTERFACE}")
            for device in "lo", INTERFACE:
                _run(f"ip -n {name} link set {device} up")
            if delay:
                stack.enter_context(delayed(switch, index, delay, "bridge0"))
        yield names


@contextmanager
def delayed(switch: str, index: int, delay: str, main: str) -> Iterator[None]:
    """Lead a host's link through VDE's wirefilter, which also works in kernels without netem."""
    near, far, side = f"near{index}", f"far{index}", f"side{index}"
    _run(f"ip -n {switch} link add name {side} up type bridge")
    for tap, bridge in (near, side), (far, main):
        _run(f"ip -n {switch} tuntap add mode tap name {tap}")
        _run(f"ip -n {switch} link set {tap} master {bridge} up")
    _run(f"ip -n {switch} link set port{index} master {side}")
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        hub = f"{folder}/hub"
        for command in (
            f"vde_switch --hub --tap {near} --sock {hub}",
            f"wirefilter -v {hub}:tap://{far} -d {delay}",
        ):
            # Each ends when its standard input does.
            words = ["ip", "netns", "exec", switch, *command.split()]
            quiet = subprocess.DEVNULL
            process = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
            stack.callback(process.wait)
            stack.callback(process.kill)
            while not Path(hub, "ctl").exists() and process.poll() is None:
                time.sleep(0.02)
        yield


def _run(command: str) -> None:
    subprocess.run(command.split(), check=True)
