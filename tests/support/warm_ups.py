"""Many runs start with the same warm-up, which on ranks costs more than all of their steps."""

import copy
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import torch
import torch.distributed as dist

from decentorch.comm import ProcessGroup, Stats
from decentorch.mixing import stationary

_known = {}


def _learn_once(context, *limits, learn=stationary.learn):
    network, kind = context.communicator, context.kind
    graph = context.topology.fingerprint(kind), kind, context.members.tobytes()
    key = type(network), network.nodes, *graph, limits
    if isinstance(network, ProcessGroup) and network.size > 1:
        key += network._device, dist.get_world_size(), dist.get_backend_config()
    # A worker may be newer than the others, and all must take part or none.
    is_new = torch.tensor([[float(key not in _known)]], device="cpu")
    network.all_reduce(is_new, "max")
    if is_new:
        _known[key] = learn(replace(context, stats=(cost := Stats())), *limits), cost
    learned, cost = _known[key]
    context.stats.warmup_rounds += cost.warmup_rounds
    context.stats.warmup_bytes += cost.warmup_bytes
    return copy.deepcopy(learned)


@contextmanager
def shared():
    """Inside, a process warms up once for each graph and backend. It is also a decorator."""
    with mock.patch.object(stationary, "learn", _learn_once):
        yield
