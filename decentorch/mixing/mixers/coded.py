"""Mixing by a code's decoding weights."""

from dataclasses import replace

import torch

from decentorch._state import keys
from decentorch.coding.decoding import Decoding
from decentorch.mixing.base import Context, Mixer
from decentorch.mixing.flat import Flat
from decentorch.mixing.mixers.dense import DenseMixer


class CodedMixer(Mixer):
    """Sets plus <- A_fit [plus; minus]. A link carries `plus` or `minus`, by its weight's sign.

    Attributes:
        minus: The value sent on links of negative weight, or None if the code has none. Each
            communication round overwrites it.
        idle: A column with 1 for each local node that could not decode, and so is left at 0.
    """

    saved = keys(exchanges="_mixers", round="_round")

    def __init__(self, context: Context, plus: Flat, decoding: Decoding) -> None:
        self._plus, self.minus = plus, plus.zeros_like() if decoding.is_signed else None
        self._decoding, self._nodes, self._round = decoding, context.communicator.nodes, 0
        self._mixers = [DenseMixer(replace(context, topology=decoding.positive), plus)]
        if self.minus is not None:
            self._mixers.append(
                DenseMixer(replace(context, topology=decoding.negative), self.minus)
            )

    def start(self) -> None:
        """Do nothing: all messages depend on the local update."""

    def finish(self) -> None:
        for mixer in self._mixers:
            mixer.send()
        for mixer in self._mixers:
            mixer.finish()
        if self.minus is not None:
            self._plus.add_(self.minus)
        self.idle = torch.from_numpy(self._decoding.idle(self._round)[self._nodes, None]).double()
        self._round += 1
