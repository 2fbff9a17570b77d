"""A faster CPU version of `kernels`, through the library compiled from kernels.c at install."""

import ctypes
import zlib
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from threading import Thread

import torch
from torch import Tensor

from decentorch.mixing.drift.blocks import Blocks

# The minimum work per thread. For fewer entries, starting a thread costs more than it saves.
_ENTRIES_PER_THREAD = 2**20
_POINTERS = "x z offsets packets keep decay weights table"
_STRIDES = "x_stride z_stride offsets_stride row_stride packet_stride"
_NUMBERS = "rows packet_count parameters blocks group is_bfloat16"


class _Job(ctypes.Structure):
    _fields_ = [(name, ctypes.c_void_p) for name in _POINTERS.split()] + [
        (name, ctypes.c_int64) for name in f"{_STRIDES} {_NUMBERS}".split()
    ]


def is_available() -> bool:
    """Return whether the library was built, and from the current kernels.c."""
    return _entry() is not None


def applies(blocks: Blocks, x: Tensor, z: Tensor, offsets: Tensor | None) -> bool:
    """Return whether the library supports these buffers. The C code relies on these checks."""
    wide = [z] if offsets is None else [z, offsets]
    return (
        x.dtype in (torch.float32, torch.bfloat16)
        and all(each.dtype == torch.float32 and each.shape == x.shape for each in wide)
        and all(each.is_cpu and _has_separate_rows(each) for each in (x, *wide))
        and blocks.is_whole
        and blocks.width <= x.shape[1]
        and is_available()
    )


def take(
    blocks: Blocks,
    x: Tensor,
    z: Tensor,
    offsets: Tensor | None,
    keep: Tensor,
    decay: Tensor,
    weights: Tensor | None,
) -> Tensor:
    """Run `kernels.take` in C. With `weights`, also add each row's packet in the same pass."""
    packets = x.new_empty(len(x), blocks.nbytes, dtype=torch.uint8)
    keep, decay = _dense(keep, len(x), 1), _dense(decay, len(x), len(blocks.table))
    _run(blocks, x, z, offsets, packets[:, None], keep, decay, weights)
    return packets


def add(
    blocks: Blocks, x: Tensor, z: Tensor, offsets: Tensor | None, packets: Tensor, weights: Tensor
) -> None:
    """Run `kernels.add` in C."""
    packets = packets.view(torch.uint8).expand(len(x), -1, blocks.nbytes)
    packets = packets if packets.stride(2) == 1 else packets.contiguous()
    _run(blocks, x, z, offsets, packets, None, None, weights)


def _has_separate_rows(buffer: Tensor) -> bool:
    return buffer.stride(1) == 1 and (len(buffer) == 1 or buffer.stride(0) >= buffer.shape[1])


def _dense(numbers: Tensor, *shape: int) -> Tensor:
    return numbers.float().expand(shape).contiguous()


def _run(
    blocks: Blocks,
    x: Tensor,
    z: Tensor,
    offsets: Tensor | None,
    packets: Tensor,
    keep: Tensor | None,
    decay: Tensor | None,
    weights: Tensor | None,
) -> None:
    entry, rows, parameters = _entry(), len(x), len(blocks.table)
    assert entry is not None
    count = 0 if weights is None else packets.shape[1]
    weights = None if weights is None else _dense(weights, rows, count, 3, parameters)
    tensors = x, z, offsets, packets, keep, decay, weights
    job = _Job(
        *(None if each is None else each.data_ptr() for each in tensors),
        blocks.table.ctypes.data,
        *(0 if each is None else each.stride(0) for each in tensors[:4]),
        packets.stride(1),
        *(rows, count, parameters, blocks.count, blocks.group, x.dtype == torch.bfloat16),
    )
    # A thread may outlive this call after Ctrl-C, and its memory must not be freed before it ends.
    job.memory = tensors, blocks
    shares = max(min(torch.get_num_threads(), x.numel() // _ENTRIES_PER_THREAD), 1)
    edges = [blocks.count * share // shares for share in range(shares + 1)]
    # Start new threads for each call, because a pool's threads would not survive a fork.
    threads = []
    for share in range(1, shares):
        thread = Thread(target=entry, args=(job, edges[share], edges[share + 1]))
        try:
            thread.start()
            threads.append(thread)
        except RuntimeError:  # Threads cannot be started during interpreter shutdown.
            thread.run()
    entry(job, 0, edges[1])
    for thread in threads:
        thread.join()


@cache
def _entry() -> Callable[[_Job, int, int], None] | None:
    """Load the C function for the instruction set that torch uses, or return None if unusable."""
    if (spec := find_spec(f"{__package__}._kernels")) is None:
        return None
    try:
        library = ctypes.CDLL(spec.origin)
        source = Path(__file__).with_name("kernels.c").read_bytes()
    except OSError:
        return None
    if library.checksum() % 2**32 != zlib.crc32(source):
        return None
    name = f"run_{torch.backends.cpu.get_cpu_capability().lower()}"
    entry = getattr(library, name, library.run_default)
    entry.argtypes, entry.restype = [ctypes.POINTER(_Job), ctypes.c_int64, ctypes.c_int64], None
    return entry
