"""Keeping the buffers that a model learns, such as a codebook, at the first node's values."""

import math

import torch

from decentorch.comm import Communicator
from decentorch.optim.model.comparing import are_unequal, checksums, copy_from_node_0
from decentorch.optim.model.untrained import Untrained

# Buffers may add this share to the bytes that the exchange sends, and always this many in a step.
_SHARE_OF_BYTES, _LEAST_BYTES = 0.25, 1024
# Buffers that do not change are looked at ever more rarely, but at least this often.
_LONGEST_INTERVAL = 256


class BufferSchedule:
    """The steps after which the buffers are looked at. It begins with the first."""

    def __init__(self) -> None:
        self._interval, self._steps_left = 1, 1

    def is_due(self) -> bool:
        """Call it once in each step."""
        self._steps_left -= 1
        return self._steps_left <= 0

    def note(self, nbytes: float, bytes_per_step: float, least_interval: int = 1) -> None:
        """`nbytes` of buffers have been sent, beside an exchange of `bytes_per_step`."""
        affordable = math.ceil(nbytes / max(_SHARE_OF_BYTES * bytes_per_step, _LEAST_BYTES))
        interval = affordable if nbytes else min(2 * self._interval, _LONGEST_INTERVAL)
        self._interval = self._steps_left = max(interval, least_interval)


def follow_first_node(
    untrained: Untrained, network: Communicator, keys: list[str], has_batch: bool
) -> tuple[int, int]:
    """Give all nodes the buffers of the first that has a batch, where they differ.

    Every rank calls it with the same `keys`. A buffer whose size differs by rank is left alone.
    Returns the bytes of those buffers, and what this rank has sent for them.
    """
    found = untrained.buffers(only_learned=True)
    buffers = [found.get(key, torch.zeros(0, device="cpu")) for key in keys]
    sizes = torch.tensor([[*(each.nbytes for each in buffers), has_batch]], device="cpu")
    *flags, is_uneven = are_unequal(torch.cat([checksums(buffers), sizes], dim=1), network)
    chosen = [each for i, each in enumerate(buffers) if flags[i] and not flags[len(keys) + i]]
    nbytes = sum(each.nbytes for each in chosen)
    if not is_uneven:
        return nbytes, copy_from_node_0(chosen, network)
    own = network.rank if network.shards else torch.distributed.get_rank()
    network.all_reduce(
        first := torch.tensor([[-own if has_batch else -(2**62)]], device="cpu"), "max"
    )
    for buffer in chosen:  # The largest of one rank's bytes and the others' zeros.
        values = buffer.reshape(1, -1).contiguous().view(torch.uint8) * (int(first) == -own)
        network.all_reduce(values, "max")
        buffer.data.copy_(values.view(buffer.dtype).view(buffer.shape))
    return nbytes, 2 * nbytes
