"""`decentorch pull`: fetch the shared model from one of the machines, while they train on."""

import json
import sys
import time
import zlib
from collections import deque
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from decentorch.cli.commands import PullCommand
from decentorch.cli.status import PATIENCE_SECONDS, visit
from decentorch.comm.open.handover import DTYPES
from decentorch.errors import PeerError, UsageError
from decentorch.files.wording import listed, printable
from decentorch.sockets import frames
from decentorch.sockets.client import Client
from decentorch.sockets.frames import Frame, Kind, as_count
from decentorch.streams.chunks import DESCRIPTION, MOST_DESCRIPTION_BYTES, Chunk, ChunkRequests
from decentorch.training.saving.outputs import save_atomically

# A sharded machine answers only during its steps, and may be evaluating.
_SILENCE_SECONDS = 60.0


def run(command: PullCommand) -> int:
    path = command.file.expanduser()
    if path.is_dir() or not path.parent.is_dir():
        raise UsageError(f"Cannot write {path}. Name a file in a folder that exists.")
    with visit() as client:
        state, description, name = _from_any_machine(client)
    save_atomically(state, path)
    news = f"Saved the shared model of step {description['step']}, from {name}, in {path}."
    if description["left_out"]:
        news += f" It lacks {listed(description['left_out'], 5)}, which are no plain tensors."
    print(printable(news), file=sys.stderr)
    return 0


def _from_any_machine(client: Client) -> tuple[dict[str, Tensor], dict[str, Any], str]:
    summary = client.overview(PATIENCE_SECONDS)
    training = [each for each in summary["machines"] if each["state"] in ("training", "faulty")]
    if not training:
        raise PeerError(
            f"No machine is training: the run's state is {summary['state']}. `serve` holds no "
            "model, so take the one that a machine has saved."
        )
    failure = PeerError("Only dt.auto and an asynchronous SparseRelay have a shared model to pull.")
    # The buffers are the machine's own, so a sound one with a large share comes first.
    training.sort(
        key=lambda m: (m["state"] == "faulty" or m["loss_stands_out"], -(m["share"] or 0))
    )
    tokens = {entry.rank: token for token, entry in client.endpoint.directory.nodes.items()}
    for machine in training:
        if machine["has_shared_model"] and machine["rank"] in tokens:
            try:
                return *_Pull(client, tokens[machine["rank"]]).fetch(), machine["name"]
            except (PeerError, RuntimeError, zlib.error, *frames.MALFORMED) as error:
                failure = PeerError(printable(f"Cannot pull from {machine['name']}: {error}"))
    raise failure


class _Pull:
    """One attempt, with one machine."""

    def __init__(self, client: Client, token: str) -> None:
        self._endpoint, self._token = client.endpoint, token
        self._outbox: deque[tuple[int, bytes]] = deque()
        self._arrived: deque[Frame] = deque(maxlen=1024)
        self._requests = ChunkRequests(token, self._post, self._arrived, time.monotonic)
        self._endpoint.attach(self, Kind.CHUNK)

    def fetch(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        self._requests.wanted.append(Chunk(DESCRIPTION, 0, 0, 0))
        text = zlib.decompressobj().decompress(self._next()[1], MOST_DESCRIPTION_BYTES)
        description = json.loads(text)
        items = [torch.empty(as_count(n), dtype=DTYPES[wire]) for n, wire in description["items"]]
        for item, tensor in enumerate(items):
            self._requests.want(item, len(tensor), tensor.itemsize)
        total = sum(each.nbytes for each in items)
        with tqdm(total=total, unit="B", unit_scale=True, delay=2, disable=None) as bar:
            while not self._requests.is_done:
                chunk, data = self._next()
                part = items[chunk.item][chunk.start : chunk.stop]
                part.view(torch.uint8).numpy().data[:] = data
                bar.update(len(data))
        state = {
            str(name): items[item].to(DTYPES[dtype]).as_strided(shape, strides)
            for name, item, dtype, shape, strides in description["tensors"]
        }
        return state, description | {"step": as_count(description["step"])}

    def handle(self, frame: Frame) -> None:
        self._arrived.append(frame)

    def send_due(self) -> None:
        while self._outbox:
            number, body = self._outbox.popleft()
            self._endpoint.send(Kind.PULL_REQUEST, {self._token: number}, body)

    def _post(self, number: int, chunk: Chunk) -> None:
        self._outbox.append((number, frames.to_json(chunk[:3])))
        self._endpoint.wake()

    def _next(self) -> tuple[Chunk, memoryview]:
        while (answer := self._requests.poll()) is None:
            self._endpoint.raise_any_error()
            if self._endpoint.has_ended(self._token):
                raise PeerError("it has left the run.")
            if self._requests.silence > _SILENCE_SECONDS:
                raise PeerError(f"it has not answered for {_SILENCE_SECONDS:g} s.")
            time.sleep(0.002)
        return answer
