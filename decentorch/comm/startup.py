"""Starting torch's default process group from torchrun's variables."""

import json
import os
import secrets
import socket
import time
import warnings
from datetime import timedelta
from multiprocessing.util import Finalize

import torch
import torch.distributed as dist

from decentorch import _exits, _torch
from decentorch.comm.transport import backends_of, torch_says
from decentorch.errors import PeerError, UsageError
from decentorch.sockets.addresses import is_loopback, resolves_to_loopback

DEFAULT_TIMEOUT = 120.0
_LEAST_TRIAL_SECONDS = 2.0
_VARIABLES = ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")


def launched_ranks() -> int | None:
    """Return the WORLD_SIZE that a launcher has set, or None if there is no launcher."""
    if "RANK" not in os.environ and "WORLD_SIZE" not in os.environ:
        return None
    size = os.environ.get("WORLD_SIZE", "")
    # Running alone when others were meant to join would silently train the wrong model.
    if size != "1" and (missing := [name for name in _VARIABLES if not os.environ.get(name)]):
        raise UsageError(
            f"Only some of torchrun's variables are set; missing: {', '.join(missing)}. "
            "Launch with torchrun, or unset RANK and WORLD_SIZE to run alone."
        )
    if not size.isdigit() or int(size) < 1:
        raise UsageError(f"WORLD_SIZE must be a whole number of at least 1, not {size!r}.")
    return int(size)


def start_from_environment(device: torch.device | None, timeout: float) -> None:
    """Start the default group from torchrun's variables. Do nothing if there is no launcher."""
    size = launched_ranks()
    if size is not None and all(name in os.environ for name in _VARIABLES):
        rank = os.environ["RANK"]
        if not rank.isdigit() or int(rank) >= size:
            raise UsageError(f"RANK must be a whole number from 0 to {size - 1}, not {rank!r}.")
        start_group(device, timeout, "env://", int(rank), size)


def start_group(
    device: torch.device | None, timeout: float, url: str, rank: int, size: int
) -> None:
    """Start the default group at the rendezvous `url`, and stop it at exit."""
    try:
        limit = timedelta(seconds=timeout)
        store, _, _ = next(dist.rendezvous(url, rank, size, timeout=limit))
        store.set_timeout(limit)
        if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
            store = dist.PrefixStore(_fresh_prefix(store, rank, size, timeout), store)
        backend = _common_backend(store, rank, size, backend_for(device))
        hosts = _hosts_of(store, rank, size, url)
    except RuntimeError as error:
        if url == "env://":
            url = f"{os.environ['MASTER_ADDR']}:{os.environ['MASTER_PORT']}"
        raise PeerError(
            f"Rank {rank} could not meet all {size} ranks at {url} within {timeout:g} s. "
            "Check that every rank was started and that no firewall blocks that port, or raise "
            "the timeout. " + torch_says(error)
        ) from error
    try:
        is_local = all(is_local for *_, is_local in hosts)
        trial = (
            None if is_local or "gloo" not in backend else _try_links(store, rank, size, timeout)
        )
        dist.init_process_group(backend, None, limit, size, rank, store)
        del trial  # Kept until now, because other ranks may still have been connecting to it.
    except RuntimeError as error:
        raise PeerError(
            f"Rank {rank} has met all {size} ranks, but could not open its links to them. "
            f"{_obstacle(hosts)} {torch_says(error)}"
        ) from error
    _exits.watch()
    Finalize(None, _stop_at_exit, exitpriority=0)  # After the channels drain, at priority 1.


def _try_links(store: dist.Store, rank: int, size: int, timeout: float) -> object:
    """Open a trial gloo group with a short timeout, to detect a blocked port early.

    gloo waits five times its timeout for a blocked port.
    """
    limit = timedelta(seconds=max(0.3 * timeout, _LEAST_TRIAL_SECONDS))
    return dist.ProcessGroupGloo(dist.PrefixStore("decentorch/trial", store), rank, size, limit)


def _hosts_of(store: dist.Store, rank: int, size: int, url: str) -> list[tuple[str, bool, bool]]:
    """All-gather (host name, gloo listens on loopback, the rendezvous is local) over the store."""
    is_local = url != "env://" or is_loopback(os.environ["MASTER_ADDR"])
    name = socket.gethostname()
    is_hidden = not os.environ.get("GLOO_SOCKET_IFNAME") and resolves_to_loopback(name)
    store.set(f"decentorch/host{rank}", json.dumps([name, is_hidden, is_local]))
    return [*map(json.loads, store.multi_get([f"decentorch/host{each}" for each in range(size)]))]


def _obstacle(hosts: list[tuple[str, bool, bool]]) -> str:
    on_loopback = [name for name, is_hidden, _ in hosts if is_hidden]
    if on_loopback and len({name for name, *_ in hosts}) > 1:
        return (
            f"The host name {on_loopback[0]} leads to loopback on that host, so gloo listens where "
            "no other host can reach it. Set GLOO_SOCKET_IFNAME to each host's network interface, "
            "such as eth0, or use `decentorch serve`."
        )
    return (
        "A process group needs all TCP ports between all hosts, and not only MASTER_PORT. Unless "
        "a rank has just failed, a firewall or NAT is in the way, or GLOO_SOCKET_IFNAME names the "
        "wrong interface. `decentorch serve` needs only one open port."
    )


def _fresh_prefix(store: dist.Store, rank: int, size: int, timeout: float) -> str:
    """Agree on a store prefix that no earlier attempt has used. All ranks must call it.

    torchrun's store outlives a restart, and still holds the dead workers' addresses. So each rank
    publishes a new random key, and rank 0 writes the prefix under that key.
    """
    own = f"decentorch/{secrets.token_hex(8)}"
    if rank:
        store.set(f"decentorch/rank{rank}", own)
        prefix = store.get(own).decode()
        store.add(f"{prefix}/told", 1)
        return prefix
    deadline = time.monotonic() + timeout
    while store.add(f"{own}/told", 0) < size - 1:
        if time.monotonic() > deadline:
            raise RuntimeError("some ranks have not come")
        for key in store.multi_get([f"decentorch/rank{other}" for other in range(1, size)]):
            store.set(key.decode(), own)
        time.sleep(0.01)
    return own


def _common_backend(store: dist.Store, rank: int, size: int, own: str) -> str:
    """Return the backend that all ranks want, or gloo if they differ. All ranks must call it.

    Ranks on different backends would hang, and gloo works with any device.
    """
    store.set(f"decentorch/backend{rank}", own)
    wishes = store.multi_get([f"decentorch/backend{other}" for other in range(size)])
    others = [other for other, wish in enumerate(wishes) if wish.decode() != own]
    if others and own != "gloo":
        warnings.warn(
            f"Rank {rank} could use NCCL, but rank {others[0]} is set up for another device. "
            "So all ranks use gloo, which sends through host memory.",
            stacklevel=1,
        )
    return "gloo" if others else own


def backend_for(device: torch.device | None) -> str:
    if not dist.is_nccl_available():
        return "gloo"
    if device is None:
        return "cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo"
    return "nccl" if device.type == "cuda" else "gloo"


def timeout_of(group: dist.ProcessGroup) -> float:
    """Return the timeout that the user set for the group or the world, else `DEFAULT_TIMEOUT`."""
    defaults = dist.default_pg_timeout, dist.constants.default_pg_nccl_timeout
    for each in group, dist.group.WORLD or group:
        if (chosen := _torch.timeout_of(each)) and chosen not in defaults:
            return chosen.total_seconds()
    return DEFAULT_TIMEOUT


def stop_group(group: dist.ProcessGroup, error: BaseException | None) -> None:
    if not abort_after(error, group):
        dist.destroy_process_group(group)


def abort_after(error: BaseException | None, group: dist.ProcessGroup | None = None) -> bool:
    """Abort an NCCL group if `error` is a failure, and return whether it was aborted.

    Destroying the group instead would wait for ranks that may be waiting for this one. `group`
    defaults to the world, which aborts all groups.
    """
    group = group or dist.group.WORLD
    if not _exits.is_failure(error) or group is None or "nccl" not in backends_of(group).values():
        return False
    _torch.abort(group)
    return True


def _stop_at_exit() -> None:
    if dist.group.WORLD is not None:
        stop_group(dist.group.WORLD, _exits.error_at_exit())
