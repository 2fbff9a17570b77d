"""A guard for a model that the nodes keep equal without ever sending it."""

import torch

from decentorch._state import Stateful, keys
from decentorch.mixing.flat import Flat, at_least_single
from decentorch.mixing.net import Net
from decentorch.mixing.relay import Relay

_CALLS_BETWEEN_CHECKS = 64
# Far above what rounding adds up to, and far below what changes a loss.
_TOLERANCE = 1e-4


class Realignment(Stateful):
    """Compares checksums at the first call and every 64th, and averages the copies if they differ.

    They differ after a change of membership, a write on one rank, or unequal optimizer settings.
    """

    saved = keys(relay="_relay", calls="_calls")

    def __init__(self, net: Net, like: Flat) -> None:
        self._net, self._device, self._calls = net, like.parts[0].device, 0
        self._relay = Relay(net.context, 8, self._device)
        self._members = torch.from_numpy(net.context.members)
        self._present = self._members[list(net.context.communicator.nodes)]

    def __call__(self, common: Flat) -> None:
        calls, self._calls = self._calls, self._calls + 1
        if calls % _CALLS_BETWEEN_CHECKS == 0 and self._differs(common, _TOLERANCE * bool(calls)):
            share = common.precise_zeros().copy_(common, 1 / self._net.size)
            mean = self._net.all_reduce(share.fill_rows_(~self._present, 0))
            common.copy_rows_(mean, self._present)

    def _differs(self, common: Flat, tolerance: float) -> bool:
        checksums = torch.zeros(len(self._present), 2, dtype=torch.float32, device=self._device)
        for part in common:
            wide = at_least_single(part.dtype)
            own = part.sum(1, dtype=wide), torch.linalg.vector_norm(part, dim=1, dtype=wide)
            checksums += torch.stack(own, 1).to(self._device)
        self._relay.start(checksums.view(torch.uint8))
        self._relay.finish()
        heard = self._relay.packets.view(torch.float32).cpu()[:, self._members]
        spread = (heard.amax(1) - heard.amin(1)).amax(1)
        verdicts = (spread > tolerance * heard.abs().amax((1, 2))) & self._present
        if not self._members.all():  # An absent rank hears nothing, but is in every collective.
            verdicts = verdicts[:, None].to(self._device, torch.float32)
            self._net.context.communicator.all_reduce(verdicts, "max")
        return bool(verdicts.any())
