"""The wire format. Each message is one ZeroMQ frame, and none is ever unpickled."""

import hashlib
import json
import math
import re
import struct
from enum import IntEnum
from typing import Any, NamedTuple

# In every release this is a frame's first byte, so that two releases can tell that they differ.
PROTOCOL = 5
MAX_NODES = 256
# Under streams, the first byte of a frame's number says which of a process's wrappers it is for.
MAX_CHANNELS, CHANNEL_SHIFT = 256, 56
MAX_PIECE_BYTES = 2**18
MAX_FRAME_BYTES = MAX_PIECE_BYTES + 2**13
# A process is named by a token of 16 characters, whatever its address is.
SERVER = "decentorch-serve"
# Each pair of processes has two connections, or lanes, so that heartbeats never queue behind
# tensors.
CONTROL, DATA = b"c", b"d"
# What reading a malformed message may raise. It is then dropped.
MALFORMED = ValueError, TypeError, LookupError, OverflowError, RecursionError, struct.error

_HEADER, _TARGET = struct.Struct("!BB16sQ"), struct.Struct("!16sQ")
_TOKEN = re.compile(r"[0-9a-f]{16}")


class Kind(IntEnum):
    PING = 0
    # With the server.
    REGISTER = 1
    DIRECTORY = 2
    SCALARS = 3
    ECHO = 4
    FORWARD = 5
    TOTAL = 6
    OVERVIEW = 7
    # Between nodes.
    STATUS = 8
    REFUSAL = 9
    PIECE = 10
    ACKNOWLEDGEMENT = 11
    # Between nodes that run as streams.
    STREAM_PIECE = 12
    STREAM_RECEIPT = 13
    CHUNK_REQUEST = 14
    CHUNK = 15
    # From `decentorch pull`, which is answered by chunks.
    PULL_REQUEST = 16
    # Between the ranks of `decentorch run`.
    JOB = 17


class Frame(NamedTuple):
    """A parsed message. Only `number` may differ between the receivers of a forwarded frame."""

    kind: Kind
    source: str
    number: int
    body: memoryview


class OtherProtocolError(ValueError):
    def __init__(self, version: int) -> None:
        super().__init__(
            f"another release of decentorch, with protocol {version} where this one has "
            f"{PROTOCOL}. Install the same release on every machine."
        )


def pack(kind: Kind, source: str, number: int = 0, body: bytes | memoryview = b"") -> bytes:
    return _HEADER.pack(PROTOCOL, kind, source.encode(), number) + body


def unpack(data: memoryview) -> Frame:
    """Parse a frame. An empty one, which ZeroMQ sends when a connection opens, becomes a ping."""
    if not data:
        return Frame(Kind.PING, "", 0, data)
    if data[0] != PROTOCOL:
        raise OtherProtocolError(data[0])
    _, kind, source, number = _HEADER.unpack_from(data)
    return Frame(Kind(kind), source.decode(), number, data[_HEADER.size :])


def pack_forward(kind: Kind, source: str, targets: dict[str, int], body: bytes) -> bytes:
    """Return a frame that asks the server to send `body` to each target, under its own number."""
    listed = [_TARGET.pack(token.encode(), number) for token, number in targets.items()]
    return b"".join([pack(Kind.FORWARD, source, len(targets)), bytes([kind]), *listed, body])


def unpack_forward(frame: Frame) -> tuple[Kind, dict[str, int], memoryview]:
    kind, end = Kind(frame.body[0]), 1 + frame.number * _TARGET.size
    if kind < Kind.STATUS or frame.number > MAX_NODES or end > len(frame.body):
        raise ValueError("not a frame for other nodes")
    listed = _TARGET.iter_unpack(frame.body[1:end])
    return kind, {token.decode(): number for token, number in listed}, frame.body[end:]


def to_json(content: object) -> bytes:
    return json.dumps(content, separators=(",", ":")).encode()


def from_json(body: memoryview) -> Any:
    return json.loads(bytes(body))


def token_for(ticket: bytes) -> str:
    """Return a process's token, the hash of its secret ticket.

    Only `serve` sees the ticket, so no other process can claim the token.
    """
    return hashlib.sha256(ticket).hexdigest()[:16]


def as_token(value: Any) -> str:
    if not _TOKEN.fullmatch(value):
        raise ValueError("not a token")
    return value


def as_number(value: Any) -> float:
    if not math.isfinite(number := float(value)):
        raise ValueError("not finite")
    return number


def as_count(value: Any, most: int = 2**62) -> int:
    if not 0 <= (count := int(value)) <= most:
        raise ValueError("out of range")
    return count
