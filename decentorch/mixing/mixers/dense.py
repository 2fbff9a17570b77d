"""Gossip on a whole vector, or on one contiguous slice of it in each round."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from decentorch._state import keys
from decentorch.mixing.base import Context, Mixer
from decentorch.mixing.compression.codecs import codec_for
from decentorch.mixing.compression.compressors import Rotating
from decentorch.mixing.flat import Flat, Scale

_WHOLE = Rotating(1.0)


class DenseMixer(Mixer):
    """Dense gossip: with u the local update, x <- W(x + u), or x <- Wx + u if `lagged`.

    Args:
        lagged: Send x in `start`, so that it travels during the update.
        steady: Nothing writes to x between `start` and `finish`, so it needs no snapshot.
        primed: Fill the delayed links with the initial x. A model would otherwise shrink towards
            zero, but a conserved quantity needs them empty.
        wire: Send x rounded to this dtype. The node adds (W - I) times the rounded values to its
            exact x, so it keeps its own rounding error.
        turns: Send one slice in each round. The slices are equally wide, so the last ones may
            overlap. The topology advances only after all slices were sent, or a slice might always
            go to the same peer.
    """

    saved = keys(
        channels="_channels",
        snapshot="_snapshot",
        needs_priming="_needs_priming",
        in_flight="_in_flight",
        steps="_steps",
    )

    def __init__(
        self,
        context: Context,
        value: Flat,
        *,
        lagged: bool = False,
        steady: bool = False,
        primed: bool = False,
        wire: torch.dtype | None = None,
        turns: Rotating | None = None,
    ) -> None:
        self._value, self._lagged, self._needs_priming = value, lagged, primed
        self._slices, self._every = (turns or _WHOLE).slices, (turns or _WHOLE).every
        self._in_flight, self._steps = False, 0
        if turns is not None:
            context = replace(context, topology=context.topology.slowed(self._slices))
        narrow, is_connected = None if wire is torch.int8 else wire, context.topology.size > 1
        needs_snapshot = narrow or (lagged and not (steady and self._every == 1))
        self._snapshot = value.narrowed(narrow) if needs_snapshot and is_connected else None
        self.recent = self._snapshot if lagged else None
        first = self._slice(self._snapshot or value, 0).parts if is_connected else []
        self._codecs = [codec_for(wire, part) for part in first]
        self._channels = [context.channel(message) for message in self._encode(Flat(first))]

    def start(self, scale: Scale = 1.0) -> None:
        if self._needs_priming and self._channels:
            first = self._snapshot.copy_(self._value) if self._snapshot else self._value
            for round in range(-self._channels[0].topology.max_delay, 0):
                messages = self._encode(self._slice(first, round))
                for channel, message in zip(self._channels, messages, strict=True):
                    channel.prime(round, message)
        self._needs_priming = False
        if self._lagged:
            self.send(scale)

    def send(self, scale: Scale = 1.0) -> None:
        """Send this round's messages unless already sent. `scale` applies only with a snapshot."""
        if self._in_flight or not self._channels:
            return
        round = self._channels[0].round
        if self._snapshot is not None:
            if round == 0 and self._slices > 1:  # A load may have made the snapshot stale.
                self._snapshot.copy_(self._value)
            self._slice(self._snapshot, round).copy_(self._slice(self._value, round), scale)
        for channel, message in zip(self._channels, self._messages(), strict=True):
            channel.send(message)
        self._in_flight = True

    def finish(self) -> None:
        self._steps += 1
        if self._steps % self._every or not self._channels:
            return
        self.send()
        # Without a snapshot, mixing in place needs the same view objects that were sent.
        parts = self._slice(self._value, self._channels[0].round) if self._snapshot else self._sent
        for channel, codec, part in zip(self._channels, self._codecs, parts, strict=True):
            channel.receive(part, codec)
        self._in_flight = False

    def backlog(self) -> list[Tensor]:
        """Return the first part's delayed messages that are not due yet."""
        return [message for _, message in self._channels[0].backlog()] if self._channels else []

    def forget_older_values(self, scale: Scale = 1.0, scales: Sequence[Scale] = ()) -> None:
        """Overwrite the backlog and the snapshot with the current value.

        `scale` is as in `send`, and `scales` has a factor for each message of the backlog.
        """
        for index, held in enumerate(zip(*(c.backlog() for c in self._channels), strict=True)):
            values = self._slice(self._value, held[0][0])
            values = values.clone().mul_(scales[index]) if scales else values
            for (_, older), message in zip(held, self._encode(values), strict=True):
                older.copy_(message)
        if self._snapshot is not None:
            self._snapshot.copy_(self._value, scale)
        self._resume()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._resume()

    def _resume(self) -> None:
        if self._in_flight:
            for channel, message in zip(self._channels, self._messages(), strict=True):
                channel.resume(message)

    def _messages(self) -> list[Tensor]:
        self._sent = self._slice(self._snapshot or self._value, self._channels[0].round)
        return self._encode(self._sent)

    def _encode(self, values: Flat) -> list[Tensor]:
        return [codec.encode(part) for codec, part in zip(self._codecs, values, strict=True)]

    def _slice(self, whole: Flat, round: int) -> Flat:
        if self._slices == 1:
            return whole

        def own(part: Tensor) -> Tensor:
            width = -(-part.shape[1] // self._slices)
            return part.narrow(1, min(round % self._slices * width, part.shape[1] - width), width)

        return Flat(map(own, whole))
