"""Compressors, which choose the entries of a vector to send."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from decentorch._checks import check_count, check_number
from decentorch.errors import UsageError
from decentorch.mixing.flat import beside
from decentorch.topology.links import Ints
from decentorch.topology.randomness import uniform_by_key

# Below this many entries, one call of `topk` is faster than the sampling in `_largest`.
_SAMPLED_WIDTH = 4096
# A prime, so that the sample does not follow the columns of a layer.
_SAMPLE_STRIDE = 61
_MAX_SLICES = 1024


@dataclass(frozen=True)
class Compressor:
    """Sends `fraction` of a vector in each communication round."""

    fraction: float

    def __post_init__(self) -> None:
        check_number("The fraction of entries to send", self.fraction, zero_allowed=False, most=1)


class Sparsifier(Compressor, ABC):
    """Chooses single entries: `fraction` of them, rounded, and at least one."""

    # True if the choice depends on the values, so that the indices must be sent too.
    adaptive: ClassVar[bool]

    def count(self, width: int) -> int:
        return min(max(round(self.fraction * width), 1), width)

    def least_fraction(self, widths: Iterable[int]) -> float:
        """Return the smallest fraction that is sent, after rounding, of vectors of these widths."""
        return min(self.count(width) / width for width in widths)

    @abstractmethod
    def choose(self, change: Tensor, senders: Ints, round: int) -> Tensor:
        """Return the indices to send, given each sender's row of changes since they were last sent.

        This may overwrite `change`. A compressor that is not adaptive uses only its shape and
        device.
        """


@dataclass(frozen=True)
class TopK(Sparsifier):
    """Send the entries that have changed most since they were last sent.

    Ranking by magnitude instead would never send the small ones, and the nodes would not agree.

    Examples:
        >>> TopK(0.5).choose(torch.tensor([[0.1, -3.0, 0.0, 2.0]]), np.array([0]), round=0)
        tensor([[1, 3]])
    """

    adaptive = True

    def choose(self, change: Tensor, senders: Ints, round: int) -> Tensor:
        count, is_plain = self.count(change.shape[1]), change.dtype in (torch.float, torch.double)
        if change.is_cpu and is_plain and change.shape[1] >= _SAMPLED_WIDTH and len(change):
            return torch.from_numpy(np.stack([_largest(row, count) for row in change.numpy()]))
        return change.abs().topk(count, sorted=False).indices.sort().values


@dataclass(frozen=True)
class RandK(Sparsifier):
    """Send random entries, which differ by sender and by round.

    The vector is cut into equal segments from a random offset, and one entry of each is drawn.
    Receivers repeat the draw from `seed`, so no indices are sent.
    """

    seed: int = 0
    adaptive = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("seed", self.seed, least=0)

    def choose(self, change: Tensor, senders: Ints, round: int) -> Tensor:
        width = change.shape[1]
        count = self.count(width)
        keys = senders[:, None] * (count + 1) + np.arange(count + 1)
        luck = uniform_by_key(self.seed, "entries", keys, round)
        bounds = np.arange(count + 1) * width // count
        within = (luck[:, 1:] * np.diff(bounds)).astype(np.int64)
        offset = (luck[:, :1] * width).astype(np.int64)
        return beside(change, torch.from_numpy((offset + bounds[:-1] + within) % width))


@dataclass(frozen=True)
class Rotating(Compressor):
    """Send one of 1 / `fraction` contiguous slices in each round, in turn.

    It needs no indices, no selection and no copies, so it is the cheapest compressor to compute.

    Args:
        every: Send one slice in this many steps. With overlap, it travels during all of them.
    """

    every: int = 1

    @property
    def slices(self) -> int:
        return round(1 / self.fraction)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("every", self.every)
        if self.slices > _MAX_SLICES:
            raise UsageError(f"Rotating sends at least 1/{_MAX_SLICES}, not {self.fraction:g}.")


def check_compressor(compressor: object) -> None:
    if not isinstance(compressor, TopK | RandK | Rotating | None):
        raise UsageError(
            "compressor must be None, dt.TopK(fraction), dt.RandK(fraction) or "
            f"dt.Rotating(fraction), not {compressor!r}."
        )


def _largest(row: np.ndarray, count: int) -> np.ndarray:
    """Return the sorted indices of the `count` largest magnitudes, much faster than `topk`.

    A sample gives a threshold that slightly more than `count` entries pass. Only those are ranked.
    """
    sizes = np.abs(row, out=row)
    sample = sizes[::_SAMPLE_STRIDE]
    expected = count / _SAMPLE_STRIDE
    passing = min(math.ceil(expected + 4 * math.sqrt(expected) + 4), len(sample))
    places = np.flatnonzero(sizes >= np.partition(sample, -passing)[-passing])
    if len(places) < count:
        places = np.arange(len(sizes))
    return np.sort(places[np.argpartition(sizes[places], -count)[-count:]])
