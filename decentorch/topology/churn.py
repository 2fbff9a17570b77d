"""Churn: nodes that leave and join between communication rounds."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from decentorch._checks import check_count, check_number
from decentorch.errors import TopologyError
from decentorch.topology.links import Links, Mask
from decentorch.topology.randomness import generator


@dataclass(frozen=True)
class Churn:
    """A schedule of which nodes are present. At least one node stays through every change.

    `present(round)` returns a mask of the nodes. Equal `signature`s imply equal schedules, so that
    ranks can compare theirs.
    """

    present: Callable[[int], Mask]
    signature: str

    def restrict(self, links: Links, round: int) -> Links:
        """Keep the links whose sender is present now, and whose receiver stays until delivery."""
        keep = self.present(round)[links.source]
        for age in range(links.delay.max(initial=0) + 1):
            keep &= self.present(round + age)[links.target] | (links.delay < age)
        return links.select(keep)


def scheduled(size: int, schedule: Mapping[int, Iterable[int]]) -> Churn:
    if not isinstance(schedule, Mapping):
        raise TopologyError(
            "A churn schedule maps rounds to the nodes present from then on, as in "
            f"{{100: [0, 1], 200: [0, 1, 2]}}. Got {type(schedule).__name__}."
        )
    for round in schedule:
        check_count("A round of the churn schedule", round, least=0)
    masks = {0: np.ones(size, dtype=bool)}
    masks |= {round: _mask(size, schedule[round], round) for round in sorted(schedule)}
    starts = list(masks)
    for before, round in zip([0, *starts], starts, strict=False):
        if not (masks[before] & masks[round]).any():
            raise TopologyError(
                f"In round {round} of the churn schedule no node is left that could hand the "
                "model on. Keep at least one node through every change."
            )
    signature = str({int(round): np.flatnonzero(mask).tolist() for round, mask in masks.items()})
    return Churn(lambda round: masks[starts[bisect.bisect(starts, round) - 1]], signature)


def bernoulli(size: int, probability: float, every: int, initially: float, seed: int) -> Churn:
    check_number("The churn probability", probability, most=1)
    check_count("The churn interval", every)
    check_number("The fraction present at first", initially, zero_allowed=False, most=1)
    check_count("seed", seed, least=0)
    epochs = [generator(seed, "churn").permutation(size) < max(round(initially * size), 1)]

    def present(round: int) -> Mask:
        while len(epochs) <= round // every:
            random, before = generator(seed, "churn", len(epochs)), epochs[-1]
            after = before ^ (random.random(size) < probability)
            if not (before & after).any():
                after[random.choice(np.flatnonzero(before))] = True
            epochs.append(after)
        return epochs[round // every]

    return Churn(present, f"{probability} {every} {initially} {seed}")


def _mask(size: int, nodes: Iterable[int], round: int) -> Mask:
    listed = list(nodes) if isinstance(nodes, Iterable) else [None]
    for node in listed:
        if isinstance(node, bool) or not isinstance(node, Integral) or node not in range(size):
            raise TopologyError(
                f"Round {round} of the churn schedule has {nodes!r}. "
                f"List the nodes present, by their numbers from 0 to {size - 1}."
            )
    return np.isin(np.arange(size), np.array(listed, dtype=np.int64))
