"""The TensorBoard runs that `serve` writes: one for each machine, `mean` and `pooled`."""

import re
import time
from collections.abc import Collection
from pathlib import Path
from typing import BinaryIO

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from decentorch.sockets.directory import Scalar
from decentorch.sockets.overview import Machine

# These sections describe a machine, and have no meaning for the pooled data.
_NOT_POOLED = "network/", "auto/", "time/"
_MOST_POOLED_TAGS = 256


class Curves:
    """Writes the machines' scalars to event files. Methods raise OSError if the disk is full.

    Args:
        pools: Also write the machines' mean of each metric, weighted by the sizes of their data.
    """

    def __init__(self, folder: Path, size: int, pools: bool) -> None:
        self._folder, self._digits, self._pools = folder, len(str(size - 1)), pools
        self._files: dict[str, BinaryIO] = {}
        # Tag -> rank -> the latest (step, value, data size) that has not been pooled yet.
        self._unpooled: dict[str, dict[int, tuple[int, float, int]]] = {}

    def write(self, machine: Machine, scalars: list[Scalar]) -> None:
        run = f"rank{machine.rank:0{self._digits}}"
        if machine.is_personal:
            run += "-" + re.sub(r"[^\w-]", "_", machine.name)[:48]
        for is_mean, tag, step, value in scalars:
            self._append("mean" if is_mean else run, tag, step, value)
            has_room = tag in self._unpooled or len(self._unpooled) < _MOST_POOLED_TAGS
            if self._pools and has_room and not (is_mean or tag.startswith(_NOT_POOLED)):
                size = machine.registration.data_size
                self._unpooled.setdefault(tag, {})[machine.rank] = step, value, size

    def pool(self, training_ranks: Collection[int]) -> None:
        """Write a pooled point for each tag that has a new value from all `training_ranks`."""
        for tag, points in list(self._unpooled.items()):
            if points.keys() >= set(training_ranks):
                steps, values, sizes = zip(*self._unpooled.pop(tag).values(), strict=True)
                total = sum(value * size for value, size in zip(values, sizes, strict=True))
                self._append("pooled", tag, max(steps), total / max(sum(sizes), 1))

    def close(self) -> None:
        while self._files:
            self._files.popitem()[1].close()

    def _append(self, run: str, tag: str, step: int, value: float) -> None:
        events = [Event(step=step, summary=Summary(value=[{"tag": tag, "simple_value": value}]))]
        if run not in self._files:
            (self._folder / run).mkdir(parents=True, exist_ok=True)
            path = self._folder / run / f"events.out.tfevents.{time.time():.6f}.serve"
            self._files[run] = path.open("wb", buffering=0)
            events.insert(0, Event(file_version="brain.Event:2"))
        for event in events:
            event.wall_time = time.time()
            RecordWriter(self._files[run]).write(event.SerializeToString())
