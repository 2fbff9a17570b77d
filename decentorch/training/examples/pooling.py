"""Standardizing inputs and targets identically on machines that hold different data."""

from dataclasses import replace

import numpy as np
import torch

from decentorch.comm.open import OpenNetwork
from decentorch.data.examples import Data
from decentorch.data.preprocessing import InputFormat
from decentorch.sockets.totals import MOST_NUMBERS
from decentorch.topology.links import Floats


def with_pooled_inputs(data: Data, network: OpenNetwork) -> Data:
    """Return the data with the mean and the standard deviation of all machines' inputs."""
    own = data.preprocessing.inputs
    own_std = own.std
    if isinstance(own_std, list):  # It has a 1 for each column that is constant on this machine.
        own_std = data.train.images(torch.arange(len(data.train))).std(0, correction=0).tolist()
    mean, std = _pooled_moments("inputs", own.mean, own_std, len(data.train), network)
    inputs = InputFormat(own.shape, mean.tolist(), std.tolist())
    return replace(data, preprocessing=replace(data.preprocessing, inputs=inputs))


def moments_of_targets(data: Data, network: OpenNetwork) -> tuple[float, float] | None:
    """Return the mean and the standard deviation of all machines' targets, in a regression."""
    if not (labels := data.train.labels).is_floating_point():
        return None
    own = labels.mean().item(), labels.std(correction=0).item()
    mean, std = _pooled_moments("targets", *own, len(labels), network)
    return float(mean), float(std)


def _pooled_moments(
    topic: str,
    mean: float | list[float],
    std: float | list[float],
    count: int,
    network: OpenNetwork,
) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation of all machines' values, from each one's."""
    means, stds = np.broadcast_arrays(np.array(mean, dtype=float), np.array(std, dtype=float))
    own = [
        count,
        *(count * means).ravel().tolist(),
        *(count * (stds**2 + means**2)).ravel().tolist(),
    ]

    def add_up() -> list[float]:
        client = network.client
        assert client is not None
        parts = (own[start : start + MOST_NUMBERS] for start in range(0, len(own), MOST_NUMBERS))
        totals = (
            client.total(f"{topic} {index}", part, network.timeout, layout=str(len(own)))
            for index, part in enumerate(parts)
        )
        return [each for total in totals for each in total.sums]

    count_of_all, *sums = network.on_first_rank("scaling the data", add_up)
    first, second = np.reshape(sums, (2, *means.shape)) / count_of_all
    variance = second - first**2
    return first, np.sqrt(np.where(variance > 1e-14 * second, variance, 1.0))


def description(data: Data) -> dict[str, str]:
    """Return the properties that must be equal in all machines' data: classes and columns."""
    columns = data.preprocessing.columns
    described = {
        f"column {number}": f"{each.name!r}" + f" with {each.categories}" * bool(each.categories)
        for number, each in enumerate(columns)
        if each.categories or len(columns) < 256
    }
    return {"list of classes": str(data.classes), **described, "columns": str(data.columns)}
