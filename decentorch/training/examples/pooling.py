"""Standardizing inputs and targets identically on machines that hold different data."""

from dataclasses import replace

import numpy as np

from decentorch.comm.open import OpenNetwork
from decentorch.data.examples import Data
from decentorch.data.preprocessing import InputFormat
from decentorch.sockets.totals import MOST_NUMBERS
from decentorch.topology.links import Floats


def with_pooled_inputs(data: Data, network: OpenNetwork) -> Data:
    """Return the data with the mean and the standard deviation of all machines' inputs."""
    own = data.preprocessing.inputs
    mean, std = pooled_moments("inputs", own.mean, own.std, len(data.train), network)
    inputs = InputFormat(own.shape, mean.tolist(), std.tolist())
    return replace(data, preprocessing=replace(data.preprocessing, inputs=inputs))


def pooled_moments(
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
    return first, np.sqrt(np.where(variance > 0, variance, 1.0))


def description(data: Data) -> dict[str, str]:
    """Return the properties that must be equal in all machines' data: classes and columns."""
    columns = data.preprocessing.columns
    described = {
        f"column {number}": f"{each.name!r}" + f" with {each.categories}" * bool(each.categories)
        for number, each in enumerate(columns)
        if each.categories or len(columns) < 256
    }
    return {"list of classes": str(data.classes), **described, "columns": str(data.columns)}
