"""One TCP connection that carries tensors, in order, on threads of its own.

gloo cannot do this job: its wait for a message that was cut off halfway lasts until the timeout,
and it lets anyone connect.
"""

import socket
import struct
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Literal

import torch
from torch import Tensor

from decentorch.errors import MismatchError

Verb = Literal["send", "recv"]
_LENGTH = struct.Struct("!Q")
# Up to this size, copying a message behind its length is cheaper than a second packet.
_SMALL_BYTES = 2**14


@dataclass(eq=False)
class Message:
    """`data` is the tensor's memory until the message has been sent or received, and then None."""

    data: memoryview | None

    @classmethod
    def of(cls, tensor: Tensor) -> "Message":
        assert tensor.is_contiguous()
        if not tensor.numel():
            return cls(memoryview(bytearray()))
        # A tensor of one element may have any stride, which a view as bytes would refuse.
        flat = tensor.detach().as_strided([tensor.numel()], [1])
        return cls(flat.view(torch.uint8).numpy().data)


class Link:
    """Only the link's threads touch the network, so no caller can get stuck in it.

    Args:
        connect: Makes the connection, or raises an OSError.
        report: Is called with None after each message, and with the error if the link fails.
    """

    def __init__(
        self, connect: Callable[[], socket.socket], report: Callable[[Exception | None], None]
    ) -> None:
        self._report, self._is_cut, self._lock = report, False, threading.RLock()
        self._socket: socket.socket | None = None
        self._queues: dict[Verb, SimpleQueue[Message | None]] = {
            "send": SimpleQueue(),
            "recv": SimpleQueue(),
        }
        self._thread = threading.Thread(
            target=self._run, args=[connect], name="decentorch-link", daemon=True
        )
        self._thread.start()

    def post(self, verb: Verb, message: Message) -> None:
        self._queues[verb].put(message)

    def close(self) -> None:
        """End after the messages that have been posted."""
        for queue in self._queues.values():
            queue.put(None)

    def cut(self) -> None:
        """End now, even in the middle of a message."""
        with self._lock, suppress(OSError):
            self._is_cut = True
            if self._socket is not None:
                self._socket.shutdown(socket.SHUT_RDWR)
        self.close()

    def join(self) -> None:
        self._thread.join()

    def _run(self, connect: Callable[[], socket.socket]) -> None:
        try:
            connection = connect()
        except OSError as error:
            self._report(error)
            return
        with self._lock:
            self._socket = connection
        connection.settimeout(None)
        with suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        receiver = threading.Thread(target=self._serve, args=["recv", connection], daemon=True)
        receiver.start()
        self._serve("send", connection)
        receiver.join()
        with self._lock:
            connection.close()

    def _serve(self, verb: Verb, connection: socket.socket) -> None:
        move = _send if verb == "send" else _receive
        try:
            while (message := self._queues[verb].get()) and not self._is_cut:
                assert message.data is not None
                move(connection, message.data)
                message.data = None
                self._report(None)
        except (OSError, MismatchError) as error:
            self._report(error)


def _send(connection: socket.socket, data: memoryview) -> None:
    if len(data) <= _SMALL_BYTES:
        connection.sendall(_LENGTH.pack(len(data)) + data)
    else:
        connection.sendall(_LENGTH.pack(len(data)))
        connection.sendall(data)


def _receive(connection: socket.socket, data: memoryview) -> None:
    header = bytearray(_LENGTH.size)
    _fill(connection, memoryview(header))
    if (length := _LENGTH.unpack(header)[0]) != len(data):
        raise MismatchError(
            f"A peer sent {length:,} bytes where {len(data):,} were due. Run the same code with "
            "the same settings on every rank."
        )
    _fill(connection, data)


def _fill(connection: socket.socket, data: memoryview) -> None:
    while data:
        if not (count := connection.recv_into(data, 0, socket.MSG_WAITALL)):
            raise ConnectionResetError
        data = data[count:]
