"""Process groups for the library's own messages.

Messages are matched by order alone. In the default group, a message that the user or another
optimizer had in transit would be mistaken for one of ours.
"""

import secrets
import sys
import weakref
from datetime import timedelta

import torch
import torch.distributed as dist

from decentorch import _torch
from decentorch.comm import startup
from decentorch.comm.transport import Transport, backends_of, torch_says
from decentorch.errors import PeerError

# A partition of a parent group's ranks. Each rank gets a group for the part that it is in.
Parts = tuple[tuple[int, ...], ...]

# The cached private groups of each user group. Callers that leave nothing in transit share them.
_shared: weakref.WeakKeyDictionary[dist.ProcessGroup, dict[Parts, dist.ProcessGroup]] = (
    weakref.WeakKeyDictionary()
)
_retired: list[Transport] = []


def shared_transport(parent: Transport, parts: Parts) -> Transport:
    known = _shared.setdefault(parent.group, {})
    if parts not in known:
        known[parts] = _new_group(parent, parts)
    return Transport(known[parts], parent.timeout)


def own_transport(parent: Transport, parts: Parts, backend: str | None = None) -> Transport:
    """Return a transport on a new group. All ranks of `parent` must call it, in the same order."""
    # Close unused groups, or a sweep over many optimizers would run out of sockets.
    while _retired:
        close(_retired.pop())
    group = _new_group(parent, parts, backend)
    transport = Transport(group, parent.timeout)
    # Retire only gloo groups: ranks collect garbage at different times, and closing an NCCL group
    # may wait for all of them.
    if {*backends_of(group).values()} == {"gloo"}:
        weakref.finalize(transport, _retired.append, Transport(group, parent.timeout))
    return transport


def close(transport: Transport) -> None:
    """Release the group of `own_transport`, unless it is gone already."""
    if (group := transport.live_group) is not None:
        transport.finish()
        startup.stop_group(group, sys.exception())


def _new_group(parent: Transport, parts: Parts, backend: str | None = None) -> dist.ProcessGroup:
    ranks, timeout = dist.get_process_group_ranks(parent.group), timedelta(seconds=parent.timeout)
    is_world = parent.group is dist.group.WORLD
    count = dist.get_pg_count()
    votes = torch.tensor([secrets.randbits(62), count, -count], device="cpu")
    parent.all_reduce(votes, "max")
    salt, most, negated_least = votes.tolist()
    # After `device_id=`, the ranks outside a gloo group would wait for it to split NCCL's.
    is_regular = backend is None or len(parts) == 1
    try:
        # torch names a new group by a counter, which all ranks must increment together.
        if is_world and is_regular and most == -negated_least:
            group, _ = dist.new_subgroups_by_enumeration(
                [list(part) for part in parts], timeout, backend
            )
        else:
            own = next(part for part in parts if parent.group.rank() in part)
            members, backend = (
                [ranks[each] for each in own],
                backend or dist.get_backend_config(parent.group),
            )
            group = _torch.new_named_group(members, f"decentorch-{salt}-{own[0]}", backend, timeout)
    except RuntimeError as error:
        raise PeerError(
            f"Rank {dist.get_rank()} could not open its links to the other ranks within "
            f"{parent.timeout:g} s. If one has crashed or stalled, look for the first error in "
            "their logs. Otherwise a firewall may block the ports that a process group picks; "
            "`decentorch serve` needs only one. If a host's name leads to loopback, set "
            f"GLOO_SOCKET_IFNAME. {torch_says(error)}"
        ) from error
    assert isinstance(group, dist.ProcessGroup)
    return group
