"""Broadcasting learned buffers, such as a codebook, from the first node, as DDP does."""

import math

import torch

from decentorch.comm import Communicator
from decentorch.optim.model.comparing import are_unequal, checksums, copy_from_node_0
from decentorch.optim.model.untrained import Untrained

# Buffers may use max(_SHARE_OF_BYTES * the exchange's bytes, _LEAST_BYTES) bytes per step. More
# would keep them closer between the nodes, at the cost of bandwidth.
_SHARE_OF_BYTES, _LEAST_BYTES = 0.25, 1024
# While buffers stay equal, the interval between checks doubles, up to this many steps. A longer one
# saves collectives, but notices a change later.
_LONGEST_INTERVAL = 256


class BufferSchedule:
    """Decides after which steps the nodes compare their buffers, starting with the first step."""

    def __init__(self) -> None:
        self._interval, self._steps_left = 1, 1

    def is_due(self) -> bool:
        """Count one step, and return whether a comparison is due. Call it once per step."""
        self._steps_left -= 1
        return self._steps_left <= 0

    def note(self, nbytes: float, bytes_per_step: float, least_interval: int = 1) -> None:
        """Schedule the next comparison, after `nbytes` of buffers have been sent.

        `bytes_per_step` is the exchange's own traffic, of which buffers may add a fixed fraction.
        """
        affordable = math.ceil(nbytes / max(_SHARE_OF_BYTES * bytes_per_step, _LEAST_BYTES))
        interval = affordable if nbytes else min(2 * self._interval, _LONGEST_INTERVAL)
        self._interval = self._steps_left = max(interval, least_interval)


def follow_first_node(
    untrained: Untrained, network: Communicator, keys: list[str], has_batch: bool
) -> tuple[int, int]:
    """Broadcast the buffers that differ between nodes, from the first node that has a batch.

    All ranks must call it, with the same `keys`. A buffer whose size differs by rank is left alone.
    Returns the size in bytes of the broadcast buffers, and the bytes that this rank sent for them.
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
    for buffer in chosen:  # Broadcast by a max all-reduce, in which all other ranks send zeros.
        values = buffer.reshape(1, -1).contiguous().view(torch.uint8) * (int(first) == -own)
        network.all_reduce(values, "max")
        buffer.data.copy_(values.view(buffer.dtype).view(buffer.shape))
    return nbytes, 2 * nbytes
