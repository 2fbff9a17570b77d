"""Detecting and repairing differences in a model that all nodes update without sending it."""

import warnings

import torch
from torch import Tensor

from decentorch._state import Stateful, keys
from decentorch.comm.base import mean_bytes
from decentorch.mixing.flat import Flat
from decentorch.mixing.net import Net
from decentorch.mixing.slots import CACHED_ENTRIES
from decentorch.mixing.sparse.all_gather import AllGather

_CALLS_BETWEEN_CHECKS = 64
# The relative difference allowed between checksums: far above accumulated rounding errors, and far
# below what changes a loss.
_TOLERANCE = 1e-4
# A model whose norm is over this many times the median node's has diverged.
_FAULTY_RATIO = 2
_ENTRIES_ON_A_GPU = 2**20


class Realignment(Stateful):
    """Compares checksums at the first call and every 64th, and averages the copies if they differ.

    Copies differ after a change of membership, a write on one rank, or unequal optimizer settings.
    """

    saved = keys(relay="_all_gather", calls="_calls")

    def __init__(self, net: Net, like: Flat) -> None:
        self._context, self._device, self._calls = net.context, like.parts[0].device, 0
        self._all_gather = AllGather(net.context, 8, self._device)

    def __call__(self, common: Flat) -> bool:
        """Realign `common` if needed, and return whether it changed. All ranks must call it."""
        calls, self._calls = self._calls, self._calls + 1
        if calls % _CALLS_BETWEEN_CHECKS:
            return False
        network, members = self._context.communicator, self._context.members
        self._all_gather.start(checksums(common).view(torch.uint8))
        self._all_gather.finish()
        heard = self._all_gather.packets.view(torch.float32).cpu()
        present = torch.from_numpy(members[network.nodes])
        # An absent rank gets no checksums by flooding, but must join the same collectives below.
        if not members.all():
            heard = heard.flatten(1).where(present[:, None], -torch.inf).to(self._device)
            network.all_reduce(heard, "max")
        sums = heard[0].cpu().view(-1, 2)
        own = sums[torch.from_numpy(members)]
        if (own.amax(0) - own.amin(0)).max() <= _TOLERANCE * bool(calls) * own.abs().max():
            return False

        counts, middle = members.copy(), own[:, 1].median()
        if calls and middle > 0:
            counts &= (sums[:, 1] <= _FAULTY_RATIO * middle).numpy()
        for node in (members & ~counts).nonzero()[0]:
            warnings.warn(
                f"The model of node {network.live[node]} has grown far beyond the others', so it "
                "is replaced by theirs. Check that all nodes have the same optimizer settings.",
                stacklevel=2,
            )
        for part in common:
            mean = network.mean(part, counts)
            Flat([part]).copy_rows_(Flat([mean.expand_as(part)]), present)
            self._context.stats.other_bytes += mean_bytes(part, network.size)
        return True


def checksums(model: Flat) -> Tensor:
    """Return each local node's sum and norm in float32, which are close for nearly equal models.

    They are accumulated in float64, because the order of a sum depends on the device and threads.
    """
    total = model.parts[0].new_zeros(len(model.parts[0]), 2, dtype=torch.float32)
    for part in model:
        device = "cpu" if part.device.type == "mps" else part.device  # MPS has no float64.
        sums = torch.zeros(len(part), 2, dtype=torch.float64, device=device)
        entries = CACHED_ENTRIES if part.is_cpu else _ENTRIES_ON_A_GPU
        real = torch.view_as_real(part).flatten(1) if part.is_complex() else part
        for piece in real.split(max(entries // len(part), 1), 1):
            wide = piece.to(device).to(torch.float64, copy=True)
            sums[:, 0] += wide.sum(1)
            sums[:, 1] += wide.square_().sum(1)
        sums[:, 1].sqrt_()
        total += sums.float().to(total)
    return total
