"""Seeded random draws that every rank can reproduce without communication."""

import math
import zlib

import numpy as np

from decentorch.topology.links import Floats, Ints


def generator(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """Return a random generator that depends only on the arguments."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), index])


def uniform_by_key(seed: int, purpose: str, keys: Ints, index: int = 0) -> Floats:
    """Hash each key to a uniform number in [0, 1), which does not depend on the other keys."""
    offset = generator(seed, purpose, index).integers(2**63, dtype=np.uint64)
    # The SplitMix64 hash.
    bits = offset + keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return (bits >> np.uint64(11)) / 2**53


def poisson_cdf(mean: float) -> Floats:
    """Return the Poisson P(X <= k) for k = 0, 1, ..., as long as P(X > k) is above 1e-9."""
    cdf: list[float] = []
    mass = total = math.exp(-mean)
    while 1 - total > 1e-9:
        cdf.append(total)
        mass *= mean / len(cdf)
        total += mass
    return np.array(cdf)
